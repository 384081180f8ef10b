"""Any game as a PettingZoo Parallel environment."""

from typing import Any

import numpy as np
import torch

from torchsne._arrays import SUM_TOLERANCE, uniform
from torchsne._errors import InputError, import_extra
from torchsne._play.rollouts import seeded
from torchsne.games._base import (
    Game,
    advance,
    availability,
    horizon_for,
    layout_for,
    names_for,
    observe,
    start,
)

_Base: Any = import_extra("pettingzoo", "pettingzoo").ParallelEnv
_spaces = import_extra("gymnasium", "pettingzoo").spaces


def _state_space(game: Game, example: np.ndarray) -> Any:
    if game.num_states:
        return _spaces.Discrete(game.num_states)
    if example.dtype.kind == "f":
        return _spaces.Box(-np.inf, np.inf, example.shape, example.dtype)
    if example.dtype.kind == "b":
        return _spaces.Box(0, 1, example.shape, example.dtype)
    limits = np.iinfo(example.dtype)
    # To sample, a Box adds 1 to its upper limit in int64.
    high = limits.max if example.itemsize < 8 else limits.max - 1
    return _spaces.Box(limits.min, high, example.shape, example.dtype)


class GameEnv(_Base):
    """One episode at a time of a game whose players each pick an action."""

    metadata = {"name": "torchsne_game_v0", "render_modes": []}
    render_mode = None

    def __init__(self, game: Game) -> None:
        self._game = game
        self._layout = layout_for(game)
        if self._layout.type_axes:
            raise InputError(
                "to_pettingzoo does not work with types, since an environment has no place for them. Use "
                "collect to play this game."
            )
        self.possible_agents = self._agent_names()
        self.agents: list[str] = []
        self._horizon = horizon_for(game)
        self._length = self._horizon.episode()
        self.max_cycles = self._length  # For others to read. PettingZoo's own checks overwrite it.
        self._step = 0
        self._generator = seeded(0)
        self._state = start(game, 1, self._generator)
        self._generator.seed()  # Episodes differ from run to run until `reset` gets a seed.

        self.action_spaces = {}
        self.observation_spaces = {}
        for agent, count in zip(self.possible_agents, self._layout.num_actions):
            parts = {
                "step": _spaces.Discrete(self._length + 1),
                "state": _state_space(game, self._state[0].cpu().numpy()),
                "action_mask": _spaces.MultiBinary(count),
            }
            self.action_spaces[agent] = _spaces.Discrete(count)
            self.observation_spaces[agent] = _spaces.Dict(parts)

    def _agent_names(self) -> list[str]:
        return list(names_for(self._game).players)

    @property
    def _game_step(self) -> int:
        """The step as the game counts it, which in an unending one is always 0."""
        return self._step % self._horizon.steps

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def _observations(self) -> dict[str, Any]:
        cells = self._layout.matrix
        offered = None
        if self._step < self._length:
            offered = availability(self._game, self._game_step, self._state, self._layout)
        mask = np.ones(cells.width, np.int8) if offered is None else offered[0].astype(np.int8)
        self._masks = cells.split(mask)
        state = self._state.cpu().numpy()[0]
        return {
            agent: {
                "step": np.int64(self._step),
                "state": state.copy() if self._game.num_states else np.array(state),
                "action_mask": own_mask.copy(),
            }
            for agent, own_mask in zip(self.possible_agents, self._masks)
        }

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[dict[str, Any], dict[str, Any]]:
        if seed is not None:
            self._generator = seeded(seed)
        self.agents = list(self.possible_agents)
        self._step = 0
        self._state = start(self._game, 1, self._generator)
        return self._observations(), {agent: {} for agent in self.agents}

    def _played(self, agent: str, action: Any, mask: np.ndarray) -> int:
        if not self.action_spaces[agent].contains(action):
            raise InputError(
                f"actions has {action!r} for {agent!r}. Give each agent a whole number; this one 0 to "
                f"{len(mask) - 1}."
            )
        # PettingZoo's own checks ignore masks, so an unavailable action cannot be an error.
        return int(action if mask[action] else mask.argmax())

    def _joint_action(self, actions: dict[str, Any]) -> tuple[list[int], dict[str, Any]]:
        """What is played, and each agent's info."""
        agents = self.agents
        played = [self._played(agent, actions.get(agent), mask) for agent, mask in zip(agents, self._masks)]
        infos = {
            agent: {} if action == actions[agent] else {"played_instead": action}
            for agent, action in zip(agents, played)
        }
        return played, infos

    def step(self, actions: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        agents = self.agents
        if not agents:
            raise InputError("No episode is running. Call reset first.")
        played, infos = self._joint_action(actions)
        joint_action = torch.tensor([played])
        paid = observe(self._game, self._game_step, self._state, joint_action, self._generator)
        self._state = advance(self._game, self._game_step, self._state, joint_action, self._generator)
        self._step += 1

        over = self._step == self._length
        if over:
            self.agents = []
        rewards = dict(zip(agents, paid[0].tolist()))
        terminated = dict.fromkeys(agents, over and not self._horizon.unending)
        truncated = dict.fromkeys(agents, over and self._horizon.unending)
        return self._observations(), rewards, terminated, truncated, infos

    def render(self) -> None:
        """There is nothing to draw."""


class CoverageEnv(GameEnv):
    """A security game. The leader's action is a coverage, from which the attacked target's cover is drawn."""

    def __init__(self, game: Game) -> None:
        super().__init__(game)
        self.action_spaces["leader"] = _spaces.Box(0.0, 1.0, (self._layout.commitment,), np.float64)
        del self.observation_spaces["leader"].spaces["action_mask"]

    def _agent_names(self) -> list[str]:
        return ["leader", "follower"]

    def _observations(self) -> dict[str, Any]:
        observations = super()._observations()
        del observations["leader"]["action_mask"]
        return observations

    def _joint_action(self, actions: dict[str, Any]) -> tuple[list[int], dict[str, Any]]:
        coverage = np.asarray(actions.get("leader"))
        if not self.action_spaces["leader"].contains(coverage):
            raise InputError(
                f"actions has {coverage!r:.80} for 'leader'. Give a coverage from 0 to 1 for each of "
                f"{self._layout.commitment} targets."
            )
        infos: dict[str, Any] = {"leader": {}, "follower": {}}
        resources = self._layout.resources or 0.0
        if coverage.sum() > resources + SUM_TOLERANCE:  # A Box cannot state the limit, so it is no error.
            coverage = coverage * resources / coverage.sum()
            infos["leader"]["played_instead"] = coverage
        target = self._played("follower", actions.get("follower"), self._masks[1])
        covered = uniform(self._generator, 1)[0] < coverage[target]
        return [int(covered), target], infos
