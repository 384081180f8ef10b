"""Playing a PettingZoo Parallel environment. The state is what all the agents observe together."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from jaxtyping import Bool, Float
from pettingzoo import AECEnv, ParallelEnv
from torch import Generator, Tensor

from torchsne._arrays import Array, Data, as_tensor
from torchsne._equilibrium.solve import checked_layout
from torchsne._errors import InputError, check_count, suggest
from torchsne._interop.observations import flattened, legal_actions, summary
from torchsne.games._base import Game

_TRIAL_EPISODES = 3
_MAX_TRIAL_STEPS = 1000


class View(NamedTuple):
    """What a reset or a step shows."""

    vector: Float[Array, "size"]
    """The agents' flattened observations, side by side; zeros for those that are out."""
    mask: Bool[Array, "T"]
    ended: bool
    rewards: Float[Array, "players"]


def _check_parallel(env: Any) -> None:
    if isinstance(env, AECEnv):
        raise InputError(
            "env is an AEC environment, whose agents take turns. Pass its module's parallel_env(), or "
            "convert it: pettingzoo.utils.conversions.aec_to_parallel(env), which needs "
            "metadata['is_parallelizable']."
        )
    if not isinstance(env, ParallelEnv):
        raise InputError(
            f"env is a {type(env).__name__}. Pass a PettingZoo ParallelEnv, such as parallel_env() returns."
        )


def _leader_first(agents: Sequence[Any], leader: Any) -> list[Any]:
    if leader is not None and leader not in agents:
        raise InputError(
            f"leader is {leader!r}, which is not an agent. {suggest(str(leader), map(str, agents))}"
        )
    return sorted(agents, key=lambda agent: agent != leader)


class Driver:
    """Plays an environment in order. An episode that ends early goes on with no rewards.

    `begin` and `play` follow the episode that the game is in. `restart` and `move` are the bare moves under
    them, for replays.
    """

    def __init__(self, env: Any, horizon: int | None, leader: Any) -> None:
        _check_parallel(env)
        self.env = env
        env.reset(seed=0)  # Many environments make their spaces, and some their agents, only here.
        self.agents = _leader_first(list(getattr(env, "possible_agents", None) or env.agents), leader)

        self._action_spaces: list[Any] = [env.action_space(agent) for agent in self.agents]
        all_discrete = all(isinstance(space, spaces.Discrete) for space in self._action_spaces)
        if len(self.agents) < 2 or not all_discrete:
            raise InputError(
                f"env has the action spaces {self._action_spaces}. It needs two or more agents, each with a "
                "Discrete one."
            )
        self.layout = checked_layout([int(space.n) for space in self._action_spaces])

        self._observation_spaces = [env.observation_space(agent) for agent in self.agents]
        self._offsets = np.cumsum([0, *map(spaces.flatdim, self._observation_spaces)])
        self.size = int(self._offsets[-1])
        kinds = [np.dtype(spaces.flatten_space(space).dtype).kind for space in self._observation_spaces]
        self.discrete = all(kind in "biu" for kind in kinds)

        self._observations: Mapping[Any, Any] = {}
        self._finished: set[Any] = set()
        self._truncated = False
        if horizon is None:
            horizon = getattr(env.unwrapped, "max_cycles", None)
        self.horizon = check_count(self._time_limit() if horizon is None else horizon, "horizon")

        self.seed = 0
        self.history: list[list[int]] = []
        self.step = self.horizon
        self.view = self._after_the_end()

    def _time_limit(self) -> int:
        """The step at which the environment truncates its episodes, if random play always shows the same."""
        random = np.random.default_rng(0)
        limits = set()
        for seed in range(_TRIAL_EPISODES):
            view = self.restart(seed)
            steps = 0
            while not view.ended and steps < _MAX_TRIAL_STEPS:
                view = self.move(view, random.integers(self.layout.num_actions).tolist())
                steps += 1
            limits.add(steps if view.ended and self._truncated else None)
        limit = limits.pop()
        if limit is None or limits:
            raise InputError(
                "env has no max_cycles and truncates its episodes at no fixed step, so the number of steps "
                "is unknown. Give horizon= (--horizon)."
            )
        return limit

    def _after_the_end(self) -> View:
        return View(
            vector=np.zeros(self.size),
            mask=np.ones(self.layout.width, np.bool_),
            ended=True,
            rewards=np.zeros(len(self.agents)),
        )

    def _listed(self) -> Sequence[Any]:
        return getattr(self.env, "agents", self.agents)

    def _look(self, observations: Mapping[Any, Any], infos: Mapping[Any, Any]) -> View:
        self._observations = observations
        view = self._after_the_end()
        masks = self.layout.split(view.mask)
        playing = [agent for agent in self._listed() if agent not in self._finished]
        for player, agent in enumerate(self.agents):
            if agent not in playing:
                continue
            seen = observations.get(agent)
            slot = slice(self._offsets[player], self._offsets[player + 1])
            view.vector[slot] = flattened(agent, seen, self._observation_spaces[player])
            masks[player][:] = legal_actions(agent, seen, infos.get(agent), len(masks[player]))
        return view._replace(ended=not playing)

    def describe(self) -> str:
        """A short label for what was last observed."""
        return summary([self._observations.get(agent) for agent in self.agents])

    def restart(self, seed: int) -> View:
        observations, infos = self.env.reset(seed=seed)
        self._finished = set()
        return self._look(observations, infos or {})

    def move(self, view: View, actions: Sequence[int]) -> View:
        if view.ended:
            return self._after_the_end()
        moves = {}
        for player, mask in enumerate(self.layout.split(view.mask)):
            action = actions[player]
            if not mask[action]:  # A state that is met for the first time may not offer the planned action.
                legal = np.flatnonzero(mask)
                action = legal[action % len(legal)]
            if self.agents[player] in self._listed():
                moves[self.agents[player]] = int(action + self._action_spaces[player].start)
        observations, rewards, terminations, truncations, infos = self.env.step(moves)

        paid = [0.0 if agent in self._finished else float(rewards.get(agent, 0.0)) for agent in self.agents]
        # An environment should drop such agents from its list, but many only set the flags.
        for flags in (terminations, truncations):
            self._finished.update(agent for agent in self.agents if flags.get(agent) or flags.get("__all__"))
        self._truncated = any(truncations.values())
        return self._look(observations, infos or {})._replace(rewards=np.array(paid))

    def begin(self, seed: int) -> View:
        self.seed = seed
        self.history = []
        self.step = 0
        self.view = self.restart(seed)
        return self.view

    def reset(self, n: int, generator: Generator) -> View:
        if n != 1:
            raise InputError(
                f"This game plays one episode at a time, but {n} were asked for. Use torchsne.collect or a "
                "trainer."
            )
        return self.begin(int(torch.randint(2**31, (), generator=generator)))

    def play(self, step: int, actions: Data) -> View:
        """Take this step. Asking again gives the same outcome, so that rewards and next state agree."""
        chosen = as_tensor(actions, "actions").tolist()
        if step == self.step and len(chosen) == 1:
            self.view = self.move(self.view, chosen[0])
            self.step += 1
            self.history.append(chosen[0])
        elif step != self.step - 1 or chosen != self.history[-1:]:
            raise InputError(
                "This game can only be stepped in order, one episode at a time, and it is at step "
                f"{self.step}. Call initial_states(1, generator) first."
            )
        return self.view


class DrivenGame(Game):
    """A game that a driver plays. Subclasses say what a state is, and what the mean rewards are."""

    in_order = True

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self.horizon = driver.horizon
        self.num_actions = driver.layout.num_actions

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
