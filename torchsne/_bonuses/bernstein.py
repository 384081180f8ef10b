"""The default bonus, which follows the next value's variance σ²: √((z²σ² + f²R²) · u) + k · R · u.

R is the range of the next values. The constants are measured, not proven; docs/algorithms.md has them.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._bonuses.base import (
    OPTIMISM,
    Bonus,
    Extent,
    Frame,
    Grids,
    Numbers,
    Plain,
    Situation,
    grids_for,
    root,
    variance_of,
)
from torchsne._bonuses.cautious import Cautious
from torchsne._jit import kernel


class _Constants(NamedTuple):
    deviations: float
    floor: float
    linear: float
    neglect: float = 0.0


# A variance that is regressed on shared features is less reliable than a counted one: it gets a higher floor.
_ONLINE_COUNTED = _Constants(deviations=0.35, floor=0.05, linear=0.15, neglect=0.25)
_ONLINE_REGRESSED = _Constants(deviations=0.35, floor=0.1, linear=0.1, neglect=0.4)
_OFFLINE_REGRESSED_FLOOR = 0.25
_OFFLINE_DEVIATIONS = 3.0  # Of the sum of an episode's errors, if its steps are independent and alike.
_OFFLINE_LINEAR = 0.05
_OFFLINE_SURPRISES = 0.5  # Outcomes that the log lacks, which are allowed for in one episode.

_MOST_NEGLECT = 100.0
_TINY_U = 1e-12


def _offline_constants(step_share: float, one_hot: bool) -> _Constants:
    """What is allowed for in an episode is shared out among its steps."""
    return _Constants(
        deviations=_OFFLINE_DEVIATIONS * math.sqrt(step_share),
        floor=0.0 if one_hot else _OFFLINE_REGRESSED_FLOOR,
        linear=_OFFLINE_LINEAR + _OFFLINE_SURPRISES * step_share,
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bernstein(Bonus):
    deviations: float
    """z"""
    floor: float
    """f"""
    linear: float
    """k"""
    neglect: float = 0.0
    """u is multiplied by its ratio to the state's least u, to this power, so that neglected cases return."""
    unmet: float = 1.0
    """How much of the range that the data has never led to counts in the frame."""
    caution: float = 0.0
    """Offline, β over its default. Unless it is 0, the ridge's pull may lower a mean but never lift it."""

    @classmethod
    def suited(cls, situation: Situation, beta: float | None, epsilon: float | None) -> Bonus:
        if beta == 0:
            return Plain(sign=situation.sign, epsilon=epsilon or 0.0)
        online = situation.sign == OPTIMISM
        step_share = 1 / max(situation.length - 1, 1)
        if online:
            usual = _ONLINE_COUNTED if situation.one_hot else _ONLINE_REGRESSED
        else:
            usual = _offline_constants(step_share, situation.one_hot)
        scale = 1.0 if beta is None else beta / usual.deviations
        return cls(
            sign=situation.sign,
            epsilon=epsilon or 0.0,
            deviations=scale * usual.deviations,
            floor=scale * usual.floor,
            linear=scale * usual.linear,
            neglect=usual.neglect,
            unmet=1.0 if online else step_share,
            caution=0.0 if online else scale,
        )

    def cautious(self) -> Bonus | None:
        return Cautious(sign=self.sign, scale=self.caution, floor=self.floor) if self.caution else None

    def frame(self, extent: Extent) -> Frame:
        whole, met = extent.whole, extent.met
        low = met.low + self.unmet * (whole.low - met.low)
        high = met.high + self.unmet * (whole.high - met.high)
        short_of_the_edge = max(0.5 - self.linear - self.floor, 0.0) * (high - low)
        beyond = low - whole.low + short_of_the_edge
        return Frame((low + high) / 2, low, high, unit=high - low, beyond=beyond, least=whole.low)

    def size(self, variance: Numbers, u: Numbers, frame: Frame) -> Numbers:
        under_root = (self.floor * frame.unit) ** 2 * u + self.deviations**2 * variance * u.clip(max=1)
        return root(under_root) + self.linear * frame.unit * u

    def formula(self, moments: Numbers, u: Numbers, frame: Frame) -> tuple[Numbers, Numbers]:
        u = u.clip(min=0)
        mean = moments[..., 0]
        if self.caution:
            mean = mean + mean.clip(max=0) * u / (1 - u).clip(min=0.5)
        further = frame.beyond * u.clip(max=1) ** 2
        if self.neglect:
            sure = u.clip(min=_TINY_U)
            surest = sure[np.arange(len(u)), sure.argmin(1)][:, None]
            u = u * ((sure / surest) ** self.neglect).clip(max=_MOST_NEGLECT)
        size = self.size(variance_of(moments, frame), u, frame)
        later = (frame.centre + mean + self.sign * size).clip(frame.low, frame.high)
        return (later + self.sign * further).clip(frame.least, frame.high), size + further

    def apply(
        self,
        moments: Float[Array, "rows 2"],
        u: Float[Array, "rows"],
        exact_u: Float[Array, "rows"],
        rows: Int[Array, "n cells"],
        frame: Frame,
    ) -> tuple[Float[Array, "n cells"], Float[Array, "n cells"]]:
        constants = _Constants(self.deviations, self.floor, self.linear, self.neglect)
        return _compiled_formula(moments, u, exact_u, rows, frame, constants, self.sign, self.caution > 0)

    def grids(self, frame: Frame) -> Grids:
        # Undoing the ridge's pull at most doubles the mean, and its slope in u is at most twice the range.
        undone = 2.0 if self.caution else 0.0
        linear = (self.linear + undone) * frame.unit + 2 * frame.beyond
        grids = grids_for(self.epsilon, frame, (self.floor * frame.unit) ** 2, self.deviations**2, linear)
        return Grids(
            grids.mean / (1 + undone), grids.square, grids.u / (_MOST_NEGLECT if self.neglect else 1)
        )


@kernel
def _compiled_formula(
    moments: Float[Array, "rows 2"],
    u: Float[Array, "rows"],
    exact_u: Float[Array, "rows"],
    rows: Int[Array, "n cells"],
    frame: Frame,
    constants: _Constants,
    sign: float,
    undo_lift: bool,
) -> tuple[Float[Array, "n cells"], Float[Array, "n cells"]]:
    """`Bernstein.formula` in one pass, since it is much of an online episode's time."""
    later = np.empty(rows.shape)
    bonus = np.empty(rows.shape)
    half = (frame.high - frame.low) / 2
    least_variance = (constants.floor * frame.unit) ** 2
    for state in range(len(rows)):
        surest = np.inf
        for row in rows[state]:
            surest = min(surest, max(exact_u[row], _TINY_U))
        for cell, row in enumerate(rows[state]):
            mean = moments[row, 0]
            width = max(u[row], 0.0)
            clipped = min(max(mean, -half), half)
            variance = min(max(moments[row, 1] - clipped * clipped, 0.0), half * half)
            if undo_lift and mean < 0:
                mean += mean * width / max(1 - width, 0.5)
            further = frame.beyond * min(width, 1.0) ** 2
            if constants.neglect > 0 and exact_u[row] > surest:
                width *= min((exact_u[row] / surest) ** constants.neglect, _MOST_NEGLECT)
            under_root = least_variance * width + constants.deviations**2 * variance * min(width, 1.0)
            size = np.sqrt(under_root) + constants.linear * frame.unit * width
            moved = min(max(frame.centre + mean + sign * size, frame.low), frame.high)
            later[state, cell] = min(max(moved + sign * further, frame.least), frame.high)
            bonus[state, cell] = size + further
    return later, bonus
