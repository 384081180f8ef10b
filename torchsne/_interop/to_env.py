"""Any game as a PettingZoo Parallel environment."""

from typing import Any

import numpy as np
import torch

from torchsne._errors import InputError, import_extra
from torchsne._play.rollouts import seeded
from torchsne.games._base import Game, advance, availability, layout_for, names_for, observe, start

_Base: Any = import_extra("pettingzoo", "pettingzoo").ParallelEnv
_spaces = import_extra("gymnasium", "pettingzoo").spaces


class GameEnv(_Base):
    metadata = {"name": "torchsne_game_v0", "render_modes": []}
    render_mode = None

    def __init__(self, game: Game) -> None:
        self._game, self._layout = game, layout_for(game)
        self.possible_agents, self.max_cycles = list(names_for(game).players), game.horizon
        self.agents: list[str] = []
        self._generator, self._step = seeded(0), 0
        self._state = start(game, 1, self._generator)
        self._generator.seed()
        example = self._state[0].cpu().numpy()
        limits = (
            (-np.inf, np.inf)
            if example.dtype.kind == "f"
            else (0, 1)
            if example.dtype.kind == "b"
            else (np.iinfo(example.dtype).min, np.iinfo(example.dtype).max - 1 + (example.itemsize < 8))
        )
        self.action_spaces, self.observation_spaces = {}, {}
        for agent, count in zip(self.possible_agents, self._layout.num_actions):
            state = (
                _spaces.Discrete(game.num_states)
                if game.num_states
                else _spaces.Box(*limits, example.shape, example.dtype)
            )
            parts = {
                "step": _spaces.Discrete(game.horizon + 1),
                "state": state,
                "action_mask": _spaces.MultiBinary(count),
            }
            self.action_spaces[agent], self.observation_spaces[agent] = (
                _spaces.Discrete(count),
                _spaces.Dict(parts),
            )

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def _observations(self) -> dict[str, Any]:
        mask = (
            availability(self._game, self._step, self._state, self._layout)
            if self._step < self._game.horizon
            else None
        )
        self._masks = self._layout.split(
            np.ones(self._layout.width, np.int8) if mask is None else mask[0].astype(np.int8)
        )
        state = self._state.cpu().numpy()[0]
        return {
            agent: {
                "step": np.int64(self._step),
                "state": state.copy() if self._game.num_states else np.array(state),
                "action_mask": mask.copy(),
            }
            for agent, mask in zip(self.possible_agents, self._masks)
        }

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[dict[str, Any], dict[str, Any]]:
        if seed is not None:
            self._generator = seeded(seed)
        self.agents, self._step, self._state = (
            list(self.possible_agents),
            0,
            start(self._game, 1, self._generator),
        )
        return self._observations(), {agent: {} for agent in self.agents}

    def step(self, actions: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        if not self.agents:
            raise InputError("No episode is running. Call reset first.")
        chosen, infos = [], {}
        for agent, mask in zip(self.agents, self._masks):
            if not self.action_spaces[agent].contains(action := actions.get(agent)):
                raise InputError(
                    f"actions has {action!r} for {agent!r}. Give each agent a whole number; this one 0 to "
                    f"{len(mask) - 1}."
                )
            # PettingZoo's own checks ignore masks, so an unavailable action cannot be an error.
            chosen.append(int(action if mask[action] else mask.argmax()))  # type: ignore[arg-type]
            infos[agent] = {} if mask[action] else {"played_instead": chosen[-1]}
        arguments = self._game, self._step, self._state, torch.tensor([chosen]), self._generator
        rewards = dict(zip(self.agents, observe(*arguments)[0].tolist()))
        self._state, self._step = advance(*arguments), self._step + 1
        over, agents = self._step == self._game.horizon, self.agents
        self.agents = [] if over else agents
        return self._observations(), rewards, dict.fromkeys(agents, over), dict.fromkeys(agents, False), infos

    def render(self) -> None:
        """There is nothing to draw."""
