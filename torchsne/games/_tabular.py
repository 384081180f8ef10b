"""A finite game given by arrays."""

from collections.abc import Sequence, Sized
from typing import Any, NamedTuple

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
    uniform,
)
from torchsne._equilibrium.solve import as_mask, checked_stage, open_cells, smaller
from torchsne._equilibrium.stages import Layout, Stages
from torchsne._errors import InputError, check_count, check_number
from torchsne._horizon import horizon_of
from torchsne._labelled import in_order, is_labelled
from torchsne.games._as_transitions import as_transitions, can_fit, without_repeats
from torchsne.games._base import Game
from torchsne.games._names import Names
from torchsne.games._transitions import Transitions, sample


class RewardTable(NamedTuple):
    """All the stage games of a finite game. The first axis has size 1 if the steps are all alike."""

    layout: Layout
    leader: Float[Array, "steps S *payoffs"]
    followers: Float[Array, "steps S N *payoffs"]
    available: Bool[Array, "steps S actions"] | None = None
    doubt: Float[Array, "steps S N A J"] | None = None

    def at(self, step: int) -> tuple[Float[Array, "S *payoffs"], Stages]:
        """The leader's rewards, and the followers' side."""
        k = step % len(self.leader)
        available = None if self.available is None else self.available[k]
        doubt = None if self.doubt is None else self.doubt[k]
        return self.leader[k], Stages(self.layout, self.followers[k], available, doubt, step=step)


def _stated_players(*by_player: Sequence[Any] | None) -> int | None:
    """How many players there are, if any argument that has an entry for each was given."""
    return next((len(entries) for entries in by_player if isinstance(entries, Sized)), None)


def _readings(
    given: tuple[int, ...], states: int, typed: bool, horizon: int | None, discounted: bool
) -> list[tuple[int, ...]]:
    """The one or two shapes `[steps, S, players, ...]` that rewards of the given shape may stand for."""

    def is_one_step(shape: tuple[int, ...]) -> bool:
        action_axes = len(shape) - 2 - typed
        return action_axes >= 2 and shape[:2] == (states, action_axes)

    if (horizon is not None or discounted) and is_one_step(given):
        may_have_steps = horizon in (None, given[0]) and is_one_step(given[1:])
        return [(1, *given), given] if may_have_steps else [(1, *given)]
    if not is_one_step(given[1:]):
        payoffs = "2, K, A, B" if typed else "1+N, A, *B"
        raise InputError(
            f"rewards has shape {given} and initial has {states} states. rewards must be "
            f"[H, S, {payoffs}], or [S, {payoffs}] together with horizon= or discount=."
        )
    return [given]


def _settled(
    readings: list[tuple[int, ...]], players: int | None, transitions: Data | None, horizon: int | None
) -> tuple[int, ...]:
    """The reading. Of two, it is the one that has so many players, or else that the transitions fit."""
    if len(readings) == 1:
        return readings[0]

    def agrees(reading: tuple[int, ...]) -> bool:
        steps, states, own_players, *actions = reading
        if players is not None:
            return own_players == players
        return transitions is None or can_fit(transitions, (horizon or steps, states, *actions))

    agreeing = list(filter(agrees, readings))
    if len(agreeing) != 1:
        given = readings[1]
        raise InputError(
            f"rewards has shape {given}, which fits both [H, S, 1+N, A, *B] with {given[2]} players and "
            f"[S, 1+N, A, *B] with {given[1]}. Give player_names, whose number says which it is."
        )
    return agreeing[0]


def _reward_table(
    rewards: Tensor, layout: Layout, horizon: int, available: Sequence[Data | None] | None, shown_steps: bool
) -> RewardTable:
    """The checked rewards and masks. They keep a step axis only if one of them needs it."""
    rewards = without_repeats(rewards, range(1))
    states, players = rewards.shape[1:3]
    masks = available if isinstance(available, tuple | list) else ()
    stepwise = any(mask is not None and as_tensor(mask, "available").ndim == 3 for mask in masks)
    steps = horizon if stepwise else len(rewards)
    remedy = smaller("Use fewer states, or rewards without a step axis.", layout)
    check_size(steps * rewards[0].numel(), "rewards", remedy)
    means = as_array(rewards)
    mask = as_mask(available, layout, (steps, states), "available")
    if mask is not None:
        means = np.where(open_cells(mask, layout)[:, :, None], means, 0.0)
    check_finite(means if shown_steps or steps > 1 else means[0], "rewards")
    means = means.reshape(steps, states, players, *layout.payoff_shape)
    return RewardTable(layout, means[:, :, 0].copy(), means[:, :, 1:].copy(), mask)


