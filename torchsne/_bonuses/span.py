"""β · R · √u, where R is the range of the next values."""

import dataclasses

from torchsne._bonuses.base import Bonus, Frame, Numbers, Situation, root

_BETA = 0.5  # With it, a case with no data gets the best or the worst next value.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Span(Bonus):
    beta: float

    @classmethod
    def suited(cls, situation: Situation, beta: float | None, epsilon: float | None) -> Bonus:
        return cls(sign=situation.sign, epsilon=epsilon or 0.0, beta=_BETA if beta is None else beta)

    def size(self, variance: Numbers, u: Numbers, frame: Frame) -> Numbers:
        return self.beta * frame.unit * root(u)
