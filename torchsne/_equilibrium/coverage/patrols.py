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
