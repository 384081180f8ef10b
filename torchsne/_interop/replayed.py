"""An environment whose states are vectors. Its rewards are given, or are measured by replaying episodes."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchsne._arrays import Array, Data, as_tensor
from torchsne._errors import InputError
from torchsne._interop.chance import other_luck
from torchsne._interop.driver import DrivenGame, Driver, View
from torchsne.games._names import Names
from torchsne.nn import MLPEncoder

_REHEARSALS = 3
_REHEARSED_STEPS = 8
_MAX_SKIPPED_DRAWS = 16


class Replays:
    """Finds what every joint action pays in the driver's present state, by playing up to it again.

    A replay has the real episode's luck. If the rewards depend on luck, the players would see how each action
    turns out before they choose, so that is looked for and refused.
    """

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._joint_actions = list(np.ndindex(*driver.layout.num_actions))
        self._random = np.random.default_rng(0)

    def _play_to_here(self, seed: int) -> View:
        view = self._driver.restart(seed)
        for actions in self._driver.history:
            view = self._driver.move(view, actions)
        return view

    def _is_here(self, view: View) -> bool:
        here = self._driver.view
        return view.ended == here.ended and np.array_equal(view.vector, here.vector)

    def _replay(self) -> View:
        view = self._play_to_here(self._driver.seed)
        if not self._is_here(view):
            raise InputError(
                "env doesn't repeat an episode when it is reset with the same seed, so its rewards cannot be "
                "measured by replays. Seed it in reset, or pass rewards= or finite=True."
            )
        return view

    def _check_no_luck(self, actions: Sequence[int], rewards: Float[Array, "players"]) -> None:
        """Play the actions with the generators moved on, and with another seed if that leads here too."""
        driver = self._driver
        view = self._replay()
        with other_luck(driver.env, int(self._random.integers(1, _MAX_SKIPPED_DRAWS))):
            outcomes = [driver.move(view, actions).rewards]
        view = self._play_to_here(int(self._random.integers(2**31)))
        if self._is_here(view):
            outcomes.append(driver.move(view, actions).rewards)
        for other in outcomes:
            if not np.allclose(other, rewards, rtol=1e-6, atol=1e-12):
                raise InputError(
                    f"env's rewards are random: at step {driver.step}, the same observations and actions "
                    f"paid {rewards.tolist()} and {other.tolist()}. Replays would show the players that "
                    "noise before they act. Pass the mean rewards as rewards=, or finite=True if the "
                    "observations take few values."
                )

    def rewards(self, *, thorough: bool = False) -> Float[Array, "players cells"]:
        """One joint action is checked for noise, or all if `thorough`. The episode is left where it was."""
        driver = self._driver
        cells = driver.layout.cells
        rewards = np.zeros((len(driver.agents), cells))
        if driver.view.ended or driver.step == driver.horizon:
            return rewards
        for cell, actions in enumerate(self._joint_actions):
            rewards[:, cell] = driver.move(self._replay(), actions).rewards
        for cell in range(cells) if thorough else [int(self._random.integers(cells))]:
            self._check_no_luck(self._joint_actions[cell], rewards[:, cell])
        self._replay()
        return rewards

    def rehearse(self) -> None:
        """Play the start of a few episodes, so that noise is refused before training and not during it."""
        driver = self._driver
        for seed in range(_REHEARSALS):
            driver.begin(seed)
            for step in range(min(driver.horizon, _REHEARSED_STEPS)):
                self.rewards(thorough=True)
                driver.play(step, self._random.integers(driver.layout.num_actions)[None])
        driver.step = driver.horizon  # No episode is running.


class ReplayedGame(DrivenGame):
    """A state is the observations, whether the episode is over, the masks, and any measured rewards."""

    def __init__(self, driver: Driver, rewards: Callable[[int, Tensor], Data] | None) -> None:
        super().__init__(driver)
        self._given = rewards
        self._ended_at = driver.size
        self._masks_at = slice(self._ended_at + 1, self._ended_at + 1 + driver.layout.width)
        state_size = self._masks_at.stop
        if rewards is None:
            self._replays = Replays(driver)
            self._replays.rehearse()
            state_size += len(driver.agents) * driver.layout.cells
        self.names = Names.of(0, self.num_actions, players=driver.agents)
        self.features = MLPEncoder(state_size, self.num_actions)

    def _state(self, view: View) -> Float[Tensor, "1 state"]:
        measured = self._replays.rewards().ravel() if self._given is None else np.zeros(0)
        return torch.from_numpy(np.concatenate([view.vector, [view.ended], view.mask, measured]))[None]

    def rewards(self, step: int, states: Float[Tensor, "n state"]) -> Float[Tensor, "n players *A_B"]:
        if self._given is None:
            return states[:, self._masks_at.stop :].unflatten(1, (-1, *self.num_actions))
        means = as_tensor(self._given(step, states[:, : self._ended_at]), "The result of rewards")
        running = 1 - states[:, self._ended_at]
        return means * running.reshape(-1, *[1] * (means.ndim - 1))

    def available(
        self, step: int, states: Float[Tensor, "n state"]
    ) -> tuple[Bool[Tensor, "n _"], ...] | None:
        masks = states[:, self._masks_at] > 0
        return None if masks.all() else masks.split(list(self.num_actions), 1)
