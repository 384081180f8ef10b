"""Randomised exploration: Gaussian noise on the weights, with covariance (β · R)² Λ⁻¹."""

import dataclasses

import numpy as np
import torch
from jaxtyping import Float
from torch import Generator

from torchsne._arrays import Array
from torchsne._bonuses.base import OPTIMISM, Bonus, Frame, Plain, Situation
from torchsne._errors import InputError

_BETA = 0.25


@dataclasses.dataclass(frozen=True, kw_only=True)
class Random(Plain):
    beta: float
    generator: dataclasses.InitVar[Generator | None] = None

    is_noise = True

    def __post_init__(self, generator: Generator | None) -> None:
        self._generator: Generator | None
        self._drawn: dict[int, Float[Array, "d"]]  # An unending game sweeps its step often, with one draw.
        vars(self).update(_generator=generator, _drawn={})

    @classmethod
    def suited(cls, situation: Situation, beta: float | None, epsilon: float | None) -> Bonus:
        if situation.sign != OPTIMISM:
            raise InputError("bonus='random' explores, so it is for online training. Use 'bernstein'.")
        if beta == 0:
            return Plain(sign=situation.sign, epsilon=epsilon or 0.0)
        return cls(sign=situation.sign, epsilon=epsilon or 0.0, beta=_BETA if beta is None else beta)

    def for_pass(self, generator: Generator | None) -> Bonus:
        return dataclasses.replace(self, generator=generator)

    def perturbed(
        self, step: int, weights: Float[Array, "d 2"], covariance: Float[Array, "d *d"], frame: Frame
    ) -> Float[Array, "d 2"]:
        if step not in self._drawn:
            self._drawn[step] = torch.randn(
                len(weights), generator=self._generator, dtype=torch.float64
            ).numpy()
        if covariance.ndim == 1:
            noise = np.sqrt(covariance) * self._drawn[step]
        else:
            noise = np.linalg.cholesky(covariance) @ self._drawn[step]
        return weights + np.outer(noise, (self.beta * frame.unit, 0.0))
