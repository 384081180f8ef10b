"""Against a quantal attacker, the cover that each target would buy at a price.

A coverage is worth at least v exactly if the sum of weight(c) * (payoff(c) - v) over the targets is not
negative, where weight is the exponential of the attacker's utility. With a price on cover that sum separates
by target (Yang, Ordóñez and Tambe, AAMAS 2012). Each term is maximised globally here, whatever its shape, so
the priced sum is always an upper bound. Weights and prices are kept as logarithms, so nothing overflows.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._equilibrium.threads import Stop
from torchsne._jit import step

SPENT = 1e-12
"""A coverage within this share of the resources has used them up."""

_FREE = 60.0  # A price this far under the least weight, in logarithms, changes nothing.
_SAME_PRICE = 1e-12  # Two logarithms of prices this close are one.


class Targets(NamedTuple):
    """One attacker type's game, with the defender's payoffs in [0, 1] and the greatest utility at 0."""

    payoff: Float[Array, "T"]
    """The defender's, uncovered."""
    gain: Float[Array, "T"]
    """What full cover adds to it."""
    utility: Float[Array, "T"]
    """The attacker's, uncovered."""
    drop: Float[Array, "T"]
    """What full cover takes from it."""


class Demand(NamedTuple):
    """The cover bought at the two prices that bracket the one at which the resources run out."""

    lean: Float[Array, "T"]
    """At the higher price. It fits the resources."""
    rich: Float[Array, "T"]
    trial: Float[Array, "T"]


@step
def _lambert(right: float, sign: float, large: bool) -> float:
    """The root a of log(a) + sign * a = right, by Newton's method. With sign -1 there are two: pick one."""
    if sign > 0 and right > 1:
        a = right - math.log(right)
    elif sign < 0 and large:
        a = -2 * right
    else:
        a = math.exp(right)
        if a < 1e-16:
            return a
        if sign > 0:
            a /= 1 + a
    for _ in range(60):
        change = (right - math.log(a) - sign * a) / (1 + sign * a)
        a *= 1 + change
        if not abs(change) > 1e-8:  # The next change would be its square.
            break
    return a


@step
def _peak(utility: float, drop: float, surplus: float, gain: float) -> tuple[float, float]:
    """The local maximum of exp(utility - drop * c) * (surplus + gain * c) - c over all real c.

    Returns it with its derivative in `utility`, or minus infinity if there is none. The first term's slope
    is its weight times a linear function of c, so that setting it to 1 is Lambert's equation.
    """
    if drop == 0 or (drop < 0 and gain >= 0):
        return -np.inf, 0.0
    slope = gain - drop * surplus
    if abs(gain) < 1e-100:
        return ((utility + math.log(slope)) / drop, 1 / drop) if slope > 0 and drop > 0 else (-np.inf, 0.0)
    log_gain = math.log(abs(gain))
    right = slope / gain - utility - log_gain
    sign = 1.0 if gain > 0 else -1.0
    if sign < 0 and right >= -1:
        return -np.inf, 0.0
    a = _lambert(right, sign, drop > 0)
    # Two forms of the same number. Each is used where the other would cancel.
    shift = utility + log_gain + math.log(a) if a > 1 else slope / gain - sign * a
    return shift / drop, a / (drop * (a + sign))


@step
def _pays_more(utility: float, drop: float, surplus: float, gain: float, new: float, old: float) -> bool:
    new_utility = utility - drop * new
    old_utility = utility - drop * old
    scale = max(new_utility, old_utility, 0.0)
    new_term = math.exp(new_utility - scale) * (surplus + gain * new)
    old_term = math.exp(old_utility - scale) * (surplus + gain * old)
    return new_term - old_term > math.exp(-scale) * (new - old)


@step
def _buy(targets: Targets, value: float, price: float, demand: Demand) -> tuple[float, float]:
    """Fill `demand.trial` at this price. Returns its total, and how fast that falls as the price rises.

    Demand never rises with the price, so each target's lies between its `lean` and its `rich`.
    """
    total = 0.0
    rate = 0.0
    for t in range(len(demand.trial)):
        least = demand.lean[t]
        most = demand.rich[t]
        cover = least
        utility = targets.utility[t] - price
        drop = targets.drop[t]
        surplus = targets.payoff[t] - value
        gain = targets.gain[t]
        concave = drop > 0 and gain >= 0  # At least for as long as the term rises.
        slope = gain - drop * (surplus + gain * least)
        if least < most and not (concave and slope * math.exp(min(utility - drop * least, 700.0)) <= 1):
            peak, response = _peak(utility, drop, surplus, gain)
            if concave:
                cover = min(max(peak, least), most)
            else:
                if least < peak < most and _pays_more(utility, drop, surplus, gain, peak, cover):
                    cover = peak
                if _pays_more(utility, drop, surplus, gain, most, cover):
                    cover = most
            if cover == peak:
                rate += response
        demand.trial[t] = cover
        total += cover
    return total, rate


@step
def clear_market(
    targets: Targets, value: float, resources: float, guess: float, stop: Stop, demand: Demand
) -> float:
    """Find the lowest price at which demand fits the resources, by Newton's method within a bracket.

    On entry `demand.lean` and `demand.rich` are the limits on each target's cover. Returns the logarithm of
    the price at which `demand.lean` is bought.
    """
    free = np.inf
    high = 0.0
    for t in range(len(demand.trial)):
        free = min(free, targets.utility[t] - max(targets.drop[t], 0.0) - _FREE)
        high = max(high, abs(targets.drop[t]))
    high = math.log(2 + 2 * high)  # No term is this steep.
    low = -np.inf
    price = min(max(guess, free), high)
    last_excess = np.inf
    while not stop[0]:
        total, rate = _buy(targets, value, price, demand)
        bought = demand.rich if total > resources else demand.lean
        for t in range(len(bought)):
            bought[t] = demand.trial[t]
        if total > resources:
            low = price
        else:
            high = price
        spent = resources * (1 - SPENT) <= total <= resources
        if spent or high <= free or high - low <= _SAME_PRICE + 1e-15 * abs(high):
            break
        excess = total - resources * (1 - SPENT / 2)
        newton = price + excess / rate if rate > 0 else -np.inf
        if low < newton < high and abs(excess) < last_excess / 2:
            price = max(newton, free)
        elif low == -np.inf:
            price = free
        else:
            price = (low + high) / 2
        last_excess = abs(excess) if price == newton else np.inf
    return high
