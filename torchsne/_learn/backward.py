"""The backward pass of every trainer: regress, add the bonus, clip, solve, average."""

from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Generator

from torchsne._arrays import Array
from torchsne._equilibrium.oracle import Where
from torchsne._equilibrium.stages import Solution, Stages, average
from torchsne._learn.bonus import Bonus, Frame, add_and_clip
from torchsne._learn.responses import Oracle


class Regression(NamedTuple):
    """One step's ridge regression."""

    weights: Float[Array, "d 2"]
    """For the next value less the frame's centre, and for the square of that."""
    covariance: Float[Array, "d *d"]
    """Λ⁻¹, or its diagonal for one-hot features."""
    frame: Frame
    reach: float
    """A bound on the features' 1-norm."""

    def rounded(self, bonus: Bonus) -> "Regression":
        """The nearest point of the ε-net."""
        mean, square, u = bonus.grids(self.frame)
        grid, fine = 2 * np.array([mean, square]) / self.reach, 2 * u / self.reach**2
        return self._replace(
            weights=np.round(self.weights / grid) * grid, covariance=np.round(self.covariance / fine) * fine
        )

    def perturbed(self, size: float, generator: Generator | None) -> "Regression":
        noise = torch.randn(len(self.weights), generator=generator, dtype=torch.float64).numpy()
        if self.covariance.ndim == 1:
            noise *= np.sqrt(self.covariance)
        else:
            noise = np.linalg.cholesky(self.covariance) @ noise
        return self._replace(weights=self.weights + np.outer(noise, (size * self.frame.unit, 0.0)))


class Batch(NamedTuple):
    """Some states at one step: their stage games, and their features."""

    rewards: Float[Array, "n A J"]
    stages: Stages
    where: Where
    rows: Int[Array, "n cells"]
    """Which row of `features` belongs to each state and joint action."""
    features: Float[Array, "rows d"] | None
    """None for one-hot features: then row k is feature k."""
    u: Float[Array, "rows"] | None = None
    """φᵀΛ⁻¹φ, if it is at hand."""


class Outcome(NamedTuple):
    solution: Solution
    q: Float[Array, "n A J"]
    bonus: Float[Array, "rows"]
    u: Float[Array, "rows"]


class Step(NamedTuple):
    """The policy and the value function of one step, for any states."""

    index: int  # type: ignore[assignment]
    regression: Regression
    bonus: Bonus

    def q_values(
        self, batch: Batch, exact_u: Float[Array, "rows"] | None = None
    ) -> tuple[Array, Array, Array]:
        """Q, the bonus and u. Given the exact u, they are those of the nearest point of the ε-net."""
        rounded = exact_u is not None
        weights, covariance, frame, _ = self.regression.rounded(self.bonus) if rounded else self.regression
        if batch.features is None:
            moments, u = weights, covariance
        else:
            moments = batch.features.dot(weights)  # At these sizes, @ takes half as long again.
            if batch.u is None or rounded:
                u = np.einsum("kd,kd->k", batch.features @ covariance, batch.features)
            else:
                u = batch.u
        both = u, u if exact_u is None else exact_u
        return *add_and_clip(batch.rewards, moments, *both, batch.rows, *frame, *self.bonus[:5]), u

    def solve(self, batch: Batch, oracle: Oracle) -> Outcome:
        q, bonus, u = self.q_values(batch)
        if not self.bonus.epsilon:
            return Outcome(oracle.solve(self.index, q, batch.stages, batch.where), q, bonus, u)
        # The ε-SNE: the strategies come from the rounded Q, and the value from the exact one.
        rounded = self.q_values(batch, u)[0]
        strategies, value, bound = oracle.solve(self.index, rounded, batch.stages, batch.where)
        shift = average(q - rounded, strategies, batch.stages.layout.slots)
        return Outcome(Solution(strategies, value + shift, bound + shift), q, bonus, u)


Values = TypeVar("Values")


class Model(Protocol[Values]):
    """The data of a run. `Values` is its form of a value function."""

    horizon: int

    def regress(self, step: int, later: Values | None, bonus: Bonus) -> Regression:
        """Fit the values of the next step, which are None after the last."""

    def settle(self, step: Step) -> Values:
        """Keep this step's policy, and give its values."""


def backward(model: Model[Values], bonus: Bonus, generator: Generator | None = None) -> None:
    """Plan on the data so far. Optimism and pessimism differ in the bonus's sign alone."""
    later = None
    for step in range(model.horizon - 1, -1, -1):
        regression = model.regress(step, later, bonus)
        if bonus.noise:
            regression = regression.perturbed(bonus.noise, generator)
        later = model.settle(Step(step, regression, bonus))
