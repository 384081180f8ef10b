"""The bonus with which the default values its offline policy.

Choosing a policy needs only a light bonus, since what all the actions lose alike doesn't change the choice.
A value that lies under the truth needs a heavy one. Errors add up over H steps, and not over √H, when the
steps are pooled; one step may hold all of an episode's risk; and the policy goes where the log was lucky.
"""

import dataclasses
from statistics import NormalDist

from torchsne._bonuses.base import Bonus, Extent, Frame, Numbers, root

_FAILURE = 0.04
_FEWEST_CHOICES = 2
_MOST_CHOICES = 16
"""Of very many joint actions, few are near enough to the best for luck to decide."""


def _deviations(cells: int) -> float:
    """How many standard errors even the luckiest of a state's joint actions seldom gains: 2.05 to 2.8."""
    choices = min(max(cells, _FEWEST_CHOICES), _MOST_CHOICES)
    return NormalDist().inv_cdf(1 - _FAILURE / choices)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cautious(Bonus):
    """The ridge counts as one visit that led to the worst state. Then z standard errors come off the mean.

    That visit adds to the variance too, so a case that always led to the same state gives up 1 + z visits'
    worth. At z = 2 that is the rule of three: a risk of 3/n goes unseen in n visits one time in twenty.
    """

    scale: float
    """β over its default."""
    floor: float

    def frame(self, extent: Extent) -> Frame:
        return Frame.spanning(extent.whole)._replace(centre=extent.whole.low)

    def size(self, variance: Numbers, u: Numbers, frame: Frame) -> Numbers:
        deviations = self.scale * _deviations(u.shape[-1])
        return root((deviations**2 * variance + (self.floor * frame.unit) ** 2) * u)
