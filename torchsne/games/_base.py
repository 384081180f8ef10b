"""What a game is, and the checked calls through which the rest of the package reaches one."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Generator, Tensor, nn

from torchsne._arrays import Array, Data, as_array, as_indices, as_tensor, check_finite
from torchsne._equilibrium.kinds import Typed, as_shares
from torchsne._equilibrium.solve import as_mask, checked_layout, open_cells
from torchsne._equilibrium.stages import Layout, Stages
from torchsne._errors import InputError, check_count
from torchsne._horizon import Horizon, checked_discount, horizon_of
from torchsne.games._names import Names


class Game:
    """A Markov game with one leader and its followers, on any state space. Every method is batched.

    Set `horizon` and `num_actions`, and write `initial_states`, `rewards` and `next_states`. Draw all
    randomness from the given generator, so that runs repeat and resume. For an unending game, set `discount`
    and no horizon.

    Args:
        discount: What each step counts for beside the one before, from 0 to 1.
        types: The shares `[K]` of the follower's types. `rewards` then gives `[n, 2, K, A, B]`.

    Example:
        >>> import torch, torchsne
        >>> class Coin(torchsne.Game):
        ...     horizon, num_actions, num_states = 3, (2, 1), 2
        ...     def initial_states(self, n, generator):
        ...         return torch.zeros(n)
        ...     def rewards(self, step, states):
        ...         return states.double().reshape(-1, 1, 1, 1).expand(-1, 2, 2, 1)
        ...     def next_states(self, step, states, actions, generator):
        ...         return actions[:, 0]
        >>> torchsne.evaluate(Coin(), torchsne.train_online(Coin(), 20).policy)
        2.0
    """

    horizon: int | None = None
    """The number of steps. None in an unending game."""
    num_actions: tuple[int, ...]
    """(A, *B)"""
    num_states: int | None = None
    """Set it if the states are the integers below this number. That allows one-hot features and tables."""
    features: nn.Module | None = None
    """The features that suit this game, if any. The command line uses them; in Python, pass them."""
    in_order: bool = False
    """Set it if the game can play only one episode at a time, from its first step to its last."""
    _name: str | None = None  # What the command line calls it.
    # These are private, because a subclass may have its own meaning for `discount` or `types`.
    _discount: float | None = None
    _stage: Layout | None = None
    _shares: Float[Array, "K"] | None = None

    def __init__(
        self, *others: Any, discount: float | None = None, types: Data | None = None, **keywords: Any
    ) -> None:
        super().__init__(*others, **keywords)
        if discount is not None:
            self._discount = checked_discount(discount)
            self.discount = self._discount
        if types is not None:
            self._shares = as_shares(types)

    def initial_states(self, n: int, generator: Generator) -> Shaped[Tensor, "n *state"]:
        """The first states of `n` episodes."""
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
        """A draw of what follows each state and joint action. The leader's action is the first."""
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
        layout = stages.layout
        if layout.type_axes:
            raise InputError("With types, the rewards depend on a type that no log shows. Use `rewards`.")
        cells = as_indices(actions, "actions", tuple(self.num_actions)).numpy() @ layout.strides
        means = np.concatenate([leader[:, None], stages.followers], 1)
        by_cell = means.reshape(*means.shape[:2], layout.cells)
        return torch.from_numpy(by_cell[np.arange(len(cells)), :, cells])

    def available(self, step: int, states: Shaped[Tensor, "n *state"]) -> Sequence[Data | None] | None:
        """For each player a mask `[n, actions]` of the actions that it has. None means all."""
        return None

    def _missing(self, method: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} has no {method}. Write that method.")


def _check_is_game(game: Game) -> None:
    if not isinstance(game, Game):
        raise InputError(
            f"game is {game!r:.60}. Pass an instance of torchsne.Game, such as torchsne.games.chain()."
        )


