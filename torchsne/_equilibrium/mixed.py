"""The best commitment against the followers' best Nash equilibrium, for one game of several followers."""

import math
import time
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array
from torchsne._equilibrium import scip
from torchsne._equilibrium.branch import branch_and_bound, most_rows
from torchsne._equilibrium.newton import polish
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.stages import Layout, Solution, Stages, average, layout_of
from torchsne._errors import InputError, SolverError

PROVEN = 1e-6
"""The gap, as a share of the leader's payoff range, under which SCIP is not called."""

MAX_CELLS = 2048
_MAX_MATRIX = 2**27
_QUICK_NODES, _FULL_NODES = 1_000, 40_000


class UnitGame(NamedTuple):
    """One stage game with only its available actions, and each player's payoffs mapped onto [0, 1]."""

    leader: Float[Array, "A J"]
    followers: Float[Array, "N A J"]
    layout: Layout
    kept: Bool[Array, "T"]
    """Which of the original actions it has."""
    low: float
    scales: Float[Array, "1+N"]

    @classmethod
    def of(cls, leader: Float[Array, "n A J"], stages: Stages, g: int) -> "UnitGame":
        layout, payoffs = stages.layout, np.concatenate([leader[g, None], stages.followers[g]])
        kept = np.ones(layout.width, np.bool_)
        if stages.available is not None:
            kept = stages.available[g]
            payoffs = payoffs[:, layout.joint(kept)]
            layout = layout_of(tuple(int(part.sum()) for part in layout.split(kept)))
            payoffs = np.ascontiguousarray(payoffs).reshape(len(payoffs), -1, layout.profiles)
        low, scale = payoffs.min((1, 2), keepdims=True), np.ptp(payoffs, (1, 2), keepdims=True)
        payoffs = (payoffs - low) / np.where(scale > 0, scale, 1.0)
        return cls(payoffs[0], payoffs[1:], layout, kept, low[0].item(), scale.ravel())

    def facing(self, commitments: Float[Array, "k A"]) -> tuple[Float[Array, "k 1 J"], Stages]:
        """The games that these commitments leave to the followers."""
        followers = np.einsum("ka,naj->knj", commitments, self.followers, order="C")[:, :, None]
        stages = Stages(layout_of((1, *self.layout.num_actions[1:])), followers)
        return (commitments @ self.leader)[:, None], stages

    def restore(self, strategies: Float[Array, "k kept"]) -> Float[Array, "k T"]:
        """Strategies over all the original actions."""
        full = np.zeros((len(strategies), len(self.kept)))
        full[:, self.kept] = strategies
        return full


def check_size(layout: Layout) -> None:
    if layout.cells > MAX_CELLS or layout.cells * most_rows(layout) > _MAX_MATRIX:
        raise InputError(
            f"A {'x'.join(map(str, layout.num_actions))} game has {layout.cells:,} joint actions, too large "
            f"to search the followers' mixed equilibria (the limit is {MAX_CELLS:,}, or fewer if a follower "
            "has over 100 actions). Pass pure=True to restrict them to pure play, or merge some actions."
        )


def improve(
    leader: Float[Array, "n A J"], stages: Stages, solution: Solution, nodes: int, seconds: float = math.inf
) -> None:
    """Run branch and bound from `solution`, in place, while this thread waits for the time or Ctrl-C."""
    layout, stop = stages.layout, np.zeros(1, np.bool_)
    shape = layout.offsets, layout.strides, layout.slots, most_rows(layout)
    # A batch of no games compiles the kernel before the clock starts.
    branch_and_bound(leader[:0], stages.followers[:0], *shape, 0, stop, *solution)
    arguments = leader, stages.followers, *shape, nodes, stop, *solution
    if layout.cells <= 32 and len(leader) * nodes <= _QUICK_NODES:
        branch_and_bound(*arguments)
        return
    with ThreadPoolExecutor(1) as pool:
        try:
            job = pool.submit(branch_and_bound, *arguments)
            wait([job], None if math.isinf(seconds) else seconds)
        finally:
            stop[0] = True
    job.result()


def _any_equilibrium(game: UnitGame) -> Float[Array, "T"]:
    """Some equilibrium of the followers, for the pure commitment that looks best."""
    commitment = np.eye(len(game.leader))[game.leader.mean(1).argmax(), None]
    leader, stages = game.facing(commitment)
    found = Solution(np.zeros((1, stages.layout.width)), np.full(1, -np.inf), np.zeros(1))
    improve(0 * leader, stages, found, nodes=2**62)  # With nothing to maximise, the first one ends it.
    if found.value[0] == -np.inf:
        raise SolverError("No equilibrium of the followers passed the check. Look for extreme payoffs.")
    return np.concatenate([commitment[0], found.strategies[0, 1:]])


def solve_optimistic(game: UnitGame, time_limit: float | None) -> Solution:
    """The solution, as a batch of one. With no `time_limit`, a short search that is always the same."""
    leader, stages, layout = game.leader[None], Stages(game.layout, game.followers[None]), game.layout
    solution = solve_pure(leader, stages)
    strategies, value, bound = solution

    def offer(candidate: Float[Array, "T"]) -> None:
        earned = average(leader, candidate[None], layout.slots)[0]
        if earned > value[0]:
            strategies[0], value[0] = candidate, earned

    improve(leader, stages, solution, 1)  # the correlated-equilibrium bound alone
    if bound[0] - value[0] <= PROVEN / 100:
        return solution
    began = time.monotonic()
    if time_limit is None:
        improve(leader, stages, solution, _QUICK_NODES)
    else:
        improve(leader, stages, solution, _FULL_NODES, time_limit / 2)
    if value[0] == -np.inf:
        offer(_any_equilibrium(game))
    left = 0.0 if time_limit is None else time_limit - (time.monotonic() - began)
    if bound[0] - value[0] > PROVEN and left > 0:
        candidate, proven = scip.solve(game.leader, game.followers, layout, left, strategies[0])
        if candidate is not None:
            candidate[candidate < 10 * scip.TOLERANCE] = 0.0
            if polish(game.followers, candidate, layout.offsets, layout.slots):
                offer(candidate)
        if proven >= value[0] - PROVEN:
            bound[0] = min(bound[0], proven)
    bound[0] = max(bound[0], value[0])
    return solution
