"""Coverages whose total never exceeds the resources, in whatever order it is summed.

They are whole multiples of a power of two, so small that it takes 2**53 of them to pass the resources.
Every partial sum is then exact.
"""

import math

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._jit import inner, step


@step
def grid_spacing(resources: float) -> float:
    return math.ldexp(1.0, math.frexp(max(resources, 1e-280))[1] - 53)


@step
def on_grid(chance: float, spacing: float) -> float:
    return float(np.rint(min(max(chance, 0.0), 1.0) / spacing) * spacing)


@inner
def settle(coverage: Float[Array, "T"], resources: float) -> None:
    """Move a coverage that is feasible but for rounding error onto the grid, and within the resources."""
    spacing = grid_spacing(resources)
    shrink = 2.0**-53
    while True:
        total = 0.0
        for t in range(len(coverage)):
            coverage[t] = on_grid(coverage[t], spacing)
            total += coverage[t]
        if not total > resources:
            return
        shrink *= 2
        for t in range(len(coverage)):
            if coverage[t] < 1 or shrink > 1e-9:  # Full cover stays full if the others can make room.
                coverage[t] *= 1 - shrink
