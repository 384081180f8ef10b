"""The optimum of a commitment program with an entropy term, by Newton's method on its dual.

The commitment is x = softmax((objective + rows·duals) / weight), and the duals minimise the log-sum-exp of
those logits over duals >= 0. That function's gradient is the rows' slack under x, and its Hessian their
covariance. An active set holds the rows whose duals may move, as in Lawson and Hanson's NNLS.
"""

import math
from typing import NamedTuple

from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.programs import centre, remove
from torchsne._equilibrium.threads import Stop
from torchsne._jit import step

DEPENDENT = 1e-22  # A row that keeps less of its mean square than this is a combination of earlier ones.
NEARLY_DEPENDENT = 1e-8  # With less than this, the duals found may depend on where the search began.
_TOLERANCE = 1e-13  # The slack that counts as zero, as a share of the row's size.
_MAX_RISE = 2.0  # One step lifts no logit above this, as the Hessian is blind to entries near 0.
_ARMIJO = 0.1  # The share of its predicted gain that a step must bring.
_HALVINGS = 60
_ITERATIONS = 500  # And 20 for each action. A region with no interior takes about 30 for each lost dimension.


class Search(NamedTuple):
    """The state of one game's search. C is the most rows that the active set holds."""

    logits: Float[Array, "A"]
    """log x. They are updated in place, which keeps them accurate however large the multipliers are."""
    x: Float[Array, "A"]
    multipliers: Float[Array, "m"]
    """The duals over the weight."""
    slack: Float[Array, "m"]
    size: Float[Array, "m"]
    """The size of the terms in each slack."""
    floors: Float[Array, "m"]
    active: Int[Array, "C"]
    basis: Float[Array, "C A"]
    """The active rows, made uncorrelated and of variance 1 under x."""
    mix: Float[Array, "C C"]
    """Lower triangular: the combination of active rows that gives each vector of the basis."""
    kept: Float[Array, "C"]
    """The share of each active row's mean square that the earlier rows don't explain."""
    change: Float[Array, "C"]
    """What the Newton step adds to the active multipliers."""
    rise: Float[Array, "A"]
    """What it adds to the logits."""
    trial: Float[Array, "A"]


@step
def find_floors(rows: Float[Array, "A m"], floors: Float[Array, "m"]) -> None:
    """Where a row forces entries of x to zero, its terms vanish too. Its smallest entry is then its size."""
    actions, constraints = rows.shape
    for i in range(constraints):
        smallest = 1.0
        for a in range(actions):
            entry = abs(rows[a, i])
            smallest = min(smallest, entry if entry > 0 else 1.0)
        floors[i] = max(smallest, _TOLERANCE)


@step
def measure(rows: Float[Array, "A m"], search: Search) -> None:
    """Each row's slack and size under x."""
    actions, constraints = rows.shape
    for i in range(constraints):
        slack = 0.0
        size = search.floors[i]
        for a in range(actions):
            term = search.x[a] * rows[a, i]
            slack += term
            size += abs(term)
        search.slack[i] = slack
        search.size[i] = size


@step
def orthonormalise(rows: Float[Array, "A m"], search: Search, k: int) -> None:
    """Extend the basis by active row `k`: modified Gram-Schmidt, with x as the inner product's weights."""
    i = search.active[k]
    vector = search.basis[k]
    mean_square = search.size[i] ** 2
    for a in range(len(vector)):
        vector[a] = rows[a, i]
        mean_square += search.x[a] * rows[a, i] ** 2
    centre(vector, search.x)
    for j in range(k):
        search.mix[k, j] = 0.0
    search.mix[k, k] = 1.0
    for earlier in range(k):
        if search.kept[earlier] > DEPENDENT:
            covariance = remove(vector, search.basis[earlier], search.x)
            for j in range(earlier + 1):
                search.mix[k, j] -= covariance * search.mix[earlier, j]

    variance = 0.0
    for a in range(len(vector)):
        variance += search.x[a] * vector[a] ** 2
    search.kept[k] = variance / mean_square
    scale = 1.0 / math.sqrt(max(variance, DEPENDENT * mean_square))
    for a in range(len(vector)):
        vector[a] *= scale
    for j in range(k + 1):
        search.mix[k, j] *= scale


