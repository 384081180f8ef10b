"""The game that --game names: a built-in one, or the user's own."""

import importlib
import inspect
import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torchsne
from torchsne import games
from torchsne._errors import InputError, suggest
from torchsne.games._base import Game, layout_for


def _built_in(name: str) -> Any:
    if name not in games.__all__:
        raise InputError(
            f"There is no built-in game {name!r}. {suggest(name, games.__all__)} For your own, give "
            "my_module:factory."
        )
    return getattr(games, name)


def _imported(name: str) -> Any:
    """What `my_module:factory` or `path/to/file.py:factory` names."""
    where, _, attribute = name.rpartition(":")
    folder = os.getcwd()
    if where.endswith(".py"):
        folder = str(Path(where).resolve().parent)
        where = Path(where).stem
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        module = importlib.import_module(where)
    except (ImportError, ValueError, TypeError) as error:
        raise InputError(
            f"--game is {name!r}, but {where!r} cannot be imported ({error}). Run from its folder, or "
            "install it."
        ) from None
    if not hasattr(module, attribute):
        public = [key for key in vars(module) if not key.startswith("_")]
        raise InputError(f"The module {where!r} has no {attribute!r}. {suggest(attribute, public)}")
    return getattr(module, attribute)


def _check_arguments(name: str, arguments: dict[str, Any], accepted: Mapping[str, inspect.Parameter]) -> None:
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values()):
        return
    for key in arguments:
        if key not in accepted:
            hint = suggest(key, accepted) if accepted else "It takes none."
            raise InputError(f"The game {name!r} takes no argument {key!r}. {hint}")


def _as_game(name: str, made: Any, horizon: int | None) -> Game:
    if not isinstance(made, Game) and hasattr(made, "reset") and hasattr(made, "step"):
        made = torchsne.from_pettingzoo(made, horizon=horizon)
    if not isinstance(made, Game):
        raise InputError(
            f"{name} gives a {type(made).__name__}. It must give a torchsne.Game or a PettingZoo ParallelEnv."
        )
    layout_for(made)  # It checks the game's attributes.
    if horizon not in (None, made.horizon):
        raise InputError(
            f"--horizon is {horizon}, but {name} has {made.horizon} steps and takes no horizon. Leave it out."
        )
    return made


def named_game(name: str, arguments: dict[str, Any], horizon: int | None) -> Game:
    """The game, built with these arguments. It remembers them, for the run's config."""
    found = _imported(name) if ":" in name else _built_in(name)
    factory: Callable[..., Any] = found if callable(found) and not isinstance(found, Game) else lambda: found
    accepted = inspect.signature(factory).parameters
    if horizon is not None and "horizon" in accepted:
        arguments = {**arguments, "horizon": horizon}
    _check_arguments(name, arguments, accepted)

    game = _as_game(name, factory(**arguments), horizon)
    listed = ", ".join(f"{key}={value}" for key, value in sorted(arguments.items()))
    game._name = f"{name}({listed})" if arguments else name
    return game
