"""The best commitment against the followers' best Nash equilibrium.

Every phase keeps a true equilibrium and a proven bound, and only ever improves them.
"""

import math

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._equilibrium import scip
from torchsne._equilibrium.deadline import Deadline
from torchsne._equilibrium.pure import as_games, solve_pure
from torchsne._equilibrium.search import correlated, relaxation
from torchsne._equilibrium.search.branch import GAP, Limits, branch_and_bound
from torchsne._equilibrium.search.games import UnitGame
from torchsne._equilibrium.search.newton import polish
from torchsne._equilibrium.search.tracing import trace
from torchsne._equilibrium.stages import Solution, Stages, average
from torchsne._equilibrium.threads import NEVER
from torchsne._errors import SolverError

PROVEN = 1e-6
"""The gap, as a share of the leader's payoff range, under which the search ends."""

SMALL_GAME = 256
"""Up to this many joint actions, branch and bound soon finds equilibria, and its root LP is quick."""

GLANCE_WORK = 2e7
"""A budget for one game, in matrix entries visited: about a hundredth of a second."""
QUICK_WORK = 2e9
"""About a second."""

_QUICK_NODES = 1_000
_FULL_NODES = 40_000
_QUEUE_ENTRIES = 2**25  # 256 MB of waiting nodes
_ENTRIES_PER_SECOND = 2e6  # A larger root LP would spend much of its time on being written.
_TINY_GAME = 32  # With no more joint actions, a quick search of one game is over before Ctrl-C matters.
_QUICK_ITERATIONS = 30  # of the dual bound, at each temperature
_FULL_ITERATIONS = 1_000
_MOST_RESTARTS = 300
_MOST_LOST_CURVES = 30
_TERMS_PER_SECOND = 2e4  # SCIP achieves nothing on a model with more terms for each second that it gets.
_MOST_TERMS = 2**23


def improve(
    leader: Float[Array, "n A J"],
    stages: Stages,
    solution: Solution,
    nodes: int,
    deadline: Deadline | None = None,
    work: float = math.inf,
) -> None:
    """Run branch and bound from `solution`, whose bounds must be proven, in place.

    Each game gets up to `nodes` and `work`. With no memory or no time for the root LP, nothing changes.
    """
    layout = stages.layout
    deadline = deadline or Deadline()
    entries = layout.cells * relaxation.root_rows(layout)
    if not relaxation.fits(layout) or entries >= min(work, _ENTRIES_PER_SECOND * deadline.left()):
        return
    games = as_games(leader, stages)
    waiting = min(nodes, _QUEUE_ENTRIES // (relaxation.NODE_ROWS * layout.width))
    limits = Limits(nodes, waiting, relaxation.room_for_rows(layout), float(work))
    tiny = layout.cells <= _TINY_GAME and len(leader) * nodes <= _QUICK_NODES
    if tiny or len(leader) * work <= GLANCE_WORK:
        branch_and_bound(games, limits, NEVER, solution)
    else:
        deadline.run(lambda stop: branch_and_bound(games, limits, stop, solution))


def first_pass(leader: Float[Array, "n A J"], stages: Stages, work: float, deadline: Deadline) -> Solution:
    """The best pure equilibrium of each unit game, then a short branch and bound. It settles most games."""
    solution = solve_pure(leader, stages)
    solution.bound[:] = leader.max((1, 2))
    improve(leader, stages, solution, _QUICK_NODES, deadline, work)
    return solution


def offer(game: UnitGame, solution: Solution, equilibrium: Float[Array, "T"] | None) -> None:
    """Keep the equilibrium if it pays more than the best so far."""
    if equilibrium is not None:
        earned = average(game.leader[None], equilibrium[None], game.layout.slots)[0]
        if earned > solution.value[0]:
            solution.strategies[0] = equilibrium
            solution.value[0] = earned


def _is_open(solution: Solution, gap: float = PROVEN) -> bool:
    return bool(solution.bound[0] - solution.value[0] > gap)


def _ensure_equilibrium(game: UnitGame, solution: Solution, deadline: Deadline) -> None:
    """If there is no equilibrium yet, trace one for the pure commitment that looks best, however late."""
    actions = len(game.leader)
    commitment = np.zeros(actions)
    commitment[game.leader.mean(1).argmax()] = 1.0
    rng = np.random.default_rng(0)
    for _ in range(_MOST_LOST_CURVES):
        if solution.value[0] > -np.inf:
            return
        prior = rng.lognormal(size=game.layout.width - actions)
        offer(game, solution, trace(game, commitment, prior, deadline.renewed()))
    if solution.value[0] == -np.inf:
        raise SolverError("No equilibrium of the followers passed the check. Look for extreme payoffs.")


def _restart(game: UnitGame, solution: Solution, hint: Float[Array, "T"], deadline: Deadline) -> None:
    """Trace equilibria from random points, near the hint and near the best so far by turns. A heuristic."""
    actions = len(game.leader)
    rng = np.random.default_rng(1)
    for attempt in range(_MOST_RESTARTS):
        if deadline.passed() or not _is_open(solution):
            return
        centre = solution.strategies[0] if attempt % 2 else hint
        spread = 10 ** rng.uniform(-2, 0)
        weights = (centre + spread / len(centre)) * rng.lognormal(sigma=2 * spread, size=len(centre))
        commitment = (1 - spread) * centre[:actions]
        commitment[rng.choice(actions, p=weights[:actions] / weights[:actions].sum())] += spread
        offer(game, solution, trace(game, commitment / commitment.sum(), weights[actions:], deadline))


def _suits_scip(game: UnitGame, deadline: Deadline) -> bool:
    terms = game.layout.cells * (game.layout.followers + relaxation.root_rows(game.layout))
    if game.layout.cells <= SMALL_GAME and terms <= _MOST_TERMS:
        return not deadline.passed()
    return terms <= min(_MOST_TERMS, _TERMS_PER_SECOND * deadline.left())


def _close_on_scip(game: UnitGame, solution: Solution, deadline: Deadline) -> None:
    layout = game.layout
    candidate, proven = scip.solve(game.leader, game.followers, layout, deadline, solution.strategies[0])
    if candidate is not None:
        candidate[candidate < 10 * scip.TOLERANCE] = 0.0
        if polish(game.followers, candidate, layout.offsets, layout.slots):
            offer(game, solution, candidate)
    if proven >= solution.value[0] - PROVEN:  # A bound under a true equilibrium is a numerical failure.
        solution.bound[0] = min(solution.bound[0], proven)


def finish_optimistic(game: UnitGame, solution: Solution, deadline: Deadline, quick: bool) -> None:
    """Narrow the gap that `first_pass` left in one game, in place. `quick` takes a fixed effort."""
    large = game.layout.cells > SMALL_GAME
    if large or quick:
        _ensure_equilibrium(game, solution, deadline)
    if not quick and _is_open(solution, GAP):
        improve(*game.as_batch(), solution, _FULL_NODES, deadline.share(0.5))
        _ensure_equilibrium(game, solution, deadline)
    if large and _is_open(solution):
        iterations = _QUICK_ITERATIONS if quick else _FULL_ITERATIONS
        relaxed = correlated.relax(game, iterations, deadline.share(0.4))
        solution.bound[0] = min(solution.bound[0], relaxed.bound)
        if not quick:
            share = 0.5 if _suits_scip(game, deadline.share(0.5)) else 1.0
            _restart(game, solution, relaxed.marginals, deadline.share(share))
    if not quick and _is_open(solution) and _suits_scip(game, deadline):
        _close_on_scip(game, solution, deadline)
    solution.bound[0] = max(solution.bound[0], solution.value[0])
