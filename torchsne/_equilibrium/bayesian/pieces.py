"""Bisection of the leader's simplex.

In a small piece most responses are beaten at every corner, so most types have only one left, and the
envelopes of the others bound the piece closely.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.bayesian.game import ResponseRule, TypePayoffs, room_between
from torchsne._jit import step

MOST_CORNERS = 8
"""With more leader actions it takes so many cuts to shrink a piece that none are made."""

_HALVINGS = 8  # How often a piece may be halved along each dimension.
_PER_DIMENSION = 4.0  # A piece is cut while its profiles number over exp(this * dimensions), as timed best.
_PER_HALVING = 2.0  # Ties keep profiles alive however small a piece is, so that limit rises with depth.


class Pieces(NamedTuple):
    """A stack of the pieces still to search."""

    corners: Float[Array, "size A A"]
    alive: Bool[Array, "size K B"]
    bound: Float[Array, "size"]
    depth: Int[Array, "size"]
    log_profiles: Float[Array, "size"]
    """As counted in the piece that each was cut from."""
    loaded: Float[Array, "A A"]
    """The corners at which the current piece's payoffs were computed."""


@step
def stack_size(actions: int) -> int:
    return _HALVINGS * (actions - 1) + 1 if actions <= MOST_CORNERS else 1


@step
def push_whole(game: TypePayoffs, pieces: Pieces, piece: TypePayoffs) -> None:
    """Put the whole simplex at the bottom of the stack, and load its payoffs."""
    types, responses, actions = game.leader.shape
    for k in range(types):
        for b in range(responses):
            pieces.alive[0, k, b] = True
            for a in range(actions):
                piece.leader[k, b, a] = game.leader[k, b, a]
                piece.follower[k, b, a] = game.follower[k, b, a]
    for corner in range(len(pieces.loaded)):
        for a in range(actions):
            pieces.loaded[corner, a] = 1.0 if a == corner else 0.0
            pieces.corners[0, corner, a] = pieces.loaded[corner, a]
    pieces.bound[0] = np.inf
    pieces.depth[0] = 0
    pieces.log_profiles[0] = -np.inf


@step
def load(game: TypePayoffs, pieces: Pieces, top: int, piece: TypePayoffs) -> None:
    """Make `piece` the one at the top of the stack. Only the corners that differ are computed."""
    types, responses, actions = game.leader.shape
    for corner in range(len(pieces.loaded)):
        moved = False
        for a in range(actions):
            moved |= pieces.loaded[corner, a] != pieces.corners[top, corner, a]
            pieces.loaded[corner, a] = pieces.corners[top, corner, a]
        if not moved:
            continue
        for k in range(types):
            for b in range(responses):
                paid = 0.0
                own = 0.0
                for a in range(actions):
                    paid += pieces.loaded[corner, a] * game.leader[k, b, a]
                    own += pieces.loaded[corner, a] * game.follower[k, b, a]
                piece.leader[k, b, corner] = paid
                piece.follower[k, b, corner] = own
    for k in range(types):
        for b in range(responses):
            piece.alive[k, b] = pieces.alive[top, k, b]


@step
def _is_beaten(game: TypePayoffs, piece: TypePayoffs, rule: ResponseRule, k: int, b: int, rival: int) -> bool:
    """Whether the rival makes response `b` needless throughout the piece."""
    corners = piece.leader.shape[2]
    lead = -np.inf
    for a in range(corners):
        lead = max(lead, piece.follower[k, b, a] - piece.follower[k, rival, a] - rule.margins[k])
        if lead > rule.noise:
            return False
    if lead < -rule.noise:
        return True
    if rule.margins[k] > 0:
        return False
    if rule.strict and room_between(game.follower, k, b, rival, rule.noise) > 0:
        return True
    # The rival is a best response wherever `b` is, so the tie rule decides between them.
    sign = -1.0 if rule.strict else 1.0
    for a in range(corners):
        if sign * (piece.leader[k, b, a] - piece.leader[k, rival, a]) > 0:
            return False
    return bool(piece.alive[k, rival])


@step
def narrow(game: TypePayoffs, piece: TypePayoffs, rule: ResponseRule) -> float:
    """Drop the needless responses. Returns the logarithm of the number of profiles left."""
    types, responses, _ = piece.leader.shape
    profiles = 1.0
    for k in range(types):
        left = 0
        for b in range(responses):
            if not piece.alive[k, b]:
                continue
            for rival in range(responses):
                # With no margin, a response that is out beats nothing that one still in doesn't beat.
                counts = rival != b and (piece.alive[k, rival] or rule.margins[k] > 0)
                if counts and _is_beaten(game, piece, rule, k, b, rival):
                    piece.alive[k, b] = False
                    break
            if piece.alive[k, b]:
                left += 1
        profiles = min(profiles * left, 1e300)
    return float(np.log(profiles))


@step
def is_worth_cutting(pieces: Pieces, top: int, log_profiles: float) -> bool:
    depth = pieces.depth[top]
    if depth + 1 >= len(pieces.depth):
        return False
    dimensions = len(pieces.loaded) - 1
    return bool(log_profiles > _PER_DIMENSION * dimensions + _PER_HALVING * depth / dimensions)


@step
def has_stalled(pieces: Pieces, top: int, log_profiles: float) -> bool:
    """Whether the last cut ruled nothing out, as when many types are indifferent along the same plane.

    It is asked at the start, and again each time that the piece has been halved along every dimension.
    """
    halved = pieces.depth[top] % (len(pieces.loaded) - 1) == 0
    return bool(halved and log_profiles >= pieces.log_profiles[top])


@step
def cut(
    pieces: Pieces,
    top: int,
    piece: TypePayoffs,
    envelope: Float[Array, "K A"],
    bound: float,
    log_profiles: float,
) -> None:
    """Replace the top piece by its halves across the longest edge, with the more promising one on top."""
    types, responses, corners = piece.leader.shape
    better = 0
    worse = 0
    longest = 0.0
    for first in range(corners):
        for second in range(first):
            length = 0.0
            for a in range(corners):
                length += (pieces.loaded[first, a] - pieces.loaded[second, a]) ** 2
            if length > longest:
                longest = length
                better = first
                worse = second
    lead = 0.0
    for k in range(types):
        lead += envelope[k, better] - envelope[k, worse]
    if lead < 0:
        better, worse = worse, better

    depth = pieces.depth[top] + 1
    for half in range(top, top + 2):
        replaced = better if half == top else worse
        for a in range(corners):
            for corner in range(corners):
                pieces.corners[half, corner, a] = pieces.loaded[corner, a]
            pieces.corners[half, replaced, a] = (pieces.loaded[better, a] + pieces.loaded[worse, a]) / 2
        for k in range(types):
            for b in range(responses):
                pieces.alive[half, k, b] = piece.alive[k, b]
        pieces.bound[half] = bound
        pieces.depth[half] = depth
        pieces.log_profiles[half] = log_profiles
