"""The one LP behind every solver here: maximise c·x over distributions x with x·G >= 0.

The best pure choice is a dual feasible basis, so the dual simplex method needs no first phase, and its
objective only falls: it can stop once it is under a floor. Only the rows of the basic x are kept, and the
constraints are evaluated from the original data. Every outcome is checked against a certificate.
"""

from typing import TypeAlias

import numba
import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium import highs
from torchsne._jit import callback, inner, kernel

OPTIMAL, BELOW_FLOOR, INFEASIBLE, FAILED = range(4)

_FEASIBLE = 1e-11  # A constraint may be short by this share of its terms.
_PIVOT = 1e-10  # The least pivot, in a row scaled to 1.
_TIE = 1 + 1e-9  # Choices this close go to the first, so that rescaling a game doesn't change them.
_CHECK = 1e-9  # The relative error that a certificate may have.

# The rows of the two scratch arrays. The primal and the dual solution are the outputs.
PRIMAL, DUAL, _LEVEL, _COST, _ROW, _SCALE, _SLACK = range(7)
_BASIC, _NONBASIC, _ACTIVE = range(3)

Floats: TypeAlias = Float[Array, "7 size"]
Labels: TypeAlias = Int[Array, "3 size"]
Tableau: TypeAlias = Float[Array, "basic n"]


@kernel
def workspace(n: int, m: int) -> tuple[Floats, Labels, Tableau]:
    """Scratch space for LPs of up to `n` variables and `m` constraints."""
    size = max(n, m) + 1
    return np.zeros((7, size)), np.zeros((3, size), np.int64), np.zeros((min(n, m + 1) + 1, n))


@inner
def _certified_bound(
    c: Float[Array, "n"], rows: Float[Array, "n m"], n: int, weight: float, f: Floats, labels: Labels
) -> float:
    """The largest entry of weight·c + G·dual. With any dual >= 0, it bounds weight·c·x if x is feasible."""
    for a in range(n):
        f[_ROW, a] = weight * c[a]
    for j in range(n):  # Place n - 1 holds a constraint that could not be met, or no label.
        i = labels[_NONBASIC, j] - n
        if i >= 0:
            y = f[DUAL, i]
            for a in range(n):
                f[_ROW, a] += y * rows[a, i]
    bound = -np.inf
    for a in range(n):
        bound = max(bound, f[_ROW, a])
    return bound


@inner
def _tolerance(rows: Float[Array, "n m"], i: int, basics: int, f: Floats, labels: Labels) -> float:
    total = 0.0
    for k in range(basics):
        total += (abs(f[_LEVEL, k]) + 1e-3) * abs(rows[labels[_BASIC, k], i])
    return total


