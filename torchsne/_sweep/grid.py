"""From the seeds and the grid to the trials."""

import dataclasses
import itertools
import math
import urllib.parse
import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from torchsne._config import FITTED, TRAINERS, Following, Rule, Training
from torchsne._errors import InputError, check_count
from torchsne.followers._choosing import BUILT_IN, recorded

_MAX_TRIALS = 10**6
_LONGEST_NAME = 240  # File systems allow 255 bytes, and a draft's name is a little longer.
_OBJECTS = "follower_model", "optimizer"
"""The settings that may be objects."""


class Trial(NamedTuple):
    name: str
    """Its folder's."""
    labels: dict[str, Any]
    """Its point of the grid and its seed, as plain values."""
    episodes: int
    settings: Training


def given_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `sweep`'s arguments that are settings of some trainer, and are not at their defaults."""
    defaults = {field.name: field.default for kind in TRAINERS.values() for field in dataclasses.fields(kind)}
    return {name: value for name, value in arguments.items() if name in defaults and value != defaults[name]}


def _model_label(model: Any) -> str:
    """The model's name, with the rule that a rational one holds: `rational(margin=0.1)`."""
    stored = recorded(Following(follower_model=model))
    rule = [f"{name}={stored[name]}" for name, usual in vars(Rule()).items() if stored[name] != usual]
    return f"{stored['follower_model']}({', '.join(rule)})" if rule else str(stored["follower_model"])


def _check_distinct(name: str, values: Sequence[Any]) -> None:
    """Refuse different objects that would share a folder, such as two lambdas."""
    seen: dict[Any, Any] = {}
    for value in values:
        label = _model_label(value) if name == "follower_model" else recorded(Training(optimizer=value))[name]
        kind = str(label).partition(":")[0].partition("(")[0]
        built_in = kind in (*BUILT_IN, FITTED)
        if not built_in and seen.setdefault(label, value) != value:
            raise InputError(
                f"grid has two values for {name!r} that are both named {label!r}, so their trials would "
                "share a folder. Give each its own name or attributes."
            )


def _folder_name(labels: Mapping[str, Any]) -> str:
    order = [*sorted(name for name in labels if name != "seed"), "seed"]
    name = "__".join(f"{key}={urllib.parse.quote(str(labels[key]), safe='')}" for key in order)
    if len(name) <= _LONGEST_NAME:
        return name
    ending = f"~{zlib.crc32(name.encode()):08x}__seed={labels['seed']}"
    return name[: _LONGEST_NAME - len(ending)] + ending


def _trial(trainer: str, point: Mapping[str, Any], shared: Mapping[str, Any]) -> Trial:
    given = {**shared, **point}
    episodes = check_count(given.pop("episodes"), "episodes")
    settings = TRAINERS[trainer].of(**given)
    values = {**vars(settings), "episodes": episodes, "optimizer": recorded(settings)["optimizer"]}
    if "follower_model" in point:
        values["follower_model"] = _model_label(settings.follower_model)
    labels = {name: values[name] for name in point}
    return Trial(_folder_name(labels), labels, episodes, settings)


def trials_of(
    trainer: str, seeds: int | Iterable[int], grid: Mapping[str, Sequence[Any]], shared: Mapping[str, Any]
) -> list[Trial]:
    """Each trial once, with its settings checked. `shared` has `episodes` too."""
    if "seed" in grid:
        raise InputError("A sweep sets each trial's seed. Use seeds=, with a count or a list.")
    for name, values in grid.items():
        if isinstance(values, str) or not isinstance(values, Collection) or len(values) == 0:
            raise InputError(f"grid has {values!r} for {name!r}. Give a list of one or more values.")
        if name in _OBJECTS:
            _check_distinct(name, values)
    if not isinstance(seeds, Iterable):
        seeds = range(check_count(seeds, "seeds"))
    axes = {**grid, "seed": list(itertools.islice(seeds, _MAX_TRIALS + 1))}
    if not 0 < math.prod(map(len, axes.values())) <= _MAX_TRIALS:
        raise InputError(f"A sweep must have 1 to {_MAX_TRIALS:,} trials. Change the seeds or the grid.")
    trials = (
        _trial(trainer, dict(zip(axes, values)), shared) for values in itertools.product(*axes.values())
    )
    return list({trial.name: trial for trial in trials}.values())
