"""Where the search for a commitment starts. A start of all zeros stands for none."""

import functools

import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array
from torchsne._equilibrium.logit.games import Games
from torchsne._equilibrium.simplex import maximise_each

_MOST = 32  # Pure commitments, and responses of each type, to start from. Larger games take the best.
_MIXED = 4  # The most actions in a scattered start. Optimal commitments use few.
_INSIDE = 2.0  # The lead in score by which a start lies inside its best-response region.
_THINNEST = 1e-10  # The least such lead, as a share of the scores' spread: more than an LP's error.
_THICKEST = 1e-2  # The most: beyond it the region's boundary is too soft to matter.


def on_simplex(points: Float[Array, "n starts A"], rows: Bool[Array, "n A"]) -> Float[Array, "n starts A"]:
    """The points with only their available actions, scaled to sum to 1 if any is left."""
    kept = np.where(rows[:, None], np.maximum(points, 0.0), 0.0)
    total = kept.sum(-1, keepdims=True)
    return kept / np.where(total > 0, total, 1.0)


@functools.lru_cache(maxsize=64)
def _scattered(actions: int, count: int) -> Float[Array, "count A"]:
    """Fixed points on the simplex's small faces. They depend on nothing but the arguments."""
    generator = np.random.default_rng(0)
    points = np.zeros((count, actions))
    for i, point in enumerate(points):
        size = min(actions, 2 + i % (_MIXED - 1))
        point[generator.choice(actions, size, replace=False)] = generator.dirichlet(np.full(size, 2.0))
    return points


def scattered_starts(rows: Bool[Array, "n A"], count: int) -> Float[Array, "n count A"]:
    """Mixed commitments. A game with unavailable actions gets those of the game without them."""
    games, actions = rows.shape
    if rows.all():
        return np.broadcast_to(_scattered(actions, count), (games, count, actions))
    starts = np.zeros((games, actions, count))
    sizes = rows.sum(1)
    for size in np.unique(sizes).tolist():
        alike = sizes == size
        starts[rows & alike[:, None]] = np.tile(_scattered(size, count).T, (alike.sum(), 1))
    return starts.transpose(0, 2, 1)


def pure_starts(games: Games) -> Float[Array, "n starts A"]:
    count, _, actions, _ = games.leader.shape
    if actions <= _MOST:
        return np.eye(actions) * games.rows[:, None]
    weights = np.exp(games.scores) * games.columns[:, None, None]
    earned = games.shares @ ((weights * games.leader).sum(-1) / weights.sum(-1))
    best = np.argsort(np.where(games.rows, -earned, np.inf), axis=1, kind="stable")[:, :_MOST]
    return (best[..., None] == np.arange(actions)) * games.rows[:, None].astype(float)


def rational_starts(games: Games) -> Float[Array, "n starts A"]:
    """For each type and response, the best commitment that makes the response best.

    It lies a little inside the region if there is room, since that is where a high rationality's optimum is.
    """
    count, types, actions, responses = games.leader.shape
    # An unavailable row stands in as a copy of an available one, which leaves each LP's optimum as it is.
    stand_in = np.where(games.rows, np.arange(actions), games.rows.argmax(1)[:, None])
    scores = games.scores
    leader = games.leader
    masked = not games.rows.all()
    if masked:
        scores = np.take_along_axis(scores, stand_in[:, None, :, None], 2)
        leader = np.take_along_axis(leader, stand_in[:, None, :, None], 2)
    own_scores = scores.swapaxes(2, 3)
    objectives = leader.swapaxes(2, 3)
    usable = np.broadcast_to(games.columns[:, None], (count, types, responses))
    if responses > _MOST:
        ceilings = np.where(usable, objectives.max(-1), -np.inf)
        chosen = np.argsort(-ceilings, axis=-1, kind="stable")[..., :_MOST]
        own_scores = np.take_along_axis(own_scores, chosen[..., None], 2)
        objectives = np.take_along_axis(objectives, chosen[..., None], 2)
        usable = np.take_along_axis(usable, chosen, 2)

    leads = (own_scores[..., None] - scores[:, :, None]) * games.columns[:, None, None, None]
    starts: Array = np.zeros(objectives.shape)
    starts[usable] = _inside_regions(objectives[usable], leads[usable])
    starts = starts.reshape(count, -1, actions)
    if masked:
        first = games.rows.argmax(1)
        starts[np.arange(count), :, first] += (starts * ~games.rows[:, None]).sum(-1)
    return on_simplex(starts, games.rows)


def _inside_regions(
    objectives: Float[Array, "lps A"], leads: Float[Array, "lps A B"]
) -> Float[Array, "lps A"]:
    """Maximise each objective where all the leads are positive, or failing that are not negative."""
    spread = np.abs(leads).max(1, keepdims=True)
    unit = np.maximum(spread, 1e-300)
    rows = np.ascontiguousarray(leads / unit)
    margin = np.clip(_INSIDE / unit, _THINNEST, _THICKEST) * (spread > 0)
    objectives = np.ascontiguousarray(objectives)
    values, points, _ = maximise_each(objectives, rows - margin)
    thin = values == -np.inf
    if thin.any():
        values[thin], points[thin], _ = maximise_each(objectives[thin], rows[thin])
    return np.where(values[:, None] > -np.inf, points, 0.0)
