"""A PettingZoo Parallel environment as a game. The state is what all the agents observe together."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from jaxtyping import Bool, Float, Int
from pettingzoo import ParallelEnv
from torch import Generator, Tensor

from torchsne._arrays import Array, Data, as_tensor
from torchsne._config import Exploring
from torchsne._equilibrium.solve import checked_layout
from torchsne._errors import InputError, check_count, suggest
from torchsne._explore.explorer import Explorer
from torchsne._learn.estimates import EstimatedGame, Samples
from torchsne._play.rollouts import seeded
from torchsne._runs.loop import drive
from torchsne.games._base import Game, Names
from torchsne.nn import MLPEncoder


class View(NamedTuple):
    """What a reset or a step shows."""

    vector: Float[Array, "size"]
    mask: Bool[Array, "T"]
    ended: bool
    rewards: Float[Array, "players"]


class Driver:
    """Plays an environment in order. An episode that ends early goes on with no rewards."""

    def __init__(self, env: Any, horizon: int | None, leader: Any) -> None:
        if not isinstance(env, ParallelEnv):
            raise InputError(
                f"env is a {type(env).__name__}. Pass a PettingZoo ParallelEnv, such as parallel_env() "
                "returns."
            )
        agents = list(env.possible_agents)
        if leader is not None and leader not in agents:
            raise InputError(
                f"leader is {leader!r}, which is not an agent. {suggest(str(leader), map(str, agents))}"
            )
        self._env, self.agents = env, sorted(agents, key=lambda agent: agent != leader)
        self._spaces: list[Any] = [env.action_space(agent) for agent in self.agents]
        if len(agents) < 2 or not all(isinstance(space, spaces.Discrete) for space in self._spaces):
            raise InputError(
                f"env has the action spaces {self._spaces}. It needs two or more agents, each with a "
                "Discrete one."
            )
        horizon = getattr(env.unwrapped, "max_cycles", None) if horizon is None else horizon
        if horizon is None:
            raise InputError(
                "env has no max_cycles, so the number of steps is unknown. Give horizon= (--horizon)."
            )
        self.horizon, self.layout = (
            check_count(horizon, "horizon"),
            checked_layout([int(space.n) for space in self._spaces]),
        )
        self._observed = [env.observation_space(agent) for agent in self.agents]
        self.discrete = all(
            np.dtype(spaces.flatten_space(space).dtype).kind in "biu" for space in self._observed
        )
        self._sizes = [spaces.flatdim(space) for space in self._observed]
        self.size = sum(self._sizes)
        self.view, self.step = self._ended({}), self.horizon
        self._seed, self._history = 0, list[list[int]]()

    def _ended(self, rewards: dict[Any, float]) -> View:
        paid = np.array([float(rewards.get(agent, 0.0)) for agent in self.agents])
        return View(np.zeros(self.size), np.ones(self.layout.width, np.bool_), True, paid)

    def _look(self, observations: dict[Any, Any], rewards: dict[Any, float], infos: dict[Any, Any]) -> View:
        view = self._ended(rewards)
        self._shown = [observations.get(agent) for agent in self.agents]
        slots = np.split(view.vector, np.cumsum(self._sizes)[:-1])
        for agent, space, seen, slot, mask in zip(
            self.agents, self._observed, self._shown, slots, self.layout.split(view.mask)
        ):
            if agent in self._env.agents:
                slot[:] = spaces.flatten(space, seen)
                legal = (seen if isinstance(seen, dict) else {}).get(
                    "action_mask", infos.get(agent, {}).get("action_mask")
                )
                mask[:] = legal if legal is not None and np.any(legal) else True
        return view._replace(ended=not self._env.agents)

    def describe(self) -> str:
        parts = [
            part.get("state", part.get("observation", part)) if isinstance(part, dict) else part
            for part in self._shown
        ]
        return "/".join(dict.fromkeys(" ".join(str(part).split()) for part in parts))[:60]

    def _restart(self) -> View:
        observations, infos = self._env.reset(seed=self._seed)
        return self._look(observations, {}, infos)

    def _move(self, view: View, actions: list[int]) -> View:
        if view.ended:
            return self._ended({})
        # A state that is met for the first time may not offer the action that was planned for it.
        legal = [np.flatnonzero(mask) for mask in self.layout.split(view.mask)]
        chosen = [
            action if action in options else options[action % len(options)]
            for action, options in zip(actions, legal)
        ]
        moves = {
            agent: int(action + space.start)
            for agent, action, space in zip(self.agents, chosen, self._spaces)
            if agent in self._env.agents
        }
        observations, rewards, _, _, infos = self._env.step(moves)
        return self._look(observations, rewards, infos)

    def reset(self, n: int, generator: Generator) -> View:
        if n != 1:
            raise InputError(
                f"This game plays one episode at a time, but {n} were asked for. Use torchsne.collect or a "
                "trainer."
            )
        self._seed, self._history, self.step = int(torch.randint(2**31, (), generator=generator)), [], 0
        self.view = self._restart()
        return self.view

    def play(self, step: int, actions: Data) -> View:
        """Take this step. Asking again gives the same outcome, so that rewards and next state agree."""
        chosen = as_tensor(actions, "actions").tolist()
        if step == self.step and len(chosen) == 1:
            self.view, self.step = self._move(self.view, chosen[0]), step + 1
            self._history.append(chosen[0])
        elif step != self.step - 1 or chosen != self._history[-1:]:
            raise InputError(
                "This game can only be stepped in order, one episode at a time, and it is at step "
                f"{self.step}. Call initial_states(1, generator) first."
            )
        return self.view

    def _replay(self) -> View:
        view = self._restart()
        for actions in self._history:
            view = self._move(view, actions)
        if not np.array_equal(view.vector, self.view.vector):
            raise InputError(
                "env doesn't repeat an episode when it is reset with the same seed, so its rewards cannot be "
                "measured by replays. Seed it in reset, or pass rewards= or finite=True."
            )
        return view

    def probe(self) -> Float[Array, "players cells"]:
        """What each joint action pays here, found by replaying the episode so far."""
        rewards = np.zeros((len(self.agents), self.layout.cells))
        if not self.view.ended and self.step < self.horizon:
            for cell, actions in enumerate(itertools.product(*map(range, self.layout.num_actions))):
                rewards[:, cell] = self._move(self._replay(), list(actions)).rewards
            self._replay()
        return rewards


class _Driven(Game):
    in_order = True

    def __init__(self, driver: Driver) -> None:
        self._driver, self.horizon, self.num_actions = driver, driver.horizon, driver.layout.num_actions

    def _state(self, view: View) -> Tensor:
        raise NotImplementedError

    def initial_states(self, n: int, generator: Generator) -> Tensor:
        return self._state(self._driver.reset(n, generator))

    def next_states(self, step: int, states: Tensor, actions: Tensor, generator: Generator) -> Tensor:
        return self._state(self._driver.play(step, actions))

    def sample_rewards(
        self, step: int, states: Tensor, actions: Tensor, generator: Generator
    ) -> Float[Tensor, "1 players"]:
        return torch.tensor(self._driver.play(step, actions).rewards)[None]


class ReplayedGame(_Driven):
    """A state is the observations, whether the episode is over, the masks, and any measured rewards."""

    def __init__(self, driver: Driver, rewards: Callable[[int, Tensor], Data] | None) -> None:
        super().__init__(driver)
        self._given, self._masks = rewards, slice(driver.size + 1, driver.size + 1 + driver.layout.width)
        self.names = Names.of(0, self.num_actions, players=driver.agents)
        measured = len(driver.agents) * driver.layout.cells * (rewards is None)
        self.features = MLPEncoder(self._masks.stop + measured, self.num_actions)

    def _state(self, view: View) -> Float[Tensor, "1 state"]:
        measured = self._driver.probe().ravel() if self._given is None else np.zeros(0)
        return torch.from_numpy(np.concatenate([view.vector, [view.ended], view.mask, measured]))[None]

    def rewards(self, step: int, states: Float[Tensor, "n state"]) -> Float[Tensor, "n players *A_B"]:
        if self._given is None:
            return states[:, self._masks.stop :].unflatten(1, (-1, *self.num_actions))
        means = as_tensor(self._given(step, states[:, : self._driver.size]), "The result of rewards")
        return means * (1 - states[:, self._driver.size]).reshape(-1, *[1] * (means.ndim - 1))

    def available(
        self, step: int, states: Float[Tensor, "n state"]
    ) -> tuple[Bool[Tensor, "n _"], ...] | None:
        masks = states[:, self._masks] > 0
        return None if masks.all() else masks.split(list(self.num_actions), 1)


class SurveyedGame(_Driven):
    """State 0 is an episode that has ended, and state 1 is any that the survey did not meet."""

    num_states: int
    names: Names
    estimate: EstimatedGame
    """The survey's rewards: `mean`, `standard_error` and `count`."""

    def __init__(self, driver: Driver, max_states: int) -> None:
        super().__init__(driver)
        self.num_states, self._surveying = max_states + 2, True
        self._index: dict[bytes, int] = {}
        self._labels, self._legal = ["(ended)", "(unsurveyed)"], [driver.view.mask] * 2

    def _state(self, view: View) -> Int[Tensor, "1"]:
        if view.ended:
            return torch.tensor([0])
        key = view.vector.tobytes() + view.mask.tobytes()
        if key not in self._index and self._surveying:
            if len(self._labels) == self.num_states:
                raise InputError(
                    f"env has more than {self.num_states - 2:,} states. Raise max_states, or pass "
                    "finite=False."
                )
            name = self._driver.describe()
            self._index[key] = len(self._labels)
            self._labels.append(f"{name} #{len(self._labels)}" if name in self._labels or not name else name)
            self._legal.append(view.mask)
        return torch.tensor([self._index.get(key, 1)])

    def rewards(self, step: int, states: Int[Tensor, "n"]) -> Float[Tensor, "n players *A_B"]:
        return self.estimate.rewards(step, states)

    def available(self, step: int, states: Int[Tensor, "n"]) -> tuple[Bool[Tensor, "n _"], ...] | None:
        return None if self._surveying else self.estimate.available(step, states)


