"""The optima of a batch of commitment programs, with or without smoothing, ready to be differentiated."""

import math

import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array
from torchsne._equilibrium.entropic import (
    DEPENDENT,
    NEARLY_DEPENDENT,
    Search,
    descend,
    find_floors,
    measure,
    normalise,
    orthonormalise,
)
from torchsne._equilibrium.programs import Optima, Programs
from torchsne._equilibrium.simplex import maximise_each
from torchsne._equilibrium.threads import Stop, over_games
from torchsne._jit import kernel, step

_TIGHT = 1e-9  # The slack that counts as zero at a vertex, which the exact solver certifies to this.
_LEAST_WEIGHT = 1e-14  # As a share of the terms in a logit. Less would only magnify their rounding error.
_NO_GUESS = np.zeros((0, 0))


@step
def _activate(duals: Float[Array, "m"], weight: float, search: Search) -> int:
    """Make the rows with positive duals active. Returns their number."""
    count = 0
    for i in range(len(duals)):
        search.multipliers[i] = 0.0
        if duals[i] > 0 and count < len(search.active):
            search.multipliers[i] = duals[i] / weight
            search.active[count] = i
            count += 1
    return count


@step
def _solve_from(
    duals: Float[Array, "m"], weight: float, programs: Programs, g: int, search: Search, stop: Stop
) -> int:
    """Search game `g` from these duals. Returns what `descend` does."""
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
    normalise(search)
    return descend(rows, search, count, stop)


@step
def _stand_on_vertex(duals: Float[Array, "m"], programs: Programs, g: int, search: Search) -> int:
    """The answer without smoothing. Tight rows with no dual are active too: they hold the vertex in place."""
    for a in range(len(search.x)):
        search.x[a] = programs.vertex[g, a]
    measure(programs.rows[g], search)
    count = _activate(duals, 1.0, search)
    for i in range(len(duals)):
        if duals[i] <= 0 and search.slack[i] <= _TIGHT * search.size[i] and count < len(search.active):
            search.active[count] = i
            count += 1
    return count


@step
def _store_mix(rows: Float[Array, "A m"], search: Search, count: int, mix: Float[Array, "K m"]) -> bool:
    """Fill `Optima.mix` from the independent active rows. Returns whether all clearly are independent."""
    for k in range(len(mix)):
        for i in range(mix.shape[1]):
            mix[k, i] = 0.0
    independent = True
    rank = 0
    for k in range(count):
        orthonormalise(rows, search, k)
        independent &= search.kept[k] > NEARLY_DEPENDENT
        if search.kept[k] > DEPENDENT and rank < len(mix):
            for j in range(k + 1):
                mix[rank, search.active[j]] = search.mix[k, j]
            rank += 1
    return independent


@step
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
    search = Search(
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
        change=np.empty(capacity),
        rise=np.empty(actions),
        trial=np.empty(actions),
    )
    for g in range(start, end):
        rows = programs.rows[g]
        duals = optima.duals[g]
        find_floors(rows, search.floors)
        weight = _weight(smoothing, duals, programs, g) if smoothing > 0 else 0.0
        for attempt in range(2):
            guessing = attempt == 0 and len(guesses) > 0 and weight > 0
            if weight > 0:
                count = _solve_from(guesses[g] if guessing else duals, weight, programs, g, search, stop)
            else:
                count = _stand_on_vertex(duals, programs, g, search)
            unique = _store_mix(rows, search, count, optima.mix[g])
            if not guessing or (count >= 0 and unique):
                break
        solved[g] &= count >= 0
        optima.weight[g] = weight
        if weight > 0:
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
