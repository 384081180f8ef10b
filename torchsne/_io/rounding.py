"""Probabilities that were rounded for writing, and so don't quite sum to 1."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import SUM_TOLERANCE, Array
from torchsne._io.notices import notify
from torchsne._io.quantities import Probabilities

_LEAST_DIGITS = 2
"""0.5 and 0.4 are taken as 0.50 and 0.40. A sum of 0.9 is a mistake far more often than it is rounding."""
_MAX_GAP = 0.05
"""The most that is put down to rounding, however many rows there are. A row may well be missing beyond it."""


class Sums(NamedTuple):
    """The sum of each distribution in a table."""

    total: Float[Array, "groups"]
    slack: Float[Array, "groups"]
    """How far from 1 rounding could have taken it."""

    @property
    def gap(self) -> Float[Array, "groups"]:
        return np.abs(self.total - 1)

    @property
    def is_one(self) -> Bool[Array, "groups"]:
        return self.gap <= self.slack + SUM_TOLERANCE


def _most_in_group(digits: Array, groups: Int[Array, "n"], count: int) -> Float[Array, "n"]:
    most = np.full(count, float(_LEAST_DIGITS))
    np.maximum.at(most, groups, digits.astype(np.float64))
    return most[groups]


def sums_of(probabilities: Probabilities, groups: Int[Array, "n"], count: int) -> Sums:
    """Sum the rows of each of `count` groups.

    Each row may be off by half a unit in its last place. Trailing zeros are often not written, so a group's
    rows are all taken to have as many decimal places as its longest, or else as many significant digits.
    """
    values, places = probabilities
    leading_zeros = -np.floor(np.log10(np.where(values > 0, values, 1))) - 1
    fixed_places = _most_in_group(places, groups, count)
    significant_places = _most_in_group(places - leading_zeros, groups, count) + leading_zeros
    by_places = np.bincount(groups, 0.5 * 10.0**-fixed_places, count)
    by_digits = np.bincount(
        groups, np.where((values > 0) & (values < 1), 0.5 * 10.0**-significant_places, 0), count
    )
    slack = np.minimum(np.maximum(by_places, by_digits), _MAX_GAP)
    return Sums(np.bincount(groups, values, count), slack)


def report_rescaling(name: str, totals: Float[Array, "groups"]) -> None:
    """Say so if any of these accepted sums is visibly not 1."""
    gaps = np.abs(totals - 1)
    rescaled = int((gaps > SUM_TOLERANCE).sum())
    if rescaled:
        notify(
            f"{name}: {rescaled:,} set(s) of probabilities miss 1 by no more than rounding explains, and "
            f"were rescaled. The furthest sums to {totals[gaps.argmax()]:.6g}."
        )
