"""Moving a near equilibrium of the followers onto an exact one."""

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._jit import inner, kernel

EXACT = 1e-10
"""The incentive to deviate, as a share of the follower's payoff range, that counts as none."""


@inner
def solve_linear(system: Float[Array, "rows columns"], n: int, least_pivot: float) -> bool:
    """Solve the first `n` equations in place; column `n` holds the right side, then the solution."""
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            if abs(system[i, k]) > abs(system[pivot, k]):
                pivot = i
        if abs(system[pivot, k]) < least_pivot:
            return False
        for j in range(k, n + 1):
            system[k, j], system[pivot, j] = system[pivot, j], system[k, j]
        for i in range(n):
            if i != k:
                factor = system[i, k] / system[k, k]
                for j in range(k, n + 1):
                    system[i, j] -= factor * system[k, j]
    for k in range(n):
        system[k, n] /= system[k, k]
    return True


@inner
def _linearise(
    followers: Float[Array, "N A J"],
    z: Float[Array, "T"],
    slots: Int[Array, "J N"],
    payoff: Float[Array, "T"],
    slope: Float[Array, "T T"],
) -> None:
    """What each follower action pays against the others' strategies, and its gradient in them."""
    count, actions, profiles = followers.shape
    for t in range(len(z)):
        payoff[t] = 0.0
        for s in range(len(z)):
            slope[t, s] = 0.0
    for j in range(profiles):
        for i in range(count):
            t, chance, mean = slots[j, i], 1.0, 0.0
            for other in range(count):
                if other != i:
                    chance *= z[slots[j, other]]
            if chance == 0:  # Entries at zero stay there, so their slopes aren't needed.
                continue
            for a in range(actions):
                mean += z[a] * followers[i, a, j]
                slope[t, a] += chance * followers[i, a, j]
            payoff[t] += chance * mean
            for other in range(count):
                if other != i:
                    slope[t, slots[j, other]] += chance * mean / z[slots[j, other]]


@kernel
def polish(
    followers: Float[Array, "N A J"],
    z: Float[Array, "T"],
    offsets: Int[Array, "2+N"],
    slots: Int[Array, "J N"],
) -> bool:
    """Move the strategies `z`, in place and by little, to where no follower gains by deviating.

    Gauss-Newton steps of least norm make each follower indifferent among the actions that it plays or is
    tempted by. Payoffs must have range 1. Returns whether it got there.
    """
    width, players = len(z), len(offsets) - 1
    payoff, slope = np.zeros(width), np.zeros((width, width))
    jacobian, system = np.zeros((width, width)), np.zeros((width, width + 1))
    tempted = np.zeros(width, np.bool_)
    for _ in range(12):
        for p in range(players):
            total = 0.0
            for t in range(offsets[p], offsets[p + 1]):
                z[t] = z[t] if z[t] > 1e-12 else 0.0
                total += z[t]
            if not 0 < total < 1e6:
                return False
            for t in range(offsets[p], offsets[p + 1]):
                z[t] /= total
        _linearise(followers, z, slots, payoff, slope)

        n, error = 0, 0.0
        for p in range(players):
            main = offsets[p]
            for t in range(offsets[p], offsets[p + 1]):
                main = t if z[t] > z[main] else main
            for s in range(width):
                jacobian[n, s] = 1.0 if offsets[p] <= s < offsets[p + 1] and z[s] > 0 else 0.0
            system[n, width] = 0.0
            n += 1
            for t in range(offsets[p], offsets[p + 1] if p else 0):
                gain = payoff[t] - payoff[main]
                tempted[t] |= gain > 0.1 * EXACT
                if t != main and (z[t] > 0 or tempted[t]):
                    error = max(error, abs(gain) if z[t] > 0 else gain)
                    for s in range(width):
                        jacobian[n, s] = slope[t, s] - slope[main, s] if z[s] > 0 else 0.0
                    system[n, width] = -gain
                    n += 1
        if error <= 0.25 * EXACT:
            return True

        for r in range(n):
            system[r, n] = system[r, width]
            for s in range(n):
                total = 1e-13 if r == s else 0.0
                for t in range(width):
                    total += jacobian[r, t] * jacobian[s, t]
                system[r, s] = total
        if not solve_linear(system, n, 1e-18):
            return False
        for r in range(n):
            for t in range(width):
                z[t] += jacobian[r, t] * system[r, n]
    return False
