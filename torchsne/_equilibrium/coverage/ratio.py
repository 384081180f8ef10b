"""The best coverage against one quantal attacker: a search on its value, within boxes of coverages.

Where cover helps the defender and repels the attacker, prices lose nothing and the first box is the whole
search. Otherwise one target's demand may jump at the clearing price. Its range is then cut in two, and the
box with the highest bound is searched next, for a fixed number of boxes.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._equilibrium.bayesian.game import ZERO
from torchsne._equilibrium.coverage.pricing import Demand, Targets, clear_market
from torchsne._equilibrium.threads import Stop
from torchsne._jit import step

_PRECISION = 1e-11  # Of a value, as a share of the defender's range.
_CLOSED = 1e-10  # A box whose bound is this close to the best value is not cut.
_MOST_BOXES = 101
_BOXED_TARGETS = 2**14  # Many targets get fewer boxes. They need fewer too, as one of them matters less.


class Boxes(NamedTuple):
    """Limits on each target's cover, and what the search of each box found."""

    least: Float[Array, "boxes T"]
    most: Float[Array, "boxes T"]
    bound: Float[Array, "boxes"]
    """Minus infinity once the box has been cut."""
    jump: Float[Array, "boxes 2"]
    """The target whose demand jumps, and the cover at which to cut its range."""


def box_count(targets: int) -> int:
    return min(_MOST_BOXES, 1 + 2 * (_BOXED_TARGETS // (2 * targets)))


@step
def weigh(targets: Targets, coverage: Float[Array, "T"]) -> tuple[float, float]:
    """What a coverage is worth, and the logarithm of the targets' total weight."""
    top = -np.inf
    for t in range(len(coverage)):
        top = max(top, targets.utility[t] - targets.drop[t] * coverage[t])
    total = 0.0
    paid = 0.0
    for t in range(len(coverage)):
        weight = math.exp(targets.utility[t] - targets.drop[t] * coverage[t] - top)
        total += weight
        paid += weight * (targets.payoff[t] + targets.gain[t] * coverage[t])
    return paid / total, top + math.log(total)


@step
def _round_up(demand: Demand, resources: float) -> tuple[float, float, int]:
    """Fill `demand.trial`: the lean coverage, with one target after another made rich while resources last.

    Returns what the lean one leaves, how much more the rich one takes, and the target left furthest between.
    """
    left = resources
    more = 0.0
    for t in range(len(demand.lean)):
        left -= demand.lean[t]
        more += demand.rich[t] - demand.lean[t]
    left = max(left, 0.0)
    rest = left
    between = 0
    furthest = -1.0
    for t in range(len(demand.lean)):
        extra = min(demand.rich[t] - demand.lean[t], rest)
        rest -= extra
        demand.trial[t] = demand.lean[t] + extra
        distance = min(extra, demand.rich[t] - demand.trial[t])
        if distance > furthest:
            furthest = distance
            between = t
    return left, more, between


@step
def _search_box(
    targets: Targets,
    resources: float,
    boxes: Boxes,
    box: int,
    value: float,
    stop: Stop,
    demand: Demand,
    best: Float[Array, "T"],
) -> float:
    """Lower the box's bound as far as prices can. Returns the new worth of `best`, which was `value`.

    No value up to `low` can be ruled out. Dinkelbach's step tries just above it, and converges fast unless
    the utilities are large. Where it crawls, every other step is a bisection.
    """
    low = value
    price = 0.0
    last_rise = np.inf
    bisect = False
    while boxes.bound[box] - low > 2 * _PRECISION and not stop[0]:
        tried = (low + boxes.bound[box]) / 2 if bisect else low + _PRECISION
        for t in range(len(best)):
            demand.lean[t] = boxes.least[box, t]
            demand.rich[t] = boxes.most[box, t]
        price = clear_market(targets, tried, resources, price, stop, demand)
        left, more, between = _round_up(demand, resources)
        lean_value, lean_weight = weigh(targets, demand.lean)
        filled_value, _ = weigh(targets, demand.trial)
        if max(lean_value, filled_value) > value:
            value = max(lean_value, filled_value)
            for t in range(len(best)):
                best[t] = demand.lean[t] if lean_value >= filled_value else demand.trial[t]

        # The priced sum, in units of the lean coverage's total weight.
        priced = lean_value - tried + left * math.exp(min(price - lean_weight, 700.0))
        before = low
        if priced <= 0:
            boxes.bound[box] = tried
        else:
            # A lottery between lean and rich would earn this much more, so prices can't rule that out.
            chance = min(left / more, 1.0) if more > 0 else 0.0
            _, rich_weight = weigh(targets, demand.rich)
            weight = 1 - chance + chance * math.exp(min(rich_weight - lean_weight, 700.0))
            low = tried + (priced / weight if abs(rich_weight - lean_weight) < 30 else 0.0)
            inset = (demand.rich[between] - demand.lean[between]) / 10
            boxes.jump[box, 0] = between
            boxes.jump[box, 1] = min(
                max(demand.trial[between], demand.lean[between] + inset), demand.rich[between] - inset
            )
        low = max(low, value)
        if bisect:
            bisect = False
        else:
            bisect = low - before > last_rise / 3
            last_rise = low - before
    return value


@step
def maximise_ratio(
    targets: Targets, resources: float, boxes: Boxes, stop: Stop, demand: Demand, best: Float[Array, "T"]
) -> float:
    """Fill `best` with the best coverage found. Returns a bound on the worth of any."""
    boxes.bound[0] = 0.0
    for t in range(len(best)):
        best[t] = resources / len(best)
        boxes.least[0, t] = 0.0
        boxes.most[0, t] = min(1.0, resources)
        boxes.bound[0] = max(boxes.bound[0], targets.payoff[t] + max(targets.gain[t], 0.0))
    value, _ = weigh(targets, best)

    searched = ZERO
    count = 1
    while True:
        for box in range(searched, count):
            boxes.jump[box, 0] = 0.0
            boxes.jump[box, 1] = (boxes.least[box, 0] + boxes.most[box, 0]) / 2
            value = _search_box(targets, resources, boxes, box, value, stop, demand, best)
        searched = count
        highest = 0
        for box in range(count):
            if boxes.bound[box] > boxes.bound[highest]:
                highest = box
        if boxes.bound[highest] <= value + _CLOSED or count + 2 > len(boxes.bound) or stop[0]:
            return max(value, boxes.bound[highest])

        target = int(boxes.jump[highest, 0])
        needed = boxes.jump[highest, 1] - boxes.least[highest, target]
        for t in range(len(best)):
            needed += boxes.least[highest, t]
            for half in range(count, count + 2):
                boxes.least[half, t] = boxes.least[highest, t]
                boxes.most[half, t] = boxes.most[highest, t]
        boxes.most[count, target] = boxes.jump[highest, 1]
        boxes.least[count + 1, target] = boxes.jump[highest, 1]
        boxes.bound[count] = boxes.bound[highest]
        boxes.bound[count + 1] = boxes.bound[highest] if needed <= resources else -np.inf
        boxes.bound[highest] = -np.inf
        count += 2
