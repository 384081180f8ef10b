"""The leader's commitments, estimated from its actions where the log doesn't give them.

A step's frequencies are shrunk toward those of its state, and these toward the whole log's, each as far as
the log shows them to be alike. That is empirical Bayes, with a Dirichlet prior whose strength is set by
moments.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array

_EVIDENCE = 2.0
"""Members of a group count as alike unless their differences are this many standard errors above chance."""


def totals_by(labels: Int[Array, "n"], values: Float[Array, "n *shape"]) -> Float[Array, "groups *shape"]:
    """The sum of the values that have each label."""
    count = len(labels)
    adding = scipy.sparse.csc_array((np.ones(count), labels, np.arange(count + 1)))
    return np.asarray(adding @ values.reshape(count, -1)).reshape(-1, *values.shape[1:])


def _correlation(counts: Float[Array, "n A"], groups: Int[Array, "n"]) -> float:
    """How much likelier two actions are to agree within a member than between members of one group.

    It is 0 if the members of each group have one commitment, and 1 if each has a pure one of its own.
    """
    visits = counts.sum(1)
    squares = (counts**2).sum(1)
    pairs_between = totals_by(groups, visits) ** 2 - totals_by(groups, visits**2)
    agreeing_between = (totals_by(groups, counts) ** 2).sum(1) - totals_by(groups, squares)
    telling = (visits > 1) & (pairs_between > 0)[groups]
    between = (agreeing_between / np.maximum(pairs_between, 1))[groups][telling]
    visits = visits[telling]
    within = (squares[telling] - visits) / (visits * (visits - 1))
    room = (visits - 1) @ (1 - between)
    if room <= 0:
        return 0.0
    excess = (visits - 1) @ (within - between)
    chance = np.sqrt(2 * (between * (1 - between)).sum())
    if excess < min(_EVIDENCE * chance, room):
        return 0.0
    return float(min(excess / room, 1.0))


class Level(NamedTuple):
    """The estimates of one level: for each situation, for each state, or for the whole log."""

    mean: Float[Array, "n A"]
    trust: Float[Array, "n"]
    """The weight of a member's own frequencies. The rest is its group's estimate."""
    own_noise: Float[Array, "n"]
    """The covariance of the error, if the group's estimate were exact, over that of one draw from `mean`."""
    noise: Float[Array, "n"]
    """The same, with the group's error."""
    groups: Int[Array, "n"]


def _level(
    counts: Float[Array, "n A"], offered: Bool[Array, "n A"], groups: Int[Array, "n"], above: Level
) -> Level:
    correlation = _correlation(counts, groups)
    visits = counts.sum(1)
    trust = correlation * visits / (correlation * visits + 1 - correlation)
    # What a group does elsewhere says little of a member that has other actions.
    prior = above.mean[groups] * offered
    trust[prior.sum(1) < 1 - 1e-9] = 1.0
    mean = trust[:, None] * counts / visits[:, None] + (1 - trust[:, None]) * prior
    own_noise = trust / (visits + trust)
    return Level(mean, trust, own_noise, own_noise + (1 - trust) ** 2 * above.noise[groups], groups)


class Estimate(NamedTuple):
    levels: list[Level]
    """From the situations up to the whole log."""
    unrepeated: float
    """The share of the rows that are the only one in their state."""

    @property
    def mean(self) -> Float[Array, "n A"]:
        return self.levels[0].mean

    @property
    def noise(self) -> Float[Array, "n"]:
        return self.levels[0].noise

    def covariance_of(self, slopes: Float[Array, "n A d"]) -> Float[Array, "d d"]:
        """What the estimates' errors add to the covariance of a sum that has these slopes in them."""
        covariance = np.zeros((slopes.shape[2],) * 2)
        for level in self.levels:
            centred = slopes - np.einsum("na,nad->nd", level.mean, slopes)[:, None]
            covariance += np.einsum("na,nad,nae->de", level.mean * level.own_noise[:, None], centred, centred)
            slopes = totals_by(level.groups, (1 - level.trust)[:, None, None] * slopes)
        return covariance


def steps_are_alike(counts: Float[Array, "n A"], places: Int[Array, "n"]) -> bool:
    """Whether the leader seems to commit in each state the same way at every step."""
    return _correlation(counts, places) == 0


def estimated(counts: Float[Array, "n A"], offered: Bool[Array, "n A"], places: Int[Array, "n"]) -> Estimate:
    """The commitment in each situation, from how often the leader took each action there."""
    rows = counts.sum()
    noise = np.full(1, 1 / rows)
    whole = Level(counts.sum(0, keepdims=True) / rows, np.ones(1), noise, noise, np.zeros(1, np.int64))
    by_state = totals_by(places, counts)
    ever_offered = totals_by(places, offered.astype(np.float64)) > 0
    states = _level(by_state, ever_offered, np.zeros(len(by_state), np.int64), whole)
    situations = _level(counts, offered, places, states)
    return Estimate([situations, states, whole], float((by_state.sum(1) == 1).sum() / rows))


def rough_coverage(counts: Float[Array, "n 2 T"], places: Int[Array, "n"], resources: float) -> Array:
    """How often an attack on each target in that state met cover, with one more attack under even cover."""
    by_state = totals_by(places, counts)[places]
    even = min(resources / counts.shape[2], 1.0)
    return np.asarray((by_state[:, 1] + even) / (by_state.sum(1) + 1))
