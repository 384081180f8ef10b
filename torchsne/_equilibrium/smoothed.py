"""The optimum of a commitment program with an entropy term, by Newton's method on its dual.

The commitment is x = softmax((objective + rows·duals) / weight), and the duals minimise the log-sum-exp of
those logits over duals >= 0. That function's gradient is the rows' slack under x, and its Hessian their
covariance. An active set holds the rows whose duals may move, as in Lawson and Hanson's NNLS.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.programs import Optima, Programs, centre, remove
from torchsne._equilibrium.simplex import maximise_each
from torchsne._equilibrium.threads import Stop, over_games
from torchsne._jit import inner, kernel

_TOLERANCE = 1e-13  # The slack that counts as zero, as a share of the row's size.
_TIGHT = 1e-9  # The same for a vertex, which the exact solver certifies to this accuracy.
_DEPENDENT = 1e-22  # A row that keeps less of its mean square than this is a combination of earlier ones.
_NEARLY_DEPENDENT = 1e-8  # With less than this, the duals found may depend on where the search began.
_LEAST_WEIGHT = 1e-14  # As a share of the terms in a logit. Less would only magnify their rounding error.
_MAX_RISE = 2.0  # One step lifts no logit above this, as the Hessian is blind to entries near 0.
_ARMIJO = 0.1  # The share of its predicted gain that a step must bring.
_HALVINGS = 60
_ITERATIONS = 500  # And 20 for each action. A region with no interior takes about 30 for each lost dimension.
_NO_GUESS = np.zeros((0, 0))


class _Search(NamedTuple):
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
    step: Float[Array, "C"]
    rise: Float[Array, "A"]
    """What the step adds to the logits."""
    trial: Float[Array, "A"]


@inner
def _find_floors(rows: Float[Array, "A m"], floors: Float[Array, "m"]) -> None:
    """Where a row forces entries of x to zero, its terms vanish too. Its smallest entry is then its size."""
    actions, constraints = rows.shape
    for i in range(constraints):
        smallest = 1.0
        for a in range(actions):
            entry = abs(rows[a, i])
            smallest = min(smallest, entry if entry > 0 else 1.0)
        floors[i] = max(smallest, _TOLERANCE)


@inner
def _measure(rows: Float[Array, "A m"], search: _Search) -> None:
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


@inner
def _orthonormalise(rows: Float[Array, "A m"], search: _Search, k: int) -> None:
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
        if search.kept[earlier] > _DEPENDENT:
            covariance = remove(vector, search.basis[earlier], search.x)
            for j in range(earlier + 1):
                search.mix[k, j] -= covariance * search.mix[earlier, j]

    variance = 0.0
    for a in range(len(vector)):
        variance += search.x[a] * vector[a] ** 2
    search.kept[k] = variance / mean_square
    scale = 1.0 / math.sqrt(max(variance, _DEPENDENT * mean_square))
    for a in range(len(vector)):
        vector[a] *= scale
    for j in range(k + 1):
        search.mix[k, j] *= scale


@inner
def _newton_step(rows: Float[Array, "A m"], search: _Search, count: int) -> float:
    """Fill `step` and `rise` for the first `count` active rows. Returns the rate at which the dual falls.

    Along a dependent row the dual is linear. The step is then very long, and `_advance` cuts it where a
    multiplier reaches zero or an entry of x comes alive.
    """
    for a in range(len(search.x)):
        search.rise[a] = 0.0
    descent = 0.0
    for k in range(count):
        _orthonormalise(rows, search, k)
        search.step[k] = 0.0
        slope = 0.0
        noise = 0.0
        for j in range(k + 1):
            slope += search.mix[k, j] * search.slack[search.active[j]]
            noise += abs(search.mix[k, j]) * search.size[search.active[j]]
        if abs(slope) <= 0.01 * _TOLERANCE * noise and search.kept[k] < _NEARLY_DEPENDENT:
            continue
        descent += slope**2
        for j in range(k + 1):
            search.step[j] -= slope * search.mix[k, j]
        for a in range(len(search.x)):
            search.rise[a] -= slope * search.basis[k, a]
    return descent


@inner
def _try_length(search: _Search, length: float) -> float:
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


@inner
def _normalise(search: _Search) -> None:
    """Make `trial`, the exponential of the logits, the new x."""
    total = 0.0
    for a in range(len(search.x)):
        total += search.trial[a]
    log_total = math.log(total)
    for a in range(len(search.x)):
        search.x[a] = search.trial[a] / total
        search.logits[a] -= log_total


@inner
def _advance(search: _Search, count: int, descent: float) -> int:
    """Take the step, as far as is safe. Returns the place of a multiplier that it took to zero, or -1."""
    length = 1.0
    for a in range(len(search.x)):
        if search.logits[a] + length * search.rise[a] > _MAX_RISE:
            length = (_MAX_RISE - search.logits[a]) / search.rise[a]
    blocking = -1
    for k in range(count):
        multiplier = search.multipliers[search.active[k]]
        if multiplier + length * search.step[k] < 0:
            length = -multiplier / search.step[k]
            blocking = k
    for _ in range(_HALVINGS):
        if _try_length(search, length) <= (1 - _ARMIJO) * length * descent:
            for k in range(count):
                i = search.active[k]
                search.multipliers[i] = max(search.multipliers[i] + length * search.step[k], 0.0)
            for a in range(len(search.x)):
                search.logits[a] += length * search.rise[a]
            _normalise(search)
            return blocking
        length /= 2
        blocking = -1
    return -1


@inner
def _is_among(active: Int[Array, "C"], count: int, i: int) -> bool:
    found = False
    for k in range(count):
        found |= active[k] == i
    return found


@inner
def _descend(rows: Float[Array, "A m"], search: _Search, count: int, stop: Stop) -> int:
    """Minimise the dual. Returns how many rows are then active, or -1 if the search didn't converge.

    Throughout, x is the softmax of the multipliers, which are at least zero, and zero outside the active
    set. So x is optimal once no row is violated and every active row is tight.
    """
    actions, constraints = rows.shape
    may_add = True
    for _ in range(_ITERATIONS + 20 * actions):
        if stop[0]:
            break
        _measure(rows, search)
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


@inner
def _activate(duals: Float[Array, "m"], weight: float, search: _Search) -> int:
    """Make the rows with positive duals active. Returns their number."""
    count = 0
    for i in range(len(duals)):
        search.multipliers[i] = 0.0
        if duals[i] > 0 and count < len(search.active):
            search.multipliers[i] = duals[i] / weight
            search.active[count] = i
            count += 1
    return count


@inner
def _solve_from(
    duals: Float[Array, "m"], weight: float, programs: Programs, g: int, search: _Search, stop: Stop
) -> int:
    """Search game `g` from these duals. Returns what `_descend` does."""
    rows = programs.rows[g]
    count = _activate(duals, weight, search)
    top = -np.inf
    for a in range(len(rows)):
        logit = programs.objective[g, a] / weight
        for k in range(count):
            logit += rows[a, search.active[k]] * search.multipliers[search.active[k]]
        search.logits[a] = logit
        top = max(top, logit)
    for a in range(len(rows)):
        search.logits[a] -= top
        search.trial[a] = math.exp(search.logits[a])
    _normalise(search)
    return _descend(rows, search, count, stop)


@inner
def _stand_on_vertex(duals: Float[Array, "m"], programs: Programs, g: int, search: _Search) -> int:
    """The answer without smoothing. Tight rows with no dual are active too: they hold the vertex in place."""
    for a in range(len(search.x)):
        search.x[a] = programs.vertex[g, a]
    _measure(programs.rows[g], search)
    count = _activate(duals, 1.0, search)
    for i in range(len(duals)):
        if duals[i] <= 0 and search.slack[i] <= _TIGHT * search.size[i] and count < len(search.active):
            search.active[count] = i
            count += 1
    return count


@inner
def _store_mix(rows: Float[Array, "A m"], search: _Search, count: int, mix: Float[Array, "K m"]) -> bool:
    """Fill `Optima.mix` from the independent active rows. Returns whether all clearly are independent."""
    for k in range(len(mix)):
        for i in range(mix.shape[1]):
            mix[k, i] = 0.0
    independent = True
    rank = 0
    for k in range(count):
        _orthonormalise(rows, search, k)
        independent &= search.kept[k] > _NEARLY_DEPENDENT
        if search.kept[k] > _DEPENDENT and rank < len(mix):
            for j in range(k + 1):
                mix[rank, search.active[j]] = search.mix[k, j]
            rank += 1
    return independent


@inner
def _weight(smoothing: float, duals: Float[Array, "m"], programs: Programs, g: int) -> float:
    """The smoothing in the program's unit, kept above the rounding error of the logits."""
    terms = 0.0
    for a in range(programs.vertex.shape[1]):
        if programs.vertex[g, a] > 0:
            terms += programs.vertex[g, a] * abs(programs.objective[g, a])
            for i in range(len(duals)):
                terms += programs.vertex[g, a] * abs(programs.rows[g, a, i]) * duals[i]
    return max(smoothing / programs.unit[g], _LEAST_WEIGHT * terms, 1e-300)


