"""Moving a near equilibrium of the followers onto an exact one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._jit import kernel, step

EXACT = 1e-10
"""The incentive to deviate, as a share of the follower's payoff range, that counts as none."""

_MOST_STEPS = 12
_NO_MASS = 1e-12  # A smaller probability is 0.
_DIVERGED = 1e6  # Probabilities that add up to this will not come back.
_TEMPTING = 0.1 * EXACT
_CONVERGED = 0.25 * EXACT
_RIDGE = 1e-13  # It keeps redundant equations solvable.
_LEAST_PIVOT = 1e-18


class _Model(NamedTuple):
    """The followers' incentives near some strategies. Row t - A is for entry t of the strategies."""

    payoff: Float[Array, "B"]
    """What each follower action pays against the others' strategies."""
    slope: Float[Array, "B T"]
    """Its gradient in the strategies."""
    tempted: Float[Array, "B"]
    """1 if the action has paid more than its follower's main one, at any step so far."""
    jacobian: Float[Array, "equations T"]
    residual: Float[Array, "equations"]


@step
def solve_linear(system: Float[Array, "rows columns"], n: int, least_pivot: float) -> bool:
    """Solve the first `n` equations in place, by Gauss-Jordan elimination with partial pivoting.

    Column `n` holds the right side, and then the solution. Returns False if they are singular.
    """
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


@step
def _normalise(z: Float[Array, "T"], offsets: Int[Array, "2+N"]) -> bool:
    """Make each player's entries a distribution. Returns False if they are too far from one."""
    for player in range(len(offsets) - 1):
        total = 0.0
        for t in range(offsets[player], offsets[player + 1]):
            z[t] = z[t] if z[t] > _NO_MASS else 0.0
            total += z[t]
        if not 0 < total < _DIVERGED:
            return False
        for t in range(offsets[player], offsets[player + 1]):
            z[t] /= total
    return True


@step
def _linearise(
    followers: Float[Array, "N A J"], z: Float[Array, "T"], slots: Int[Array, "J N"], model: _Model
) -> None:
    """Fill in the payoffs and their slopes."""
    count, actions, profiles = followers.shape
    for row in range(len(model.payoff)):
        model.payoff[row] = 0.0
        for t in range(len(z)):
            model.slope[row, t] = 0.0
    for j in range(profiles):
        for i in range(count):
            chance = 1.0
            for other in range(count):
                if other != i:
                    chance *= z[slots[j, other]]
            if chance == 0:  # Entries at zero stay there, so their slopes aren't needed.
                continue
            row = slots[j, i] - actions
            mean = 0.0
            for a in range(actions):
                mean += z[a] * followers[i, a, j]
                model.slope[row, a] += chance * followers[i, a, j]
            model.payoff[row] += chance * mean
            for other in range(count):
                if other != i:
                    model.slope[row, slots[j, other]] += chance * mean / z[slots[j, other]]


@step
def _write_equations(z: Float[Array, "T"], offsets: Int[Array, "2+N"], model: _Model) -> tuple[int, float]:
    """Each player's total stays 1, and a follower's played or tempting actions pay as its main one does.

    Returns the number of equations, and the largest error in them.
    """
    actions = offsets[1]
    n = 0
    error = 0.0
    for player in range(len(offsets) - 1):
        first = offsets[player]
        last = offsets[player + 1]
        for s in range(len(z)):
            model.jacobian[n, s] = 1.0 if first <= s < last and z[s] > 0 else 0.0
        model.residual[n] = 0.0
        n += 1
        if player == 0:
            continue

        main = first
        for t in range(first, last):
            main = t if z[t] > z[main] else main
        for t in range(first, last):
            gain = model.payoff[t - actions] - model.payoff[main - actions]
            if gain > _TEMPTING:
                model.tempted[t - actions] = 1.0
            if t != main and (z[t] > 0 or model.tempted[t - actions] > 0):
                error = max(error, abs(gain) if z[t] > 0 else gain)
                for s in range(len(z)):
                    slope = model.slope[t - actions, s] - model.slope[main - actions, s]
                    model.jacobian[n, s] = slope if z[s] > 0 else 0.0
                model.residual[n] = gain
                n += 1
    return n, error


@step
def _move(z: Float[Array, "T"], model: _Model, n: int, system: Float[Array, "rows columns"]) -> bool:
    """Take the shortest step that solves the `n` linear equations: -Jᵀ(JJᵀ)⁻¹ times the residual."""
    for r in range(n):
        system[r, n] = -model.residual[r]
        for s in range(n):
            total = _RIDGE if r == s else 0.0
            for t in range(len(z)):
                total += model.jacobian[r, t] * model.jacobian[s, t]
            system[r, s] = total
    if not solve_linear(system, n, _LEAST_PIVOT):
        return False
    for r in range(n):
        for t in range(len(z)):
            z[t] += model.jacobian[r, t] * system[r, n]
    return True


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
    width = len(z)
    choices = width - offsets[1]
    equations = choices + 1
    model = _Model(
        payoff=np.empty(choices),
        slope=np.empty((choices, width)),
        tempted=np.zeros(choices),
        jacobian=np.empty((equations, width)),
        residual=np.empty(equations),
    )
    system = np.empty((equations, equations + 1))
    for _ in range(_MOST_STEPS):
        if not _normalise(z, offsets):
            return False
        _linearise(followers, z, slots, model)
        n, error = _write_equations(z, offsets, model)
        if error <= _CONVERGED:
            return True
        if not _move(z, model, n, system):
            return False
    return False
