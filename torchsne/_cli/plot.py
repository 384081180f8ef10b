"""`torchsne plot`."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from torchsne import _storage
from torchsne._arrays import Array
from torchsne._cli import flags as cli
from torchsne._cli.report import Report, aligned
from torchsne._errors import InputError, counted
from torchsne._runs.folder import CHECKPOINT, POLICY
from torchsne._runs.heat import as_png
from torchsne._runs.pictures import COMMITMENT, COVERAGE, pictures
from torchsne._runs.record import Record
from torchsne._runs.regret import regret_png

__all__ = ["plot"]

_NAMES = {COMMITMENT: "commitment", COVERAGE: "coverage"}


class _Picture(NamedTuple):
    png: bytes
    source: str


class _Regret(NamedTuple):
    settings: dict[str, Any]
    values: Float[Array, "episodes"]


def _runs_in(paths: Sequence[Path]) -> list[Path]:
    if not paths:
        raise InputError("Give the folder of a run or of a sweep.")
    found = []
    for path in paths:
        folders = {file.parent for name in (CHECKPOINT, POLICY) for file in path.rglob(name)}
        inside = sorted(folder for folder in folders if folder.suffix != ".draft")
        if not inside:
            raise InputError(f"{path} holds no run. Give a run's folder, or a sweep's.")
        found += inside
    return list(dict.fromkeys(found))


def _described(run: _Regret) -> dict[str, Any]:
    """The settings that may tell groups of runs apart."""
    settings = {name: value for name, value in run.settings.items() if name not in ("seed", "game_name")}
    return {**settings, "game": run.settings["game_name"] or settings["game"], "episodes": len(run.values)}


def _grouped(runs: list[_Regret]) -> dict[str, Float[Array, "seeds episodes"]]:
    """Runs that differ only in their seed form a group, named by what sets it apart."""
    described = [_described(run) for run in runs]
    differing = [name for name in described[0] if len({str(each.get(name)) for each in described}) > 1]
    if "game" in differing and "features" in differing:  # Features come with the game.
        differing.remove("features")
    groups = defaultdict(list)
    for run, settings in zip(runs, described):
        name = ", ".join(f"{key}={settings.get(key)}" for key in differing)
        groups[name or run.settings["game_name"] or "online"].append(run.values)
    return {name: np.stack(regrets) for name, regrets in groups.items()}


def _draw(runs: list[Path]) -> dict[str, _Picture]:
    """Each heat map from the first run that has it, and the regret of all."""
    drawn = {}
    regrets = []
    for record in map(Record, runs):
        regret = record.curve("regret")
        if regret is not None:
            regrets.append(_Regret(record.settings, regret))
        offline = record.settings.get("mode") == "offline"
        wanted = "commitment" not in drawn or (offline and "coverage" not in drawn)
        if wanted and record.choices is not None:
            for tag, maps in pictures(record.choices, record.summary).items():
                if _NAMES[tag] not in drawn:
                    drawn[_NAMES[tag]] = _Picture(as_png(maps), str(record.path))
    if regrets:
        source = counted(len(regrets), "run")
        drawn["regret"] = _Picture(regret_png(_grouped(regrets)), source)
    return drawn


def plot(flags: cli.Plot) -> Report:
    drawn = _draw(_runs_in(flags.runs))
    if not drawn:
        raise InputError(
            f"{flags.runs[0]} has no regret and no table of a policy to draw. Its curves are in TensorBoard."
        )
    paths = {}
    lines = {}
    for name, picture in drawn.items():
        path = (flags.out or flags.runs[0]) / f"{name}.png"
        with _storage.replacing(path) as file:
            file.write(picture.png)
        paths[name] = str(path)
        lines[name] = f"{path}  (from {picture.source})"
    return paths, aligned(lines)
