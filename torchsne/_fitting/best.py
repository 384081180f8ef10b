"""Which logged choices were best responses, as far as the log lets one tell."""

import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array
from torchsne._equilibrium.responses import best_responses
from torchsne._fitting.situations import Situations

_EXACT = 1e-7
"""A commitment that was stored in single precision is off by this much."""
_ROUNDED = 5e-4
"""One that was written with three decimals is off by this much."""
_FALSE_ALARM = 0.01
"""The chance that noise in the estimated commitments makes any best response look like an error."""


def _own_payoffs(situations: Situations) -> list[list[Array]]:
    """For each type, each follower's payoffs as `[n, A, *B]`."""
    layout = situations.stages.layout
    shape = len(situations.leader), layout.followers, len(layout.shares), *layout.num_actions
    payoffs = situations.stages.followers.reshape(shape)
    return [list(payoffs[:, :, kind].swapaxes(0, 1)) for kind in np.flatnonzero(layout.shares)]


def _within(situations: Situations, rounding: float, errors: float, slack: Array) -> Bool[Array, "n J"]:
    """The profiles from which no follower of some type gains more than the commitment's doubt explains.

    Args:
        errors: How many standard errors an estimated commitment may be off.
        slack: How far the payoffs may be off in each situation.
    """
    stages = situations.stages
    layout = stages.layout
    count = len(situations.leader)
    if layout.resources is not None:
        return np.asarray(best_responses(stages._replace(rounding=rounding), situations.commitments).any(1))
    weights = situations.commitments[:, :, None]
    noise = np.zeros(count) if situations.estimate is None else situations.estimate.noise
    offered = situations.offered().reshape(count, 1, *layout.num_actions[1:])
    accepted = np.zeros((count, layout.profiles), np.bool_)
    for followers in _own_payoffs(situations):
        content = np.ones_like(accepted)
        for axis, payoffs in enumerate(followers, start=2):
            expected = np.einsum("na,na...->n...", situations.commitments, payoffs)[:, None]
            best = np.where(offered, expected, -np.inf).argmax(axis, keepdims=True)
            gains = (np.take_along_axis(payoffs, best, axis) - payoffs).reshape(count, -1, layout.profiles)
            gain = (weights * gains).sum(1)
            variance = noise[:, None] * (weights * (gains - gain[:, None]) ** 2).sum(1)
            sway = np.abs(gains - gain[:, None]).sum(1)
            floating = 1e-12 * np.abs(expected).reshape(count, -1)
            content &= gain <= rounding * sway + errors * np.sqrt(variance) + slack[:, None] + floating
        accepted |= content
    return accepted & offered.reshape(count, -1)


def best_choices(
    situations: Situations, chosen: Float[Array, "n J"], slack: Float[Array, "n"] | None = None
) -> Bool[Array, "n J"]:
    """The profiles that count as best responses. For several followers these are the pure equilibria.

    An optimal commitment leaves the follower just indifferent, so the least error in it changes the best
    response. Where the profile played most would be best within that error, it counts instead.
    """
    count = len(chosen)
    exact = _within(situations, _EXACT, 0.0, np.zeros(count))
    errors = np.sqrt(2 * np.log(count / _FALSE_ALARM))
    plausible = _within(situations, _ROUNDED, errors, np.zeros(count) if slack is None else slack)
    if situations.stages.layout.type_axes:  # Each type has a favourite of its own.
        return plausible
    favourite = np.arange(chosen.shape[1]) == np.where(plausible, chosen, -1).argmax(1)[:, None]
    favourite &= plausible
    instead = (chosen * favourite).sum(1) > (chosen * exact).sum(1)
    return np.where(instead[:, None], favourite, exact)
