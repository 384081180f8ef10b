"""The one LP behind every solver here: maximise c·x over distributions x with x·G >= 0.

The best pure choice is a dual feasible basis, so the dual simplex method (Lemke, 1954) needs no first phase,
and its objective only falls: it can stop once it is under a floor. `pivots.py` has the steps of a pivot.
Every outcome is checked against a certificate.
"""

from typing import NamedTuple, TypeAlias

import numba
import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium import highs, pivots
from torchsne._equilibrium.pivots import NONE, Basis, Program
from torchsne._jit import callback, inner, kernel, step

OPTIMAL, BELOW_FLOOR, INFEASIBLE, FAILED, STOPPED = range(5)

_CHECK = 1e-9  # The relative error that a certificate may have.
_ROUNDING = 1e-14  # And this share of the objective's size.
_PROGRESS = 1e-3  # A pivot that gains under this share of that error has stalled.
_NO_MASS = 1e-15  # A smaller probability is 0.

# The rows of the two scratch arrays: the primal and the dual solution, then the fields of a `Basis`.
PRIMAL, DUAL, _LEVEL, _COST, _SCALE, _EXEMPT, _SLACK, _ROW, _SPARE, _FLOAT_ROWS = range(10)
_BASIC, _NONBASIC, _LABEL_ROWS = range(3)

Floats: TypeAlias = Float[Array, "9 size"]
Labels: TypeAlias = Int[Array, "2 size"]
Tableau: TypeAlias = Float[Array, "basic n"]


class Brake(NamedTuple):
    """Two ways to end a long solve early."""

    stop: Bool[Array, "1"]
    """Another thread may set it."""
    work: Float[Array, "1"]
    """How many more matrix entries may be visited. Unlike a time limit, it gives the same result each run."""


@kernel
def workspace(n: int, m: int) -> tuple[Floats, Labels, Tableau]:
    """Scratch space for LPs of up to `n` variables and `m` constraints."""
    size = (n if n > m else m) + 1
    basics = n if n <= m else m + 1
    f = np.empty((_FLOAT_ROWS, size), np.float64)
    labels = np.empty((_LABEL_ROWS, size), np.int64)
    tableau = np.empty((basics + 1, n), np.float64)
    return f, labels, tableau


@step
def _start(lp: Program, basis: Basis) -> tuple[float, float]:
    """Set up the basis of the best pure choice. Returns its objective and the error allowed in objectives."""
    best = 0
    objective = lp.c[0]
    least = lp.c[0]
    for a in range(1, lp.n):
        least = lp.c[a] if lp.c[a] < least else least
        best = a if lp.c[a] > objective else best
        objective = lp.c[a] if lp.c[a] > objective else objective
    basis.basic[0] = best
    basis.level[0] = 1.0
    for j in range(lp.n - 1):
        a = j + (j >= best)
        basis.nonbasic[j] = a
        basis.cost[j] = lp.c[a] - objective
        basis.tableau[0, j] = -1.0
    for i in range(lp.m):
        basis.exempt[i] = 0.0
    return objective, _CHECK * (objective - least) + _ROUNDING * abs(objective)


@step
def _dual_bound(
    lp: Program, basis: Basis, stuck: bool, leaving: int, scale: float, dual: Float[Array, "m"]
) -> float:
    """Read a dual solution off the costs, and return the largest entry of c + G·dual.

    By weak duality that bounds the optimum, whatever errors the tableau has gathered. If no column could
    enter, the method is `stuck`, and the leaving row takes the place of the objective. A negative bound then
    proves that no distribution is feasible (Farkas's lemma).
    """
    total = basis.spare
    prices = basis.row if stuck else basis.cost
    for a in range(lp.n):
        if not stuck:
            total[a] = lp.c[a]
        else:
            total[a] = scale * lp.rows[a, leaving - lp.n] if leaving >= lp.n else 0.0
    for i in range(lp.m):
        dual[i] = 0.0
    for j in range(lp.n - 1):
        i = basis.nonbasic[j] - lp.n
        if i >= 0 and prices[j] < 0:
            multiplier = -prices[j] * basis.scale[j]
            dual[i] = multiplier
            for a in range(lp.n):
                total[a] += multiplier * lp.rows[a, i]
    bound = -np.inf
    for a in range(lp.n):
        bound = total[a] if total[a] > bound else bound
    return bound