def surveyed(driver: Driver, episodes: int, max_states: int, seed: int) -> SurveyedGame:
    game = SurveyedGame(driver, check_count(max_states, "max_states"))
    explorer = Explorer(game, check_count(episodes, "survey"), Exploring(), seeded(seed), keep=False)
    drive(explorer, episodes, None, None, progress=True)
    game.num_states, game._surveying = len(game._labels), False
    game.names = Names.of(game.num_states, game.num_actions, game._labels, driver.agents)
    samples, legal = (
        Samples(*(part[:, : game.num_states].copy() for part in explorer.samples)),
        np.array([game._legal]),
    )
    usable = driver.layout.joint(legal).reshape(1, game.num_states, -1)
    samples.count[:] *= usable
    reached = samples.count.sum(2, keepdims=True) > 0
    samples.count[:, 0] += reached[:, 0] * (samples.count[:, 0] == 0)  # Nothing is paid after the end.
    start = explorer.initial()[: game.num_states]
    game.estimate = EstimatedGame(samples, game.horizon, game.names, start, None if legal.all() else legal)
    if untried := int((reached & usable & (samples.count == 0)).sum()):
        warnings.warn(
            f"The survey never tried {untried:,} joint action(s) in states that it reached. The leader "
            "expects the least there. Raise survey=.",
            stacklevel=3,
        )
    return game
