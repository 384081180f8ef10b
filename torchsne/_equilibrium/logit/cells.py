"""An upper bound on what any commitment earns against one logit follower, by branch and bound.

The leader's simplex is cut into smaller simplices, always halving the longest edge of the one whose bound
is highest. Scores and the leader's payoffs are linear in the commitment, so a cell's extremes lie at its
corners. A cell's bound is the lesser of two:

- Each response's odds against a reference response lie in a range. The value is at most what the best corner
  would earn under the most favourable odds in those ranges. This is exact where the chances are constant.
- The value exceeds the best corner's by at most a term in its curvature. This shrinks with the cell's square.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.logit.face import copy
from torchsne._equilibrium.logit.games import Games, Play, earn
from torchsne._equilibrium.threads import Stop
from torchsne._jit import inner, kernel

_CLOSED = 1e-8  # A gap, as a share of the leader's range, at which splitting stops.
_SLACK = 1e-13  # Covers the rounding error of a weighted mean of payoffs from -1 to 0.
_SURE = 300.0  # Log odds are capped at this from below and twice this from above, which changes no double.


class Tree(NamedTuple):
    """Scratch space: the corners met so far, the cells that cover the simplex, and one cell's ranges."""

    points: Float[Array, "corners A"]
    paid: Float[Array, "corners K B"]
    score: Float[Array, "corners K B"]
    value: Float[Array, "corners"]
    corners: Int[Array, "cells A"]
    ceiling: Float[Array, "cells"]
    least_odds: Float[Array, "B"]
    most_odds: Float[Array, "B"]
    favoured: Float[Array, "A"]
    """What each corner would earn under the most favourable odds."""


def new_tree(types: int, actions: int, responses: int, splits: int) -> Tree:
    corners = actions + splits
    return Tree(
        points=np.empty((corners, actions)),
        paid=np.empty((corners, types, responses)),
        score=np.empty((corners, types, responses)),
        value=np.empty(corners),
        corners=np.empty((1 + splits, actions), np.int64),
        ceiling=np.empty(1 + splits),
        least_odds=np.empty(responses),
        most_odds=np.empty(responses),
        favoured=np.empty(actions),
    )


@inner
def _record(game: Games, tree: Tree, corner: int, play: Play) -> None:
    tree.value[corner] = earn(game, tree.points[corner], play)
    for k in range(len(play.paid)):
        copy(play.paid[k], tree.paid[corner, k])
        copy(play.score[k], tree.score[corner, k])


@inner
def _fill_odds(game: Games, tree: Tree, cell: int, size: int, k: int) -> float:
    """Fill the ranges of type k's odds in the cell. Gives a bound on the curvature along any chord of it.

    That curvature is 2 Cov(z, e) + E[(u - f)(z - E z)^2], as in `ascent`, and |u - f| is at most 1.
    """
    responses = len(game.columns)
    reference = 0
    greatest = -np.inf
    for b in range(responses):
        total = 0.0
        for i in range(size):
            total += tree.score[tree.corners[cell, i], k, b]
        if total > greatest:
            greatest = total
            reference = b

    score_variance = 0.0
    paid_variance = 0.0
    for b in range(responses):
        tree.least_odds[b] = 0.0
        tree.most_odds[b] = 0.0
        if not game.columns[b]:
            continue
        low_score = low_paid = np.inf
        high_score = high_paid = -np.inf
        for i in range(size):
            corner = tree.corners[cell, i]
            score = tree.score[corner, k, b] - tree.score[corner, k, reference]
            paid = tree.paid[corner, k, b] - tree.paid[corner, k, reference]
            low_score = min(low_score, score)
            high_score = max(high_score, score)
            low_paid = min(low_paid, paid)
            high_paid = max(high_paid, paid)
        tree.least_odds[b] = np.exp(min(low_score, _SURE))
        tree.most_odds[b] = np.exp(min(high_score, 2 * _SURE))
        most_chance = tree.most_odds[b] / (1 + tree.most_odds[b])
        score_variance += most_chance * (high_score - low_score) * (high_score - low_score)
        paid_variance += most_chance * (high_paid - low_paid) * (high_paid - low_paid)
    return 2 * np.sqrt(score_variance * paid_variance) + score_variance


