"""The error of an estimated value, to first order: what each logged entry adds to it."""

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._evaluation.smoothing import Smoother

ESTIMATE, WORST, BEST = range(3)
"""The columns of a value: as estimated, and with the worst and the best wherever the log is blind."""


def bounded(fit: Float[Array, "rows 3"], blind: Float[Array, "rows"], least: Array, most: Array) -> Array:
    """Move the fit's blind share, in place, to the worst and to the best that is possible, `[..., 3]`."""
    fit[:, WORST] += blind * (least[..., WORST] - fit[:, WORST])
    fit[:, BEST] += blind * (most[..., BEST] - fit[:, BEST])
    return fit


class Errors:
    """The delta method's account of one value.

    Attributes:
        influence: What each entry's residuals add to the value. Two values on one log share these errors.
        hidden: The size of the residuals that a fit hides by following its own samples.
        stray: Further variance, which belongs to no entry.
        luck: How much of the value is due to cases that happened to look good in this log.
    """

    def __init__(self, entries: int) -> None:
        self.influence = np.zeros(entries)
        self.hidden = np.zeros(entries)
        self.stray = 0.0
        self.luck = 0.0

    def add(
        self,
        smoother: Smoother,
        mass: Float[Array, "rows"],
        residuals: Float[Array, "u"],
        spread: float,
        hides: bool,
    ) -> Float[Array, "u"]:
        """Take in the error of `mass @ fit`, and return each entry's weight in it.

        Args:
            spread: A sample's standard deviation, where the residuals cannot tell.
            hides: Whether what the fit hides shows in no other residual. That is always so for a lone sample.
        """
        weights = smoother.weights(mass)
        self.influence[smoother.entries] += weights * residuals
        if hides or smoother.counts.sum() < 2:
            self.hidden[smoother.entries] += weights * spread * np.sqrt(smoother.leverage)[smoother.rows]
        self.stray += spread**2 * smoother.stray(mass)
        return weights

    def variance(self, counts: Float[Array, "e"], less: "Errors | None" = None) -> float:
        """Of the value, or of its difference from another."""
        other = less or Errors(len(counts))
        squares = (self.influence - other.influence) ** 2 + self.hidden**2 + other.hidden**2
        return float((squares / counts).sum()) + self.stray + other.stray
