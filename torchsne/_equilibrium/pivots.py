"""The steps of one pivot of the dual simplex method, for the LP of `simplex.py`.

Label a < n is the probability of action a, and label n + i is the slack of constraint i. Each basic
probability is kept as its level plus a row of the tableau times the n - 1 nonbasic variables. Basic slacks
have no rows: they are evaluated from the original data when they are needed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._jit import step

NONE = -1
"""In place of a label, a row or a column."""

_NEGATIVE = -1e-13  # A probability under this is negative by more than rounding error.
_FEASIBLE = 1e-11  # A constraint may be short by this share of its terms.
_LEAST_WEIGHT = 1e-3  # In the size of those terms, each basic action counts at least this much.
_PIVOT = 1e-10  # The least pivot, in a row scaled to 1.
_TIE = 1 + 1e-9  # Choices this close go to the first, so that rescaling a game doesn't change them.
_CANCELLED = 1e-13  # A cost that falls to this share of itself is zero, in whatever unit the payoffs come.


class Program(NamedTuple):
    """Maximise c·x over distributions x with x·rows >= 0, in the first n variables and m constraints."""

    c: Float[Array, "n"]
    rows: Float[Array, "n m"]
    n: int
    m: int
    noise: float
    """The rounding error in the entries of `rows`."""


class Basis(NamedTuple):
    """The state of the method. Only the first `size` rows are in use, and the caller keeps that count."""

    basic: Int[Array, "size"]
    """The action of each row."""
    level: Float[Array, "size"]
    tableau: Float[Array, "size n-1"]
    nonbasic: Int[Array, "n-1"]
    """The label of each column."""
    cost: Float[Array, "n-1"]
    """What a unit of each column adds to the objective: never more than 0."""
    scale: Float[Array, "n-1"]
    """For a column that is a slack, the factor by which its constraint was scaled."""
    exempt: Float[Array, "m"]
    """Infinity for a constraint whose slack is nonbasic, and so cannot leave. Else 0."""
    slack: Float[Array, "m"]
    row: Float[Array, "n"]
    """The leaving variable in terms of the columns."""
    spare: Float[Array, "n+1"]


@step
def negative_row(basis: Basis, size: int, bland: bool) -> int:
    """The row of the most negative probability, or under Bland's rule of the first; or NONE."""
    place = NONE
    for k in range(size):
        if basis.level[k] < _NEGATIVE:
            if place == NONE:
                better = True
            elif bland:
                better = basis.basic[k] < basis.basic[place]
            else:
                better = basis.level[k] < basis.level[place] * _TIE
            if better:
                place = k
    return place


@step
def size_of_terms(lp: Program, basis: Basis, size: int, i: int) -> float:
    """How large the terms are that add up to the slack of constraint `i`."""
    total = 0.0
    for k in range(size):
        total += (abs(basis.level[k]) + _LEAST_WEIGHT) * abs(lp.rows[basis.basic[k], i])
    return total


@step
def violated_constraint(lp: Program, basis: Basis, size: int, bland: bool) -> int:
    """Update the slacks. Returns the most violated constraint, or under Bland's rule the first; or NONE."""
    slack = basis.slack
    for k in range(size):
        a = basis.basic[k]
        weight = basis.level[k]
        for i in range(lp.m):
            slack[i] = (slack[i] if k > 0 else 0.0) + weight * lp.rows[a, i]

    shortage = basis.spare
    for i in range(lp.m):
        shortage[i] = -slack[i] - basis.exempt[i]
    while True:
        most = lp.noise * _TIE
        for i in range(lp.m):
            most = shortage[i] if shortage[i] > most else most
        if most <= lp.noise * _TIE:
            return NONE
        enough = lp.noise if bland else most / _TIE
        worst = lp.m
        for i in range(lp.m):
            worst = min(worst, i if shortage[i] > enough else lp.m)
        if shortage[worst] > lp.noise + _FEASIBLE * size_of_terms(lp, basis, size, worst):
            return worst
        shortage[worst] = 0.0  # It is rounding error.