@inner
def _most_favourable(tree: Tree, corner: int, k: int) -> float:
    """The greatest mean of a corner's payoffs with weights in the odds' ranges, by Dinkelbach's method."""
    level = -1.0
    while True:
        total = 0.0
        weights = 0.0
        for b in range(len(tree.most_odds)):
            paid = tree.paid[corner, k, b]
            weight = tree.most_odds[b] if paid > level else tree.least_odds[b]
            total += weight * paid
            weights += weight
        mean = total / weights
        if not mean > level - _SLACK / 2:
            return level
        level = mean + _SLACK


@inner
def _cell_bound(game: Games, tree: Tree, cell: int, size: int) -> float:
    for i in range(size):
        tree.favoured[i] = 0.0
    curvature = 0.0
    for k in range(len(game.shares)):
        curvature += game.shares[k] * _fill_odds(game, tree, cell, size, k)
        for i in range(size):
            tree.favoured[i] += game.shares[k] * _most_favourable(tree, tree.corners[cell, i], k)
    by_odds = -np.inf
    best_corner = -np.inf
    for i in range(size):
        by_odds = max(by_odds, tree.favoured[i])
        best_corner = max(best_corner, tree.value[tree.corners[cell, i]])
    # A point of weights w is 1 - w[i] of a chord from corner i; sum(w * (1 - w)^2) peaks at equal weights.
    reach = 1 - 1 / size
    return min(by_odds, best_corner + curvature * reach * reach / 2 + _SLACK)


@inner
def _longest_edge(tree: Tree, cell: int, size: int) -> tuple[int, int]:
    longest = -1.0
    ends = (0, 0)
    for i in range(size):
        for j in range(i):
            length = 0.0
            for a in range(tree.points.shape[1]):
                gap = tree.points[tree.corners[cell, i], a] - tree.points[tree.corners[cell, j], a]
                length += gap * gap
            if length > longest:
                longest = length
                ends = (i, j)
    return ends


@inner
def _plant(game: Games, tree: Tree, play: Play) -> int:
    """Make the whole simplex the first cell. Gives its number of corners."""
    size = 0
    for a in range(len(game.rows)):
        if game.rows[a]:
            for other in range(len(game.rows)):
                tree.points[size, other] = 0.0
            tree.points[size, a] = 1.0
            _record(game, tree, size, play)
            tree.corners[0, size] = size
            size += 1
    return size


@kernel
def bound_games(
    games: Games,
    values: Float[Array, "n"],
    tree: Tree,
    play: Play,
    stop: Stop,
    bounds: Float[Array, "n"],
    better: Float[Array, "n A"],
) -> None:
    """Lower `bounds`, splitting while the tree has room. A corner that beats `values` goes into `better`."""
    for g in range(len(values)):
        game = Games(games.leader[g], games.scores[g], games.shares, games.rows[g], games.columns[g])
        value = values[g]
        size = _plant(game, tree, play)
        worst = int(np.int64(0))  # For a literal 0, Numba would compile each step twice.
        tree.ceiling[0] = min(bounds[g], _cell_bound(game, tree, worst, size))
        for new in range(1, len(tree.ceiling)):
            if stop[0] or size == 1 or tree.ceiling[worst] <= value + _CLOSED:
                break
            i, j = _longest_edge(tree, worst, size)
            first = tree.points[tree.corners[worst, i]]
            second = tree.points[tree.corners[worst, j]]
            middle = size + new - 1
            for a in range(len(first)):
                tree.points[middle, a] = (first[a] + second[a]) / 2
            _record(game, tree, middle, play)
            if tree.value[middle] > value + _SLACK:
                value = tree.value[middle]
                copy(tree.points[middle], better[g])

            for place in range(size):
                tree.corners[new, place] = tree.corners[worst, place]
            tree.corners[new, i] = middle
            tree.corners[worst, j] = middle
            tree.ceiling[new] = min(tree.ceiling[worst], _cell_bound(game, tree, new, size))
            tree.ceiling[worst] = min(tree.ceiling[worst], _cell_bound(game, tree, worst, size))
            highest = -np.inf
            for cell in range(new + 1):
                if tree.ceiling[cell] > highest:
                    highest = tree.ceiling[cell]
                    worst = cell
        bounds[g] = tree.ceiling[worst]
