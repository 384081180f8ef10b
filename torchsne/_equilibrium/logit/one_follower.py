"""The best commitment against one logit follower, who may be of several types.

The leader's payoff is not concave, so the search is Newton's method from many fixed starts. It can miss the
best commitment, but not by more than the bound says.
"""

import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array
from torchsne._equilibrium.logit import rational
from torchsne._equilibrium.logit.ascent import search
from torchsne._equilibrium.logit.cells import bound_games, new_tree
from torchsne._equilibrium.logit.face import new_face
from torchsne._equilibrium.logit.games import (
    Games,
    below_greatest,
    new_play,
    times_rationality,
    to_unit_range,
)
from torchsne._equilibrium.logit.starts import on_simplex, pure_starts, rational_starts, scattered_starts
from torchsne._equilibrium.stages import Solution
from torchsne._equilibrium.threads import Stop, over_games

_SCATTERED = 8  # Scattered starts for each type.
_MOST_SCATTERED = 128
_SPLITS = 64  # What a tight bound may spend for each type: about as long as the search takes.
_SPLITS_OF_A_LINE = 1024  # With two leader actions the gap closes, nearly always long before this.
_MOST_CORNERS = 64  # With more leader actions, so few splits would gain nothing.
_LARGEST_TREE = 2048  # With more, even the first cell's corners would take too much memory.
_WORK_PER_CELL = 16  # Understated, so that each task has games enough to repay its calls to NumPy.


def _masks(
    available: Bool[Array, "n A+B"] | None, shape: tuple[int, ...]
) -> tuple[Bool[Array, "n A"], Bool[Array, "n B"], Bool[Array, "n 1 A B"]]:
    """The available rows, columns and cells."""
    count, _, actions, responses = shape
    if available is None:
        available = np.ones((count, actions + responses), np.bool_)
    rows = np.array(available[:, :actions], order="C")
    columns = np.array(available[:, actions:], order="C")
    return rows, columns, rows[:, None, :, None] & columns[:, None, None, :]


def _respond(
    scores: Float[Array, "n K A B"], columns: Bool[Array, "n B"], commitments: Float[Array, "n A"]
) -> Float[Array, "n K B"]:
    expected = np.where(columns[:, None], np.einsum("na,nkab->nkb", commitments, scores), -np.inf)
    weights = np.exp(expected - expected.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def all_starts(games: Games) -> Float[Array, "n starts A"]:
    """The pure commitments, the best in each best-response region, and scattered ones."""
    _, types, actions, responses = games.leader.shape
    scattered = scattered_starts(games.rows, min(_SCATTERED * types, _MOST_SCATTERED))
    starts = [pure_starts(games), rational_starts(games), scattered]
    steep = rational.steepness(games) > rational.NEARLY_RATIONAL
    # In a small game of one type, the starts in each region include the rational optimum.
    if starts[1].shape[1] != responses and steep.any():
        found = rational.optimal_starts(games.take(steep))
        optimal = np.zeros((len(steep), *found.shape[1:]))
        optimal[steep] = found
        starts.append(on_simplex(optimal, games.rows))
    return np.concatenate(starts, 1)


def _splits(types: int, actions: int) -> int:
    if actions == 2:
        return _SPLITS_OF_A_LINE
    return min(_SPLITS * types, _SPLITS_OF_A_LINE) if actions <= _MOST_CORNERS else 0


def _solve_batch(
    games: Games, tight_bound: bool, stop: Stop
) -> tuple[Float[Array, "n A"], Float[Array, "n"]]:
    """The commitments, and the bounds in the games' own units."""
    count, types, actions, responses = games.leader.shape
    play = new_play(types, responses)
    # Some optimum uses no more actions than there are scores, so larger faces are not needed.
    face = new_face(actions, room=min(actions + 1, 2 * types * responses + 16))
    commitments = np.zeros((count, actions))
    values = np.full(count, -np.inf)
    search(games, np.ascontiguousarray(all_starts(games)), play, face, stop, commitments, values)

    bounds = np.zeros(count)
    if tight_bound:
        steep = rational.steepness(games) > rational.NEARLY_RATIONAL
        if steep.any():
            bounds[steep] = rational.rational_bound(games.take(steep))
    if actions > _LARGEST_TREE:
        return commitments, np.minimum(bounds, _bound_by_least_chances(games))
    tree = new_tree(types, actions, responses, _splits(types, actions) if tight_bound else 0)
    better = np.zeros((count, actions))
    bound_games(games, values, tree, play, stop, bounds, better)
    if better.any():
        search(games, better.reshape(count, 1, actions), play, face, stop, commitments, values)
    return commitments, bounds


def _bound_by_least_chances(games: Games) -> Float[Array, "n"]:
    """A chance is log-concave, so it is least at a pure commitment. What is left of it pays at most 0."""
    weights = np.exp(games.scores) * games.columns[:, None, None]
    chances = weights / weights.sum(-1, keepdims=True)
    least = np.where(games.rows[:, None, :, None], chances, 1.0).min(2)
    ceilings = np.einsum("k,nkab,nkb->na", games.shares, games.leader, least)
    return np.where(games.rows, ceilings, -np.inf).max(1)


def normalised(
    leader: Float[Array, "n K A B"],
    follower: Float[Array, "n K A B"],
    shares: Float[Array, "K"],
    available: Bool[Array, "n A+B"] | None,
    rationality: float,
) -> tuple[Games, Float[Array, "n"], Float[Array, "n"]]:
    """The games in the kernels' units, with the top and the span of the leader's payoffs."""
    rows, columns, cells = _masks(available, leader.shape)
    unit_leader, top, span = to_unit_range(leader, cells)
    lowered, _ = below_greatest(follower, cells, -1)
    scores = times_rationality(lowered, rationality)
    games = Games(
        np.ascontiguousarray(unit_leader), np.ascontiguousarray(scores), shares.copy(), rows, columns
    )
    return games, top, span


def solve_logit(
    leader: Float[Array, "n K A B"],
    follower: Float[Array, "n K A B"],
    shares: Float[Array, "K"],
    available: Bool[Array, "n A+B"] | None,
    rationality: float,
    *,
    tight_bound: bool,
) -> Solution:
    """Solve the batch, on as many threads as torch uses if it is large.

    The strategies are the commitment and then each type's response, A + K * B entries in all. `value` is what
    they earn, and no commitment earns more than `bound`. Without `tight_bound` the bound is nearly free.
    No game's result depends on the rest of the batch.
    """
    count, types, actions, responses = leader.shape
    solution = Solution(np.empty((count, actions + types * responses)), np.empty(count), np.empty(count))

    def solve(part: slice, stop: Stop) -> None:
        mask = None if available is None else available[part]
        games, top, span = normalised(leader[part], follower[part], shares, mask, rationality)
        commitments, bounds = _solve_batch(games, tight_bound, stop)
        chances = _respond(games.scores, games.columns, commitments)
        paid = np.einsum("na,nkab->nkb", commitments, games.leader)
        values = ((paid * chances).sum(-1) * shares).sum(-1)
        solution.strategies[part, :actions] = commitments
        solution.strategies[part, actions:] = chances.reshape(len(chances), -1)
        solution.value[part] = top + span * values
        solution.bound[part] = top + span * np.maximum(bounds, values)

    if count:
        over_games(solve, count, _WORK_PER_CELL * types * actions * responses)
    return solution
