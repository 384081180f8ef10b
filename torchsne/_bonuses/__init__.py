"""How uncertainty moves Q. Each bonus is a file whose class bears its name, listed in `_config.BonusName`."""

import dataclasses
import importlib

from torchsne._bonuses.base import Bonus, Plain, Situation
from torchsne._config import Training
from torchsne._storage import State


def _kind(name: str) -> type[Bonus]:
    if name == "plain":
        return Plain
    return getattr(importlib.import_module(f"{__name__}.{name}"), name.capitalize())


def bonus_for(settings: Training, situation: Situation) -> Bonus:
    """The bonus that the settings ask for."""
    return _kind(settings.bonus).suited(situation, settings.beta, settings.epsilon)


def bonus_state(bonus: Bonus) -> State:
    """The bonus as plain values."""
    return {"kind": type(bonus).__name__.lower(), **dataclasses.asdict(bonus)}


def bonus_from(state: State) -> Bonus:
    fields = dict(state)
    return _kind(fields.pop("kind"))(**fields)
