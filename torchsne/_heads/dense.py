"""The regression's statistics for any features of finite states: Λ⁻¹, and Σ φ·e(next state)."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from jaxtyping import Float, Int

from torchsne._arrays import Array, check_size
from torchsne._errors import InputError
from torchsne._heads.pooling import StepSums, chosen_alphas, is_due
from torchsne._heads.statistics import Fit, Statistics
from torchsne._jit import kernel, light
from torchsne.nn._ridge import Ridge

if TYPE_CHECKING:
    import scipy.sparse

_CHOOSING_GROWTH = 1
"""α is chosen again when the data has doubled. A choice costs as much as several episodes."""
_LENDING_GROWTH = 2
"""A step takes in its own data at once, and what it borrows when the data has grown by about a half."""
_LARGEST_NORM = 1e5


@kernel
def _update(
    columns: Float[Array, "d rows"],
    inverse: Float[Array, "groups d d"],
    moment: Float[Array, "groups S+1 d"],
    u: Float[Array, "groups rows"],
    logdets: Float[Array, "groups"],
    rows: Int[Array, "length"],
    following: Int[Array, "length"],
) -> None:
    """Take in an episode by the Sherman-Morrison formula, for Λ⁻¹ and for every row's φᵀΛ⁻¹φ."""
    dim, count = columns.shape
    direction = np.empty(dim)
    overlap = np.empty(count)
    for time, row in enumerate(rows):
        group = time % len(inverse)
        growth = 1.0  # Of det Λ.
        for i in range(dim):
            total = 0.0
            for j in range(dim):
                total += inverse[group, i, j] * columns[j, row]
            direction[i] = total
            growth += total * columns[i, row]
            moment[group, following[time], i] += columns[i, row]
        logdets[group] += np.log(growth)

        # Λ⁻¹ loses direction · directionᵀ, and each row's u the square of its overlap with that.
        for i in range(dim):
            direction[i] /= np.sqrt(growth)
        for k in range(count):
            overlap[k] = 0.0
        for i in range(dim):
            weight = direction[i]
            for j in range(dim):
                inverse[group, i, j] -= weight * direction[j]
            for k in range(count):
                overlap[k] += weight * columns[i, k]
        for k in range(count):
            u[group, k] -= overlap[k] * overlap[k]


@light
def _keep(
    features: Float[Array, "rows d"],
    visits: Float[Array, "H rows"],
    moment: Float[Array, "H S+1 d"],
    rows: Int[Array, "H"],
    following: Int[Array, "H"],
) -> None:
    """Add an episode to each step's own statistics."""
    for step, row in enumerate(rows):
        visits[step, row] += 1
        for i in range(features.shape[1]):
            moment[step, following[step], i] += features[row, i]


@light
def _add_weights(
    inverse: Float[Array, "d d"],
    moment: Float[Array, "groups S+1 d"],
    group: int,
    values: Float[Array, "S"],
    centre: float,
    weights: Float[Array, "d 2"],
) -> None:
    dim = len(inverse)
    sums = np.zeros((2, dim))
    for following in range(len(values) + 1):
        target = (values[following] if following < len(values) else 0.0) - centre
        for i in range(dim):
            sums[0, i] += moment[group, following, i] * target
            sums[1, i] += moment[group, following, i] * target * target
    for i in range(dim):
        for j in range(dim):
            weights[i, 0] += inverse[i, j] * sums[0, j]
            weights[i, 1] += inverse[i, j] * sums[1, j]


class Dense(Statistics):
    features: Float[Array, "rows d"]

    def __init__(
        self, steps: int, stationary: bool | None, features: Float[Array, "rows d"], states: int
    ) -> None:
        super().__init__(steps, stationary, features.shape[1], states)
        size = self.groups * self.dim * (self.dim + states)
        check_size(size, "The regression's statistics", "Use fewer features.")
        squares = (features**2).sum(1)
        if squares.max() > _LARGEST_NORM**2:
            raise InputError("The features are too large for the regression. Scale them to norm 1 or less.")
        self.features = features
        self.reach = float(np.abs(features).sum(1).max()) or 1.0
        self._columns = features.T.copy()

        self.inverse = np.tile(np.eye(self.dim), (self.groups, 1, 1))
        self.moment = np.zeros((self.groups, states + 1, self.dim))
        self.u = np.tile(squares, (self.groups, 1))
        self.logdets = np.zeros(self.groups)
        self.stored = "inverse", "moment", "u", "logdets", "alphas"
        # Each step's own data, without what it borrows.
        self.own_visits = np.zeros_like(self.u)
        self.own_moment = np.zeros_like(self.moment)
        if self.automatic:
            self.stored += "own_visits", "own_moment"

    def _own(self) -> StepSums:
        """The regression of the next state's indicator on each step's own data."""
        grams = np.stack([(self._columns * visits) @ self.features for visits in self.own_visits])
        samples = self.own_visits.sum(1)
        return StepSums(grams, self.own_moment.swapaxes(1, 2), samples, samples)

    def _solve(self, own: StepSums) -> None:
        grams, moments = own.pooled(self.alphas) if self.alphas.any() else own[:2]
        ridge = Ridge(torch.from_numpy(grams))
        self.inverse = ridge.covariance().contiguous().numpy()
        self.logdets = ridge.logdet().numpy()
        self.moment = moments.swapaxes(1, 2).copy()
        for group, inverse in enumerate(self.inverse):
            self.u[group] = np.einsum("kd,kd->k", self.features @ inverse, self.features)

    def start_from(self, counts: list["scipy.sparse.csr_array"]) -> None:
        for group, part in enumerate(counts):
            self.own_visits[group] = part.sum(1)
            self.own_moment[group] = part.T @ self.features
        if self.automatic:
            self.alphas = chosen_alphas(self._own().scores())
        self._solve(self._own())

    def add(self, rows: Int[Array, "length"], following: Int[Array, "length"]) -> None:
        _update(self._columns, self.inverse, self.moment, self.u, self.logdets, rows, following)
        if self.automatic:
            _keep(self.features, self.own_visits, self.own_moment, rows, following)

    def review(self, episodes: int) -> None:
        if not (self.automatic and is_due(episodes, _LENDING_GROWTH)):
            return
        borrowed_before = self.alphas.any()
        if is_due(episodes, _CHOOSING_GROWTH):
            own = self._own()
            self.alphas = chosen_alphas(own.scores())
            if borrowed_before or self.alphas.any():
                self._solve(own)
        elif borrowed_before:
            self._solve(self._own())

    def regress(self, step: int, values: Float[Array, "S"], centre: float) -> Fit:
        group = step % self.groups
        inverse = self.inverse[group]
        weights = np.zeros((self.dim, 2))
        _add_weights(inverse, self.moment, group, values, centre, weights)
        return weights, inverse, self.u[group]

    def carry(self, step: int, mass: Float[Array, "rows"]) -> Float[Array, "S+1"]:
        """The regression's answer, with no negative part and no more than came."""
        group = step % self.groups
        moved = np.maximum(self.moment[group] @ (self.inverse[group] @ (mass @ self.features)), 0.0)
        return moved * min(1.0, mass.sum() / (moved.sum() or 1.0))

    def logdet(self) -> float:
        return float(self.logdets.mean())

    def _borrowed(self) -> float:
        return self._own().borrowed(self.alphas)