@inner
def dual_simplex(
    c: Float[Array, "n"],
    rows: Float[Array, "n m"],
    n: int,
    m: int,
    floor: float,
    noise: float,
    f: Floats,
    labels: Labels,
    tableau: Tableau,
) -> tuple[int, float]:
    """Solve the LP in the first `n` variables and `m` constraints of `c` and `rows`.

    `noise` is the rounding error in the entries of `rows`. Returns the status with the optimum, or with a
    proven upper bound for BELOW_FLOOR. For OPTIMAL the solutions are in `f[PRIMAL]` and `f[DUAL]`.
    """
    start, least, objective = 0, c[0], c[0]
    for a in range(1, n):
        least = min(least, c[a])
        if c[a] > objective:
            start, objective = a, c[a]
    allowed_error = _CHECK * (objective - least) + 1e-14 * abs(objective)
    columns, basics = n - 1, 1
    labels[_BASIC, 0], f[_LEVEL, 0] = start, 1.0
    for j in range(columns):
        a = j + (j >= start)
        labels[_NONBASIC, j], f[_COST, j], tableau[0, j] = a, c[a] - objective, -1.0
    labels[_NONBASIC, columns] = -1
    for i in range(m):
        labels[_ACTIVE, i], f[DUAL, i] = 0, 0.0

    status, stalled = FAILED, 0
    for _ in range(200 + 40 * (n + m)):
        if objective <= floor:
            status = BELOW_FLOOR
            break
        bland = stalled > 20 + 2 * (n + m)  # Bland's rule, least label first, cannot cycle.

        # What leaves the basis: a negative probability, or else the most violated constraint.
        leaving, place, level, scale = -1, -1, 0.0, 1.0
        for k in range(basics):
            if f[_LEVEL, k] < -1e-13 and (
                leaving < 0 or (labels[_BASIC, k] < leaving if bland else f[_LEVEL, k] < level * _TIE)
            ):
                leaving, place, level = labels[_BASIC, k], k, f[_LEVEL, k]
        if leaving >= 0:
            for j in range(columns):
                f[_ROW, j] = tableau[place, j]
        else:
            for i in range(m):
                f[_SLACK, i] = 0.0
            for k in range(basics):
                a, weight = labels[_BASIC, k], f[_LEVEL, k]
                for i in range(m):
                    f[_SLACK, i] += weight * rows[a, i]
            level = -noise
            for i in range(m):
                if (
                    f[_SLACK, i] < level * _TIE
                    and not labels[_ACTIVE, i]
                    and f[_SLACK, i] < -noise - _FEASIBLE * _tolerance(rows, i, basics, f, labels)
                ):
                    leaving, level = n + i, f[_SLACK, i]
                    if bland:
                        break
            if leaving < 0:
                status = OPTIMAL
                break
            i = leaving - n
            largest = 0.0
            for a in range(n):
                largest = max(largest, abs(rows[a, i]))
            scale = 1.0 / largest
            level *= scale
            for j in range(columns):
                a = labels[_NONBASIC, j]
                f[_ROW, j] = rows[a, i] * scale if a < n else 0.0
            for k in range(basics):
                weight = rows[labels[_BASIC, k], i] * scale
                for j in range(columns):
                    f[_ROW, j] += weight * tableau[k, j]

        # What enters: the least ratio of cost to pivot, and on a tie the larger pivot.
        q, cost, pivot = -1, 1.0, 0.0
        for j in range(columns):
            entry = f[_ROW, j]
            if entry > _PIVOT:
                mine, theirs = max(-f[_COST, j], 0.0) * pivot, cost * entry
                if mine * _TIE < theirs or (
                    mine <= theirs * _TIE
                    and (labels[_NONBASIC, j] < labels[_NONBASIC, q] if bland else entry > pivot * _TIE)
                ):
                    q, cost, pivot = j, max(-f[_COST, j], 0.0), entry
        if q < 0:  # Then the pivot row is a Farkas certificate.
            for j in range(columns):
                if labels[_NONBASIC, j] >= n:
                    f[DUAL, labels[_NONBASIC, j] - n] = max(-f[_ROW, j], 0.0) * f[_SCALE, j]
            if leaving >= n:
                labels[_NONBASIC, columns], f[DUAL, leaving - n] = leaving, scale
            proven = _certified_bound(c, rows, n, 0.0, f, labels) < 0
            return (INFEASIBLE, -np.inf) if proven else (FAILED, np.inf)

        inverse = 1.0 / pivot
        step = -level * inverse
        for j in range(columns):
            f[_ROW, j] *= -inverse
        f[_ROW, q] = inverse
        if place >= 0:
            basics -= 1
            labels[_BASIC, place], f[_LEVEL, place] = labels[_BASIC, basics], f[_LEVEL, basics]
            for j in range(columns):
                tableau[place, j] = tableau[basics, j]
        else:
            labels[_ACTIVE, leaving - n] = 1
        for k in range(basics):
            weight, tableau[k, q] = tableau[k, q], 0.0
            f[_LEVEL, k] += weight * step
            for j in range(columns):
                tableau[k, j] += weight * f[_ROW, j]
        f[_COST, q] = 0.0
        for j in range(columns):
            # A cost that cancels to rounding error is zero, in whatever unit the payoffs come.
            updated = f[_COST, j] - cost * f[_ROW, j]
            f[_COST, j] = updated if updated < 1e-13 * f[_COST, j] else 0.0
        objective -= cost * step
        stalled = stalled + 1 if cost * step <= 1e-3 * allowed_error else 0
        entering = labels[_NONBASIC, q]
        if entering < n:
            labels[_BASIC, basics], f[_LEVEL, basics] = entering, step
            for j in range(columns):
                tableau[basics, j] = f[_ROW, j]
            basics += 1
        else:
            labels[_ACTIVE, entering - n] = 0
        labels[_NONBASIC, q], f[_SCALE, q] = leaving, scale
    if status == FAILED:
        return FAILED, np.inf

    for j in range(columns):
        i = labels[_NONBASIC, j] - n
        if i >= 0:
            f[DUAL, i] = -f[_COST, j] * f[_SCALE, j]
            short = -f[_SLACK, i] - noise
            if status == OPTIMAL and short > _CHECK * _tolerance(rows, i, basics, f, labels):
                return FAILED, np.inf
    bound = _certified_bound(c, rows, n, 1.0, f, labels)
    if status == BELOW_FLOOR:
        return (BELOW_FLOOR, bound) if bound <= floor + allowed_error else (FAILED, np.inf)
    total, value = 0.0, 0.0
    for a in range(n):
        f[PRIMAL, a] = 0.0
    for k in range(basics):
        total += f[_LEVEL, k] if f[_LEVEL, k] > 1e-15 else 0.0
    for k in range(basics):
        if f[_LEVEL, k] > 1e-15:
            a = labels[_BASIC, k]
            f[PRIMAL, a] = f[_LEVEL, k] / total
            value += f[PRIMAL, a] * c[a]
    if abs(total - 1) <= _CHECK and bound <= value + allowed_error:
        return OPTIMAL, value
    return FAILED, np.inf


@callback
def on_highs(c: Float[Array, "n"], rows: Float[Array, "n m"], n: int, m: int, f: Floats) -> float:
    with numba.objmode(value="float64"):
        value = highs.maximise(c[:n], rows[:n, :m], f[PRIMAL, :n], f[DUAL, :m])
    return value  # noqa: RET504


@kernel
def maximise_each(
    c: Float[Array, "lps n"], rows: Float[Array, "lps n m"]
) -> tuple[Float[Array, "lps"], Float[Array, "lps n"], Float[Array, "lps m"]]:
    """The optimum (minus infinity if infeasible), primal and dual solution of each LP."""
    count, n, m = rows.shape
    f, labels, tableau = workspace(n, m)
    value, primal, dual = np.empty(count), np.zeros((count, n)), np.zeros((count, m))
    for k in range(count):
        status, value[k] = dual_simplex(c[k], rows[k], n, m, -np.inf, 0.0, f, labels, tableau)
        if status == FAILED:
            value[k] = on_highs(c[k], rows[k], n, m, f)
        for a in range(n):
            primal[k, a] = f[PRIMAL, a]
        for i in range(m):
            dual[k, i] = f[DUAL, i]
    return value, primal, dual
