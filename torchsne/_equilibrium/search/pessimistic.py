"""The commitment that does best against the worst equilibrium of several followers.

The search over commitments is a heuristic. What each commitment earns is exact where that can be proven in
time, and the optimistic bound is a proven bound here too.
"""

import functools
import itertools
import math

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._config import Rule
from torchsne._equilibrium import mixed
from torchsne._equilibrium.deadline import Deadline
from torchsne._equilibrium.mixed import PROVEN, SMALL_GAME
from torchsne._equilibrium.search.games import UnitGame
from torchsne._equilibrium.search.worst import against_worst, can_list, strict_rows
from torchsne._equilibrium.simplex import maximise_each
from torchsne._equilibrium.stages import Solution

_WARY = 1e-7  # The search also fears near equilibria, so that it ends clear of every tie.
_NEAR_BOUND = 10 * PROVEN  # A commitment this near to the bound ends the search.
_EXTRA_MARGINS = (1e-6, 1e-3, 3e-2)
_QUICK_LATTICE = 100  # points
_FULL_LATTICE = 2_000
_QUICK_CLIMBS = 3
_FULL_CLIMBS = 8
_MOST_ROUNDS = 150  # of a climb
_MOST_EDGES = 30  # that one round tries
_LEAST_STEP = 2.0**-21
_GAIN = 1e-9  # A move must gain this much.
_NO_MASS = 1e-12
_MOST_ACTIONS = 512  # The search keeps to this many of the leader's actions.
_CHUNK = 2**20  # Payoff entries handled between two looks at the deadline.
_FRESH_PROFILES = 4096  # Profiles handled between two looks at whether the bound is reached.
_FEW_PROFILES = 64  # With no more, the first commitments are scored even if the time is up.
_PROOF_SECONDS = 10.0  # What a quick search of a small game may spend on its last resort.


