"""`torchsne plot`."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

import torchsne
from torchsne import _storage
from torchsne._cli import flags as cli
from torchsne._cli.report import Report, aligned
from torchsne._errors import InputError
from torchsne._play.policy import TablePolicy
from torchsne._runs.folder import CHECKPOINT, POLICY
from torchsne._runs.pictures import as_png, commitment_figure, coverage_figure, regret_figure

__all__ = ["plot"]


def _runs(paths: tuple[Path, ...]) -> list[Path]:
    found = []
    for path in paths:
        inside = sorted(
            {
                file.parent
                for name in (CHECKPOINT, POLICY)
                for file in path.rglob(name)
                if file.parent.suffix != ".draft"
            }
        )
        if not inside:
            raise InputError(f"{path} holds no run. Give a run's folder, or a sweep's.")
        found += inside
    if not found:
        raise InputError("Give the folder of a run or of a sweep.")
    return list(dict.fromkeys(found))


def _curves(runs: list[tuple[dict[str, Any], np.ndarray]]) -> dict[str, np.ndarray]:
    """Runs that differ only in their seed form a group, named by what sets it apart."""
    described = [
        {**settings, "game": settings["game_name"] or settings["game"], "episodes": len(regret)}
        for settings, regret in runs
    ]
    keys = [
        key
        for key in described[0]
        if key not in ("seed", "game_name") and len({str(each.get(key)) for each in described}) > 1
    ]
    keys = [key for key in keys if key != "features" or "game" not in keys]
    groups = defaultdict(list)
    for settings, (_, regret) in zip(described, runs):
        groups[
            ", ".join(f"{key}={settings.get(key)}" for key in keys) or settings["game_name"] or "online"
        ].append(regret)
    return {name: np.stack(regrets) for name, regrets in groups.items()}


def plot(flags: cli.Plot) -> Report:
    runs, curves = _runs(flags.runs), []
    figures: dict[str, tuple[Any, Path]] = {}
    for run in runs:
        stored = (
            _storage.load(run / CHECKPOINT, "checkpoint") if (run / CHECKPOINT).exists() else {"state": {}}
        )
        if len(regret := stored["state"].get("regret", ())):
            curves.append((stored["settings"], regret.numpy()))
        if "commitment" in figures and ("coverage" in figures or "visits" not in stored["state"]):
            continue
        if (run / POLICY).exists() and _storage.load(run / POLICY, "policy")["form"] == "table":
            policy = torchsne.load_policy(run / POLICY)
            assert isinstance(policy, TablePolicy)
            figures.setdefault("commitment", (commitment_figure(policy), run))
            if "visits" in stored["state"]:
                figures["coverage"] = (
                    coverage_figure(
                        stored["state"]["visits"].numpy(),
                        stored["state"]["thin"].numpy(),
                        policy.names.states,
                    ),
                    run,
                )
    if curves:
        figures["regret"] = regret_figure(_curves(curves)), Path(f"{len(curves)} run(s)")
    if not figures:
        raise InputError(
            f"{flags.runs[0]} has no regret and no finite policy to draw. Its curves are in TensorBoard."
        )
    paths = {name: (flags.out or flags.runs[0]) / f"{name}.png" for name in figures}
    for name, (figure, _) in figures.items():
        with _storage.replacing(paths[name]) as file:
            file.write(as_png(figure))
    return {name: str(path) for name, path in paths.items()}, aligned(
        {name: f"{paths[name]}  (from {source})" for name, (_, source) in figures.items()}
    )
