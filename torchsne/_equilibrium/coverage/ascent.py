"""A local search for the coverage against several types of quantal attacker.

It is the spectral projected gradient method (Birgin, Martínez and Raydan, 2000): the step length comes from
the last two gradients, and a step need only beat the worst of the last few values.
"""

import math

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._equilibrium.coverage import COVERED, UNCOVERED
from torchsne._equilibrium.coverage.grid import settle
from torchsne._equilibrium.threads import Stop
from torchsne._jit import kernel, step

_MOST_STEPS = 400
_MEMORY = 8  # How many recent values a step is compared with.
_FLAT = 1e-14  # The search ends when a step promises under this share of the defender's range.
_SMOOTH = 16.0  # Utilities that cover moves by at most this give a landscape without sharp ridges.
_SHARPEN = 4.0  # Larger ones are scaled down to that, and then brought back by this factor at a time.


@step
def _value_and_gradient(
    defender: Float[Array, "K 2 T"],
    utilities: Float[Array, "K 2 T"],
    shares: Float[Array, "K"],
    sharpness: float,
    coverage: Float[Array, "T"],
    weights: Float[Array, "T"],
    gradient: Float[Array, "T"],
) -> float:
    value = 0.0
    for t in range(len(coverage)):
        gradient[t] = 0.0
    for k in range(len(shares)):
        mean = attack_chances(defender[k], utilities[k], sharpness, coverage, weights)
        value += shares[k] * mean
        for t in range(len(coverage)):
            gain = defender[k, COVERED, t] - defender[k, UNCOVERED, t]
            pull = sharpness * (utilities[k, COVERED, t] - utilities[k, UNCOVERED, t])
            surplus = defender[k, UNCOVERED, t] + gain * coverage[t] - mean
            gradient[t] += shares[k] * weights[t] * (gain + pull * surplus)
    return value


@step
def attack_chances(
    defender: Float[Array, "2 T"],
    utilities: Float[Array, "2 T"],
    sharpness: float,
    coverage: Float[Array, "T"],
    chances: Float[Array, "T"],
) -> float:
    """Fill `chances` for utilities times `sharpness`. Returns what they pay the defender."""
    top = -np.inf
    for t in range(len(coverage)):
        chances[t] = utilities[UNCOVERED, t] + coverage[t] * (utilities[COVERED, t] - utilities[UNCOVERED, t])
        top = max(top, chances[t])
    total = 0.0
    for t in range(len(coverage)):
        chances[t] = math.exp(sharpness * (chances[t] - top))
        total += chances[t]
    paid = 0.0
    for t in range(len(coverage)):
        chances[t] /= total
        paid += chances[t] * ((1 - coverage[t]) * defender[UNCOVERED, t] + coverage[t] * defender[COVERED, t])
    return paid


@step
def _project(point: Float[Array, "T"], resources: float) -> None:
    """Move to the nearest coverage: lower every entry by one amount, found by Newton's method, and clip."""
    low = 0.0
    high = 0.0
    for t in range(len(point)):
        high = max(high, point[t])
    shift = 0.0
    total = 0.0
    for _ in range(100):
        total = 0.0
        free = 0
        for t in range(len(point)):
            total += min(max(point[t] - shift, 0.0), 1.0)
            free += 0 < point[t] - shift <= 1
        if total > resources:
            low = shift
        else:
            high = shift
        if abs(total - resources) <= 1e-14 * resources or high - low <= 1e-15 * high:
            break
        newton = shift + (total - resources) / max(free, 1)
        shift = newton if free > 0 and low < newton < high else (low + high) / 2
    scale = resources / total if total > resources else 1.0
    for t in range(len(point)):
        point[t] = scale * min(max(point[t] - shift, 0.0), 1.0)


@step
def _climb(
    defender: Float[Array, "K 2 T"],
    utilities: Float[Array, "K 2 T"],
    shares: Float[Array, "K"],
    resources: float,
    sharpness: float,
    stop: Stop,
    scratch: Float[Array, "6 T"],
    recent: Float[Array, "memory"],
    best: Float[Array, "T"],
) -> float:
    """Improve `best` in place, and return its value."""
    point = scratch[0]
    gradient = scratch[1]
    goal = scratch[2]
    trial = scratch[3]
    new_gradient = scratch[4]
    weights = scratch[5]
    for t in range(len(best)):
        point[t] = best[t]
    best_value = _value_and_gradient(defender, utilities, shares, sharpness, point, weights, gradient)
    for i in range(len(recent)):
        recent[i] = best_value

    length = 1.0
    for turn in range(_MOST_STEPS):
        for t in range(len(best)):
            goal[t] = point[t] + length * gradient[t]
        _project(goal, resources)
        promise = 0.0
        for t in range(len(best)):
            promise += gradient[t] * (goal[t] - point[t])
        reference = np.inf
        for earlier in recent:
            reference = min(reference, earlier)

        fraction = 1.0
        while True:
            if stop[0] or not fraction * promise > _FLAT:
                return best_value
            for t in range(len(best)):
                trial[t] = point[t] + fraction * (goal[t] - point[t])
            value = _value_and_gradient(defender, utilities, shares, sharpness, trial, weights, new_gradient)
            if value >= reference + 1e-4 * fraction * promise:
                break
            fraction /= 4

        moved = 0.0
        curvature = 0.0
        for t in range(len(best)):
            moved += (trial[t] - point[t]) ** 2
            curvature += (trial[t] - point[t]) * (gradient[t] - new_gradient[t])
            point[t] = trial[t]
            gradient[t] = new_gradient[t]
            if value > best_value:
                best[t] = trial[t]
        length = min(moved / curvature if curvature > 0 else 10 * length, 1e8)
        best_value = max(best_value, value)
        recent[turn % len(recent)] = value
    return best_value


@kernel
def climb_from(
    defender: Float[Array, "n K 2 T"],
    utilities: Float[Array, "n K 2 T"],
    shares: Float[Array, "K"],
    resources: float,
    starts: Float[Array, "n starts T"],
    stop: Stop,
    strategies: Float[Array, "n width"],
) -> None:
    """Put the best local optimum at the front of `strategies`. The defender's payoffs are in [0, 1].

    The last two starts climb smoothed games first, since ridges stall the search where utilities are large.
    """
    games, types, _, targets = defender.shape
    scratch = np.empty((6, targets))
    recent = np.empty(_MEMORY)
    for g in range(games):
        steepest = _SMOOTH
        for k in range(types):
            for t in range(targets):
                steepest = max(steepest, abs(utilities[g, k, COVERED, t] - utilities[g, k, UNCOVERED, t]))
        best_value = -np.inf
        for start in range(starts.shape[1]):
            point = starts[g, start]
            sharpness = _SMOOTH / steepest if start >= starts.shape[1] - 2 else 1.0
            while True:
                value = _climb(
                    defender[g], utilities[g], shares, resources, sharpness, stop, scratch, recent, point
                )
                if sharpness == 1:
                    break
                sharpness = min(1.0, _SHARPEN * sharpness)
            if value > best_value + _FLAT:
                best_value = value
                settle(point, resources)
                for t in range(targets):
                    strategies[g, t] = point[t]
