"""`torchsne.sweep`."""

import dataclasses
import hashlib
import itertools
import os
import shutil
import urllib.parse
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from torch import nn
from tqdm import tqdm

from torchsne._config import TRAINERS, Training
from torchsne._errors import InputError, check_count, import_extra
from torchsne._io.shards import Shards
from torchsne._io.writing import write_frame
from torchsne._learn.setup import checked_features
from torchsne._logs.dataset import Dataset, as_source
from torchsne._runs.folder import CONFIG, SUMMARY, as_stored, check_same, read_json, write_json
from torchsne._runs.identity import identity
from torchsne._runs.workers import on_processes, on_ray
from torchsne._storage import Location, replacing
from torchsne._sweep.statistics import summarise
from torchsne._sweep.trial import Job
from torchsne._train.offline import check_followers
from torchsne.followers import FollowerModel
from torchsne.followers._choosing import label_of
from torchsne.games._base import Game

_MANIFEST, _RESULTS = "sweep.json", "results.csv"
_MAX_TRIALS = 10**6
_LONGEST_LABEL = 72
"""Escaped, a longer one might not fit in a folder's name."""
_INTERVALS = "logged_value", "gain", "gain_as_logged"
_METRICS = "regret", "policy_value", "pessimistic_value", "estimated_value", "recent_return"


@dataclasses.dataclass(frozen=True, eq=False)
class SweepResult:
    results: pd.DataFrame
    """One row for each trial: its name, its grid values, `seed`, its figures and its `error`, if any."""
    summary: pd.DataFrame
    """One row for each grid point: the `metric`'s mean and interquartile mean, with 95% intervals."""
    metric: str | None
    failed: dict[str, str]
    """The error of each trial that failed."""
    run_dir: Path


def _shown(value: Any) -> Any:
    """A grid's value as a folder's name and the results have it."""
    if not isinstance(value, FollowerModel):
        return value
    label = label_of(value)
    if len(label) <= _LONGEST_LABEL:
        return label
    return f"{type(value).__name__} {hashlib.sha256(label.encode()).hexdigest()[:12]}"


