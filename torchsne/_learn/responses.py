"""How a learner solves its stage games."""

import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array
from torchsne._config import Training
from torchsne._equilibrium.oracle import Where, solve_stages
from torchsne._equilibrium.pool import Pool
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.stages import Solution, Stages, average
from torchsne.nn._layer import confirm_on_layer


def _replace(solution: Solution, other: Solution, which: Bool[Array, "n"]) -> None:
    solution.strategies[which], solution.value[which] = other.strategies[which], other.value[which]
    np.maximum(solution.bound, solution.value, out=solution.bound)


class Oracle:
    """Solves under the settings' rule.

    Args:
        slack: The followers' responses may fall short of the best by this much.
        quick: Search several followers' equilibria briefly and reproducibly, with no time limit.
    """

    def __init__(self, settings: Training, *, slack: float = 0.0, quick: bool = False) -> None:
        self._settings, self._slack, self._quick = settings, slack, quick

    def _exact(self, step: int, q: Float[Array, "n A J"], stages: Stages, where: Where) -> Solution:
        return solve_stages(q, stages, self._settings, where, quick=self._quick)

    def _sure(self, q: Float[Array, "n A J"], stages: Stages) -> Solution:
        """The best pure responses that stay best despite the doubt, less the slack."""
        wary = self._settings.ties == "pessimistic" and stages.layout.followers == 1
        return solve_pure(q, stages, pessimistic=wary, margin=self._settings.margin - self._slack)

    def solve(self, step: int, q: Float[Array, "n A J"], stages: Stages, where: Where) -> Solution:
        if stages.doubt is None and not self._slack:
            solution = self._exact(step, q, stages, where)
            return (
                confirm_on_layer(q, stages, solution) if self._settings.solver == "cvxpylayers" else solution
            )
        followers = stages.followers if stages.doubt is None else stages.followers - stages.doubt
        solution = self._exact(step, q, Stages(stages.layout, followers, stages.available), where)
        sure = self._sure(q, stages)
        doubted = np.zeros(len(q), np.bool_) if stages.doubt is None else stages.doubt.any((1, 2, 3))
        if doubted.any():  # Where no response is sure, the leader counts on the worst.
            paid = np.einsum("ga,gaj->gj", solution.strategies[:, : q.shape[1]], q)
            if stages.available is not None:
                paid[~stages.available[:, stages.layout.slots].all(-1)] = np.inf
            solution.value[doubted] = paid.min(1)[doubted]
        _replace(solution, sure, (doubted | bool(self._slack)) & (sure.value >= solution.value))
        return solution

    def unsure(self, stages: Stages) -> Bool[Array, "n"]:
        """The games in which the doubt leaves every response open."""
        if stages.doubt is None:
            return np.zeros(len(stages.followers), np.bool_)
        return stages.doubt.any((1, 2, 3)) & (
            self._sure(np.zeros_like(stages.followers[:, 0]), stages).value < 0
        )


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
        self._pools: list[Pool | None] = [None] * steps
        self._restored: list[Array] = []
        self.searching = True
        """Whether to run the global solver too, and keep what it finds."""
        self.gap = 0.0
        """The largest gap that those searches left open."""

    def _exact(self, step: int, q: Float[Array, "n A J"], stages: Stages, where: Where) -> Solution:
        k = step % len(self._pools)
        if (pool := self._pools[k]) is None:
            pool = self._pools[k] = Pool(stages, self._settings)
            if self._restored:
                pool.keep(self._restored[k])
        if self.searching:
            self.gap = max(self.gap, pool.refresh(q, where))
        return pool.best(q)

    def kept(self) -> list[Float[Array, "k 1+T"]]:
        return [pool.rows for pool in self._pools if pool is not None] or self._restored

    def restore(self, kept: list[Float[Array, "k 1+T"]], gap: float) -> None:
        self._pools, self._restored, self.gap = [None] * len(self._pools), kept, gap
