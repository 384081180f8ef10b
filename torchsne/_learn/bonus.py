"""The bonus, and the range to which the continuation value is clipped."""

import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._config import Training
from torchsne._jit import kernel

OPTIMISM, PESSIMISM = 1.0, -1.0

_BETA = {
    ("span", OPTIMISM): 0.5,
    ("span", PESSIMISM): 0.5,
    ("bernstein", OPTIMISM): 0.5,
    ("bernstein", PESSIMISM): 1.5,
    ("random", OPTIMISM): 0.25,
}
_PRIOR = {OPTIMISM: 1.0, PESSIMISM: 1 / 3}  # At the default β, one imagined visit to the best or worst state.
_FAILURE = 0.05  # The theorems' p. Their constant C is taken as 1.


class Frame(NamedTuple):
    """Where one step's continuation value lies."""

    centre: float
    """The regression shrinks towards it."""
    low: float
    high: float
    unit: float
    """What β multiplies."""


class Bonus(NamedTuple):
    """sign · (√((flat · unit² + varying · variance) · u) + linear · unit · u), where u = φᵀΛ⁻¹φ."""

    sign: float = 0.0
    flat: float = 0.0
    varying: float = 0.0
    linear: float = 0.0
    noise: float = 0.0
    """The weights get Gaussian noise with covariance (noise · unit)² Λ⁻¹."""
    epsilon: float = 0.0
    printed: bool = False
    """Clip as the paper does, and not to the range of the next step's values."""

    @classmethod
    def of(cls, settings: Training, sign: float, dim: int, horizon: int, episodes: int) -> Self:
        beta, epsilon, total = settings.beta, settings.epsilon, episodes * horizon
        if settings.bonus == "paper":
            if beta is None:
                beta = dim * horizon * math.sqrt(math.log(2 * dim * total / _FAILURE))
            if epsilon is None:
                epsilon = (1 if sign == OPTIMISM else dim) / total
            return cls(sign, flat=beta**2, epsilon=epsilon, printed=True)
        beta, epsilon = _BETA[settings.bonus, sign] if beta is None else beta, epsilon or 0.0
        if settings.bonus == "bernstein":
            return cls(sign, varying=beta**2, linear=beta * _PRIOR[sign], epsilon=epsilon)
        if settings.bonus == "span":
            return cls(sign, flat=beta**2, epsilon=epsilon)
        return cls(sign, noise=beta, epsilon=epsilon)

    def final(self) -> "Bonus":
        """What an online run's last policy uses. It has nothing left to explore, so only the paper keeps it."""
        return self if self.printed else Bonus(epsilon=self.epsilon)

    def frame(self, low: float, high: float, steps_left: int, largest_reward: float) -> Frame:
        """The frame for next values from `low` to `high`."""
        if self.printed:
            unit = max(1.0, largest_reward)
            return Frame(0.0, -unit * steps_left, unit * steps_left, unit)
        return Frame((low + high) / 2, low, high, high - low)

    def grids(self, frame: Frame) -> tuple[float, float, float]:
        """How far the mean, the second moment and u may each move, so that Q moves by at most ε."""
        spread = frame.high - frame.low
        room = self.epsilon**2 / 32  # Each of three terms under the root; √(3/32) + 1/4 + 1/4 < 1.
        under_root = self.flat * frame.unit**2 + self.varying * spread**2 / 4
        variance = room / self.varying if self.varying else math.inf
        mean = min(self.epsilon / 4, variance / (spread or 1.0))
        u = min(room / (under_root or 1e-300), self.epsilon / 4 / (self.linear * frame.unit or 1e-300), 1.0)
        return mean, min(variance, spread**2 or 1.0), u


@kernel
def add_and_clip(
    rewards: Float[Array, "n A J"],
    moments: Float[Array, "rows 2"],
    u: Float[Array, "rows"],
    rows: Int[Array, "n cells"],
    centre: float,
    low: float,
    high: float,
    unit: float,
    sign: float,
    flat: float,
    varying: float,
    linear: float,
) -> tuple[Float[Array, "n A J"], Float[Array, "rows"]]:
    """Q = r + clip(mean ± bonus), and the bonus."""
    later, bonus, half = np.empty(len(u)), np.empty(len(u)), (high - low) / 2
    for k in range(len(u)):
        mean, width = min(max(moments[k, 0], -half), half), max(u[k], 0.0)
        variance = min(max(moments[k, 1] - mean * mean, 0.0), half * half)
        bonus[k] = (
            np.sqrt(flat * unit * unit * width + varying * variance * min(width, 1.0)) + linear * unit * width
        )
        later[k] = min(max(centre + moments[k, 0] + sign * bonus[k], low), high)
    q, (n, actions, profiles) = np.empty_like(rewards), rewards.shape
    for g in range(n):
        for a in range(actions):
            for j in range(profiles):
                q[g, a, j] = rewards[g, a, j] + later[rows[g, a * profiles + j]]
    return q, bonus
