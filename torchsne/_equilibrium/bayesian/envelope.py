"""For each type, a linear function on a piece that is never below what the type's response pays the leader.

The best payoff over the type's remaining responses is convex in the commitment, so its values at the
corners give such a function. Where the players' interests are opposed that is loose, and a tilt helps: a
best response gains on any reference response, so any positive multiple of that gain may be added first.
In a zero-sum game the tilted envelope is exact wherever the reference is the best response.
"""

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._equilibrium.bayesian.game import ZERO, TypePayoffs
from torchsne._jit import step

_OPPOSED = -0.5  # A tilt repays its cost where the players' payoffs have a correlation below this.


@step
def slope_of(game: TypePayoffs, k: int) -> float:
    """What the leader loses for each unit that type `k` gains, by least squares, or 0 if that fits badly."""
    _, responses, actions = game.leader.shape
    product = 0.0
    leader_square = 0.0
    follower_square = 0.0
    for b in range(1, responses):
        for a in range(actions):
            paid = game.leader[k, b, a] - game.leader[k, b - 1, a]
            own = game.follower[k, b, a] - game.follower[k, b - 1, a]
            product += paid * own
            leader_square += paid * paid
            follower_square += own * own
    opposed = product < _OPPOSED * np.sqrt(leader_square * follower_square) < 0
    return -product / follower_square if opposed else 0.0


@step
def enclose(
    piece: TypePayoffs, k: int, slope: float, point: Float[Array, "A"], envelope: Float[Array, "K A"]
) -> None:
    """Fill type `k`'s envelope: tilted toward its response at `point`, if that is lower on average."""
    _, responses, corners = piece.leader.shape
    reference = ZERO
    if slope > 0:
        best = -np.inf
        for b in range(responses):
            own = 0.0
            for a in range(corners):
                own += point[a] * piece.follower[k, b, a]
            if own > best:
                best = own
                reference = b

    lowest = np.inf
    for tilt in (slope, 0.0):
        total = 0.0
        for a in range(corners):
            total += _height(piece, k, a, tilt, reference)
        if total < lowest:
            lowest = total
            for a in range(corners):
                envelope[k, a] = _height(piece, k, a, tilt, reference)
        if slope == 0:
            break


@step
def _height(piece: TypePayoffs, k: int, a: int, tilt: float, reference: int) -> float:
    height = -np.inf
    for b in range(piece.leader.shape[1]):
        if piece.alive[k, b]:
            gain = piece.follower[k, b, a] - piece.follower[k, reference, a]
            height = max(height, piece.leader[k, b, a] + tilt * gain)
    return height


@step
def highest_corner(envelope: Float[Array, "K A"]) -> float:
    """The most that the envelopes allow anywhere in the piece."""
    bound = -np.inf
    for a in range(envelope.shape[1]):
        total = 0.0
        for k in range(len(envelope)):
            total += envelope[k, a]
        bound = max(bound, total)
    return bound
