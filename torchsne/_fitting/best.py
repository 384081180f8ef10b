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
_ENOUGH_TO_MIX = 30
"""Fewer choices than this in a situation don't show a mixed equilibrium."""


def _own_payoffs(situations: Situations) -> list[list[Array]]:
    """For each type, each follower's payoffs as `[n, A, *B]`."""
    layout = situations.stages.layout
    shape = len(situations.leader), layout.followers, len(layout.shares), *layout.num_actions
    payoffs = situations.stages.followers.reshape(shape)
    return [list(payoffs[:, :, kind].swapaxes(0, 1)) for kind in range(len(layout.shares))]


def _within(situations: Situations, rounding: float, errors: float, slack: Array) -> Float[Array, "n J"]:
    """The share of the types for whom no deviation from a profile gains more than the doubt explains.

    Args:
        errors: How many standard errors an estimated commitment may be off.
        slack: How far the payoffs may be off in each situation.
    """
    stages = situations.stages
    layout = stages.layout
    count = len(situations.leader)
    if layout.resources is not None:
        return layout.shares @ best_responses(stages._replace(rounding=rounding), situations.commitments)
    weights = situations.commitments[:, :, None]
    noise = np.zeros(count) if situations.estimate is None else situations.estimate.noise
    offered = situations.offered().reshape(count, 1, *layout.num_actions[1:])
    accepted = np.zeros((count, layout.profiles))
    for share, followers in zip(layout.shares, _own_payoffs(situations)):
        content = np.ones(accepted.shape, np.bool_)
        for axis, payoffs in enumerate(followers, start=2):
            expected = np.einsum("na,na...->n...", situations.commitments, payoffs)[:, None]
            best = np.where(offered, expected, -np.inf).argmax(axis, keepdims=True)
            gains = (np.take_along_axis(payoffs, best, axis) - payoffs).reshape(count, -1, layout.profiles)
            gain = (weights * gains).sum(1)
            variance = noise[:, None] * (weights * (gains - gain[:, None]) ** 2).sum(1)
            sway = np.abs(gains - gain[:, None]).sum(1)
            floating = 1e-12 * np.abs(expected).reshape(count, -1)
            content &= gain <= rounding * sway + errors * np.sqrt(variance) + slack[:, None] + floating
        accepted += share * content
    return accepted * offered.reshape(count, -1)


def exactly_best(situations: Situations) -> Bool[Array, "n J"]:
    """The best responses if the commitments are taken at their word."""
    return _within(situations, _EXACT, 0.0, np.zeros(len(situations.leader))) > 0


def _errors_allowed(situations: Situations) -> float:
    return float(np.sqrt(2 * np.log(len(situations.leader) / _FALSE_ALARM)))


def greatest_chances(situations: Situations) -> Float[Array, "n J"]:
    """The most that rational types could play each action, however they break ties."""
    return _within(situations, _ROUNDED, _errors_allowed(situations), np.zeros(len(situations.leader)))


def _in_equilibrium(situations: Situations, chosen: Float[Array, "n J"]) -> Bool[Array, "n"]:
    """Where each of several followers played only what is best against the others' logged frequencies."""
    count = len(chosen)
    shape = count, *situations.stages.layout.num_actions[1:]
    visits = chosen.sum(1)
    joint = (chosen / visits[:, None]).reshape(shape)
    offered = situations.offered().reshape(shape)
    noise = 1 / visits + (0.0 if situations.estimate is None else situations.estimate.noise)
    content = visits >= _ENOUGH_TO_MIX
    for axis, payoffs in enumerate(_own_payoffs(situations)[0], start=1):
        # Each follower faces the leader's action and the others' together.
        own = np.moveaxis(payoffs, 1 + axis, 1).reshape(count, shape[axis], -1)
        played, exists = (
            np.moveaxis(part, axis, 1).reshape(count, shape[axis], -1) for part in (joint, offered)
        )
        others = (situations.commitments[:, :, None] * played.sum(1, keepdims=True)).reshape(count, 1, -1)
        best = np.where(exists.any(2), (own * others).sum(2), -np.inf).argmax(1)
        gains = own[np.arange(count), best][:, None] - own
        gain = (gains * others).sum(2)
        variance = noise[:, None] * (others * (gains - gain[..., None]) ** 2).sum(2)
        is_best = gain <= _errors_allowed(situations) * np.sqrt(variance) + 1e-9 * np.abs(gains).max()
        content &= (is_best | (played.sum(2) == 0)).all(1)
    return np.asarray(content)


def best_choices(
    situations: Situations, chosen: Float[Array, "n J"], slack: Float[Array, "n"] | None = None
) -> Bool[Array, "n J"]:
    """The profiles that count as best responses. For several followers, those of an equilibrium.

    An optimal commitment leaves the follower just indifferent, so the least error in it changes the best
    response. Where the profile played most would be best within that error, it counts instead.
    """
    count = len(chosen)
    exact = exactly_best(situations)
    errors = _errors_allowed(situations)
    plausible = _within(situations, _ROUNDED, errors, np.zeros(count) if slack is None else slack) > 0
    if situations.stages.layout.type_axes:  # Each type has a favourite of its own.
        return plausible
    favourite = np.arange(chosen.shape[1]) == np.where(plausible, chosen, -1).argmax(1)[:, None]
    favourite &= plausible
    instead = (chosen * favourite).sum(1) > (chosen * exact).sum(1)
    accepted = np.where(instead[:, None], favourite, exact)
    if situations.stages.layout.followers > 1:
        accepted |= _in_equilibrium(situations, chosen)[:, None] & (chosen > 0)
    return accepted
