"""Exploration that shares all its data across targets.

A policy's value error is about the sum of 1/√n over the cases that it meets. So each batch plans, on the
transitions seen so far, for the rewards 1/(n+1)^1.5: how much one more visit would shrink that term.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from torch import Generator

from torchsne._arrays import Array, uniform
from torchsne._jit import kernel
from torchsne._logs.tally import Tally

_GROWTH, _MOST_POLICIES = 0.05, 32


@kernel
def _policies(
    starts: Int[Array, "rows+1"],
    targets: Int[Array, "entries"],
    counts: Float[Array, "entries"],
    visits: Float[Array, "groups S cells"],
    allowed: Bool[Array, "H S cells"],
    initial: Float[Array, "S"],
    share: float,
    draws: Float[Array, "policies cells"],
) -> Int[Array, "policies H S"]:
    """Greedy policies, each planned as if those before it had played their `share` of episodes."""
    horizon, states, cells = allowed.shape
    chosen, expected = np.zeros((len(draws), horizon, states), np.int64), visits.copy()
    for k in range(len(draws)):
        later = np.zeros(states)
        for step in range(horizon - 1, -1, -1):
            g, values, hope = step % len(visits), np.full(states, -1.0), later.max()
            for state in range(states):
                for cell in range(cells):
                    if allowed[step, state, cell]:
                        row, seen, planned = (
                            (g * states + state) * cells + cell,
                            visits[g, state, cell],
                            expected[g, state, cell],
                        )
                        known = 0.0
                        for e in range(starts[row], starts[row + 1]):
                            known += counts[e] * later[targets[e]]
                        # One more visit might reach a state that this case has never led to.
                        surprise = 1 / (1 + planned)
                        q = surprise**1.5 + surprise * hope + (1 - surprise) * known / max(seen, 1.0)
                        q *= 1 + 1e-9 * draws[k, cell]
                        if q > values[state]:
                            values[state], chosen[k, step, state] = q, cell
            later = values
        reached = initial * share
        for step in range(horizon):
            g, following = step % len(visits), np.zeros(states)
            for state in range(states):
                cell = chosen[k, step, state]
                row = (g * states + state) * cells + cell
                expected[g, state, cell] += reached[state]
                for e in range(starts[row], starts[row + 1]):
                    following[targets[e]] += reached[state] * counts[e] / visits[g, state, cell]
            reached = following
    return chosen


def shared_batch(
    tally: Tally,
    pooled: bool,
    allowed: Bool[Array, "H S cells"],
    played: int,
    room: int,
    generator: Generator,
) -> tuple[Int[Array, "policies H S"], Int[Array, "n"]]:
    """Policies over joint actions, and which of them each episode of the next batch plays."""
    size = min(max(1, int(played * _GROWTH)), room)
    counts, first = tally.stacked(pooled), tally.visits()[0].sum(1)
    visits = counts.sum(1).astype(np.float64).reshape(-1, *allowed.shape[1:])
    draws = uniform(generator, min(size, _MOST_POLICIES), allowed.shape[2])
    matrix = counts.indptr.astype(np.int64), counts.indices.astype(np.int64), counts.data.astype(np.float64)
    return _policies(*matrix, visits, allowed, first / max(played, 1), size / len(draws), draws), np.arange(
        size
    ) % len(draws)