@kernel
def _solve_games(
    programs: Programs,
    smoothing: float,
    guesses: Float[Array, "n m"],
    start: int,
    end: int,
    stop: Stop,
    optima: Optima,
    solved: Bool[Array, "n"],
) -> None:
    """Solve the games from `start` to `end`. On entry, `optima.duals` are the duals without smoothing."""
    _, actions, constraints = programs.rows.shape
    capacity = min(constraints, 2 * actions)  # Fewer than A rows are independent. The rest is room to swap.
    search = _Search(
        logits=np.empty(actions),
        x=np.empty(actions),
        multipliers=np.empty(constraints),
        slack=np.empty(constraints),
        size=np.empty(constraints),
        floors=np.empty(constraints),
        active=np.empty(capacity, np.int64),
        basis=np.empty((capacity, actions)),
        mix=np.empty((capacity, capacity)),
        kept=np.empty(capacity),
        step=np.empty(capacity),
        rise=np.empty(actions),
        trial=np.empty(actions),
    )
    for g in range(start, end):
        rows = programs.rows[g]
        duals = optima.duals[g]
        _find_floors(rows, search.floors)
        if smoothing == 0:
            _store_mix(rows, search, _stand_on_vertex(duals, programs, g, search), optima.mix[g])
        else:
            weight = _weight(smoothing, duals, programs, g)
            settled = False
            if len(guesses):
                count = _solve_from(guesses[g], weight, programs, g, search, stop)
                settled = count >= 0 and _store_mix(rows, search, count, optima.mix[g])
            if not settled:
                count = _solve_from(duals, weight, programs, g, search, stop)
                solved[g] &= count >= 0
                _store_mix(rows, search, count, optima.mix[g])
            optima.weight[g] = weight
            for i in range(constraints):
                duals[i] = search.multipliers[i] * weight
        for a in range(actions):
            optima.commitment[g, a] = search.x[a]


def solve_programs(
    programs: Programs, smoothing: float, guesses: Float[Array, "n m"] | None = None
) -> tuple[Optima, Bool[Array, "n"]]:
    """The optimum of each program, and whether it was found. Where it wasn't, the entries mean nothing.

    The search begins at the duals without smoothing, which are off by about the weight. `guesses` are duals
    to begin at instead. They are dropped where they fail or the duals aren't unique, so that the answer
    doesn't depend on them.
    """
    games, actions, constraints = programs.rows.shape
    rank = min(actions - 1, constraints)
    optima = Optima(
        commitment=np.empty((games, actions)),
        duals=np.empty((games, constraints)),
        weight=np.zeros(games),
        mix=np.empty((games, rank, constraints)),
    )
    solved = np.empty(games, np.bool_)
    first_duals = _NO_GUESS if guesses is None else guesses

    def solve(part: slice, stop: Stop) -> None:
        values, _, duals = maximise_each(programs.objective[part], programs.rows[part])
        optima.duals[part] = duals
        solved[part] = np.isfinite(values)
        start, end, _ = part.indices(games)
        _solve_games(programs, smoothing, first_duals, start, end, stop, optima, solved)

    over_games(solve, games, actions * constraints * (1 + rank // 8))
    return optima, solved
