"""How far estimated rewards can be trusted: the value error over all policies."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array
from torchsne._logs.samples import Samples
from torchsne._logs.tally import Tally
from torchsne.games._base import Game
from torchsne.games._known import initial_of, known
from torchsne.games._transitions import expected

_RESAMPLES = 40
_QUANTILE = 0.95

Onward = Callable[[int, Float[Array, "S k"]], Float[Array, "S cells k"]]
"""From a step and the next step's values to their mean after each case."""


def reachable(tally: Tally) -> Bool[Array, "H S"]:
    return tally.visits().sum(2) > 0


def best_values(
    rewards: Float[Array, "steps S cells k"], allowed: Bool[Array, "H S cells"], onward: Onward
) -> Float[Array, "H+1 S k"]:
    """The most that any joint policy collects, for k reward functions at once. No one plays a game here."""
    values = np.zeros((len(allowed) + 1, rewards.shape[1], rewards.shape[3]))
    for step in reversed(range(len(allowed))):
        q = rewards[step % len(rewards)] + onward(step, values[step + 1])
        values[step] = np.where(allowed[step, ..., None], q, -np.inf).max(1)
    return values


def truly_onward(game: Game) -> Onward:
    transitions = known(game, "The report")

    def onward(step: int, values: Array) -> Array:
        return np.stack([expected(transitions, step, column.copy()) for column in values.T], -1)

    return onward


def worst_error(
    game: Game, errors: Float[Array, "steps S cells players"], allowed: Bool[Array, "H S cells"]
) -> float:
    """The largest value error over all policies and players of a known game, given the rewards' errors."""
    either_sign = np.concatenate([errors, -errors], 3)
    return float((initial_of(game) @ best_values(either_sign, allowed, truly_onward(game))[0]).max())


def likely_error(
    samples: Samples, tally: Tally, allowed: Bool[Array, "H S cells"], initial: Float[Array, "S"]
) -> float:
    """An estimate of that error from the samples alone: its 95th percentile in a parametric bootstrap.

    An unseen case may be off by the whole range of the rewards, and an unseen outcome may be the worst.
    """
    groups = tally.grouped(pooled=len(samples.count) == 1)
    low, high = samples.limits()
    errors = samples.standard_errors()
    seen = samples.count[..., None] > 0
    rng = np.random.default_rng(0)

    def onward(step: int, values: Array) -> Array:
        counts = groups[step % len(groups)][:, :-1]
        visits = counts.sum(1)[:, None]
        means = np.where(visits > 0, counts @ values / np.maximum(visits, 1), values.max(0))
        return means.reshape(*allowed.shape[1:], -1)

    worst = []
    for _ in range(_RESAMPLES):
        noise = errors * rng.standard_normal(errors.shape)
        either_sign = np.concatenate([np.where(seen, sign * noise, high - low) for sign in (1, -1)], 3)
        worst.append((initial @ best_values(either_sign, allowed, onward)[0]).max())
    return float(np.quantile(worst, _QUANTILE))
