"""Small dense linear systems, solved in place inside a kernel."""

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._jit import inner


@inner
def eliminate(system: Float[Array, "size size+2"]) -> float:
    """Gaussian elimination with partial pivoting, for the last two columns.

    Gives the clearance: the size of the least pivot, with the determinant's sign.
    """
    size, width = system.shape
    sign = 1.0
    least = np.inf
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            if abs(system[i, k]) > abs(system[pivot, k]):
                pivot = i
        if pivot != k:
            sign = -sign
            for j in range(k, width):
                system[k, j], system[pivot, j] = system[pivot, j], system[k, j]
        least = min(least, abs(system[k, k]))
        if system[k, k] == 0:  # Exactly at a bifurcation: don't move in the free direction.
            system[k, k] = np.inf
        if system[k, k] < 0:
            sign = -sign
        for i in range(k + 1, size):
            ratio = system[i, k] / system[k, k]
            if ratio != 0:
                for j in range(k + 1, width):
                    system[i, j] -= ratio * system[k, j]
    for side in range(size, width):
        for k in range(size - 1, -1, -1):
            entry = system[k, side]
            for j in range(k + 1, size):
                entry -= system[k, j] * system[j, side]
            system[k, side] = entry / system[k, k]
    return sign * least
