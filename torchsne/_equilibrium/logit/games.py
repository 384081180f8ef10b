"""Games against one logit follower of K types, in the units that the kernels work in."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array
from torchsne._jit import inner

STEEPEST = 1e100
"""The cap on rationality times the payoffs' range. Play has long settled, and squares are still finite."""


class Games(NamedTuple):
    """A batch of games, or one game without the batch axis. Unavailable cells hold 0."""

    leader: Float[Array, "*n K A B"]
    """From -1 to 0."""
    scores: Float[Array, "*n K A B"]
    """Rationality times the follower's payoff, less the greatest in its row."""
    shares: Float[Array, "K"]
    rows: Bool[Array, "*n A"]
    """The leader's available actions."""
    columns: Bool[Array, "*n B"]
    """The follower's available actions."""

    def take(self, index: slice | Array) -> "Games":
        return Games(
            self.leader[index], self.scores[index], self.shares, self.rows[index], self.columns[index]
        )


class Play(NamedTuple):
    """What follows from one commitment, for each type."""

    paid: Float[Array, "K B"]
    """The leader's payoff from each response."""
    score: Float[Array, "K B"]
    """Each response's score less the greatest. Minus infinity if it is unavailable."""
    chance: Float[Array, "K B"]
    earned: Float[Array, "K"]


def new_play(types: int, responses: int) -> Play:
    shape = (types, responses)
    return Play(np.empty(shape), np.empty(shape), np.empty(shape), np.empty(types))


def below_greatest(
    payoffs: Float[Array, "*shape"], cells: Bool[Array, "*#shape"], axis: int | tuple[int, ...]
) -> tuple[Float[Array, "*shape"], Float[Array, "*#shape"]]:
    """The payoffs less their greatest along `axis`, with 0 outside `cells`, and that greatest."""
    greatest = np.where(cells, payoffs, -np.inf).max(axis, keepdims=True)
    return np.where(cells, payoffs - greatest, 0.0), greatest


def to_unit_range(
    payoffs: Float[Array, "n *shape"], cells: Bool[Array, "n *#shape"]
) -> tuple[Float[Array, "n *shape"], Float[Array, "n"], Float[Array, "n"]]:
    """Each game's payoffs from -1 to 0, with the `top` and `span` that give them back as top + span * x."""
    axes = tuple(range(1, payoffs.ndim))
    lowered, top = below_greatest(payoffs, cells, axes)
    span = -lowered.min(axes, keepdims=True)
    return lowered / np.where(span > 0, span, 1.0), top.ravel(), span.ravel()


def times_rationality(lowered: Float[Array, "n K A B"], rationality: float) -> Float[Array, "n K A B"]:
    span = -lowered.min((2, 3), keepdims=True)
    return lowered * np.minimum(rationality, STEEPEST / np.maximum(span, 1 / STEEPEST**2))


@inner
def earn(game: Games, commitment: Float[Array, "A"], play: Play) -> float:
    """What the commitment earns in one game. It fills `play`."""
    types, actions, responses = game.leader.shape
    value = 0.0
    for k in range(types):
        for b in range(responses):
            play.paid[k, b] = 0.0
            play.score[k, b] = 0.0 if game.columns[b] else -np.inf
        for a in range(actions):
            weight = commitment[a]
            if weight > 0:
                for b in range(responses):
                    play.paid[k, b] += weight * game.leader[k, a, b]
                    play.score[k, b] += weight * game.scores[k, a, b]
        greatest = -np.inf
        for b in range(responses):
            greatest = max(greatest, play.score[k, b])
        total = 0.0
        for b in range(responses):
            play.score[k, b] -= greatest
            play.chance[k, b] = np.exp(play.score[k, b])
            total += play.chance[k, b]
        earned = 0.0
        for b in range(responses):
            play.chance[k, b] /= total
            earned += play.chance[k, b] * play.paid[k, b]
        play.earned[k] = earned
        value += game.shares[k] * earned
    return value
