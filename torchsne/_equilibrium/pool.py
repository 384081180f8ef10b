"""The equilibria found so far for a fixed batch of stage games.

The followers' payoffs never change during a run, so an equilibrium stays one. Scoring the kept ones against
each new Q replaces most calls of the global solver.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._config import Rule
from torchsne._equilibrium.oracle import solve_stages
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.search.games import UnitGame
from torchsne._equilibrium.search.worst import against_worst, responses
from torchsne._equilibrium.stages import Solution, Stages, Where, expectation
from torchsne._jit import kernel

_DIGITS = 10  # Equilibria that agree to this many decimals are the same.
_BETTER = 1e-12  # A kept equilibrium must beat the best by this share, so that ties go to the first.


class _Kept(NamedTuple):
    """Equilibria in groups. A group is worth as much as its worst member."""

    strategies: Float[Array, "k T"]
    game: Int[Array, "k"]
    starts: Int[Array, "groups+1"]


@kernel
def _rescore(
    leader: Float[Array, "n A J"], kept: _Kept, slots: Int[Array, "J N"], solution: Solution
) -> None:
    """Improve each game's solution to the best, over its groups, of the worst equilibrium in the group."""
    for group in range(len(kept.starts) - 1):
        g = kept.game[kept.starts[group]]
        worst = -1
        least = np.inf
        for k in range(kept.starts[group], kept.starts[group + 1]):
            earned = expectation(leader, g, kept.strategies, k, slots)
            if earned < least:
                worst = k
                least = earned
        if least > solution.value[g] + _BETTER * abs(least):
            solution.value[g] = least
            for t in range(kept.strategies.shape[1]):
                solution.strategies[g, t] = kept.strategies[worst, t]


class KnownEquilibria:
    """The equilibria found so far in `stages`. `rows` is all of its state, and `keep` restores that."""

    def __init__(self, stages: Stages, rule: Rule) -> None:
        self._stages = stages
        self._rule = rule
        self._actions = stages.layout.num_actions[0]
        self._pessimistic = rule.ties == "pessimistic"
        self.keep(np.zeros((0, 1 + stages.layout.width)))

    def keep(self, rows: Float[Array, "k 1+T"]) -> None:
        """Set the contents: in each row a game's index, then an equilibrium of that game."""
        self.rows = rows[np.unique(rows.round(_DIGITS), axis=0, return_index=True)[1]]
        # Under pessimistic ties a commitment is worth its worst equilibrium, so they form a group.
        key = self.rows[:, : 1 + self._actions] if self._pessimistic else self.rows
        starts = np.flatnonzero(np.diff(key.round(_DIGITS), axis=0, prepend=-1).any(1))
        self._kept = _Kept(
            strategies=np.ascontiguousarray(self.rows[:, 1:]),
            game=self.rows[:, 0].astype(np.int64),
            starts=np.append(starts, len(self.rows)),
        )

    def _answers(self, leader: Float[Array, "n A J"], g: int, best: Float[Array, "A"]) -> Float[Array, "e T"]:
        """The equilibria that follow the commitment `best` in game `g`, and each commitment kept there.

        Each pure commitment is kept from the start, so that a bonus on any action has an effect.
        """
        game = UnitGame.of(leader, self._stages, g)
        if len(self.rows):
            old = self._kept.strategies[self._kept.game == g, : self._actions]
        else:
            old = np.eye(self._actions)
        commitments = np.unique(np.vstack([old, best])[:, game.kept[: self._actions]], axis=0)
        commitments = commitments[commitments.sum(1) > 0]
        if self._rule.margin:
            commitments = commitments[against_worst(game, commitments, self._rule)[0] > -np.inf]
        return game.restore(responses(game, commitments, self._rule.pure)[1])

    def refresh(self, leader: Float[Array, "n A J"], where: Where) -> float:
        """Search every game under these payoffs and keep what is found. Returns the largest open gap."""
        solution = solve_stages(leader, self._stages, self._rule, where, quick=True)
        found = [self.rows]
        for g, best in enumerate(solution.strategies):
            equilibria = best[None]
            if self._pessimistic or len(self.rows) == 0:
                equilibria = np.vstack([best, self._answers(leader, g, best[: self._actions])])
            found.append(np.insert(equilibria, 0, g, axis=1))
        self.keep(np.vstack(found))
        return float(np.max(solution.bound - self.best(leader).value, initial=0.0))

    def best(self, leader: Float[Array, "n A J"]) -> Solution:
        """The best kept or pure equilibrium of each game. Its `bound` proves nothing."""
        n = len(leader)
        layout = self._stages.layout
        if self._pessimistic:
            solution = Solution(np.zeros((n, layout.width)), np.full(n, -np.inf), np.full(n, np.inf))
        else:
            solution = solve_pure(leader, self._stages)
            solution.bound.fill(np.inf)
        _rescore(leader, self._kept, layout.slots, solution)
        return solution
