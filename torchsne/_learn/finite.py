"""The backward pass's data for finite states: every step is solved in all states at once."""

import numpy as np
import torch
from jaxtyping import Float, Int

from torchsne._arrays import Array, as_array, check_size
from torchsne._equilibrium.stages import Layout, Solution
from torchsne._errors import InputError
from torchsne._jit import kernel
from torchsne._learn.backward import Batch, Outcome, Regression, Step
from torchsne._learn.bonus import PESSIMISM, Bonus
from torchsne._learn.features import FeatureMap, feature_cells
from torchsne._learn.responses import Oracle
from torchsne._learn.statistics import Counts, Dense
from torchsne._learn.tally import Tally
from torchsne._play.planning import place
from torchsne._storage import State
from torchsne.games._base import Game
from torchsne.games._tabular import reward_table
from torchsne.nn import OneHotFeatures


@kernel
def _range(values: Float[Array, "S"]) -> tuple[float, float]:
    return values.min(), values.max()


def _statistics(
    features: FeatureMap | None, layout: Layout, states: int, groups: int
) -> tuple[Counts | Dense, Int[Array, "S cells"], int]:
    """The statistics that suit the features, the row of each state and joint action, and d."""
    if features is None or type(features.module) is OneHotFeatures:
        shape = layout.num_actions
        if features is not None and isinstance(module := features.module, OneHotFeatures):
            shape = module.num_actions
            fits = len(shape) == 1 + layout.followers and all(
                n in (1, m) for n, m in zip(shape, layout.num_actions)
            )
            if module.num_states != states or not fits:
                raise InputError(
                    f"The features are one-hot for {module.num_states} states and actions {shape}, but the "
                    f"game has {states} and {layout.num_actions}. Make them agree."
                )
        size = int(np.prod(shape))
        rows = np.arange(states)[:, None] * size + feature_cells(shape, layout)
        return Counts(groups, states * size, states), rows, states * size

    remedy = "Use fewer features, or set num_states to None so that states are not listed."
    check_size(states * features(torch.arange(1)).numel(), "The table of features", remedy)
    table = np.concatenate([as_array(features(part)) for part in torch.arange(states).split(4096)])
    rows, table = (
        np.arange(states)[:, None] * table.shape[1] + features.cells,
        table.reshape(-1, features.dim),
    )
    if (np.count_nonzero(table, 1) == 1).all() and (table.sum(1) == 1).all():
        used, index = np.unique(table.argmax(1), return_inverse=True)
        return Counts(groups, len(used), states), index[rows], features.dim
    return Dense(groups, table, states), rows, features.dim


class FiniteModel:
    def __init__(self, game: Game, features: FeatureMap | None, stationary: bool, oracle: Oracle) -> None:
        self.horizon, self.oracle, self.table = game.horizon, oracle, reward_table(game)
        self.groups, self.layout = 1 if stationary else game.horizon, self.table.layout
        states = self.table.leader.shape[1]
        self.statistics, self.rows, self.dim = _statistics(features, self.layout, states, self.groups)
        self._games = [(*self.table.at(step), place(game, step), self.rows) for step in range(self.horizon)]
        self._largest, self._zeros, self._ends = (
            float(np.abs(self.table.leader).max()),
            np.zeros(states),
            False,
        )
        self.one_hot = isinstance(self.statistics, Counts)
        self.strategies: Float[Array, "H S T"] = np.zeros((self.horizon, states, self.layout.width))
        self.outcomes: dict[int, Outcome] = {}
        self._met: list[Int[Array, "k"]] = []  # For each group, the next states that the log shows.

    def start_from(self, tally: Tally) -> None:
        counts = tally.grouped(self.groups == 1, self.rows)
        self.statistics.start_from(counts)
        self._ends = any((part.indices == tally.states).any() for part in counts)
        self._met = [np.unique(part.indices) for part in counts]

    def add(self, states: Int[Array, "H+1"], actions: Int[Array, "H players"]) -> Int[Array, "H"]:
        """Learn from one episode. Returns the rows that it visited."""
        visited = self.rows[states[:-1], actions @ self.layout.strides]
        self.statistics.add(visited, states[1:])
        return visited

    def regress(self, step: int, later: Float[Array, "S"] | None, bonus: Bonus) -> Regression:
        values = self._zeros if later is None else later
        whole = met = _range(np.append(values, 0.0) if self._ends else values)
        if bonus.sign == PESSIMISM and len(seen := self._met[step % self.groups]):
            met = _range(np.append(values, 0.0)[seen])
        frame = bonus.frame(whole, met, self.horizon - 1 - step, self._largest)
        weights, covariance = self.statistics.regress(step % self.groups, values, frame.centre)
        return Regression(weights, covariance, frame, self.statistics.reach)

    def settle(self, step: Step) -> Float[Array, "S"]:
        index, statistics = step.index, self.statistics
        batch = Batch(*self._games[index], statistics.features, statistics.u[index % self.groups])
        outcome = self.outcomes[index] = step.solve(batch, self.oracle)
        self.strategies[index] = outcome.solution.strategies
        return outcome.solution.value

    def solution(self) -> Solution:
        """The last backward pass, `[H, S, ...]`."""
        return Solution(*map(np.stack, zip(*(self.outcomes[step].solution for step in range(self.horizon)))))

    def state(self) -> State:
        return {name: getattr(self.statistics, name) for name in self.statistics.stored}

    def restore(self, state: State) -> None:
        for name in self.statistics.stored:
            setattr(self.statistics, name, state[name].numpy())
