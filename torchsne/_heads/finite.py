"""The head that learns a finite game's transitions."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int

from torchsne._arrays import Array, check_size
from torchsne._bonuses.base import OPTIMISM, PESSIMISM, Bonus, Extent, Range
from torchsne._equilibrium.stages import Layout
from torchsne._errors import InputError
from torchsne._heads.counts import Counts
from torchsne._heads.dense import Dense
from torchsne._heads.features import FeatureMap, feature_cells
from torchsne._heads.listed import ListedHead
from torchsne._heads.regression import Regression
from torchsne._heads.statistics import Statistics
from torchsne._jit import light
from torchsne.games._base import Game
from torchsne.nn import OneHotFeatures

if TYPE_CHECKING:
    from torchsne._logs.tally import Tally


@light
def _range(values: Float[Array, "S"]) -> tuple[float, float]:
    low = high = values[0]
    for value in values:
        low = min(low, value)
        high = max(high, value)
    return low, high


class _Listing(NamedTuple):
    """The features of all states."""

    rows: Int[Array, "S cells"]
    """The row of each state and joint action."""
    table: Float[Array, "rows d"] | None
    """None if the rows are one-hot."""
    dim: int


def _one_hot_listing(module: OneHotFeatures | None, layout: Layout, states: int) -> _Listing:
    shape = layout.num_actions if module is None else module.num_actions
    if module is not None:
        fits = len(shape) == len(layout.num_actions)
        fits = fits and all(size in (1, wanted) for size, wanted in zip(shape, layout.num_actions))
        if module.num_states != states or not fits:
            raise InputError(
                f"The features are one-hot for {module.num_states} states and actions {shape}, but the "
                f"game has {states} and {layout.num_actions}. Make them agree."
            )
    size = math.prod(shape)
    return _Listing(np.arange(states)[:, None] * size + feature_cells(shape, layout), None, states * size)


def _listing(features: FeatureMap | None, layout: Layout, states: int) -> _Listing:
    if features is None:
        return _one_hot_listing(None, layout, states)
    if type(features.module) is OneHotFeatures:
        return _one_hot_listing(features.module, layout, states)
    remedy = "Use fewer features, or set num_states to None so that states are not listed."
    check_size(states * features(torch.arange(1)).numel(), "The table of features", remedy)
    table = features.tables(torch.arange(states)).reshape(-1, features.dim)
    rows = features.rows(states)
    if (np.count_nonzero(table, 1) == 1).all() and (table.sum(1) == 1).all():
        _, used = np.unique(table.argmax(1), return_inverse=True)
        return _Listing(used[rows], None, features.dim)
    return _Listing(rows, table, features.dim)


class FiniteHead(ListedHead):
    def __init__(self, game: Game, features: FeatureMap | None, stationary: bool | None) -> None:
        super().__init__(game)
        self.rows, table, self.dim = _listing(features, self.layout, self.states)
        steps = len(self.batches)
        self.one_hot = table is None
        self.statistics: Statistics = (
            Counts(steps, stationary, int(self.rows.max()) + 1, self.states)
            if table is None
            else Dense(steps, stationary, table, self.states)
        )
        self.batches = [batch._replace(rows=self.rows, features=table) for batch in self.batches]
        self._zeros = np.zeros(self.states)
        self._met: list[Int[Array, "k"]] = []  # For each group, the next states that the log shows.

    def start_from(self, tally: "Tally") -> None:
        """Learn from a log."""
        statistics = self.statistics
        counts = tally.grouped(statistics.groups == 1, self.rows)
        statistics.start_from(counts)
        self._met = [np.unique(part.indices) for part in counts]
        anywhere = np.unique(np.concatenate(self._met))
        self._met = [anywhere if alpha else own for own, alpha in zip(self._met, statistics.alphas)]
        self.keeps_mass = self.states not in anywhere

    def add(self, states: Int[Array, "length+1"], cells: Int[Array, "length"], episodes: int) -> None:
        """Learn from one episode, which makes this many."""
        self.statistics.add(self.rows[states[:-1], cells], states[1:])
        self.statistics.review(episodes)

    def _extent(self, step: int, values: Float[Array, "S"], bonus: Bonus) -> Extent:
        outcomes = values if self.keeps_mass else np.append(values, 0.0)  # An end is worth nothing.
        whole = met = Range(*_range(outcomes))
        if bonus.sign == PESSIMISM:
            seen = self._met[step % len(self._met)]
            met = Range(*_range(outcomes[seen])) if len(seen) else whole
        return Extent(whole, met, len(self.batches) - 1 - step, self.largest_reward)

    def forecast(self, step: int, later: Float[Array, "S"] | None, bonus: Bonus) -> Regression:
        values = self._zeros if later is None else later
        frame = bonus.frame(self._extent(step, values, bonus))
        weights, covariance, u = self.statistics.regress(step, values, frame.centre)
        if bonus.sign == OPTIMISM:
            self.statistics.doubt(step, u)
        weights = bonus.perturbed(step, weights, covariance, frame)
        return Regression(weights, covariance, frame, bonus, self.statistics.reach, u)