def layout_for(game: Game) -> Layout:
    """The game's stage, once its attributes are checked."""
    _check_is_game(game)
    if game._stage is not None:
        return game._stage
    name = type(game).__name__
    counts = getattr(game, "num_actions", None)
    if game.num_states is not None:
        check_count(game.num_states, f"{name}.num_states")
    if not isinstance(counts, tuple | list) or len(counts) < 2:
        raise InputError(f"{name}.num_actions is {counts!r}. Give a count for each player, such as (3, 2).")
    layout = checked_layout([check_count(count, f"An entry of {name}.num_actions") for count in counts])
    return layout if game._shares is None else Typed(layout, game._shares)


def horizon_for(game: Game) -> Horizon:
    """The game's horizon and discount, checked."""
    _check_is_game(game)
    name = type(game).__name__
    stated = getattr(game, "discount", None)
    if game.horizon is None or game._discount is not None:
        return horizon_of(game.horizon, stated, f"{name}.horizon")
    if isinstance(stated, float) and 0 <= stated < 1:
        warnings.warn(
            f"{name}.discount is {stated}, but beside a horizon that attribute does not discount the steps. "
            f"For that, pass discount={stated} to Game.__init__. Otherwise, give it another name.",
            stacklevel=1,
        )
    return horizon_of(game.horizon, None, f"{name}.horizon")


def names_for(game: Game) -> Names:
    names = getattr(game, "names", None)
    return names if isinstance(names, Names) else Names.of(game.num_states or 0, tuple(game.num_actions))


def _result(game: Game, method: str, result: Data, shape: tuple[int, ...] | int) -> tuple[Tensor, str]:
    """What a method returned, if it has this shape, or this length."""
    name = f"The result of {type(game).__name__}.{method}"
    tensor = as_tensor(result, name).detach()
    fits = tensor.shape[:1] == (shape,) if isinstance(shape, int) else tensor.shape == shape
    if not fits:
        wanted = f"({shape}, ...)" if isinstance(shape, int) else shape
        raise InputError(f"{name} has shape {tuple(tensor.shape)}. It must be {wanted}.")
    return tensor, name


def _states(game: Game, method: str, result: Data, shape: tuple[int, ...] | int) -> Tensor:
    states, name = _result(game, method, result, shape)
    if game.num_states is not None:
        indices, _ = _result(game, method, states, (len(states),))
        return as_indices(indices, name, game.num_states).clone()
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
    rewards = as_array(tensor)
    check_finite(rewards, name)
    return rewards


def availability(game: Game, step: int, states: Tensor, layout: Layout) -> Array | None:
    name = f"The result of {type(game).__name__}.available"
    return as_mask(game.available(step, states), layout, (len(states),), name)


def availability_table(game: Game) -> Bool[Array, "H S actions"] | None:
    """The actions that exist in a finite game, or None for all."""
    layout = layout_for(game)
    states = torch.arange(game.num_states or 0)
    masks = [availability(game, step, states, layout) for step in range(horizon_for(game).steps)]
    if all(mask is None for mask in masks):
        return None
    everything = np.ones((len(states), layout.matrix.width), np.bool_)
    return np.stack([everything if mask is None else mask for mask in masks])


def stage_games(game: Game, step: int, states: Tensor) -> tuple[Float[Array, "n *payoffs"], Stages]:
    """The leader's rewards and the followers' side of the stage games in these states."""
    layout = layout_for(game)
    players = 1 + layout.followers
    shape = len(states), players, *layout.type_axes, *layout.num_actions
    tensor, name = _result(game, "rewards", game.rewards(step, states), shape)
    rewards = as_array(tensor)
    mask = availability(game, step, states, layout)
    if mask is not None:
        rewards = np.where(open_cells(mask, layout)[:, None], rewards, 0.0)
    check_finite(rewards, name)
    rewards = rewards.reshape(len(states), players, *layout.payoff_shape)

    def where(index: int) -> str:
        return f"state {str(states[index].tolist()):.80} at step {step}"

    return rewards[:, 0].copy(), Stages(layout, rewards[:, 1:].copy(), mask, where=where, step=step)
