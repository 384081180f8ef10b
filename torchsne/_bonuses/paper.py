"""β · √u, with the next value clipped to ± the steps left, as the paper prints it."""

import dataclasses
import math

from torchsne._bonuses.base import OPTIMISM, Bonus, Extent, Frame, Numbers, Situation, root
from torchsne._errors import InputError

_FAILURE = 0.05  # The theorems' p. Their constant C is taken as 1.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Paper(Bonus):
    beta: float

    as_printed = True

    @classmethod
    def suited(cls, situation: Situation, beta: float | None, epsilon: float | None) -> Bonus:
        if situation.unending:
            raise InputError(
                "bonus='paper' is for finite horizons, as the paper's theorems are. Give a horizon, or use "
                "'bernstein'."
            )
        dim = situation.dim
        all_steps = situation.episodes * situation.length
        if beta is None:
            beta = dim * situation.length * math.sqrt(math.log(2 * dim * all_steps / _FAILURE))
        if epsilon is None:
            epsilon = (1 if situation.sign == OPTIMISM else dim) / all_steps
        return cls(sign=situation.sign, epsilon=epsilon, beta=beta)

    def size(self, variance: Numbers, u: Numbers, frame: Frame) -> Numbers:
        return self.beta * frame.unit * root(u)

    def frame(self, extent: Extent) -> Frame:
        unit = max(1.0, extent.largest_reward)  # The paper's rewards lie in [-1, 1].
        most = unit * extent.steps_left
        return Frame(centre=0.0, low=-most, high=most, unit=unit, beyond=0.0, least=-most)

    def final(self) -> Bonus:
        return self
