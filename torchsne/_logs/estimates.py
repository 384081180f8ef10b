"""Estimating a finite game's rewards from samples."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsne._arrays import Array, check_size
from torchsne._equilibrium.solve import checked_layout
from torchsne._equilibrium.stages import Layout
from torchsne._errors import InputError, check_count
from torchsne._horizon import Horizon, horizon_of
from torchsne._logs.dataset import Dataset
from torchsne._logs.samples import Samples
from torchsne._logs.starts import logged_start
from torchsne.games._names import Names
from torchsne.games._tabular import TabularGame

_BELOW_THE_WORST = 1e-3
"""How far under its worst known reward the leader puts an unknown one, as a share of the rewards' range. It
is enough to lose a tie, and too little to widen the range."""
_LOGGED_CAUTION = 1.0
"""The standard errors that come off the leader's rewards when they are estimated from a log."""


def _cautious_means(samples: Samples, caution: float) -> Float[Array, "steps S cells players"]:
    """The rewards to plan with. A follower's unknown ones lie in the middle of its range."""
    low, high = samples.limits()
    seen = samples.count > 0
    means = np.where(seen[..., None], samples.mean, (low + high) / 2)
    leader = means[..., 0] - caution * samples.standard_errors()[..., 0]
    scale = (high - low)[0] or abs(low[0]) or 1.0
    means[..., 0] = np.where(seen, leader, leader[seen].min() - _BELOW_THE_WORST * scale)
    return means


def _doubts(samples: Samples, doubt: float | Array) -> Float[Array, "steps S cells players"]:
    """How far each reward may be off. An unknown one may be anywhere in its player's range."""
    low, high = samples.limits()
    half_range = np.where(high > low, high - low, 1.0) / 2
    return np.where(samples.count[..., None] > 0, doubt, half_range + np.max(doubt, initial=0))


def _by_player(array: Float[Array, "steps S cells players"], layout: Layout) -> Array:
    """As a game's rewards are laid out, `[steps, S, players, A, *B]`."""
    players_first = np.ascontiguousarray(np.moveaxis(array, 3, 2))
    return players_first.reshape(*players_first.shape[:3], *layout.num_actions)


class EstimatedGame(TabularGame):
    """A finite game whose rewards are estimated from samples, and whose transitions are unknown.

    Get one from `estimate_game`, from `read_tables` with a log alone, or as the `estimate` of an exploring
    run. A case with no sample is unknown. The leader expects less there than in any case seen, and a response
    counts as sure only if it is best wherever in the seen range the unknown rewards lie.

    Attributes:
        mean: The mean rewards `[steps, S, 1+N, A, *B]`, NaN where there is no sample. `steps` is 1 if the
            steps are pooled. `rewards` gives what is planned with, which for the leader may be less.
        standard_error: Of each mean, in the same shape.
        count: The samples of each case, `[steps, S, A, *B]`.
        unknown: How many available cases have no sample.

    Example:
        >>> import torchsne
        >>> data = torchsne.Dataset([[0, 0]], [[[0, 0], [0, 0]]], rewards=[[[1.0, 0.0], [3.0, 0.0]]])
        >>> game = torchsne.estimate_game(data, num_states=1, num_actions=(2, 1), stationary=True)
        >>> game.mean[0, 0, 0].flatten().tolist(), game.unknown
        ([2.0, nan], 1)
    """

    mean: Float[Tensor, "steps S players *A_B"]
    standard_error: Float[Tensor, "steps S players *A_B"]
    count: Int[Tensor, "steps S *A_B"]
    unknown: int

    def __init__(
        self,
        samples: Samples,
        horizon: int | None,
        names: Names,
        initial: Float[Array, "S"],
        available: Bool[Array, "steps S T"] | None = None,
        *,
        discount: float | None = None,
        caution: float = 0.0,
        doubt: float | Float[Array, "steps S cells players"] = 0.0,
    ) -> None:
        """`caution` standard errors come off the leader's rewards. The followers' may be off by `doubt`."""
        layout = checked_layout(tuple(map(len, names.actions)))
        steps, states, _ = samples.count.shape
        pooled = steps == 1
        rewards = _by_player(_cautious_means(samples, caution), layout)
        masks = None
        usable = np.ones((1, 1, layout.cells), np.bool_)
        if available is not None:
            masks = layout.split(available[0] if len(available) == 1 else available)
            usable = layout.joint(available).reshape(len(available), states, -1)
        super().__init__(
            rewards[0] if horizon is None else rewards,
            None,
            initial,
            horizon=horizon if pooled else None,
            discount=discount,
            available=masks,
            state_names=names.states,
            action_names=names.actions,
            player_names=names.players,
        )
        self.names = names
        self._doubt_followers(_by_player(_doubts(samples, doubt), layout), usable)

        seen = samples.count > 0
        errors = samples.standard_errors()
        self.mean = torch.from_numpy(_by_player(np.where(seen[..., None], samples.mean, np.nan), layout))
        self.standard_error = torch.from_numpy(_by_player(np.where(seen[..., None], errors, np.nan), layout))
        self.count = torch.tensor(samples.count).unflatten(2, layout.num_actions)
        self.unknown = int((~seen & (usable.any(0) if pooled else usable)).sum())

    def _doubt_followers(self, doubts: Array, usable: Bool[Array, "steps S cells"]) -> None:
        shape = self._table.followers.shape
        followers = doubts[:, :, 1:].reshape(len(doubts), *shape[1:])
        followers = followers * usable.reshape(*usable.shape[:2], 1, -1, self._table.layout.profiles)
        if followers.any():
            self._table = self._table._replace(doubt=np.broadcast_to(followers, shape).copy())


