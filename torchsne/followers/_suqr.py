"""Attackers who are people: the subjective utility quantal response (Nguyen et al., 2013)."""

import dataclasses
import math
import numbers

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._equilibrium.coverage import COVERED, UNCOVERED
from torchsne._equilibrium.stages import Layout, Solution, Stages, by_type
from torchsne._errors import InputError
from torchsne.followers._base import FollowerModel
from torchsne.followers._logit import softmax


def attractions(stages: Stages, coverages: Float[Array, "n T"]) -> Float[Array, "n K T 3"]:
    """What an attacker of each type weighs in each target: its coverage, reward and penalty."""
    attacker = stages.followers.reshape(len(coverages), len(stages.layout.shares), *stages.layout.num_actions)
    reward = attacker[:, :, UNCOVERED]
    return np.stack([np.broadcast_to(coverages[:, None], reward.shape), reward, attacker[:, :, COVERED]], -1)


@dataclasses.dataclass(frozen=True)
class SUQR(FollowerModel):
    """Attackers who pick a target in proportion to the exponential of a weighted sum. For security games.

    With one type, a weight on coverage that is not positive, and cover that never harms the defender, the
    coverage is the global optimum. Otherwise `bound` is a true bound beside it.

    Args:
        coverage: The weight on the target's coverage. It is negative if cover deters.
        reward: The weight on the attacker's payoff if the target is uncovered.
        penalty: The weight on its payoff if the target is covered, which is usually a negative payoff.

    Raises:
        InputError: A weight is not a finite number.

    Example:
        >>> import torchsne
        >>> people = torchsne.followers.SUQR(-4.0, 0.5, 0.5)
        >>> defender, attacker = [[-4, -4], [0, 0]], [[3, 3], [-1, -1]]
        >>> answer = torchsne.solve_security(defender, attacker, resources=1, follower_model=people)
        >>> round(answer.value.item(), 3)
        -2.0
    """

    coverage: float
    reward: float
    penalty: float

    def __post_init__(self) -> None:
        for name in ("coverage", "reward", "penalty"):
            weight = getattr(self, name)
            if getattr(weight, "shape", None) == ():
                weight = weight.item()
            is_number: bool = isinstance(weight, numbers.Real) and not isinstance(weight, bool)
            if not (is_number and math.isfinite(weight)):
                raise InputError(f"SUQR's weight on {name} is {weight!r}. Use a finite number.")
            object.__setattr__(self, name, float(weight))

    def _utilities(self, stages: Stages, coverages: Float[Array, "n T"]) -> Float[Array, "n K T"]:
        return attractions(stages, coverages) @ np.array([self.coverage, self.reward, self.penalty])

    def commit(self, q: Float[Array, "n *payoffs"], stages: Stages) -> Solution:
        """The best coverage in each game."""
        from torchsne._equilibrium.coverage.quantal import solve_quantal_coverage

        layout = stages.layout
        assert layout.resources is not None
        uncovered = self._utilities(stages, np.zeros((len(q), layout.commitment)))
        utilities = np.stack([uncovered, uncovered + self.coverage], 2)
        return solve_quantal_coverage(by_type(q, stages)[0], utilities, layout.shares, layout.resources)

    def respond(
        self, q: Float[Array, "n *payoffs"], stages: Stages, commitments: Float[Array, "n T"]
    ) -> Float[Array, "n K T"]:
        """The chance of an attack on each target."""
        offered = np.isfinite(stages.facing(commitments))
        return softmax(np.where(offered, self._utilities(stages, commitments), -np.inf), 1.0)

    @property
    def _name(self) -> str:
        weights = f"{self.coverage!r}:{self.reward!r}:{self.penalty!r}"
        return f"suqr:{weights}" if type(self) is SUQR else super()._name

    def _check(self, layout: Layout) -> None:
        if layout.resources is None:
            raise InputError(
                "SUQR weighs a target's coverage, so it does not work with a matrix game. Use Logit, or a "
                "SecurityGame or solve_security."
            )
