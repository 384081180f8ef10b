"""An environment whose observations take few values. A survey lists its states and averages its rewards."""

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsne._config import Exploring
from torchsne._errors import InputError, check_count
from torchsne._explore.explorer import Explorer
from torchsne._interop.driver import DrivenGame, Driver, View
from torchsne._io.notices import notify
from torchsne._logs.estimates import EstimatedGame
from torchsne._logs.samples import Samples
from torchsne._play.rollouts import seeded
from torchsne._runs.loop import drive
from torchsne.games._names import END_STATE, Names

_ENDED = 0
_UNSURVEYED = 1
_RESERVED_LABELS = (END_STATE, "(unsurveyed)")


class SurveyedGame(DrivenGame):
    """State 0 is an episode that has ended, and state 1 is any that the survey did not meet."""

    num_states: int
    names: Names
    estimate: EstimatedGame
    """The survey's rewards: `mean`, `standard_error` and `count`."""

    def __init__(self, driver: Driver, episodes: int, max_states: int, seed: int) -> None:
        super().__init__(driver)
        self._max_states = check_count(max_states, "max_states")
        self._index: dict[bytes, int] = {}
        self._labels = list(_RESERVED_LABELS)
        self._masks = [np.ones(driver.layout.width, np.bool_) for _ in _RESERVED_LABELS]

        self._surveying = True
        self.num_states = len(_RESERVED_LABELS) + self._max_states
        explorer = Explorer(self, check_count(episodes, "survey"), Exploring(), seeded(seed), keep=False)
        drive(explorer, episodes, None, None, progress=True)

        self._surveying = False
        self.num_states = len(self._labels)
        self.names = Names.of(self.num_states, self.num_actions, self._labels, driver.agents)
        self.estimate = self._estimate(explorer)

    def _estimate(self, explorer: Explorer) -> EstimatedGame:
        samples = Samples(*(part[:, : self.num_states].copy() for part in explorer.samples))
        masks = np.array([self._masks])
        legal = self._driver.layout.joint(masks).reshape(1, self.num_states, -1)
        samples.count[:] *= legal
        reached = samples.count.sum(2, keepdims=True) > 0
        # Nothing is paid after the end, so no action is unknown there.
        samples.count[:, _ENDED] += reached[:, _ENDED] & (samples.count[:, _ENDED] == 0)
        untried = int((reached & legal & (samples.count == 0)).sum())
        if untried:
            notify(
                f"The survey never tried {untried:,} joint action(s) in states that it reached. The leader "
                "expects the least there. Raise survey=."
            )
        start = explorer.initial()[: self.num_states]
        return EstimatedGame(samples, self.horizon, self.names, start, None if masks.all() else masks)

    def _add_state(self, key: bytes, view: View) -> None:
        if len(self._index) == self._max_states:
            raise InputError(
                f"env has more than {self._max_states:,} states. Raise max_states, or pass finite=False."
            )
        state = len(self._labels)
        name = self._driver.describe()
        self._index[key] = state
        self._labels.append(f"{name} #{state}" if name in self._labels or not name else name)
        self._masks.append(view.mask)

    def _state(self, view: View) -> Int[Tensor, "1"]:
        if view.ended:
            return torch.tensor([_ENDED])
        key = view.vector.tobytes() + view.mask.tobytes()
        if self._surveying and key not in self._index:
            self._add_state(key, view)
        return torch.tensor([self._index.get(key, _UNSURVEYED)])

    def rewards(self, step: int, states: Int[Tensor, "n"]) -> Float[Tensor, "n players *A_B"]:
        return self.estimate.rewards(step, states)

    def available(self, step: int, states: Int[Tensor, "n"]) -> tuple[Bool[Tensor, "n _"], ...] | None:
        return None if self._surveying else self.estimate.available(step, states)
