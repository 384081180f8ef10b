"""A lower bound on a policy's value that holds with a chosen probability. docs/algorithms.md has the proof.

Each case's next-state distribution is confined to a Kullback-Leibler ball around its logged frequencies,
and the policy is evaluated against the worst distributions in those balls.
"""

import math

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._bonuses.base import Bonus
from torchsne._errors import InputError
from torchsne._heads.listed import Exact, ListedHead
from torchsne._horizon import Goal
from torchsne._jit import inner, kernel
from torchsne._logs.tally import Tally
from torchsne._recursion import Recursion
from torchsne.followers._fixed import Replay
from torchsne.games._base import Game

_LOG_SHIFTS = -30.0, 15.0
_BISECTIONS = 40
_TOLERANCE = 1e-6


@inner
def _radius(counts: Float[Array, "k"], prior: float, log_odds: float) -> float:
    """n · radius = log_odds + the log of the best likelihood over the Dirichlet mixture's."""
    n = counts.sum()
    total = log_odds + math.lgamma(n + 1)
    for count in counts:
        total += count * math.log(count / n) - math.lgamma(count + prior) + math.lgamma(prior)
    return total / n


@inner
def _worst_height(counts: Float[Array, "k"], heights: Float[Array, "k"], radius: float) -> float:
    """A lower bound on the mean of heights from 0 to 1. By duality any shift gives one: find the best."""
    n = counts.sum()
    best = 0.0
    low, high = _LOG_SHIFTS
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        shift = math.exp(middle)
        mean_log = 0.0
        mean_inverse = 0.0
        for k, count in enumerate(counts):
            mean_log += count / n * math.log(heights[k] + shift)
            mean_inverse += count / n / (heights[k] + shift)
        scale = math.exp(mean_log - radius)
        best = max(best, scale - shift)
        if scale * mean_inverse > 1:
            low = middle
        else:
            high = middle
    return best


@kernel
def _worst_means(
    starts: Int[Array, "cases+1"],
    targets: Int[Array, "entries"],
    counts: Float[Array, "entries"],
    wanted: Int[Array, "k"],
    values: Float[Array, "S+1"],
    least: float,
    log_odds: float,
) -> Float[Array, "k"]:
    """For each wanted case, a lower bound on the mean of `values` over its ball."""
    means = np.full(len(wanted), least)
    spread = values.max() - least
    heights = np.empty(len(values))
    for k, case in enumerate(wanted):
        seen = counts[starts[case] : starts[case + 1]]
        if len(seen) > 0 and spread > 0:
            for entry in range(len(seen)):
                heights[entry] = (values[targets[starts[case] + entry]] - least) / spread
            means[k] += spread * _worst_height(seen, heights, _radius(seen, 1 / len(values), log_odds))
    return means


class _WorstInBalls(ListedHead):
    """The least next value that the log allows, in the cases that the strategies play."""

    def __init__(
        self, game: Game, tally: Tally, pooled: bool, strategies: Float[Array, "steps S T"], confidence: float
    ) -> None:
        super().__init__(game)
        self._groups = tally.grouped(pooled)
        self._strategies = strategies
        self.keeps_mass = not any((part.indices == tally.states).any() for part in self._groups)
        balls = self._groups[0].shape[0] * (1 if pooled else max(tally.horizon.steps - 1, 1))
        self._log_odds = math.log(balls / (1 - confidence))

    def forecast(self, step: int, later: Float[Array, "S"] | None, bonus: Bonus) -> Exact:
        means = np.zeros((self.states, self.layout.cells))
        if later is not None:
            part = self._groups[step % len(self._groups)]
            wanted = np.flatnonzero(self.layout.joint(self._strategies[step]))
            at_the_end = later.min() if self.keeps_mass else 0.0
            values = np.append(later, at_the_end)
            matrix = part.indptr.astype(np.int64), part.indices.astype(np.int64), part.data.astype(np.float64)
            means.flat[wanted] = _worst_means(*matrix, wanted, values, values.min(), self._log_odds)
        return Exact(means)


def lower_bound(
    game: Game, tally: Tally, pooled: bool, strategies: Float[Array, "steps S T"], confidence: float
) -> Float[Array, "S"]:
    """The bound at each first state. It holds for all policies at once, even one chosen on this log."""
    if tally.censored():
        raise InputError(
            "confidence needs the next state of every cut-off episode if other episodes end early, or the "
            "counts are biased. Add a next_state column, or leave confidence out."
        )
    head = _WorstInBalls(game, tally, pooled, strategies, confidence)
    recursion = Recursion(tally.horizon, head.layout, Replay(strategies))
    values = recursion.run(head, goal=Goal(_TOLERANCE))[0].solution.value
    return values - _TOLERANCE * np.abs(values).max() if tally.horizon.unending else values
