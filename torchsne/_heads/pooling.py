"""Pooling the steps as far as the data bears it out.

A step's estimate uses its own data, and the other steps' n samples with the weight α/(α + n). So it borrows
at most α samples: none at α = 0, and all at infinity. With features the same holds in each direction of the
others' Σ φφᵀ. Each α of a grid is scored by how well it predicts a step's transitions, each left out.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne.nn._ridge import Ridge

GRID = np.array([0.0, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0, np.inf])
_PRIOR = np.array([0.5, *[0.25 / (len(GRID) - 2)] * (len(GRID) - 2), 0.25])
_EVIDENCE = 3.0
"""Nothing is pooled until that makes the log e³, or 20, times as likely."""
_ROUNDS = 20
_MOST_TARGETS = 4
"""The errors of many targets move together, so they count as no more than this many."""


def chosen_alphas(scores: Float[Array, "H grid"]) -> Float[Array, "H"]:
    """Each step's α, from the log-likelihoods.

    The steps share a prior over the grid, which is fitted to them all by expectation-maximisation. So a step
    with little data goes with the rest, and one that is unlike the rest stands apart.
    """
    gains = scores - scores[:, :1]
    likelihood = np.exp(gains - gains.max(1, keepdims=True))
    prior = _PRIOR
    for _ in range(_ROUNDS):
        steps_at = prior * np.reciprocal(likelihood.dot(prior)).dot(likelihood)  # The posteriors' sum.
        prior = steps_at + _PRIOR  # Its scale cancels.
    below = (likelihood * prior).cumsum(1)
    median = (below < below[:, -1:] / 2).sum(1)
    if gains[np.arange(len(gains)), median].sum() < _EVIDENCE:
        return np.zeros(len(scores))
    return GRID[median]


def share_borrowed(alpha: Array | float, others: Array) -> Array:
    """α/(α + n), with its limits."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.equal(alpha, 0), 0.0, 1 / (1 + others / alpha))


def borrowing(
    alphas: Float[Array, "*batch"], others: Float[Array, "*batch d d"]
) -> Float[Array, "*batch d d"]:
    """α(αI + Σ φφᵀ)⁻¹, the matrix that weighs the other steps' statistics."""
    sizes, directions = np.linalg.eigh(others)
    shares = share_borrowed(np.asarray(alphas)[..., None], sizes.clip(min=0))
    return (directions * shares[..., None, :]) @ directions.swapaxes(-1, -2)


class StepSums(NamedTuple):
    """Each step's own statistics for a regression of k targets. Those of parts of a log add up."""

    grams: Float[Array, "H d d"]
    moments: Float[Array, "H d k"]
    squares: Float[Array, "H"]
    """Σ |y|²"""
    samples: Float[Array, "H"]

    def merged(self, other: "StepSums") -> "StepSums":
        return StepSums(*(mine + theirs for mine, theirs in zip(self, other)))

    def pooled(self, alphas: Float[Array, "*batch H"]) -> tuple[Array, Array]:
        """The grams and the moments with what each step borrows."""
        other_grams = self.grams.sum(0) - self.grams
        weights = borrowing(alphas, other_grams)
        other_moments = self.moments.sum(0) - self.moments
        return self.grams + weights @ other_grams, self.moments + weights @ other_moments

    def scores(self, sparing: bool = False) -> Float[Array, "H grid"]:
        """Gaussian log-likelihoods of the left-out errors, by generalised cross-validation.

        Args:
            sparing: Charge log n for each parameter of a step's own, as Schwarz's criterion does, in place of
                cross-validation's 2. Features that only nearly fit make equal steps look a little different,
                since each step meets other states, and a long log would otherwise keep them apart for it.
        """
        grams, moments = map(torch.from_numpy, self.pooled(GRID[:, None]))
        covariance = Ridge(grams).covariance().numpy()
        weights = covariance @ moments.numpy()
        errors = self.squares + (weights * (self.grams @ weights - 2 * self.moments)).sum((2, 3))
        leverage = (covariance * self.grams).sum((2, 3)) / np.maximum(self.samples, 1)
        left_out = np.maximum(errors, 1e-9 * self.squares + 1e-300) / (1 - leverage).clip(min=1e-3) ** 2
        deviance = self.samples * np.log(left_out)
        if sparing:
            parameters = leverage * self.samples
            deviance += parameters * (np.log(np.maximum(self.samples, 1)) - 2).clip(min=0)
        return (-0.5 * min(self.moments.shape[2], _MOST_TARGETS) * deviance).T

    def borrowed(self, alphas: Float[Array, "H"]) -> float:
        """The share of the other steps' data that is used."""
        other_grams = self.grams.sum(0) - self.grams
        offered = np.trace(other_grams, axis1=1, axis2=2).sum()
        taken = np.trace(borrowing(alphas, other_grams) @ other_grams, axis1=1, axis2=2).sum()
        return float(taken / offered) if offered > 0 else 0.0


def is_due(episode: int, growth: int) -> bool:
    """Whether the data has grown by about 1/growth. It goes by the count alone, so a resumed run agrees."""
    spacing = 1 << max((episode // growth).bit_length() - 1, 0)
    return episode % spacing == 0