class Averaging(NamedTuple):
    """Over which steps a log's rewards are averaged."""

    stationary: bool = False
    horizon: int | None = None
    discount: float | None = None

    def horizon_for(self, data: Dataset) -> Horizon:
        is_open = self.horizon is None and self.discount is None
        return horizon_of(data._steps_spanned if is_open else self.horizon, self.discount)


def estimated_from(data: Dataset, names: Names, averaging: Averaging) -> EstimatedGame:
    layout = checked_layout(tuple(map(len, names.actions)))
    horizon = averaging.horizon_for(data)
    data._check_indices(len(names.states), layout.num_actions)
    samples = Samples.empty(1 if averaging.stationary else horizon.steps, len(names.states), layout)
    for rows in data._rows(rewards=True):
        if rows.rewards is None:
            raise InputError(
                "data has no rewards to estimate from. Build it as Dataset(states, actions, rewards=...)."
            )
        cells = rows.actions.numpy() @ layout.strides
        samples.add(rows.steps.numpy(), rows.states.long().numpy(), cells, rows.rewards.numpy())
    initial = logged_start(data, len(names.states), horizon)
    return EstimatedGame(
        samples, horizon.public, names, initial, discount=averaging.discount, caution=_LOGGED_CAUTION
    )


def estimate_game(
    data: Dataset,
    *,
    num_states: int | None = None,
    num_actions: Sequence[int] | None = None,
    stationary: bool = False,
    horizon: int | None = None,
    discount: float | None = None,
) -> EstimatedGame:
    """The finite game that a log's rewards describe, for `train_offline`.

    Args:
        data: A log with rewards, whose states are indices.
        num_states, num_actions: What exists. A warning says what was inferred from the log in their place.
        stationary: The rewards are the same at every step, so pool them.
        horizon: The number of steps. Longer episodes start over after so many. Default: the log's.
        discount: What each step counts for beside the one before. With no `horizon` the game is unending,
            and all steps are pooled.

    Returns:
        A game with no transitions, whose first states are the log's. The leader's rewards are the means less
        one standard error.

    Raises:
        InputError: The log has no rewards, its states are not indices, or it has a state or an action beyond
            those given.

    Example:
        >>> import torchsne
        >>> data = torchsne.collect(torchsne.games.chain(states=2), episodes=50)
        >>> torchsne.estimate_game(data, num_states=2, num_actions=(2, 2), discount=0.9)
        EstimatedGame(horizon=None, discount=0.9, states=2, actions=(2, 2))
    """
    if not isinstance(data, Dataset) or data._state_shape:
        raise InputError("data must be a torchsne.Dataset of finite states, which are indices [K, H+1].")
    seen_states, seen_actions = data._extent()
    inferred: dict[str, object] = {}
    if num_states is None:
        num_states = seen_states
        inferred["num_states"] = num_states
    if num_actions is None:
        num_actions = seen_actions
        inferred["num_actions"] = num_actions
    if len(num_actions) != len(seen_actions):
        raise InputError(
            f"num_actions is {num_actions}, but data has actions for {len(seen_actions)} players."
        )
    counts = tuple(check_count(count, "An entry of num_actions") for count in num_actions)
    cases = check_count(num_states, "num_states") * checked_layout(counts).cells
    check_size(cases, "The table of rewards", "Number the states from 0.")

    game = estimated_from(data, Names.of(num_states, counts), Averaging(stationary, horizon, discount))
    if inferred:
        told = ", ".join(f"{name}={value}" for name, value in inferred.items())
        warnings.warn(
            f"Inferred from the log: {told}. Pass them if more exist than the log shows.", stacklevel=2
        )
    return game