class _Scorer:
    """Scores commitments by their worst equilibria, as far as the time allows."""

    def __init__(self, game: UnitGame, rule: Rule) -> None:
        self._game = game
        self._rule = rule
        self._listed = can_list(game.layout, rule.pure)
        self._proven: dict[bytes, tuple[float, Array]] = {}

    def __call__(self, commitments: Float[Array, "k A"], deadline: Deadline) -> Float[Array, "k"]:
        layout = self._game.layout
        size = max(1, _CHUNK // (layout.profiles * layout.width))
        values = np.full(len(commitments), -np.inf)
        for start in range(0, len(commitments), size):
            if deadline.passed():
                break
            chunk = commitments[start : start + size]
            earned, strategies = against_worst(self._game, chunk, self._rule, _WARY, deadline)
            values[start : start + size] = earned
            if not self._listed:  # A proof may be too slow to repeat at the end.
                for k in np.flatnonzero(earned > -np.inf):
                    self._proven[chunk[k].tobytes()] = earned[k], strategies[k]
        return values

    def exactly(self, commitment: Float[Array, "A"]) -> tuple[float, Float[Array, "T"]]:
        """What a commitment that was scored earns against true equilibria alone, and how."""
        if self._listed:
            values, strategies = against_worst(self._game, commitment[None], self._rule)
            return values[0], strategies[0]
        return self._proven.get(commitment.tobytes(), (-np.inf, np.zeros(self._game.layout.width)))


@functools.cache
def _lattice(actions: int, points: int) -> tuple[Float[Array, "k A"], float]:
    """The finest even grid of commitments with at most this many points, and its spacing."""
    parts = 1
    while math.comb(parts + actions, actions - 1) <= points:
        parts += 1
    bars = np.array(list(itertools.combinations(range(parts + actions - 1), actions - 1)))
    lattice = (np.diff(bars, prepend=-1, append=parts + actions - 1) - 1) / parts
    return np.random.default_rng(0).permutation(lattice), 1 / parts  # The time may run out before the end.


def _strict_commitments(game: UnitGame, margin: float, deadline: Deadline) -> Float[Array, "k A"]:
    """For each pure profile, the best commitments that make it an equilibrium by several margins."""
    layout = game.layout
    size = max(1, _CHUNK // (len(game.leader) * layout.width))
    found = [np.zeros((0, len(game.leader)))]
    for extra, start in itertools.product(_EXTRA_MARGINS, range(0, layout.profiles, size)):
        if deadline.passed():
            break
        profiles = np.arange(start, min(start + size, layout.profiles))
        rows = strict_rows(game, profiles, margin)
        rows = np.ascontiguousarray(rows - extra * rows.any(1, keepdims=True))
        value, commitment, _ = maximise_each(np.ascontiguousarray(game.leader.T[profiles]), rows)
        found.append(commitment[value > -np.inf])
    return np.concatenate(found)


def _moves(
    points: Float[Array, "k A"], momentum: Float[Array, "k A"], rng: np.random.Generator
) -> Float[Array, "k moves A"]:
    """Directions to try from each point: along some edges of the simplex, and at random within its face."""
    count, actions = points.shape
    gains, other = np.divmod(rng.permutation(actions * (actions - 1))[:_MOST_EDGES], actions - 1)
    loses = other + (other >= gains)
    edges = np.zeros((count, len(gains), actions))
    edges[:, np.arange(len(gains)), gains] = 1.0
    edges[:, np.arange(len(gains)), loses] = -1.0
    if actions == 2:
        return edges
    support = points[:, None] > 0
    half = 3 * min(actions, 6)
    noise = rng.normal(size=(count, 2 * half, actions)) * support
    noise -= noise.sum(-1, keepdims=True) / support.sum(-1, keepdims=True) * support
    # Half of them follow the last move, some closely and some loosely.
    noise[:, :half] = momentum[:, None] + noise[:, :half] * np.geomspace(0.003, 0.5, half)[:, None]
    return np.concatenate([edges, noise], 1)


def _climb(
    score: _Scorer, points: Float[Array, "k A"], values: Float[Array, "k"], longest: float, deadline: Deadline
) -> None:
    """Pattern search from each point, in place. A step grows after a gain, and shrinks otherwise."""
    rng = np.random.default_rng(0)
    steps = np.full(len(points), longest)
    momentum = np.zeros_like(points)
    for _ in range(_MOST_ROUNDS):
        live = np.flatnonzero(steps >= _LEAST_STEP)
        if len(live) == 0 or deadline.passed():
            return
        trials = points[live, None] + steps[live, None, None] * _moves(points[live], momentum[live], rng)
        trials = np.where(trials > _NO_MASS, trials, 0.0)
        trials = np.where(trials.any(-1, keepdims=True), trials, points[live, None])
        trials /= trials.sum(-1, keepdims=True)
        earned = score(trials.reshape(-1, points.shape[1]), deadline).reshape(len(live), -1)
        for k, best, row, options in zip(live, earned.argmax(1), earned, trials):
            if row[best] > values[k] + _GAIN:
                move = options[best] - points[k]
                momentum[k] = move / np.abs(move).max()
                points[k] = options[best]
                values[k] = row[best]
                steps[k] = min(1.5 * steps[k], longest)
            else:
                steps[k] /= 3


def _starts(points: Float[Array, "k A"], values: Float[Array, "k"], apart: float, count: int) -> list[int]:
    """The first point, and the best ones that lie apart."""
    starts = [0]
    left = values.copy()
    while len(starts) < count and left.max() > -np.inf:
        starts.append(int(left.argmax()))
        left[np.abs(points - points[starts[-1]]).max(1) <= apart] = -np.inf
    return starts


def _best_commitment(
    game: UnitGame, rule: Rule, hopeful: Solution, deadline: Deadline, quick: bool
) -> tuple[float, Float[Array, "T"]]:
    """The best value that is proven against a commitment's worst equilibrium, and the strategies.

    It tries the optimistic and pure commitments, then strict ones and a lattice, and climbs from the best.
    """
    layout = game.layout
    actions = len(game.leader)
    bound = hopeful.bound[0]
    score = _Scorer(game, rule)
    points = np.vstack([hopeful.strategies[:, :actions], np.eye(actions)])
    easy = rule.pure or layout.profiles <= _FEW_PROFILES
    values = score(points, deadline.renewed() if easy else deadline.share(0.5))
    # Where proofs fail, or are slow and there is no deadline, more commitments are not worth trying.
    too_hard = values.max() == -np.inf or (quick and layout.profiles > SMALL_GAME)
    if (too_hard and not (easy or rule.margin)) or actions == 1 or values.max() >= bound - PROVEN:
        return score.exactly(points[values.argmax()])

    lattice, spacing = _lattice(actions, _QUICK_LATTICE if quick else _FULL_LATTICE)
    fresh = np.vstack([_strict_commitments(game, rule.margin, deadline.share(0.5)), lattice])
    size = max(1, _FRESH_PROFILES // layout.profiles ** (1 if layout.followers == 2 else 2))
    scored = [values]
    best = values.max()
    for start in range(0, len(fresh), size):
        if deadline.passed() or best >= bound - _NEAR_BOUND:
            break
        scored.append(score(fresh[start : start + size], deadline))
        best = max(best, scored[-1].max())
    values = np.concatenate(scored)
    points = np.vstack([points, fresh])[: len(values)]

    if best < bound - _NEAR_BOUND:
        starts = _starts(points, values, 1.5 * spacing, _QUICK_CLIMBS if quick else _FULL_CLIMBS)
        points = points[starts]
        values = values[starts]
        _climb(score, points, values, spacing, deadline)
    return score.exactly(points[values.argmax()])


def _shortlist(game: UnitGame, commitment: Float[Array, "A"]) -> UnitGame:
    """The game with the leader's actions cut down to those of the commitment, and the best on average."""
    kept = np.ones(game.layout.width, np.bool_)
    ranked = np.argsort(-game.leader.mean(1), kind="stable")
    kept[ranked[_MOST_ACTIONS:]] = False
    kept[np.flatnonzero(commitment)] = True
    return game.only(kept)


def _worst_found(game: UnitGame, solution: Solution, deadline: Deadline, quick: bool) -> float:
    """Answer the solution's commitment with the worst equilibrium found. Returns the least it can earn."""
    actions = len(game.leader)
    committed = game.committed(solution.strategies[0, :actions])
    against = committed._replace(leader=1 - committed.leader)
    if quick and game.layout.profiles <= SMALL_GAME:
        deadline = deadline.renewed(_PROOF_SECONDS)
        quick = False
    worst = mixed.first_pass(*against.as_batch(), mixed.GLANCE_WORK, deadline.renewed())
    mixed.offer(against, worst, np.append(1.0, solution.strategies[0, actions:]))
    mixed.finish_optimistic(against, worst, deadline, quick)
    solution.strategies[0, actions:] = worst.strategies[0, 1:]
    solution.value[0] = 1 - worst.value[0]
    return 1 - worst.bound[0]


def finish_pessimistic(
    game: UnitGame, rule: Rule, solution: Solution, deadline: Deadline, quick: bool
) -> float:
    """Turn the optimistic solution of one game into the pessimistic one, in place.

    Returns what the commitment is proven to earn. That is its value, unless no commitment's worst equilibrium
    could be proven in time.
    """
    if solution.value[0] == -np.inf:
        return -np.inf
    actions = len(game.leader)
    short = game
    hopeful = solution
    if actions > _MOST_ACTIONS:
        short = _shortlist(game, solution.strategies[0, :actions])
        hopeful = solution._replace(strategies=solution.strategies[:, short.kept])
    value, strategies = _best_commitment(short, rule, hopeful, deadline, quick)

    if value == -np.inf and not (rule.pure or rule.margin):
        value = _worst_found(game, solution, deadline, quick)
    else:
        solution.strategies[:] = strategies if short is game else short.restore(strategies[None])
        solution.value[0] = value
    solution.bound[0] = max(solution.bound[0], solution.value[0])
    return value
