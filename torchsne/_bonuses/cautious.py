"""The bonus with which the default values its offline policy.

Choosing a policy needs only a light bonus, since what all the actions lose alike doesn't change the choice.
A value that lies under the truth needs a heavy one. Errors add up over H steps, and not over √H, when the
steps are pooled; one step may hold all of an episode's risk; and the policy goes where the log was lucky.
"""

import dataclasses
from typing import Self

from torchsne._bonuses.base import PESSIMISM, Bonus, Extent, Frame, Numbers, root

_DEVIATIONS = 2.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cautious(Bonus):
    """The ridge counts as one visit that led to the worst state. Then z standard errors come off the mean.

    That visit adds to the variance too, so a case that always led to the same state gives up 1 + z visits'
    worth. At z = 2 that is the rule of three: a risk of 3/n goes unseen in n visits one time in twenty.
    """

    deviations: float
    floor: float

    @classmethod
    def scaled(cls, scale: float, floor: float) -> Self:
        return cls(sign=PESSIMISM, deviations=scale * _DEVIATIONS, floor=floor)

    def frame(self, extent: Extent) -> Frame:
        return Frame.spanning(extent.whole)._replace(centre=extent.whole.low)

    def size(self, variance: Numbers, u: Numbers, frame: Frame) -> Numbers:
        return root((self.deviations**2 * variance + (self.floor * frame.unit) ** 2) * u)