class TabularGame(Game):
    """A finite game.

    Args:
        rewards: Mean rewards `[H, S, 1+N, A, *B]`, or `[S, 1+N, A, *B]` with `horizon` or `discount`.
        transitions: `[H, S, A, *B, S]` or `[S, A, *B, S]`, dense or sparse; an axis of size 1 broadcasts. A
            sparse matrix has one row for each of those cases, in that order. None if they are unknown.
        initial: The first state's distribution, `[S]`.
        horizon: The number of steps, for rewards that are the same at each.
        discount: What each step counts for beside the one before. With no horizon and no step axis, the
            game is unending.
        types: The shares `[K]` of one follower's types, drawn afresh at each step. Each player's rewards are
            then `[K, A, B]`. The transitions have no type axis.
        available: For each player a mask `[S, actions]` or `[H, S, actions]`, or None for all.
        reward_noise: The standard deviation of the Gaussian noise in `sample_rewards`.
        state_names, action_names, player_names: Labels for tables and reports.

    Raises:
        InputError: The shapes disagree, or a distribution doesn't sum to 1. Or `rewards` can be read with
            and without a step axis, and no other argument tells which is meant.

    Example:
        >>> import torchsne
        >>> rewards = [[[[2, 4], [1, 3]], [[1, 0], [0, 1]]]]
        >>> game = torchsne.TabularGame(rewards, [[[[1.0]]]], [1.0], discount=0.9)
        >>> round(torchsne.evaluate(game, torchsne.plan(game)), 6)
        35.0
    """

    num_states: int
    _starts_as_logged = False  # Set for a game that is read beside shards, which alone know its first states.
    _resources: float | None = None  # Set by a security game.

    def __init__(
        self,
        rewards: Data,
        transitions: Data | None,
        initial: Data,
        *,
        horizon: int | None = None,
        discount: float | None = None,
        types: Data | None = None,
        available: Sequence[Data | None] | None = None,
        reward_noise: float = 0.0,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[Sequence[str]] | None = None,
        player_names: Sequence[str] | None = None,
    ) -> None:
        if is_labelled(initial) and state_names is not None:
            initial = in_order(initial, [state_names], "initial", "state_names")
        first = as_array(initial, "initial")
        if first.ndim != 1 or len(first) == 0:
            raise InputError(f"initial has shape {first.shape}. Give one probability for each state.")
        self.num_states = len(first)
        self._initial = as_distribution(first, "initial")

        given = as_tensor(rewards, "rewards")
        typed = types is not None
        players = 2 if typed else _stated_players(player_names, action_names, available)
        readings = _readings(tuple(given.shape), self.num_states, typed, horizon, discount is not None)
        shown_steps = _settled(readings, players, transitions, horizon) == given.shape
        stepwise = given if shown_steps else given[None]
        span = horizon_of(len(stepwise) if horizon is None and shown_steps else horizon, discount)
        if len(stepwise) not in (1, span.steps):
            raise InputError(f"rewards has {len(stepwise)} steps, but horizon is {horizon}. Make them agree.")
        self.horizon = span.public
        if discount is not None:
            self.discount = self._discount = span.discount

        layout = self._stage = checked_stage(stepwise.shape[3:], types, self._resources, "rewards")
        self.num_actions = layout.num_actions
        self.reward_noise = check_number(reward_noise, "reward_noise", "a standard deviation, 0 or more")
        self.names = Names.of(self.num_states, self.num_actions, state_names, player_names, action_names)
        policy_size = span.steps * self.num_states * layout.width
        check_size(policy_size, "A policy for this game", smaller("Use fewer states or steps.", layout))

        self._table = _reward_table(stepwise, layout, span.steps, available, shown_steps)
        self._transitions: Transitions | None = None
        if transitions is not None:
            self._transitions = as_transitions(
                transitions, span.steps, self.names.states, layout.matrix, self._table.available
            )

    @property
    def initial(self) -> Float[Tensor, "S"]:
        """The first state's distribution."""
        if self._starts_as_logged:
            raise InputError(
                "This game's first states are those of its shards. Pass initial= to read_tables to fix them."
            )
        return torch.tensor(self._initial)

    def initial_states(self, n: int, generator: Generator) -> Int[Tensor, "n"]:
        totals = self.initial.numpy().cumsum()
        return torch.from_numpy(np.searchsorted(totals, uniform(generator, n) * totals[-1], side="right"))

    def rewards(self, step: int, states: Data) -> Float[Tensor, "n players *A_B"]:
        index = self._index(step, states)
        leader, stages = self._table.at(step)
        means = np.concatenate([leader[index, None], stages.followers[index]], 1)
        return torch.from_numpy(means).reshape(*means.shape[:2], *stages.layout.type_axes, *self.num_actions)

    def available(self, step: int, states: Data) -> tuple[Bool[Tensor, "n _"], ...] | None:
        mask = self._table.at(step)[1].available
        if mask is None:
            return None
        return torch.from_numpy(mask[self._index(step, states)]).split(list(self.num_actions), 1)

    def next_states(self, step: int, states: Data, actions: Data, generator: Generator) -> Int[Tensor, "n"]:
        index, cells = self._cells(step, states, actions)
        if self._transitions is None:
            raise no_transitions("Playing")
        draws = uniform(generator, len(index))
        return torch.from_numpy(sample(self._transitions, self._step(step), index, cells, draws))

    def sample_rewards(
        self, step: int, states: Data, actions: Data, generator: Generator
    ) -> Float[Tensor, "n players"]:
        if stock(self, "rewards") and not self._table.layout.type_axes:
            index, cells = self._cells(step, states, actions)
            leader, stages = self._table.at(step)
            row, profile = np.divmod(cells, stages.layout.profiles)
            columns = leader[index, row, profile], stages.followers[index, :, row, profile]
            means = torch.from_numpy(np.column_stack(columns))
        else:
            means = super().sample_rewards(step, states, actions, generator)
        if self.reward_noise:
            means += self.reward_noise * torch.randn(means.shape, generator=generator, dtype=torch.float64)
        return means

    def _step(self, step: int) -> int:
        return checked_step(step, self.horizon)

    def _index(self, step: int, states: Data) -> Int[Array, "n"]:
        self._step(step)
        index = as_indices(states, "states", self.num_states)
        if index.ndim != 1:
            raise InputError(f"states has shape {tuple(index.shape)}. Give one index for each state, [n].")
        return index.contiguous().numpy()

    def _cells(self, step: int, states: Data, actions: Data) -> tuple[Int[Array, "n"], Int[Array, "n"]]:
        """The states as indices, and the joint actions as cells."""
        index = self._index(step, states)
        chosen = as_tensor(actions, "actions")
        wanted = len(index), len(self.num_actions)
        if chosen.shape != wanted:
            raise InputError(f"actions has shape {tuple(chosen.shape)}. Use {wanted}.")
        played = as_indices(chosen, "actions", self.num_actions).numpy()
        layout = self._table.layout
        mask = self._table.at(step)[1].available
        if mask is not None:
            allowed = mask[index[:, None], played + layout.offsets[:-1]].all(1)
            if not allowed.all():
                k = allowed.argmin()
                raise InputError(
                    f"actions {played[k].tolist()} are not all available in state {index[k]} at step {step}."
                )
        return index, played @ layout.strides

    def __repr__(self) -> str:
        discount = "" if self._discount is None else f", discount={self.discount}"
        return (
            f"{type(self).__name__}(horizon={self.horizon}{discount}, states={self.num_states}, "
            f"actions={self.num_actions})"
        )


def checked_step(step: int, horizon: int | None) -> int:
    """The step as an index. In an unending game all steps are step 0."""
    step = check_count(step, "step", 0)
    if horizon is None:
        return 0
    if step >= horizon:
        raise InputError(f"step is {step}, which is past the horizon. Use 0 to {horizon - 1}.")
    return step


def stock(game: Game, *methods: str) -> bool:
    """Whether these methods are TabularGame's own, so that its arrays can stand in for them."""
    return isinstance(game, TabularGame) and all(
        getattr(game, name) == getattr(TabularGame, name).__get__(game) for name in methods
    )


def no_transitions(purpose: str) -> InputError:
    return InputError(
        f"{purpose} needs a TabularGame with transitions, and this game has none. Give them "
        "(--transitions), or learn offline from a log."
    )
