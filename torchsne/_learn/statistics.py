"""The regression's statistics for finite states. Their size doesn't grow with the episodes.

A *group* is a step, or all steps if they are pooled. A *row* is a distinct feature vector. Next state S
stands for the end of the game.
"""

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from torchsne._arrays import Array, check_size
from torchsne._errors import InputError
from torchsne._jit import kernel

_ROW, _NEXT, _COUNT, _LINK = range(4)


@kernel
def _count(
    entries: Int[Array, "groups room 4"],
    sizes: Int[Array, "groups"],
    heads: Int[Array, "groups rows"],
    visits: Float[Array, "groups rows"],
    u: Float[Array, "groups rows"],
    rows: Int[Array, "H"],
    following: Int[Array, "H"],
) -> int:
    for step in range(len(rows)):
        g, row = step % len(sizes), rows[step]
        k = heads[g, row]
        while k >= 0 and entries[g, k, _NEXT] != following[step]:
            k = entries[g, k, _LINK]
        if k < 0:
            k = sizes[g]
            entries[g, k, _ROW], entries[g, k, _NEXT], entries[g, k, _LINK] = (
                row,
                following[step],
                heads[g, row],
            )
            heads[g, row], sizes[g] = k, k + 1
        entries[g, k, _COUNT] += 1
        visits[g, row] += 1
        u[g, row] = 1 / (1 + visits[g, row])
    return sizes.max()


@kernel
def _count_weights(
    entries: Int[Array, "groups room 4"],
    sizes: Int[Array, "groups"],
    u: Float[Array, "groups rows"],
    g: int,
    values: Float[Array, "S"],
    centre: float,
) -> Float[Array, "rows 2"]:
    weights = np.zeros((u.shape[1], 2))
    for k in range(sizes[g]):
        row, following = entries[g, k, _ROW], entries[g, k, _NEXT]
        target = (values[following] if following < len(values) else 0.0) - centre
        share = entries[g, k, _COUNT] * u[g, row] * target
        weights[row, 0] += share
        weights[row, 1] += share * target
    return weights


