"""Exploration that shares all its data across targets.

A policy's value error is about the sum of 1/√n over the cases that it meets. So each batch plans, on the
transitions seen so far, for the rewards 1/(n+1)^1.5: how much one more visit would shrink that term.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from torch import Generator

from torchsne._arrays import Array, uniform
from torchsne._jit import kernel
from torchsne._logs.tally import Tally

_GROWTH = 0.05
_MOST_POLICIES = 32
_TIE_BREAK = 1e-9


class _Seen(NamedTuple):
    """The transitions so far, as a CSR matrix with a row for each group, state and cell."""

    starts: Int[Array, "rows+1"]
    targets: Int[Array, "entries"]
    counts: Float[Array, "entries"]
    visits: Float[Array, "groups S cells"]


@kernel
def _plan(
    seen: _Seen,
    expected: Float[Array, "groups S cells"],
    allowed: Bool[Array, "H S cells"],
    draws: Float[Array, "cells"],
    chosen: Int[Array, "H S"],
) -> None:
    """Choose the joint actions that shrink the error most, if the cases will have had `expected` visits."""
    horizon, states, cells = allowed.shape
    later = np.zeros(states)
    for step in range(horizon - 1, -1, -1):
        group = step % len(expected)
        values = np.full(states, -1.0)
        hope = later.max()
        for state in range(states):
            for cell in range(cells):
                if not allowed[step, state, cell]:
                    continue
                row = (group * states + state) * cells + cell
                total = 0.0
                for entry in range(seen.starts[row], seen.starts[row + 1]):
                    total += seen.counts[entry] * later[seen.targets[entry]]
                visits = max(seen.visits[group, state, cell], 1.0)
                # One more visit might reach a state that this case has never led to.
                surprise = 1 / (1 + expected[group, state, cell])
                q = surprise**1.5 + surprise * hope + (1 - surprise) * total / visits
                q *= 1 + _TIE_BREAK * draws[cell]
                if q > values[state]:
                    values[state] = q
                    chosen[step, state] = cell
        later = values


@kernel
def _expect_visits(
    seen: _Seen,
    chosen: Int[Array, "H S"],
    reached: Float[Array, "S"],
    expected: Float[Array, "groups S cells"],
) -> None:
    """Add the visits of episodes that start as `reached` says and play the chosen cells."""
    groups, states, cells = expected.shape
    for step in range(len(chosen)):
        group = step % groups
        following = np.zeros(states)
        for state, cell in enumerate(chosen[step]):
            row = (group * states + state) * cells + cell
            expected[group, state, cell] += reached[state]
            for entry in range(seen.starts[row], seen.starts[row + 1]):
                moved = reached[state] * seen.counts[entry] / seen.visits[group, state, cell]
                following[seen.targets[entry]] += moved
        reached = following


def shared_batch(
    tally: Tally,
    pooled: bool,
    allowed: Bool[Array, "H S cells"],
    played: int,
    room: int,
    generator: Generator,
) -> tuple[Int[Array, "policies H S"], Int[Array, "n"]]:
    """Policies over joint actions, and which of them each episode of the next batch plays.

    Each policy is planned as if those before it had played their share of the batch.
    """
    size = min(max(1, int(played * _GROWTH)), room)
    counts = tally.stacked(pooled)
    seen = _Seen(
        counts.indptr.astype(np.int64),
        counts.indices.astype(np.int64),
        counts.data.astype(np.float64),
        counts.sum(1).astype(np.float64).reshape(-1, *allowed.shape[1:]),
    )
    draws = uniform(generator, min(size, _MOST_POLICIES), allowed.shape[2])
    starting = tally.starts / max(played, 1) * (size / len(draws))
    expected = seen.visits.copy()
    policies = np.zeros((len(draws), *allowed.shape[:2]), np.int64)
    for chosen, tie_breaks in zip(policies, draws):
        _plan(seen, expected, allowed, tie_breaks, chosen)
        _expect_visits(seen, chosen, starting, expected)
    return policies, np.arange(size) % len(policies)
