"""Follower types beside a mixed-integer program. Run: python -m scripts.benchmarks.follower_types"""

import time
from collections.abc import Iterator

import numpy as np
import torch
from scipy.optimize import Bounds, LinearConstraint, milp

from scripts.benchmarks.common import duration, table, take_no_flags
from torchsne._equilibrium.bayesian.search import solve_types

PEER_LIMIT = 20.0
SEARCH_HEADER = ["game", "types", "games", "torchsne", "pessimistic ties", "HiGHS", "times faster"]
SMALL_HEADER = ["game", "types", "one call", "each game of 1,000"]


def mixed_integer(leader: np.ndarray, follower: np.ndarray, shares: np.ndarray) -> float:
    """The optimistic value of one game `[K, A, B]` by HiGHS, or NaN if it isn't proven in time.

    The variables are the commitment x, each type's joint chances z[a, b] and its response q[b], which is
    binary. It is the program of Paruchuri and others (AAMAS 2008), with the incentives written on z, which
    needs no large constant and is tighter.
    """
    types, actions, responses = leader.shape
    joint = actions + np.arange(leader.size).reshape(leader.shape)
    chosen = actions + leader.size + np.arange(types * responses).reshape(types, responses)
    size = chosen.max() + 1

    def row(*terms: tuple) -> np.ndarray:
        entries = np.zeros(size)
        for places, weights in terms:
            entries[places] = weights
        return entries

    equal = []
    incentives = []
    for k in range(types):
        equal.extend(row((joint[k, a], 1), (a, -1)) for a in range(actions))
        for b in range(responses):
            equal.append(row((joint[k, :, b], 1), (chosen[k, b], -1)))
            gaps = follower[k, :, b] - np.delete(follower[k], b, axis=1).T
            incentives.extend(row((joint[k, :, b], gap)) for gap in gaps)
    result = milp(
        -row((joint, shares[:, None, None] * leader)),
        integrality=row((chosen, 1)),
        bounds=Bounds(0, 1),
        constraints=[
            LinearConstraint(row((np.arange(actions), 1)), 1, 1),
            LinearConstraint(np.array(equal), 0, 0),
            LinearConstraint(np.array(incentives), 0, np.inf),
        ],
        options={"mip_rel_gap": 1e-9, "time_limit": PEER_LIMIT},
    )
    return -result.fun if result.success else np.nan


def search_row(size: int, types: int, count: int, peer: bool) -> list[str]:
    """Mean processor times on random games, each proven optimal."""
    leader, follower = np.random.default_rng(size * types).random((2, count, types, size, size))
    shares = np.full(types, 1 / types)
    took = []
    for pessimistic in (True, False):
        began = time.process_time()
        solution = solve_types(leader, follower, shares, pessimistic=pessimistic)
        took.append((time.process_time() - began) / count)
        assert (solution.bound - solution.value).max() < 1e-4
    wary, ours = took
    cells = [f"{size}x{size}", str(types), str(count), duration(ours), duration(wary)]
    if not peer:
        return [*cells, "", ""]
    began = time.process_time()
    values = np.array([mixed_integer(*game, shares) for game in zip(leader, follower)])
    theirs = (time.process_time() - began) / count
    assert not (np.abs(values - solution.value) > 1e-6).any()
    over = "over " if np.isnan(values).any() else ""
    return [*cells, over + duration(theirs), f"{over}{theirs / ours:,.0f}"]


def warm_up() -> None:
    leader, follower = np.random.default_rng(0).random((2, 1, 20, 5, 5))
    solve_types(leader, follower, np.full(20, 0.05))


def search_rows() -> Iterator[list[str]]:
    warm_up()
    yield search_row(5, 10, 5, peer=True)
    yield search_row(10, 5, 5, peer=True)
    yield search_row(5, 20, 10, peer=False)
    yield search_row(5, 50, 10, peer=False)
    yield search_row(10, 10, 3, peer=False)


def small_rows() -> Iterator[list[str]]:
    warm_up()
    for types in (2, 3):
        leader, follower = np.random.default_rng(types).random((2, 1000, types, 3, 3))
        shares = np.full(types, 1 / types)
        began = time.process_time()
        for g in range(1000):
            solve_types(leader[g : g + 1], follower[g : g + 1], shares)
        singly = time.process_time() - began
        began = time.process_time()
        solve_types(leader, follower, shares)
        together = time.process_time() - began
        yield ["3x3", str(types), duration(singly / 1000), duration(together / 1000)]


if __name__ == "__main__":
    take_no_flags(__doc__)
    torch.set_num_threads(1)
    table(SEARCH_HEADER, search_rows())
    table(SMALL_HEADER, small_rows())
