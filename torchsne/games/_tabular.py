"""A finite game given by arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Generator, Tensor

from torchsne._arrays import (
    Array,
    Data,
    as_array,
    as_distribution,
    as_indices,
    as_tensor,
    check_finite,
    check_size,
)
from torchsne._equilibrium.solve import as_mask, checked_layout
from torchsne._equilibrium.stages import Layout, Stages
from torchsne._errors import InputError, check_count
from torchsne.games._base import Game, Names, availability_table, layout_for, stage_games
from torchsne.games._transitions import Transitions, as_transitions, sample, without_repeats


class RewardTable(NamedTuple):
    """All the stage games of a finite game. The first axis has size 1 if the steps are all alike."""

    layout: Layout
    leader: Float[Array, "steps S A J"]
    followers: Float[Array, "steps S N A J"]
    available: Bool[Array, "steps S T"] | None = None
    doubt: Float[Array, "steps S N A J"] | None = None

    def at(self, step: int) -> tuple[Float[Array, "S A J"], Stages]:
        k = step % len(self.leader)
        return self.leader[k], Stages(self.layout, *(None if part is None else part[k] for part in self[2:]))  # type: ignore[arg-type]


class TabularGame(Game):
    """A finite game.

    Args:
        rewards: Mean rewards `[H, S, 1+N, A, *B]`, or `[S, 1+N, A, *B]` with `horizon`.
        transitions: `[H, S, A, *B, S]` or `[S, A, *B, S]`, dense or sparse; an axis of size 1 broadcasts. A
            sparse matrix has one row for each of those cases, in that order. None if they are unknown.
        initial: The first state's distribution, `[S]`.
        horizon: The number of steps, for rewards that are the same at each.
        available: For each player a mask `[S, actions]` or `[H, S, actions]`, or None for all.
        reward_noise: The standard deviation of the Gaussian noise in `sample_rewards`.
        state_names, action_names, player_names: Labels for tables and reports.
    """

    num_states: int
    _starts_as_logged = False  # Set for a game that is read beside shards, which alone know its first states.

    def __init__(
        self,
        rewards: Data,
        transitions: Data | None,
        initial: Data,
        *,
        horizon: int | None = None,
        available: Sequence[Data | None] | None = None,
        reward_noise: float = 0.0,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[Sequence[str]] | None = None,
        player_names: Sequence[str] | None = None,
    ) -> None:
        tensor, first = as_tensor(rewards, "rewards"), as_array(initial, "initial")
        if first.ndim != 1 or len(first) == 0:
            raise InputError(f"initial has shape {first.shape}. Give one probability for each state.")
        given, states = tuple(tensor.shape), len(first)
        stationary = horizon is not None and given[:2] == (states, len(given) - 2)
        if stationary and len(given) > 4 and given[:3] == (horizon, states, len(given) - 3):
            raise InputError(
                f"rewards has shape {given}, which fits both [H, S, 1+N, A, *B] and [S, 1+N, A, *B]. For the "
                "first, leave out horizon=. For the second, add a first axis of size 1."
            )
        shape = (1,) * stationary + given
        if len(shape) < 5 or shape[1:3] != (states, len(shape) - 3):
            raise InputError(
                f"rewards has shape {given} and initial has {states} states. rewards must be "
                "[H, S, 1+N, A, *B], or [S, 1+N, A, *B] together with horizon=."
            )
        self.horizon = check_count(shape[0] if horizon is None else horizon, "horizon")
        if shape[0] not in (1, self.horizon):
            raise InputError(f"rewards has {shape[0]} steps, but horizon is {horizon}. Make them agree.")
        if not 0 <= reward_noise < np.inf:
            raise InputError(f"reward_noise is {reward_noise}. Use a standard deviation, 0 or more.")
        self.num_states, self.num_actions, self.reward_noise = states, shape[3:], float(reward_noise)
        self.names = Names.of(states, self.num_actions, state_names, player_names, action_names)
        self._initial, layout = as_distribution(first, "initial"), checked_layout(self.num_actions)
        check_size(
            self.horizon * states * layout.width, "A policy for this game", "Use fewer states or steps."
        )

        tensor = without_repeats(tensor[None] if stationary else tensor, range(1))
        masks = available if isinstance(available, tuple | list) else ()
        stepwise = any(mask is not None and as_tensor(mask, "available").ndim == 3 for mask in masks)
        steps = self.horizon if stepwise else len(tensor)
        check_size(steps * tensor[0].numel(), "rewards", "Use fewer states, or rewards without a step axis.")
        means, mask = as_array(tensor), as_mask(available, layout, (steps, states), "available")
        if mask is not None:
            means = np.where(layout.joint(mask).reshape(steps, states, 1, *shape[3:]), means, 0.0)
        check_finite(means[0] if stationary and steps == 1 else means, "rewards")
        means = means.reshape(steps, *shape[1:4], layout.profiles)
        self._table = RewardTable(layout, means[:, :, 0].copy(), means[:, :, 1:].copy(), mask)
        self._transitions: Transitions | None = None
        if transitions is not None:
            self._transitions = as_transitions(transitions, self.horizon, states, layout, mask)

    @property
    def initial(self) -> Float[Tensor, "S"]:
        """The first state's distribution."""
        if self._starts_as_logged:
            raise InputError(
                "This game's first states are those of its shards. Pass initial= to read_tables to fix them."
            )
        return torch.tensor(self._initial)

    def initial_states(self, n: int, generator: Generator) -> Int[Tensor, "n"]:
        total = self.initial.numpy().cumsum()
        return torch.from_numpy(np.searchsorted(total, uniform(generator, n) * total[-1], side="right"))

    def rewards(self, step: int, states: Data) -> Float[Tensor, "n players *A_B"]:
        index, (leader, stages) = self._index(step, states), self._table.at(step)
        means = np.concatenate([leader[index, None], stages.followers[index]], 1)
        return torch.from_numpy(means).reshape(*means.shape[:2], *self.num_actions)

    def available(self, step: int, states: Data) -> tuple[Bool[Tensor, "n _"], ...] | None:
        mask = self._table.at(step)[1].available
        if mask is None:
            return None
        return torch.from_numpy(mask[self._index(step, states)]).split(list(self.num_actions), 1)

    def next_states(self, step: int, states: Data, actions: Data, generator: Generator) -> Int[Tensor, "n"]:
        index, cells = self._cells(step, states, actions)
        return torch.from_numpy(
            sample(known(self, "Playing"), step, index, cells, uniform(generator, len(index)))
        )

    def sample_rewards(
        self, step: int, states: Data, actions: Data, generator: Generator
    ) -> Float[Tensor, "n players"]:
        if not stock(self, "rewards"):
            means = super().sample_rewards(step, states, actions, generator)
        else:
            (index, cells), (leader, stages) = self._cells(step, states, actions), self._table.at(step)
            a, j = np.divmod(cells, stages.layout.profiles)
            means = torch.from_numpy(np.column_stack([leader[index, a, j], stages.followers[index, :, a, j]]))
        if self.reward_noise:
            means += self.reward_noise * torch.randn(means.shape, generator=generator, dtype=torch.float64)
        return means

    def _index(self, step: int, states: Data) -> Int[Array, "n"]:
        check_step(step, self.horizon)
        index = as_indices(states, "states", self.num_states)
        if index.ndim != 1:
            raise InputError(f"states has shape {tuple(index.shape)}. Give one index for each state, [n].")
        return index.contiguous().numpy()

    def _cells(self, step: int, states: Data, actions: Data) -> tuple[Int[Array, "n"], Int[Array, "n"]]:
        index, chosen = self._index(step, states), as_tensor(actions, "actions")
        layout, mask = self._table.layout, self._table.at(step)[1].available
        if chosen.shape != (len(index), len(self.num_actions)):
            raise InputError(
                f"actions has shape {tuple(chosen.shape)}. Use {(len(index), len(self.num_actions))}."
            )
        played = as_indices(chosen, "actions", self.num_actions).numpy()
        if (
            mask is not None
            and not (allowed := mask[index[:, None], played + layout.offsets[:-1]].all(1)).all()
        ):
            k = allowed.argmin()
            raise InputError(
                f"actions {played[k].tolist()} are not all available in state {index[k]} at step {step}."
            )
        return index, played @ layout.strides

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(horizon={self.horizon}, states={self.num_states}, "
            f"actions={self.num_actions})"
        )


