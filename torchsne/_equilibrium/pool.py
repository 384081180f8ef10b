"""The equilibria found so far for a fixed batch of stage games.

The followers' payoffs never change during a run, so an equilibrium stays one. Scoring the kept ones against
each new Q replaces most calls of the global solver.
"""

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._config import Rule
from torchsne._equilibrium.mixed import UnitGame
from torchsne._equilibrium.oracle import Where, solve_stages
from torchsne._equilibrium.pessimistic import against_worst, responses
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.stages import Solution, Stages, expectation
from torchsne._jit import kernel


@kernel
def _rescore(
    leader: Float[Array, "n A J"],
    kept: Float[Array, "k T"],
    game: Int[Array, "k"],
    groups: Int[Array, "groups+1"],
    slots: Int[Array, "J N"],
    strategies: Float[Array, "n T"],
    values: Float[Array, "n"],
) -> None:
    """Take, for each game, the best over its groups of the worst equilibrium in the group."""
    for group in range(len(groups) - 1):
        g, worst, least = game[groups[group]], -1, np.inf
        for k in range(groups[group], groups[group + 1]):
            earned = expectation(leader, g, kept, k, slots)
            if earned < least:
                worst, least = k, earned
        if least > values[g] + 1e-12 * abs(least):
            values[g] = least
            for t in range(kept.shape[1]):
                strategies[g, t] = kept[worst, t]


class Pool:
    def __init__(self, stages: Stages, rule: Rule) -> None:
        self._stages, self._rule = stages, rule
        self._pessimistic = rule.ties == "pessimistic"
        self.keep(np.zeros((0, 1 + stages.layout.width)))

    def keep(self, rows: Float[Array, "k 1+T"]) -> None:
        """Set the contents: in each row a game's index, then an equilibrium of that game."""
        self.rows = rows[np.unique(rows.round(10), axis=0, return_index=True)[1]]
        self._game, self._kept = self.rows[:, 0].astype(np.int64), np.ascontiguousarray(self.rows[:, 1:])
        # Under pessimistic ties a commitment is worth its worst equilibrium, so they form a group.
        key = self.rows[:, : 1 + self._stages.layout.num_actions[0]] if self._pessimistic else self.rows
        starts = np.flatnonzero(np.diff(key.round(10), axis=0, prepend=-1).any(1))
        self._groups = np.append(starts, len(self.rows))

    def refresh(self, leader: Float[Array, "n A J"], where: Where) -> float:
        """Search every game under these payoffs and keep what is found. Returns the largest open gap."""
        stages, actions = self._stages, self._stages.layout.num_actions[0]
        solution = solve_stages(leader, stages, self._rule, where, quick=True)
        found = [self.rows]
        for g in range(len(leader)):
            equilibria = solution.strategies[g, None]
            # Each pure commitment is kept from the start, so that a bonus on any action has an effect.
            if self._pessimistic or len(self.rows) == 0:
                game = UnitGame.of(leader, stages, g)
                old = self._kept[self._game == g, :actions] if len(self.rows) else np.eye(actions)
                commitments = np.unique(
                    np.vstack([old, equilibria[:, :actions]])[:, game.kept[:actions]], axis=0
                )
                commitments = commitments[commitments.sum(1) > 0]
                if self._rule.margin:
                    commitments = commitments[against_worst(game, commitments, self._rule)[0] > -np.inf]
                more = responses(game, commitments, self._rule.pure)[1]
                equilibria = np.vstack([equilibria, game.restore(more)])
            found.append(np.insert(equilibria, 0, g, axis=1))
        self.keep(np.vstack(found))
        return float(np.max(solution.bound - self.best(leader).value, initial=0.0))

    def best(self, leader: Float[Array, "n A J"]) -> Solution:
        """The best kept or pure equilibrium of each game. Its `bound` proves nothing."""
        n, layout = len(leader), self._stages.layout
        if self._pessimistic:
            solution = Solution(np.zeros((n, layout.width)), np.full(n, -np.inf), np.full(n, np.inf))
        else:
            solution = solve_pure(leader, self._stages)
            solution.bound.fill(np.inf)
        _rescore(
            leader, self._kept, self._game, self._groups, layout.slots, solution.strategies, solution.value
        )
        return solution
