"""What a game is, and the checked calls through which the rest of the package reaches one."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Generator, Tensor, nn

from torchsne._arrays import Array, Data, as_array, as_indices, as_tensor, check_finite
from torchsne._equilibrium.solve import as_mask, checked_layout
from torchsne._equilibrium.stages import Layout, Stages
from torchsne._errors import InputError, check_count


@dataclasses.dataclass(frozen=True)
class Names:
    """The labels that tables, plots and reports use."""

    states: tuple[str, ...]
    players: tuple[str, ...]
    actions: tuple[tuple[str, ...], ...]

    @classmethod
    def of(
        cls,
        num_states: int,
        num_actions: tuple[int, ...],
        states: Sequence[str] | None = None,
        players: Sequence[str] | None = None,
        actions: Sequence[Sequence[str]] | None = None,
    ) -> Self:
        """The given labels, checked. Numbers stand in for those that are missing."""

        def labels(given: Sequence[Any] | None, count: int, name: str) -> tuple[str, ...]:
            found = tuple(map(str, range(count) if given is None else given))
            if len(found) != count or len(set(found)) != count:
                raise InputError(f"{name} must be {count} different labels, but it is {list(found[:12])}.")
            return found

        count = len(num_actions)
        if actions is not None and len(actions) != count:
            raise InputError(f"action_names has {len(actions)} lists. Give one for each of {count} players.")
        followers = ["follower"] if count == 2 else [f"follower{i}" for i in range(1, count)]
        return cls(
            labels(states, num_states, "state_names"),
            labels(players or ["leader", *followers], count, "player_names"),
            tuple(labels(actions and actions[p], num_actions[p], f"action_names[{p}]") for p in range(count)),
        )


class Game:
    """A Markov game with one leader and myopic followers, on any state space. Every method is batched.

    Set `horizon` and `num_actions`, and write `initial_states`, `rewards` and `next_states`. Draw all
    randomness from the given generator, so that runs repeat and resume.
    """

    horizon: int
    num_actions: tuple[int, ...]
    """(A, *B)"""
    num_states: int | None = None
    """Set it if the states are the integers below this number. That allows one-hot features and tables."""
    features: nn.Module | None = None
    """The features that suit this game, if any. The command line uses them; in Python, pass them."""
    in_order: bool = False
    """Set it if the game can play only one episode at a time, from its first step to its last."""
    _name: str | None = None  # What the command line calls it.

    def initial_states(self, n: int, generator: Generator) -> Shaped[Tensor, "n *state"]:
        raise self._missing("initial_states(n, generator)")

    def rewards(self, step: int, states: Shaped[Tensor, "n *state"]) -> Float[Tensor, "n players *A_B"]:
        """Every player's mean reward for every joint action."""
        raise self._missing("rewards(step, states)")

    def next_states(
        self,
        step: int,
        states: Shaped[Tensor, "n *state"],
        actions: Int[Tensor, "n players"],
        generator: Generator,
    ) -> Shaped[Tensor, "n *state"]:
        raise self._missing("next_states(step, states, actions, generator)")

    def sample_rewards(
        self,
        step: int,
        states: Shaped[Tensor, "n *state"],
        actions: Int[Tensor, "n players"],
        generator: Generator,
    ) -> Float[Tensor, "n players"]:
        """The rewards as the players observe them. By default, the means."""
        leader, stages = stage_games(self, step, states)
        cell = as_indices(actions, "actions", tuple(self.num_actions)).numpy() @ stages.layout.strides
        means = np.concatenate([leader[:, None], stages.followers], 1)
        return torch.from_numpy(
            means.reshape(*means.shape[:2], stages.layout.cells)[np.arange(len(cell)), :, cell]
        )

    def available(self, step: int, states: Shaped[Tensor, "n *state"]) -> Sequence[Data | None] | None:
        """For each player a mask `[n, actions]` of the actions that it has. None means all."""
        return None

    def _missing(self, method: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} has no {method}. Write that method.")


