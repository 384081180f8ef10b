"""A lower bound on a policy's value that holds with a chosen probability. docs/algorithms.md has the proof.

Each case's next-state distribution is confined to a Kullback-Leibler ball around its logged frequencies,
and the policy is evaluated against the worst distributions in those balls.
"""

import math

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._errors import InputError
from torchsne._jit import kernel
from torchsne._learn.tally import Tally
from torchsne.games._tabular import RewardTable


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
    means, prior, spread = np.full(len(wanted), least), 1 / len(values), values.max() - least
    for k in range(len(wanted)):
        first, last = starts[wanted[k]], starts[wanted[k] + 1]
        n = counts[first:last].sum()
        if n == 0 or spread <= 0:
            continue
        # n · radius = log_odds + log of (the best likelihood over the Dirichlet mixture's).
        radius = log_odds + math.lgamma(n + 1)
        for e in range(first, last):
            radius += (
                counts[e] * math.log(counts[e] / n) - math.lgamma(counts[e] + prior) + math.lgamma(prior)
            )
        radius /= n
        # Every shift t > 0 gives a bound, by duality. Bisect on log t for the best.
        low, high = -30.0, 15.0
        for _ in range(40):
            shift, mean_log, mean_inverse = math.exp((low + high) / 2), 0.0, 0.0
            for e in range(first, last):
                height = (values[targets[e]] - least) / spread + shift
                mean_log += counts[e] / n * math.log(height)
                mean_inverse += counts[e] / n / height
            scale = math.exp(mean_log - radius)
            means[k] = max(means[k], least + spread * (scale - shift))
            low, high = ((low + high) / 2, high) if scale * mean_inverse > 1 else (low, (low + high) / 2)
    return means


def lower_bound(
    table: RewardTable, tally: Tally, pooled: bool, strategies: Float[Array, "H S T"], confidence: float
) -> Float[Array, "S"]:
    """The bound at each first state. It holds for all policies at once, even one chosen on this log."""
    if tally.censored():
        raise InputError(
            "confidence needs the next state of every cut-off episode if other episodes end early, or the "
            "counts are biased. Add a next_state column, or leave confidence out."
        )
    groups = tally.grouped(pooled)
    ends = any((part.indices == tally.states).any() for part in groups)
    balls = groups[0].shape[0] * (1 if pooled else max(tally.horizon - 1, 1))
    values = np.zeros(tally.states)
    for step in reversed(range(tally.horizon)):
        part, chances = groups[step % len(groups)], table.layout.joint(strategies[step])
        wanted, q = np.flatnonzero(chances), table.at(step)[0].flatten()
        least = min(values.min(), 0.0) if ends else values.min()
        ball = part.indptr.astype(np.int64), part.indices.astype(np.int64), part.data.astype(np.float64)
        q[wanted] += _worst_means(
            *ball,
            wanted,
            np.append(values, 0.0 if ends else least),
            least,
            math.log(balls / (1 - confidence)),
        )
        values = (chances * q.reshape(chances.shape)).sum((1, 2))
    return values
