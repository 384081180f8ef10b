"""The interface of every bonus. Throughout, u is φᵀΛ⁻¹φ: 1 with no data, and 1/(n+1) after n visits."""

import dataclasses
import math
from typing import NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Float, Int
from torch import Generator, Tensor

from torchsne._arrays import Array

OPTIMISM = 1.0
PESSIMISM = -1.0

Numbers = TypeVar("Numbers", Array, Tensor)
"""A formula that is written for both serves the trainers on arrays, and `q_values` on tensors."""


class Situation(NamedTuple):
    """What a bonus's constants may depend on."""

    sign: float
    dim: int
    """The number of features."""
    one_hot: bool
    length: float
    """The horizon, or 1/(1 - discount) in an unending game."""
    unending: bool
    episodes: int
    automatic: bool = False
    """Whether a finite game's steps are pooled as far as the data bears it out."""


class Range(NamedTuple):
    low: float
    high: float


class Extent(NamedTuple):
    """What is known of the next step's values before they are regressed."""

    whole: Range
    met: Range
    """The part of `whole` that the data has led to."""
    steps_left: int
    largest_reward: float


class Frame(NamedTuple):
    """Where one step's next value lies."""

    centre: float
    """The regression shrinks toward it."""
    low: float
    high: float
    unit: float
    """What β multiplies."""
    beyond: float
    """A further bonus of beyond · u², which takes a case with no data to `high`, or down to `least`."""
    least: float

    @classmethod
    def spanning(cls, values: Range) -> Self:
        """Centred on the values and scaled by them, so that the rewards' unit and offset don't matter."""
        low, high = values
        return cls(centre=(low + high) / 2, low=low, high=high, unit=high - low, beyond=0.0, least=low)


class Grids(NamedTuple):
    """How far the regression's results may each move, so that Q moves by at most ε."""

    mean: float
    square: float
    u: float


def root(numbers: Numbers) -> Numbers:
    """A square root whose gradient is finite at 0."""
    return numbers.clip(min=1e-300) ** 0.5


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bonus:
    """The next value is clip(mean + sign · size). A new bonus writes `suited` and `size`."""

    sign: float = 0.0
    epsilon: float = 0.0
    """The stage games are solved on a Q that is rounded by at most this much."""

    as_printed = False
    """Whether it is the paper's: then its frame is fixed, and a run replans before every episode."""
    is_noise = False

    @classmethod
    def suited(cls, situation: Situation, beta: float | None, epsilon: float | None) -> "Bonus":
        """The bonus for a run. None asks for the default."""
        raise NotImplementedError

    def size(self, variance: Numbers, u: Numbers, frame: Frame) -> Numbers:
        """How far the bonus moves the mean, given the next value's regressed variance."""
        raise NotImplementedError

    def frame(self, extent: Extent) -> Frame:
        return Frame.spanning(extent.whole)

    def formula(self, moments: Numbers, u: Numbers, frame: Frame) -> tuple[Numbers, Numbers]:
        """The next value and the bonus, for the cases `[n, cells]` of n states.

        `moments` has the regressed mean of the next value less the centre, and of its square.
        """
        size = self.size(variance_of(moments, frame), u.clip(min=0), frame)
        return (frame.centre + moments[..., 0] + self.sign * size).clip(frame.low, frame.high), size

    def apply(
        self,
        moments: Float[Array, "rows 2"],
        u: Float[Array, "rows"],
        exact_u: Float[Array, "rows"],
        rows: Int[Array, "n cells"],
        frame: Frame,
    ) -> tuple[Float[Array, "n cells"], Float[Array, "n cells"]]:
        """`formula` on the cases that `rows` picks. `exact_u` is u before the ε-net rounded it."""
        return self.formula(moments[rows], u[rows], frame)

    def grids(self, frame: Frame) -> Grids:
        """For a bonus that is a constant times √u."""
        return grids_for(
            self.epsilon, frame, under_root=float(self.size(np.zeros(1), np.ones(1), frame)[0]) ** 2
        )

    def for_pass(self, generator: Generator | None) -> "Bonus":
        """The bonus for one run of the recursion."""
        return self

    def perturbed(
        self, step: int, weights: Float[Array, "d 2"], covariance: Float[Array, "d *d"], frame: Frame
    ) -> Float[Array, "d 2"]:
        """The weights to plan with."""
        return weights

    def final(self) -> "Bonus":
        """For an online run's last policy, which has nothing left to explore."""
        return Plain(epsilon=self.epsilon)

    def cautious(self) -> "Bonus | None":
        """Offline, a stronger bonus with which the chosen policy is valued. None if this one will do."""
        return None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plain(Bonus):
    """No bonus: the regression's mean, clipped to the values' range."""

    def size(self, variance: Numbers, u: Numbers, frame: Frame) -> Numbers:
        return 0 * u


def variance_of(moments: Numbers, frame: Frame) -> Numbers:
    """The next value's variance, kept to what the frame allows."""
    mean = moments[..., 0].clip(frame.low - frame.centre, frame.high - frame.centre)
    return (moments[..., 1] - mean * mean).clip(0, (frame.high - frame.low) ** 2 / 4)


def grids_for(
    epsilon: float, frame: Frame, under_root: float, per_variance: float = 0.0, linear: float = 0.0
) -> Grids:
    """The grids for a bonus of √((under_root + per_variance · variance) · u) + linear · u.

    Three terms move under the root, each by ε²/32, and the mean and the linear term by ε/4 each. That adds
    up to (√(3/32) + 1/4 + 1/4) · ε, which is under ε.
    """
    spread = frame.high - frame.low
    room = epsilon**2 / 32
    variance = room / per_variance if per_variance else math.inf
    most_under_root = under_root + per_variance * spread**2 / 4
    u = min(room / (most_under_root or 1e-300), epsilon / 4 / (linear or 1e-300), 1.0)
    mean = min(epsilon / 4, variance / (spread or 1.0))
    return Grids(mean, min(variance, spread**2 or 1.0), u)