def _trials(
    trainer: str, seeds: int | Iterable[int], grid: Mapping[str, Sequence[Any]], fixed: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """Each trial's checked settings, under its folder's name."""
    if "seed" in grid or "seed" in fixed:
        raise InputError("A sweep sets each trial's seed. Use seeds=, with a count or a list.")
    for name, values in grid.items():
        if isinstance(values, str) or not isinstance(values, Iterable) or len(values) == 0:
            raise InputError(f"grid has {values!r} for {name!r}. Give a list of one or more values.")
    listed = list(
        itertools.islice(
            seeds if isinstance(seeds, Iterable) else range(check_count(seeds, "seeds")), _MAX_TRIALS + 1
        )
    )
    combinations = list(itertools.islice(itertools.product(*grid.values(), listed), _MAX_TRIALS + 1))
    if not 0 < len(combinations) <= _MAX_TRIALS:
        raise InputError(f"A sweep must have 1 to {_MAX_TRIALS:,} trials. Change the seeds or the grid.")
    trials = {}
    for values in combinations:
        given = {**fixed, **dict(zip((*grid, "seed"), values))}
        episodes = check_count(given.pop("episodes"), "episodes")
        settings = {**vars(TRAINERS[trainer].of(**given)), "episodes": episodes}
        name = "__".join(
            f"{key}={urllib.parse.quote(str(_shown(settings[key])), safe='')}"
            for key in (*sorted(grid), "seed")
        )
        trials[name] = settings
    return trials


def _store(folder: Path, files: Mapping[str, bytes]) -> None:
    """A trial's folder appears whole or not at all."""
    draft = folder.with_name(f".{folder.name}.draft")
    shutil.rmtree(draft, ignore_errors=True)
    for name, content in files.items():
        with replacing(draft / name) as file:
            file.write(content)
    shutil.rmtree(folder, ignore_errors=True)
    os.replace(draft, folder)


def _results(
    path: Path, trials: Mapping[str, Mapping[str, Any]], keys: list[str], failed: Mapping[str, str]
) -> pd.DataFrame:
    rows = []
    for name, settings in trials.items():
        summary = read_json(path / name / SUMMARY) if (path / name / SUMMARY).exists() else {}
        figures = {key: value for key, value in summary.items() if isinstance(value, int | float)}
        for key in filter(summary.get, _INTERVALS):
            ends = summary[key]
            figures |= {key: ends["estimate"], f"{key}_low": ends["low"], f"{key}_high": ends["high"]}
        if "verdict" in summary:
            figures["verdict"] = summary["verdict"]["kind"]
        rows.append({"trial": name, **{key: _shown(settings[key]) for key in (*keys, "seed")}, **figures})
    return pd.DataFrame(rows).assign(error=[failed.get(name) for name in trials])


def sweep(
    game: Game | Callable[[], Game],
    *,
    run_dir: Location,
    seeds: int | Iterable[int] = 10,
    grid: Mapping[str, Sequence[Any]] | None = None,
    trainer: Literal["online", "offline", "explore"] = "online",
    episodes: int = 2000,
    features: nn.Module | Callable[[Game], nn.Module | None] | None = None,
    data: Dataset | Shards | None = None,
    workers: int | None = None,
    ray: bool = False,
    ray_address: str | None = None,
    progress: bool = True,
    **settings: Any,
) -> SweepResult:
    """Train for every seed and every point of a grid. Calling it again runs only the trials that are missing.

    Args:
        game: A game, or a function that builds one. Each trial gets its own copy.
        run_dir: Gets a run folder for each trial, and `results.csv`.
        seeds: A count, which means 0, 1, ..., or the seeds themselves.
        grid: From settings of the trainer, or `episodes`, to their values.
        trainer: `train_online`, `train_offline` or `explore_then_commit`.
        features: A module, or a function that builds one from the game.
        data: The log for offline trials. Without it, each collects `episodes` random episodes.
        workers: How many local processes. Default: one for each core.
        ray: Run the trials on Ray: on this machine, or on the cluster at `ray_address`.
        settings: The trainer's settings that all trials share.
    """
    if trainer not in TRAINERS:
        raise InputError(f"trainer is {trainer!r}. Use {' or '.join(map(repr, TRAINERS))}.")
    if data is not None and (trainer != "offline" or "episodes" in (grid or {})):
        raise InputError(
            "data is for trainer='offline', and it fixes the episodes. Leave it out, or change those."
        )
    ray, grid, path = ray or ray_address is not None, grid or {}, Path(run_dir)
    if ray:
        import_extra("ray", "ray")
    if workers is not None and ray:
        raise InputError(
            "workers is for local processes; Ray uses the cluster's CPUs. Leave one of them out."
        )
    workers = None if workers is None else check_count(workers, "workers")
    if "stationary" not in grid and settings.get("stationary") is None:
        settings["stationary"] = as_stored(Training(), path / _MANIFEST).stationary
    trials, job = (
        _trials(trainer, seeds, grid, {"episodes": episodes, **settings}),
        Job(trainer, game, features, data),
    )
    (built, module), first = job.build(), dict(next(iter(trials.values())))
    more = {
        "episodes": first.pop("episodes"),
        "data": None if data is None else as_source(data)._fingerprint(),
    }
    checked_features(built, module, TRAINERS[trainer](**first))
    check_followers(built, TRAINERS[trainer](**first))
    shared = identity(trainer, built, module, TRAINERS[trainer](**first), **more)
    shared.update(dict.fromkeys((*grid, "seed"), "swept"))
    if (path / _MANIFEST).exists():
        check_same(path, read_json(path / _MANIFEST).get("settings"), shared)
    elif path.is_file() or any((path / name).exists() for name in (CONFIG, _RESULTS, *trials)):
        raise InputError(f"{path} holds something other than a sweep. Choose another folder.")

    missing, failed = [trial for trial in trials.items() if not (path / trial[0] / SUMMARY).exists()], {}
    if missing:
        with on_ray(ray_address) if ray else on_processes(workers) as pool:
            write_json(path / _MANIFEST, {"settings": shared})
            bar = tqdm(
                pool(job, missing, False),
                total=len(missing),
                unit=" trials",
                leave=False,
                disable=None if progress else True,
            )
            for k, result in bar:
                if isinstance(result, Exception):
                    failed[missing[k][0]] = str(result)
                else:
                    _store(path / missing[k][0], result)

    results = _results(path, trials, list(grid), failed)
    write_frame(results.astype({"error": "string"}).astype({"error": "category"}), path / _RESULTS)
    metric, rows = next((name for name in _METRICS if name in results), None), []
    if metric is not None:
        done = results[results[metric].notna()]
        for point, part in done.groupby(list(grid), sort=False, dropna=False) if grid else [((), done)]:
            rows.append(
                {**dict(zip(grid, point)), "seeds": len(part), **summarise(part[metric].to_numpy(float))}
            )
    if failed:
        name, error = next(iter(failed.items()))
        warnings.warn(
            f"{len(failed)} of {len(trials)} trials failed; running the sweep again retries them. {name}: "
            f"{error}",
            stacklevel=2,
        )
    return SweepResult(results, pd.DataFrame(rows), metric, failed, path)