@step
def _read_primal(lp: Program, basis: Basis, size: int, primal: Float[Array, "n"]) -> float:
    """Write the basis's distribution. Returns its objective, or NaN if it is not feasible after all."""
    for i in range(lp.m):
        short = -basis.slack[i] - lp.noise
        if short > 0 and basis.exempt[i] > 0 and short > _CHECK * pivots.size_of_terms(lp, basis, size, i):
            return np.nan
    total = 0.0
    for k in range(size):
        total += basis.level[k] if basis.level[k] > _NO_MASS else 0.0
    for a in range(lp.n):
        primal[a] = 0.0
    value = 0.0
    for k in range(size):
        if basis.level[k] > _NO_MASS:
            a = basis.basic[k]
            primal[a] = basis.level[k] / total
            value += primal[a] * lp.c[a]
    return value if abs(total - 1) <= _CHECK else np.nan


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
    brake: Brake | None = None,
) -> tuple[int, float]:
    """Solve the LP in the first `n` variables and `m` constraints of `c` and `rows`.

    `noise` is the rounding error in the entries of `rows`. Returns the status with the optimum, or with a
    proven upper bound for BELOW_FLOOR and STOPPED. For OPTIMAL, `f[PRIMAL]` and `f[DUAL]` are the solutions.

    In the loop no cost is positive, so `objective` bounds the optimum from above. Each pivot mends a negative
    probability or a violated constraint, and the basis is optimal once there is none.
    """
    lp = Program(c, rows, n, m, noise)
    basis = Basis(
        basic=labels[_BASIC],
        level=f[_LEVEL],
        tableau=tableau,
        nonbasic=labels[_NONBASIC],
        cost=f[_COST],
        scale=f[_SCALE],
        exempt=f[_EXEMPT],
        slack=f[_SLACK],
        row=f[_ROW],
        spare=f[_SPARE],
    )
    objective, allowed_error = _start(lp, basis)
    size = 1
    stalled = 0
    leaving = NONE
    scale = 1.0
    status = FAILED
    most_pivots = 200 + 40 * (n + m)
    patience = 20 + 2 * (n + m)
    for _ in range(most_pivots):
        if objective <= floor:
            status = BELOW_FLOOR
            break
        if brake is not None:
            brake.work[0] -= (size + 1) * (2 * n + m)
            if brake.stop[0] or brake.work[0] < 0:
                status = STOPPED
                break
        bland = stalled > patience  # Bland's rule, least label first, cannot cycle.

        place = pivots.negative_row(basis, size, bland)
        if place != NONE:
            leaving = basis.basic[place]
            scale = 1.0
            level = basis.level[place]
            pivots.take_row(basis, size, n - 1, place)
            size -= 1
        else:
            constraint = pivots.violated_constraint(lp, basis, size, bland)
            if constraint == NONE:
                status = OPTIMAL
                break
            leaving = n + constraint
            scale = pivots.take_constraint(lp, basis, size, constraint)
            level = basis.slack[constraint] * scale

        column = pivots.entering_column(basis, n - 1, bland)
        if column == NONE:
            status = INFEASIBLE
            break
        size, fall = pivots.exchange(lp, basis, size, column, level)
        basis.nonbasic[column] = leaving
        basis.scale[column] = scale
        objective -= fall
        stalled = stalled + 1 if fall <= _PROGRESS * allowed_error else 0

    bound = _dual_bound(lp, basis, status == INFEASIBLE, leaving, scale, f[DUAL])
    if status == OPTIMAL:
        value = _read_primal(lp, basis, size, f[PRIMAL])
        if bound <= value + allowed_error:
            return OPTIMAL, value
    elif status == INFEASIBLE and bound < 0:
        return INFEASIBLE, -np.inf
    elif status == STOPPED or (status == BELOW_FLOOR and bound <= floor + allowed_error):
        return status, bound
    return FAILED, np.inf


@callback
def on_highs(c: Float[Array, "n"], rows: Float[Array, "n m"], n: int, m: int, f: Floats) -> float:
    """The optimum by HiGHS, or minus infinity, with the solutions where `dual_simplex` leaves them."""
    with numba.objmode(value="float64"):
        value = highs.maximise(c[:n], rows[:n, :m], f[PRIMAL, :n], f[DUAL, :m])
    return value  # noqa: RET504


@kernel
def _maximise_each(
    c: Float[Array, "lps n"],
    rows: Float[Array, "lps n m"],
    value: Float[Array, "lps"],
    primal: Float[Array, "lps n"],
    dual: Float[Array, "lps m"],
) -> None:
    count, n, m = rows.shape
    f, labels, tableau = workspace(n, m)
    for k in range(count):
        status, value[k] = dual_simplex(c[k], rows[k], n, m, -np.inf, 0.0, f, labels, tableau)
        if status == OPTIMAL:
            for a in range(n):
                primal[k, a] = f[PRIMAL, a]
            for i in range(m):
                dual[k, i] = f[DUAL, i]


def maximise_each(
    c: Float[Array, "lps n"], rows: Float[Array, "lps n m"]
) -> tuple[Float[Array, "lps"], Float[Array, "lps n"], Float[Array, "lps m"]]:
    """The optimum (minus infinity if infeasible), primal and dual solution of each LP."""
    count, n, m = rows.shape
    value = np.empty(count)
    primal = np.zeros((count, n))
    dual = np.zeros((count, m))
    _maximise_each(c, rows, value, primal, dual)
    for k in np.flatnonzero(value == np.inf):  # The kernel failed its check.
        value[k] = highs.maximise(c[k], rows[k], primal[k], dual[k])
    return value, primal, dual
