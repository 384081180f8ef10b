"""Drawing the targets to cover on one day."""

import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array
from torchsne._jit import kernel

_SPILL = 1e-9  # A total this far above a whole number is that number, with rounding error.


@kernel
def _draw(coverage: Float[Array, "n T"], uniforms: Float[Array, "n T"], covered: Bool[Array, "n T"]) -> None:
    days, targets = coverage.shape
    unit = 2**53  # Lengths are whole numbers of its inverse, so no error builds up along the line.
    order = np.empty(targets, np.int64)
    for day in range(days):
        whole = 0
        fraction = 0
        for t in range(targets):
            fraction += int(coverage[day, t] * unit)
            whole += fraction // unit
            fraction %= unit
            place = int(uniforms[day, t] * (t + 1))  # Fisher and Yates's shuffle, from the inside out.
            order[t] = order[place]
            order[place] = t
        left = whole + (fraction > _SPILL * unit)

        ahead = int(uniforms[day, 0] * unit)  # The shuffle had no use for the first number.
        for place in range(targets):
            t = int(order[place])
            ahead -= int(coverage[day, t] * unit)
            if ahead < 0 and left > 0:
                covered[day, t] = True
                ahead += unit
                left -= 1


def draw_patrols(coverage: Float[Array, "n T"], rng: np.random.Generator) -> Bool[Array, "n T"]:
    """One patrol for each coverage, by systematic sampling in a fresh random order.

    The coverages are laid end to end, and the targets under u, u + 1, ... are taken, for one uniform u.
    Each target is thus covered with exactly its chance, and a patrol's size is the total coverage rounded
    up or down. A total that passes a whole number by under 1e-9 counts as that number.
    """
    covered = np.zeros(coverage.shape, np.bool_)
    if coverage.size:
        _draw(np.ascontiguousarray(coverage), rng.random(coverage.shape), covered)
    return covered


@kernel
def _pivot(coverage: Float[Array, "T"], uniforms: Float[Array, "n 2 T"], shifts: Float[Array, "n T"]) -> None:
    """One target at a time holds a part of a patrol, and all that came before it have a whole one or none."""
    days, targets = shifts.shape
    order = np.empty(targets, np.int64)
    for day in range(days):
        for t in range(targets):
            place = int(uniforms[day, 0, t] * (t + 1))
            order[t] = order[place]
            order[place] = t
        holder = 0
        part = 0.0
        for place in range(targets):
            t = int(order[place])
            draw = uniforms[day, 1, t]
            together = part + coverage[t]
            if together < 1:
                if draw * together < coverage[t]:
                    holder = t
                part = together
                continue
            if draw * (2 - together) < 1 - coverage[t]:
                shifts[day, holder] = 1.0
                holder = t
            else:
                shifts[day, t] = 1.0
            part = together - 1
        shifts[day, holder] += part


def draw_shifts(coverage: Float[Array, "T"], days: int, rng: np.random.Generator) -> Float[Array, "days T"]:
    """The share of each day that each target is covered for: the pivotal method (Deville and Tillé, 1998).

    Every day's shares add up to the total coverage, and all but one are 0 or 1. Two targets at a time pool
    their cover and draw for it, with odds that keep each one's mean, so the means are the coverage.
    """
    shifts = np.zeros((days, len(coverage)))
    _pivot(np.ascontiguousarray(coverage), rng.random((days, 2, len(coverage))), shifts)
    return shifts
