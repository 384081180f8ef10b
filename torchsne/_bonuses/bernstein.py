"""The default bonus, which follows the next value's variance σ²: √((z²σ² + f²R²) · u) + k · R · u.

R is the range of the next values. The constants are measured, not proven; docs/algorithms.md has them.
"""

import dataclasses
import functools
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
from torchsne._jit import inner, light


class _Constants(NamedTuple):
    deviations: float
    floor: float
    linear: float
    neglect: float = 0.0
    patience: float = 0.0


_ONLINE_BETA = 0.35
"""The β at which the online constants hold, whatever the pooling."""
# A variance that is regressed on shared features is less reliable than a counted one: it gets a higher floor.
_ONLINE_COUNTED = _Constants(deviations=0.35, floor=0.05, linear=0.15, neglect=0.25)
_ONLINE_REGRESSED = _Constants(deviations=0.35, floor=0.1, linear=0.1, neglect=0.4)
# With automatic pooling more of the bonus follows the variance, and less is spent on every case alike.
_AUTOMATIC_COUNTED = _Constants(deviations=0.7, floor=0.05, linear=0.1, neglect=0.125, patience=25.0)
_AUTOMATIC_REGRESSED = _Constants(deviations=0.5, floor=0.1, linear=0.1, neglect=0.25)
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
    patience: float = 0.0
    """The term that takes an untried case to the edge is at half strength once its state has a case with this
    many visits. In a state that is seldom met, trying everything would never pay."""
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
        if online and situation.automatic:
            usual = _AUTOMATIC_COUNTED if situation.one_hot else _AUTOMATIC_REGRESSED
        elif online:
            usual = _ONLINE_COUNTED if situation.one_hot else _ONLINE_REGRESSED
        else:
            usual = _offline_constants(step_share, situation.one_hot)
        usual_beta = _ONLINE_BETA if online else usual.deviations
        scale = 1.0 if beta is None else beta / usual_beta
        return cls(
            sign=situation.sign,
            epsilon=epsilon or 0.0,
            deviations=scale * usual.deviations,
            floor=scale * usual.floor,
            linear=scale * usual.linear,
            neglect=usual.neglect,
            patience=usual.patience,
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
        unit = high - low
        return Frame((low + high) / 2, low, high, unit, beyond, whole.low)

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
            further = further / (1 + self.patience * surest)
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
        later = np.empty(rows.shape)
        bonus = np.empty(rows.shape)
        _compiled_formula(
            moments,
            u,
            exact_u,
            rows,
            tuple(frame),
            self._constants,
            self.sign,
            self.caution > 0,
            later,
            bonus,
        )
        return later, bonus

    @functools.cached_property
    def _constants(self) -> tuple[float, ...]:
        return tuple(_Constants(self.deviations, self.floor, self.linear, self.neglect, self.patience))

    def grids(self, frame: Frame) -> Grids:
        # Undoing the ridge's pull at most doubles the mean, and its slope in u is at most twice the range.
        undone = 2.0 if self.caution else 0.0
        linear = (self.linear + undone) * frame.unit + 2 * frame.beyond
        grids = grids_for(self.epsilon, frame, (self.floor * frame.unit) ** 2, self.deviations**2, linear)
        return Grids(
            grids.mean / (1 + undone), grids.square, grids.u / (_MOST_NEGLECT if self.neglect else 1)
        )


@inner
def _power(base: float, exponent: float) -> float:
    """The usual exponents go by square roots, which are several times quicker."""
    if exponent == 1 / 4:
        return np.sqrt(np.sqrt(base))
    if exponent == 1 / 8:
        return np.sqrt(np.sqrt(np.sqrt(base)))
    return base**exponent


@light
def _compiled_formula(
    moments: Float[Array, "rows 2"],
    u: Float[Array, "rows"],
    exact_u: Float[Array, "rows"],
    rows: Int[Array, "n cells"],
    frame_fields: tuple,
    constant_fields: tuple,
    sign: float,
    undo_lift: bool,
    later: Float[Array, "n cells"],
    bonus: Float[Array, "n cells"],
) -> None:
    """`Bernstein.formula` in one pass, since it is much of an online episode's time.

    Numba takes a microsecond to recognise a named tuple or to return an array, so this does neither.
    """
    frame = Frame(*frame_fields)
    constants = _Constants(*constant_fields)
    half = (frame.high - frame.low) / 2
    least_variance = (constants.floor * frame.unit) ** 2
    for state in range(len(rows)):
        surest = np.inf
        for row in rows[state]:
            surest = min(surest, max(exact_u[row], _TINY_U))
        beyond = frame.beyond / (1 + constants.patience * surest)
        for cell, row in enumerate(rows[state]):
            mean = moments[row, 0]
            width = max(u[row], 0.0)
            clipped = min(max(mean, -half), half)
            variance = min(max(moments[row, 1] - clipped * clipped, 0.0), half * half)
            if undo_lift and mean < 0:
                mean += mean * width / max(1 - width, 0.5)
            further = beyond * min(width, 1.0) ** 2
            if constants.neglect > 0 and exact_u[row] > surest:
                width *= min(_power(exact_u[row] / surest, constants.neglect), _MOST_NEGLECT)
            under_root = least_variance * width + constants.deviations**2 * variance * min(width, 1.0)
            size = np.sqrt(under_root) + constants.linear * frame.unit * width
            moved = min(max(frame.centre + mean + sign * size, frame.low), frame.high)
            later[state, cell] = min(max(moved + sign * further, frame.least), frame.high)
            bonus[state, cell] = size + further