class Counts:
    """One-hot features: how often each row led to each next state, in linked lists."""

    features = None
    reach = 1.0
    stored = "entries", "sizes", "heads", "visits", "u"

    def __init__(self, groups: int, rows: int, states: int) -> None:
        check_size(groups * rows, "The table of counts", "Pass features, or stationary=True.")
        self.dim, self._states = rows, states
        self.entries, self.sizes = np.zeros((groups, 0, 4), np.int64), np.zeros(groups, np.int64)
        self.heads, self.visits = np.full((groups, rows), -1), np.zeros((groups, rows))
        self.u, self._largest = np.ones((groups, rows)), -1

    def _reserve(self, size: int) -> None:
        if size > self.entries.shape[1]:
            self.entries = np.pad(self.entries, ((0, 0), (0, max(size, 64)), (0, 0)))

    def start_from(self, counts: list[scipy.sparse.csr_array]) -> None:
        """Take in each group's counts `[rows, S+1]`, before any episode."""
        self._reserve(max(part.nnz for part in counts) // 2 * 2 + 2)
        for g, part in enumerate(counts):
            lengths, link = np.diff(part.indptr), np.arange(part.nnz) - 1
            link[part.indptr[:-1][lengths > 0]] = -1
            owner = np.repeat(np.arange(self.dim), lengths)
            self.entries[g, : part.nnz] = np.column_stack([owner, part.indices, part.data, link])
            self.sizes[g], self.heads[g] = part.nnz, np.where(lengths > 0, part.indptr[1:] - 1, -1)
            self.visits[g] = part.sum(1)
        self.u = 1 / (1 + self.visits)

    def add(self, rows: Int[Array, "H"], following: Int[Array, "H"]) -> None:
        self._reserve((self._largest if self._largest >= 0 else self.sizes.max()) + len(rows))
        self._largest = _count(self.entries, self.sizes, self.heads, self.visits, self.u, rows, following)

    def regress(self, g: int, values: Float[Array, "S"], centre: float) -> tuple[Array, Array]:
        return _count_weights(self.entries, self.sizes, self.u, g, values, centre), self.u[g]

    def carry(self, g: int, mass: Float[Array, "rows"]) -> Float[Array, "S+1"]:
        """Where the data says that this mass goes. What it has never seen goes nowhere."""
        rows, following, counts, _ = self.entries[g, : self.sizes[g]].T
        return np.bincount(following, mass[rows] * counts / self.visits[g, rows], self._states + 1)

    def logdet(self) -> float:
        return float(np.log1p(self.visits).sum(1).mean())


@kernel
def _update(
    columns: Float[Array, "d rows"],
    inverse: Float[Array, "groups d d"],
    moment: Float[Array, "groups S+1 d"],
    u: Float[Array, "groups rows"],
    logdets: Float[Array, "groups"],
    rows: Int[Array, "H"],
    following: Int[Array, "H"],
) -> None:
    """Sherman-Morrison, for Λ⁻¹ and for every row's φᵀΛ⁻¹φ."""
    dim, count = columns.shape
    direction, overlap = np.empty(dim), np.empty(count)
    for step in range(len(rows)):
        g, row, growth = step % len(inverse), rows[step], 1.0
        for i in range(dim):
            total = 0.0
            for j in range(dim):
                total += inverse[g, i, j] * columns[j, row]
            direction[i] = total
            growth += total * columns[i, row]
            moment[g, following[step], i] += columns[i, row]
        logdets[g] += np.log(growth)
        direction /= np.sqrt(growth)
        overlap[:] = 0.0
        for i in range(dim):
            weight = direction[i]
            for j in range(dim):
                inverse[g, i, j] -= weight * direction[j]
            for k in range(count):
                overlap[k] += weight * columns[i, k]
        for k in range(count):
            u[g, k] -= overlap[k] * overlap[k]


@kernel
def _dense_weights(
    inverse: Float[Array, "groups d d"],
    moment: Float[Array, "groups S+1 d"],
    g: int,
    values: Float[Array, "S"],
    centre: float,
) -> Float[Array, "d 2"]:
    dim = inverse.shape[1]
    sums, weights = np.zeros((2, dim)), np.zeros((dim, 2))
    for following in range(len(values) + 1):
        target = (values[following] if following < len(values) else 0.0) - centre
        for i in range(dim):
            sums[0, i] += moment[g, following, i] * target
            sums[1, i] += moment[g, following, i] * target * target
    for i in range(dim):
        for j in range(dim):
            weights[i, 0] += inverse[g, i, j] * sums[0, j]
            weights[i, 1] += inverse[g, i, j] * sums[1, j]
    return weights


class Dense:
    """Any features: Λ⁻¹ and Σ φ·e(next state)."""

    stored = "inverse", "moment", "u", "logdets"

    def __init__(self, groups: int, features: Float[Array, "rows d"], states: int) -> None:
        self.features, self.dim = features, features.shape[1]
        check_size(
            groups * self.dim * (self.dim + states), "The regression's statistics", "Use fewer features."
        )
        self._columns, self.reach = features.T.copy(), float(np.abs(features).sum(1).max()) or 1.0
        self.inverse, self.moment = (
            np.tile(np.eye(self.dim), (groups, 1, 1)),
            np.zeros((groups, states + 1, self.dim)),
        )
        self.u, self.logdets = np.tile((features**2).sum(1), (groups, 1)), np.zeros(groups)
        if self.u.max() > 1e10:
            raise InputError("The features are too large for the regression. Scale them to norm 1 or less.")

    def start_from(self, counts: list[scipy.sparse.csr_array]) -> None:
        """Take in each group's counts `[rows, S+1]`, before any episode."""
        for g, part in enumerate(counts):
            gram = np.eye(self.dim) + (self._columns * part.sum(1)) @ self.features
            inverse = np.linalg.inv(gram)
            self.inverse[g], self.logdets[g] = (inverse + inverse.T) / 2, np.linalg.slogdet(gram)[1]
            self.moment[g] = part.T @ self.features
            self.u[g] = np.einsum("kd,kd->k", self.features @ self.inverse[g], self.features)

    def add(self, rows: Int[Array, "H"], following: Int[Array, "H"]) -> None:
        _update(self._columns, self.inverse, self.moment, self.u, self.logdets, rows, following)

    def regress(self, g: int, values: Float[Array, "S"], centre: float) -> tuple[Array, Array]:
        return _dense_weights(self.inverse, self.moment, g, values, centre), self.inverse[g]

    def carry(self, g: int, mass: Float[Array, "rows"]) -> Float[Array, "S+1"]:
        """Where the regression says that this mass goes, with no negative part and no more than came."""
        moved = np.maximum(self.moment[g] @ (self.inverse[g] @ (mass @ self.features)), 0.0)
        return moved * min(1.0, mass.sum() / (moved.sum() or 1.0))

    def logdet(self) -> float:
        return float(self.logdets.mean())
