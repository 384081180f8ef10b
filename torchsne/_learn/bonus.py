"""The bonus, and the range to which the continuation value is clipped."""

import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._config import Training
from torchsne._jit import kernel

OPTIMISM, PESSIMISM = 1.0, -1.0

_SPAN, _RANDOM, _BERNSTEIN = 0.5, 0.25, 0.35  # The default β online. Offline, span has the same.
_MOST_NEGLECT = 100.0
_DEVIATIONS = 3.0  # Offline, the steps' bonuses add up to this many standard deviations of their sum.
_FAILURE = 0.05  # The theorems' p. Their constant C is taken as 1.

Range = tuple[float, float]


class Frame(NamedTuple):
    """Where one step's continuation value lies."""

    centre: float
    """The regression shrinks towards it."""
    low: float
    high: float
    unit: float
    """What β multiplies."""
    beyond: float
    """A further bonus of beyond · u², which takes a case with no data to `high`, or down to `least`."""
    least: float


class Bonus(NamedTuple):
    """sign · (√((flat · unit² + varying · variance) · u) + linear · unit · u), where u = φᵀΛ⁻¹φ."""

    sign: float = 0.0
    flat: float = 0.0
    varying: float = 0.0
    linear: float = 0.0
    neglect: float = 0.0
    """u is multiplied by its ratio to the state's least u, to this power, so neglected cases return."""
    noise: float = 0.0
    """The weights get Gaussian noise with covariance (noise · unit)² Λ⁻¹."""
    epsilon: float = 0.0
    unmet: float = 1.0
    """How much of the range that the data has never led to counts in the frame."""
    printed: bool = False
    """Clip as the paper does, and not to the range of the next step's values."""

    @classmethod
    def of(
        cls, settings: Training, sign: float, dim: int, horizon: int, episodes: int, one_hot: bool
    ) -> Self:
        beta, epsilon, total = settings.beta, settings.epsilon or 0.0, episodes * horizon
        if settings.bonus == "paper":
            if beta is None:
                beta = dim * horizon * math.sqrt(math.log(2 * dim * total / _FAILURE))
            if settings.epsilon is None:
                epsilon = (1 if sign == OPTIMISM else dim) / total
            return cls(sign, flat=beta**2, epsilon=epsilon, printed=True)
        if settings.bonus == "span":
            return cls(sign, flat=(_SPAN if beta is None else beta) ** 2, epsilon=epsilon)
        if settings.bonus == "random":
            return cls(sign, noise=_RANDOM if beta is None else beta, epsilon=epsilon)
        # A variance that is regressed on shared features is less reliable than a counted one: it gets a
        # higher floor.
        if sign == OPTIMISM:
            usual, unmet = _BERNSTEIN, 1.0
            floor, linear, neglect = (0.05, 0.15, 0.25) if one_hot else (0.1, 0.1, 0.4)
        else:  # One surprise in an episode is allowed for, and is shared out among its steps.
            unmet, neglect, floor = 1 / max(horizon - 1, 1), 0.0, 0.0 if one_hot else 0.25
            usual, linear = _DEVIATIONS * math.sqrt(unmet), 0.1 + 1.5 * unmet
        scale = 1.0 if beta is None else beta / usual
        return cls(
            sign, (scale * floor) ** 2, (scale * usual) ** 2, scale * linear, neglect, 0.0, epsilon, unmet
        )

    def final(self) -> "Bonus":
        """For an online run's last policy, which has nothing left to explore. Only the paper's stays."""
        return self if self.printed else Bonus(epsilon=self.epsilon)

    def frame(self, whole: Range, met: Range, steps_left: int, largest_reward: float) -> Frame:
        """The frame for next values in the `whole` range, of which the data has led to the part `met`."""
        if self.printed:
            unit = max(1.0, largest_reward)
            return Frame(0.0, -unit * steps_left, unit * steps_left, unit, 0.0, -unit * steps_left)
        (low, high), beyond = whole, 0.0
        if self.varying:
            low, high = met[0] + self.unmet * (low - met[0]), met[1] + self.unmet * (high - met[1])
            beyond = low - whole[0] + max(0.5 - self.linear - math.sqrt(self.flat), 0.0) * (high - low)
        return Frame((low + high) / 2, low, high, high - low, beyond, whole[0])

    def grids(self, frame: Frame) -> tuple[float, float, float]:
        """How far the mean, the second moment and u may each move, so that Q moves by at most ε."""
        spread = frame.high - frame.low
        room = self.epsilon**2 / 32  # Each of three terms under the root; √(3/32) + 1/4 + 1/4 < 1.
        under_root = self.flat * frame.unit**2 + self.varying * spread**2 / 4
        variance = room / self.varying if self.varying else math.inf
        mean = min(self.epsilon / 4, variance / (spread or 1.0))
        u = min(
            room / (under_root or 1e-300),
            self.epsilon / 4 / (self.linear * frame.unit + 2 * frame.beyond or 1e-300),
            1.0,
        )
        return mean, min(variance, spread**2 or 1.0), u / (_MOST_NEGLECT if self.neglect else 1.0)


@kernel
def add_and_clip(
    rewards: Float[Array, "n A J"],
    moments: Float[Array, "rows 2"],
    u: Float[Array, "rows"],
    exact_u: Float[Array, "rows"],
    rows: Int[Array, "n cells"],
    centre: float,
    low: float,
    high: float,
    unit: float,
    beyond: float,
    least: float,
    sign: float,
    flat: float,
    varying: float,
    linear: float,
    neglect: float,
) -> tuple[Float[Array, "n A J"], Float[Array, "rows"]]:
    """Q = r + clip(mean ± bonus), and the bonus."""
    q, bonus, (n, actions, profiles) = np.empty_like(rewards), np.empty(len(u)), rewards.shape
    half = (high - low) / 2
    for g in range(n):
        surest = np.inf
        for k in rows[g]:
            surest = min(surest, max(exact_u[k], 1e-12))
        for cell in range(actions * profiles):
            k = rows[g, cell]
            mean, width = min(max(moments[k, 0], -half), half), max(u[k], 0.0)
            variance = min(max(moments[k, 1] - mean * mean, 0.0), half * half)
            further = beyond * min(width, 1.0) ** 2
            if neglect:
                width *= min(max(exact_u[k] / surest, 1.0) ** neglect, _MOST_NEGLECT)
            size = (
                np.sqrt(flat * unit * unit * width + varying * variance * min(width, 1.0))
                + linear * unit * width
            )
            later = min(max(centre + moments[k, 0] + sign * size, low), high) + sign * further
            a, j = divmod(cell, profiles)
            q[g, a, j], bonus[k] = rewards[g, a, j] + min(max(later, least), high), size + further
    return q, bonus