def layout_for(game: Game) -> Layout:
    """The game's layout, once its attributes are checked."""
    if not isinstance(game, Game):
        raise InputError(
            f"game is {game!r:.60}. Pass an instance of torchsne.Game, such as torchsne.games.chain()."
        )
    name, counts = type(game).__name__, getattr(game, "num_actions", None)
    check_count(getattr(game, "horizon", None), f"{name}.horizon")
    if game.num_states is not None:
        check_count(game.num_states, f"{name}.num_states")
    if not isinstance(counts, tuple | list) or len(counts) < 2:
        raise InputError(f"{name}.num_actions is {counts!r}. Give a count for each player, such as (3, 2).")
    return checked_layout([check_count(count, f"An entry of {name}.num_actions") for count in counts])


def names_for(game: Game) -> Names:
    names = getattr(game, "names", None)
    return names if isinstance(names, Names) else Names.of(game.num_states or 0, tuple(game.num_actions))


def _result(game: Game, method: str, result: Data, shape: tuple[int, ...] | int) -> tuple[Tensor, str]:
    """What a method returned, if it has this shape, or this length."""
    name = f"The result of {type(game).__name__}.{method}"
    tensor = as_tensor(result, name).detach()
    if tensor.shape[:1] != (shape,) if isinstance(shape, int) else tensor.shape != shape:
        wanted = f"({shape}, ...)" if isinstance(shape, int) else shape
        raise InputError(f"{name} has shape {tuple(tensor.shape)}. It must be {wanted}.")
    return tensor, name


def _states(game: Game, method: str, result: Data, shape: tuple[int, ...] | int) -> Tensor:
    states, name = _result(game, method, result, shape)
    if game.num_states is not None:
        return as_indices(_result(game, method, states, (len(states),))[0], name, game.num_states).clone()
    if not states.isfinite().all():
        check_finite(as_array(states), name)
    return states.clone()  # The game may use its buffer again.


def start(game: Game, n: int, generator: Generator) -> Shaped[Tensor, "n *state"]:
    return _states(game, "initial_states", game.initial_states(n, generator), n)


def advance(game: Game, step: int, states: Tensor, actions: Tensor, generator: Generator) -> Tensor:
    result = game.next_states(step, states.clone(), actions.to(states.device), generator)
    return _states(game, "next_states", result, tuple(states.shape))


def observe(
    game: Game, step: int, states: Tensor, actions: Tensor, generator: Generator
) -> Float[Array, "n players"]:
    result = game.sample_rewards(step, states, actions.to(states.device), generator)
    tensor, name = _result(game, "sample_rewards", result, tuple(actions.shape))
    check_finite(rewards := as_array(tensor), name)
    return rewards


def availability(game: Game, step: int, states: Tensor, layout: Layout) -> Array | None:
    name = f"The result of {type(game).__name__}.available"
    return as_mask(game.available(step, states), layout, (len(states),), name)


def availability_table(game: Game) -> Bool[Array, "H S T"] | None:
    """The actions that exist in a finite game, or None for all."""
    layout, states = layout_for(game), torch.arange(game.num_states or 0)
    masks = [availability(game, step, states, layout) for step in range(game.horizon)]
    if all(mask is None for mask in masks):
        return None
    return np.stack(
        [np.ones((len(states), layout.width), np.bool_) if mask is None else mask for mask in masks]
    )


def stage_games(game: Game, step: int, states: Tensor) -> tuple[Float[Array, "n A J"], Stages]:
    """The leader's rewards and the followers' side of the stage games in these states."""
    layout, n = layout_for(game), len(states)
    shape = n, 1 + layout.followers, *layout.num_actions
    tensor, name = _result(game, "rewards", game.rewards(step, states), shape)
    rewards, mask = as_array(tensor), availability(game, step, states, layout)
    if mask is not None:
        rewards = np.where(layout.joint(mask).reshape(n, 1, *layout.num_actions), rewards, 0.0)
    check_finite(rewards, name)
    rewards = rewards.reshape(*shape[:3], layout.profiles)
    return rewards[:, 0].copy(), Stages(layout, rewards[:, 1:].copy(), mask)
