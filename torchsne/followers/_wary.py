"""Planning for rational followers whose payoffs are only estimated."""

import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array
from torchsne._config import Rule
from torchsne._equilibrium.guarantee import safest
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.stages import Solution, Stages
from torchsne.followers._base import FollowerModel, Wrapper


class Wary(Wrapper):
    """Counts on a response only if it stays best despite the doubt. Else it takes the best guarantee.

    Args:
        inner: Solves the games with no doubt. If there is any, it has no margin: one that cannot be had is
            then reported, and is no error.
        rule: The rule that was asked for.
        slack: The followers' responses may fall short of the best by this much.
        insists: Take a sure response even where a gamble guarantees more.
    """

    def __init__(self, inner: FollowerModel, rule: Rule, slack: float, insists: bool) -> None:
        super().__init__(inner)
        self._rule = rule
        self._slack = slack
        self._insists = insists

    def _sure(self, q: Float[Array, "n A J"], stages: Stages) -> Solution:
        """The best pure responses that stay best despite the doubt, less the slack."""
        pessimistic = self._rule.ties == "pessimistic" and stages.layout.followers == 1
        return solve_pure(q, stages, pessimistic=pessimistic, margin=self._rule.margin - self._slack)

    def _doubted(self, stages: Stages) -> Bool[Array, "n"]:
        if stages.doubt is None:
            return np.zeros(len(stages.followers), np.bool_)
        return np.asarray(stages.doubt.any((1, 2, 3)) | bool(self._rule.margin))

    def commit(self, q: Float[Array, "n A J"], stages: Stages) -> Solution:
        least = stages.followers if stages.doubt is None else stages.followers - stages.doubt
        solution = self.inner.commit(q, stages._replace(followers=least, doubt=None))
        sure = self._sure(q, stages)
        doubted = self._doubted(stages)
        # A sure equilibrium of several followers need not be their only one.
        trusted = (sure.value > -np.inf) & (self._rule.ties == "optimistic" or stages.layout.followers == 1)

        risky = np.flatnonzero(doubted & ~(trusted & self._insists))
        if len(risky):
            safe = safest(q[risky], stages.take(risky), [sure.strategies[risky], solution.strategies[risky]])
            solution.strategies[risky] = safe.strategies
            solution.value[risky] = safe.value
        better = (sure.value >= solution.value) | (doubted & self._insists)
        taken = trusted & better & (doubted | bool(self._slack))
        solution.strategies[taken] = sure.strategies[taken]
        solution.value[taken] = sure.value[taken]
        return solution._replace(bound=np.maximum(solution.bound, solution.value))

    def unsure(self, stages: Stages) -> Bool[Array, "n"]:
        """The games in which the doubt leaves no response sure."""
        indifferent = np.zeros_like(stages.followers[:, 0])
        return self._doubted(stages) & (self._sure(indifferent, stages).value < 0)
