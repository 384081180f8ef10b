"""The learned policy for states that cannot be listed, and loading any saved policy."""

import copy
import dataclasses

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchsne import _storage
from torchsne import nn as modules
from torchsne._arrays import as_array
from torchsne._config import Training
from torchsne._equilibrium.stages import Solution
from torchsne._errors import InputError
from torchsne._learn.backward import Regression, Step
from torchsne._learn.bonus import Bonus, Frame
from torchsne._learn.features import FeatureMap
from torchsne._learn.responses import Oracle
from torchsne._learn.sampled import Solver
from torchsne._play.policy import Policy, SolvingPolicy, TablePolicy
from torchsne.games._base import Game, Names, layout_for


def steps_state(steps: list[Step]) -> _storage.State:
    weights, covariances, frames, _ = map(np.array, zip(*(step.regression for step in steps)))
    return {
        "weights": weights,
        "covariances": covariances,
        "frames": frames,
        "bonus": steps[0].bonus._asdict(),
    }


def steps_from(state: _storage.State) -> list[Step]:
    arrays = zip(*(as_array(state[name]) for name in ("weights", "covariances", "frames")))
    return [
        Step(
            index,
            Regression(weights, covariance, Frame(*frame.tolist()), len(weights) ** 0.5),
            Bonus(**state["bonus"]),
        )
        for index, (weights, covariance, frame) in enumerate(arrays)
    ]


class LearnedPolicy(SolvingPolicy):
    """Solves the stage games of the states that it is asked about, under the learned Q."""

    weights: Float[Tensor, "H d 2"]
    covariances: Float[Tensor, "H d d"]
    frames: Float[Tensor, "H 6"]

    def __init__(
        self, game: Game, features: nn.Module, steps: list[Step], settings: Training, state_type: torch.dtype
    ) -> None:
        super().__init__(game, settings)
        self.features, self._settings, self._bonus = copy.deepcopy(features), settings, steps[0].bonus
        self._state_type = state_type
        for name, array in steps_state(steps).items():
            if name != "bonus":
                self.register_buffer(name, torch.from_numpy(array))

    def _steps(self) -> list[Step]:
        return steps_from({**dict(self.named_buffers(recurse=False)), "bonus": self._bonus._asdict()})

    def _solve(self, step: int, states: Tensor) -> Solution:
        layout = layout_for(self._game)
        if len(states) == 0:
            return Solution(np.zeros((0, layout.width)), np.zeros(0), np.zeros(0))
        states = states.to(self._state_type) if self._state_type.is_floating_point else states
        solver = Solver(self._game, FeatureMap(self.features, layout), Oracle(self._settings))
        solutions = [outcome.solution for _, outcome in solver.solve(self._steps()[step], states)]
        return Solution(*map(np.concatenate, zip(*solutions)))

    def _content(self) -> _storage.State:
        kind = type(self.features)
        ours = getattr(modules, kind.__name__, None) is kind
        return {
            "form": "learned",
            "num_actions": self.num_actions,
            "state_type": self._state_type,
            "steps": steps_state(self._steps()),
            "settings": {
                field.name: getattr(self._settings, field.name) for field in dataclasses.fields(Training)
            },
            "features": {
                "kind": kind.__name__,
                "arguments": getattr(self.features, "_arguments", None) if ours else None,
                "state": dict(self.features.state_dict()),
            },
        }


def _features(
    stored: _storage.State, given: nn.Module | None, game: Game, path: _storage.Location
) -> nn.Module:
    if given is None and stored["arguments"] is not None and stored["kind"] in modules.__all__:
        module = getattr(modules, stored["kind"])(**stored["arguments"])
    elif (module := copy.deepcopy(game.features if given is None else given)) is None:
        raise InputError(
            f"{path} holds the weights of a {stored['kind']}, but not its code. Pass one as features=."
        )
    try:
        module.load_state_dict(stored["state"], assign=True)
    except RuntimeError as error:
        raise InputError(
            f"features is not like the {stored['kind']} in {path}. Build it as in training. {error}"
        ) from None
    return module


def load_policy(
    path: _storage.Location, game: Game | None = None, *, features: nn.Module | None = None
) -> Policy:
    """Read what `Policy.save` wrote.

    Args:
        game: Needed if the states are not finite, because the policy then solves the game's stage games.
        features: Needed if they are your own module: a new one, which receives the stored weights.
    """
    content = _storage.load(path, "policy")
    if content["form"] == "table":
        stored = content["names"]
        names = Names(tuple(stored["states"]), tuple(stored["players"]), tuple(map(tuple, stored["actions"])))
        return TablePolicy(
            Solution(*(content[name].numpy() for name in ("strategies", "values", "bounds"))), names
        )
    if game is None:
        raise InputError(
            f"The policy in {path} solves stage games as it goes, so it needs their rewards. Pass the game."
        )
    steps, counts = steps_from(content["steps"]), tuple(content["num_actions"])
    if (len(steps), counts) != (game.horizon, layout_for(game).num_actions):
        raise InputError(
            f"The policy in {path} has horizon {len(steps)} and actions {counts}, but the game has "
            f"{game.horizon} and {tuple(game.num_actions)}. Use the game that it was made for."
        )
    return LearnedPolicy(
        game,
        _features(content["features"], features, game, path),
        steps,
        Training(**content["settings"]),
        content["state_type"],
    )