@step
def take_constraint(lp: Program, basis: Basis, size: int, i: int) -> float:
    """Make the slack of constraint `i` the leaving variable. Returns the factor that scales it to 1."""
    entries = basis.spare
    largest = 0.0
    for a in range(lp.n):
        entries[a] = lp.rows[a, i]
        largest = abs(entries[a]) if abs(entries[a]) > largest else largest
    entries[lp.n] = 0.0  # It stands for all the slacks.
    scale = 1.0 / largest
    for j in range(lp.n - 1):
        label = basis.nonbasic[j]
        basis.row[j] = entries[label if label < lp.n else lp.n] * scale
    for k in range(size):
        weight = entries[basis.basic[k]] * scale
        for j in range(lp.n - 1):
            basis.row[j] += weight * basis.tableau[k, j]
    basis.exempt[i] = np.inf
    return scale


@step
def take_row(basis: Basis, size: int, columns: int, place: int) -> None:
    """Make the probability in row `place` the leaving variable. The last row moves into its place."""
    last = size - 1
    for j in range(columns):
        basis.row[j] = basis.tableau[place, j]
        basis.tableau[place, j] = basis.tableau[last, j]
    basis.basic[place] = basis.basic[last]
    basis.level[place] = basis.level[last]


@step
def entering_column(basis: Basis, columns: int, bland: bool) -> int:
    """The ratio test: the column that raises the leaving variable at the least cost, or NONE if none does.

    Ties go to the larger pivot, or under Bland's rule to the least label.
    """
    ratio = basis.spare
    for j in range(columns):
        barred = 0.0 if basis.row[j] > _PIVOT else np.inf
        ratio[j] = barred - basis.cost[j] / basis.row[j]
    least = np.inf
    for j in range(columns):
        least = ratio[j] if ratio[j] < least else least
    if least == np.inf:
        return NONE

    # A sum finds a lone winner with no branch for the processor to mispredict.
    column = 0
    ties = 0
    for j in range(columns):
        tied = ratio[j] <= least * _TIE
        column += j if tied else 0
        ties += tied
    if ties > 1:
        column = NONE
        for j in range(columns):
            if column == NONE:
                better = True
            elif bland:
                better = basis.nonbasic[j] < basis.nonbasic[column]
            else:
                better = basis.row[j] > basis.row[column] * _TIE
            if better and ratio[j] <= least * _TIE:
                column = j
    return column


@step
def exchange(lp: Program, basis: Basis, size: int, column: int, level: float) -> tuple[int, float]:
    """Raise `column` until the leaving variable, now at `level`, is 0, and eliminate it from every row.

    Returns the new number of rows, and how far the objective fell.
    """
    columns = lp.n - 1
    row = basis.row
    inverse = 1.0 / row[column]
    rise = -level * inverse
    price = -basis.cost[column]

    # Solved for the entering variable, the row is its row of the new tableau. Each loop runs over all the
    # columns, and the entry of the pivot column is then put right.
    for j in range(columns):
        entry = row[j] * -inverse
        row[j] = entry
        basis.tableau[size, j] = entry
        updated = basis.cost[j] - price * entry
        basis.cost[j] = updated if updated < _CANCELLED * basis.cost[j] else 0.0
    basis.tableau[size, column] = inverse
    basis.cost[column] = -price * inverse
    for k in range(size):
        weight = basis.tableau[k, column]
        basis.level[k] += weight * rise
        for j in range(columns):
            basis.tableau[k, j] += weight * row[j]
        basis.tableau[k, column] = weight * inverse

    entering = basis.nonbasic[column]
    if entering >= lp.n:
        basis.exempt[entering - lp.n] = 0.0
        return size, price * rise
    basis.basic[size] = entering
    basis.level[size] = rise
    return size + 1, price * rise
