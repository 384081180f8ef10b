"""One step's ridge regression of a next value, which forecasts it in any states."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._bonuses.base import Bonus, Frame
from torchsne._recursion import Batch, Prediction

THIN = 1 / 5.5
"""A case is thin if φᵀΛ⁻¹φ exceeds this: with one-hot features, if the log has it fewer than five times."""


class Regression(NamedTuple):
    weights: Float[Array, "d 2"]
    """For the next value less the frame's centre, and for the square of that."""
    covariance: Float[Array, "d *d"]
    """Λ⁻¹, or its diagonal for one-hot features."""
    frame: Frame
    bonus: Bonus
    reach: float
    """A bound on the features' 1-norm."""
    u: Float[Array, "rows"] | None = None
    """φᵀΛ⁻¹φ in the one batch that this will be asked about, if it is at hand."""

    def _moments(self, batch: Batch) -> tuple[Float[Array, "rows 2"], Float[Array, "rows"]]:
        """The regressed moments and u for each row of the batch's features."""
        if batch.features is None:
            return self.weights, self.covariance
        moments = batch.features.dot(self.weights)  # At these sizes, @ takes half as long again.
        if self.u is not None:
            return moments, self.u
        return moments, np.einsum("kd,kd->k", batch.features @ self.covariance, batch.features)

    def _rounded(self) -> "Regression":
        """The nearest point of the ε-net."""
        grids = self.bonus.grids(self.frame)
        for_weights = 2 * np.array([grids.mean, grids.square]) / self.reach
        for_covariance = 2 * grids.u / self.reach**2
        return self._replace(
            weights=np.round(self.weights / for_weights) * for_weights,
            covariance=np.round(self.covariance / for_covariance) * for_covariance,
            u=None,
        )

    def predict(self, batch: Batch, moments: Float[Array, "rows 2"], u: Float[Array, "rows"]) -> Prediction:
        """Apply the bonus to the regression's results."""
        assert batch.rows is not None
        later, bonus = self.bonus.apply(moments, u, u, batch.rows, self.frame)
        if not self.bonus.epsilon:
            return Prediction(later, bonus, u)
        coarse, _ = self.bonus.apply(*self._rounded()._moments(batch), u, batch.rows, self.frame)
        return Prediction(later, bonus, u, coarse)

    def at(self, batch: Batch) -> Prediction:
        return self.predict(batch, *self._moments(batch))
