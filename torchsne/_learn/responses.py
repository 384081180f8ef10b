"""How a learner solves its stage games."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array
from torchsne._config import Training
from torchsne._equilibrium.oracle import Where, solve_stages
from torchsne._equilibrium.pool import KnownEquilibria
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.stages import Solution, Stages, average
from torchsne._learn.doubt import safest
from torchsne.nn._layer import confirm_on_layer


class Oracle:
    """Solves under the settings' rule.

    Args:
        slack: The followers' responses may fall short of the best by this much.
        quick: Search several followers' equilibria briefly and reproducibly, with no time limit.
    """

    def __init__(self, settings: Training, *, slack: float = 0.0, quick: bool = False) -> None:
        self._settings, self._slack, self._quick = settings, slack, quick
        self._marginless = dataclasses.replace(settings, margin=0.0)
        # Asked for a margin, the leader takes a sure response even where a gamble guarantees more.
        self._insists = bool(settings.margin) or getattr(settings, "response", None) == "margin"

    def rule_for(self, stages: Stages) -> Training:
        """With payoffs in doubt, a margin that cannot be had is reported and is no error."""
        return self._settings if stages.doubt is None else self._marginless

    def _exact(
        self, step: int, q: Float[Array, "n A J"], stages: Stages, rule: Training, where: Where
    ) -> Solution:
        return solve_stages(q, stages, rule, where, quick=self._quick)

    def _sure(self, q: Float[Array, "n A J"], stages: Stages) -> Solution:
        """The best pure responses that stay best despite the doubt, less the slack."""
        wary = self._settings.ties == "pessimistic" and stages.layout.followers == 1
        return solve_pure(q, stages, pessimistic=wary, margin=self._settings.margin - self._slack)

    def _doubted(self, stages: Stages) -> Bool[Array, "n"]:
        if stages.doubt is None:
            return np.zeros(len(stages.followers), np.bool_)
        return np.asarray(stages.doubt.any((1, 2, 3)) | bool(self._settings.margin))

    def solve(self, step: int, q: Float[Array, "n A J"], stages: Stages, where: Where) -> Solution:
        if stages.doubt is None and not self._slack:
            solution = self._exact(step, q, stages, self._settings, where)
            return (
                confirm_on_layer(q, stages, solution) if self._settings.solver == "cvxpylayers" else solution
            )
        followers = stages.followers if stages.doubt is None else stages.followers - stages.doubt
        solution = self._exact(
            step, q, Stages(stages.layout, followers, stages.available), self.rule_for(stages), where
        )
        sure, doubted = self._sure(q, stages), self._doubted(stages)
        # A sure equilibrium of several followers need not be their only one.
        trusted = (sure.value > -np.inf) & (
            self._settings.ties == "optimistic" or stages.layout.followers == 1
        )
        if len(index := np.flatnonzero(doubted & ~(trusted & self._insists))):
            safe = safest(q[index], stages.take(index), [sure.strategies[index], solution.strategies[index]])
            solution.strategies[index], solution.value[index] = safe.strategies, safe.value
        better = (sure.value >= solution.value) | (doubted & self._insists)
        taken = trusted & better & (doubted | bool(self._slack))
        solution.strategies[taken], solution.value[taken] = sure.strategies[taken], sure.value[taken]
        return solution._replace(bound=np.maximum(solution.bound, solution.value))

    def unsure(self, stages: Stages) -> Bool[Array, "n"]:
        """The games in which the doubt leaves no response sure."""
        return self._doubted(stages) & (self._sure(np.zeros_like(stages.followers[:, 0]), stages).value < 0)


class FixedOracle(Oracle):
    """Plays given strategies, which turns the backward pass into their evaluation."""

    def __init__(self, settings: Training, strategies: Float[Array, "H S T"]) -> None:
        super().__init__(settings)
        self._strategies = strategies

    def solve(self, step: int, q: Float[Array, "n A J"], stages: Stages, where: Where) -> Solution:
        value = average(q, self._strategies[step], stages.layout.slots)
        return Solution(self._strategies[step], value, value)


class PooledOracle(Oracle):
    """For a finite game with several followers: re-scores the equilibria found so far.

    Args:
        steps: How many different sets of stage games there are: 1, or one for each step.
    """

    def __init__(self, settings: Training, steps: int, *, slack: float = 0.0) -> None:
        super().__init__(settings, slack=slack)
        self._pools: list[KnownEquilibria | None] = [None] * steps
        self._restored: list[Array] = []
        self.searching = True
        """Whether to run the global solver too, and keep what it finds."""
        self.gap = 0.0
        """The largest gap that those searches left open."""

    def _exact(
        self, step: int, q: Float[Array, "n A J"], stages: Stages, rule: Training, where: Where
    ) -> Solution:
        k = step % len(self._pools)
        if (pool := self._pools[k]) is None:
            pool = self._pools[k] = KnownEquilibria(stages, rule)
            if self._restored:
                pool.keep(self._restored[k])
        if self.searching:
            self.gap = max(self.gap, pool.refresh(q, where))
        return pool.best(q)

    def kept(self) -> list[Float[Array, "k 1+T"]]:
        return [pool.rows for pool in self._pools if pool is not None] or self._restored

    def restore(self, kept: list[Float[Array, "k 1+T"]], gap: float) -> None:
        self._pools, self._restored, self.gap = [None] * len(self._pools), kept, gap