def check_step(step: int, horizon: int) -> None:
    if check_count(step, "step", 0) >= horizon:
        raise InputError(f"step is {step}, which is past the horizon. Use 0 to {horizon - 1}.")


def uniform(generator: Generator | None, *shape: int) -> Array:
    return torch.rand(shape, generator=generator, dtype=torch.float64).numpy()


def stock(game: Game, *methods: str) -> bool:
    """Whether these methods are TabularGame's own, so that its arrays can stand in for them."""
    return all(getattr(game, name) == getattr(TabularGame, name).__get__(game) for name in methods)


def is_known(game: Game) -> bool:
    return isinstance(game, TabularGame) and game._transitions is not None


def known(game: Game, purpose: str) -> Transitions:
    """The true transitions. Learners use them to simulate and to report, never to learn."""
    if not isinstance(game, TabularGame) or game._transitions is None:
        raise InputError(
            f"{purpose} needs a TabularGame with transitions, and this game has none. Give them "
            "(--transitions), or learn offline from a log."
        )
    return game._transitions


def initial_of(game: Game) -> Float[Array, "S"]:
    """The first state's distribution in a known game."""
    assert isinstance(game, TabularGame)
    return game._initial


def start_of(game: Game, logged: Int[Array, "S"]) -> Float[Array, "S"]:
    """The first state's distribution as the game states it, or else from the logged first states."""
    return (
        game._initial
        if isinstance(game, TabularGame) and not game._starts_as_logged
        else logged / logged.sum()
    )


def reward_table(game: Game) -> RewardTable:
    """The mean rewards of a finite game."""
    if isinstance(game, TabularGame) and stock(game, "rewards", "available"):
        return game._table
    layout, states = layout_for(game), torch.arange(game.num_states or 0)
    cells = game.horizon * len(states) * layout.cells * len(layout.num_actions)
    check_size(cells, "The table of rewards", "Set num_states to None and pass features.")
    leader, stages = zip(*(stage_games(game, step, states) for step in range(game.horizon)))
    return RewardTable(
        layout, np.stack(leader), np.stack([part.followers for part in stages]), availability_table(game)
    )