@step
def _newton_step(rows: Float[Array, "A m"], search: Search, count: int) -> float:
    """Fill `change` and `rise` for the first `count` active rows. Returns the rate at which the dual falls.

    Along a dependent row the dual is linear. The step is then very long, and `_advance` cuts it where a
    multiplier reaches zero or an entry of x comes alive.
    """
    for a in range(len(search.x)):
        search.rise[a] = 0.0
    descent = 0.0
    for k in range(count):
        orthonormalise(rows, search, k)
        search.change[k] = 0.0
        slope = 0.0
        noise = 0.0
        for j in range(k + 1):
            slope += search.mix[k, j] * search.slack[search.active[j]]
            noise += abs(search.mix[k, j]) * search.size[search.active[j]]
        if abs(slope) <= 0.01 * _TOLERANCE * noise and search.kept[k] < NEARLY_DEPENDENT:
            continue
        descent += slope**2
        for j in range(k + 1):
            search.change[j] -= slope * search.mix[k, j]
        for a in range(len(search.x)):
            search.rise[a] -= slope * search.basis[k, a]
    return descent


@step
def _try_length(search: Search, length: float) -> float:
    """Fill `trial` with the next x, not normalised. Returns how far the dual lies above its tangent there."""
    excess = 0.0
    for a in range(len(search.x)):
        rise = length * search.rise[a]
        if abs(rise) < 1e-4:  # The series is exact to rounding here, and the difference below is not.
            curve = search.x[a] * rise**2 * (1 / 2 + rise / 6)
            search.trial[a] = search.x[a] * (1 + rise) + curve
        else:
            search.trial[a] = math.exp(search.logits[a] + rise)
            curve = search.trial[a] - search.x[a] * (1 + rise)
        excess += curve
    return math.log1p(excess)


@step
def normalise(search: Search) -> None:
    """Make `trial`, the exponential of the logits, the new x."""
    total = 0.0
    for a in range(len(search.x)):
        total += search.trial[a]
    log_total = math.log(total)
    for a in range(len(search.x)):
        search.x[a] = search.trial[a] / total
        search.logits[a] -= log_total


@step
def _advance(search: Search, count: int, descent: float) -> int:
    """Take the step, as far as is safe. Returns the place of a multiplier that it took to zero, or -1."""
    length = 1.0
    for a in range(len(search.x)):
        if search.logits[a] + length * search.rise[a] > _MAX_RISE:
            length = (_MAX_RISE - search.logits[a]) / search.rise[a]
    blocking = -1
    for k in range(count):
        multiplier = search.multipliers[search.active[k]]
        if multiplier + length * search.change[k] < 0:
            length = -multiplier / search.change[k]
            blocking = k
    for _ in range(_HALVINGS):
        if _try_length(search, length) <= (1 - _ARMIJO) * length * descent:
            for k in range(count):
                i = search.active[k]
                search.multipliers[i] = max(search.multipliers[i] + length * search.change[k], 0.0)
            for a in range(len(search.x)):
                search.logits[a] += length * search.rise[a]
            normalise(search)
            return blocking
        length /= 2
        blocking = -1
    return -1


@step
def _is_among(active: Int[Array, "C"], count: int, i: int) -> bool:
    found = False
    for k in range(count):
        found |= active[k] == i
    return found


@step
def descend(rows: Float[Array, "A m"], search: Search, count: int, stop: Stop) -> int:
    """Minimise the dual. Returns how many rows are then active, or -1 if the search didn't converge.

    Throughout, x is the softmax of the multipliers, which are at least zero, and zero outside the active
    set. So x is optimal once no row is violated and every active row is tight.
    """
    actions, constraints = rows.shape
    may_add = True
    for _ in range(_ITERATIONS + 20 * actions):
        if stop[0]:
            break
        measure(rows, search)
        error = 0.0
        for k in range(count):
            i = search.active[k]
            error = max(error, abs(search.slack[i]) / search.size[i])
        worst = -1
        violation = max(error, _TOLERANCE)
        for i in range(constraints):
            if not math.isfinite(search.slack[i]):
                return -1
            if -search.slack[i] > violation * search.size[i] and not _is_among(search.active, count, i):
                worst = i
                violation = -search.slack[i] / search.size[i]
        if violation <= _TOLERANCE:
            return count
        if worst >= 0 and may_add and count < len(search.active):
            search.active[count] = worst
            count += 1

        blocking = _advance(search, count, _newton_step(rows, search, count))
        may_add = blocking < 0  # Or the row that leaves could return at once, with no progress between.
        if blocking >= 0:
            search.multipliers[search.active[blocking]] = 0.0
            count -= 1
            for k in range(blocking, count):
                search.active[k] = search.active[k + 1]
    return -1
