"""`torchsne.sweep`."""

import dataclasses
import os
import shutil
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import torch
from torch import nn
from tqdm import tqdm

from torchsne._arrays import digest
from torchsne._config import (
    TRAINERS,
    BonusName,
    FeatureLoss,
    Method,
    Offline,
    Response,
    Sees,
    SolverName,
    Ties,
    Training,
)
from torchsne._errors import InputError, check_count, import_extra, suggesting_keywords
from torchsne._io.shards import Shards
from torchsne._learn.setup import checked_features
from torchsne._logs.dataset import Dataset, as_source
from torchsne._runs.folder import (
    CONFIG,
    MANIFEST,
    RESULTS,
    SUMMARY,
    as_stored,
    check_same,
    read_json,
    write_json,
)
from torchsne._runs.identity import identity
from torchsne._runs.seeds import metric_of
from torchsne._runs.workers import Workers, on_processes, on_ray
from torchsne._storage import Location, State, replacing
from torchsne._sweep.grid import Trial, given_options, trials_of
from torchsne._sweep.statistics import over_seeds, write_results
from torchsne._sweep.trial import Job
from torchsne._train.offline import check_followers
from torchsne.followers import FollowerModel
from torchsne.followers._choosing import to_be_fitted
from torchsne.games._base import Game


@dataclasses.dataclass(frozen=True, eq=False)
class SweepResult:
    """What `sweep` gives.

    Attributes:
        results: One row for each trial: `trial`, which is its folder's name, its values of the grid, `seed`,
            the single figures of its summary, and `error`. A follower model appears by its name. An
            interval such as `gain` has two more columns, `gain_low` and `gain_high`. A figure that differs
            from the swept setting of its name, such as `accuracy`, is `reported_accuracy`.
        summary: One row for each point of the grid that has a finished trial: its values, the number of
            `seeds`, and the metric's `mean` and interquartile mean `iqm`. Each has a 95% bootstrap interval
            in `_low` and `_high`, which are NaN with one seed.
        metric: The column of `results` that is summarised: the first that exists of `regret`,
            `policy_value`, `pessimistic_value`, `estimated_value` and `recent_return`. None if all failed.
        failed: The error of each trial that failed, under the trial's name.
        run_dir: The sweep's folder.
    """

    results: pd.DataFrame
    summary: pd.DataFrame
    metric: str | None
    failed: dict[str, str]
    run_dir: Path


def _manifest(job: Job, options: Mapping[str, Any], trials: Sequence[Trial]) -> State:
    """What all the trials share, checked against the game. A sweep that goes on must have the same."""
    game, features = job.build()
    first = trials[0]
    for trial in trials:
        if trial.settings.seed == first.settings.seed:  # Each point of the grid once.
            checked_features(game, features, trial.settings)
            check_followers(game, trial.settings)
    fixed = {name: value for name, value in options.items() if name not in first.labels}
    data = None if job.data is None else as_source(job.data)._fingerprint()
    shared = identity(
        job.trainer, game, features, TRAINERS[job.trainer](**fixed), episodes=first.episodes, data=data
    )
    if isinstance(first.settings, Offline):  # Finished trials keep their intervals, so it may not change.
        shared["level"] = fixed.get("level")
    if isinstance(job.data, Dataset) and any(to_be_fitted(trial.settings) for trial in trials):
        with job.data._parts(game) as parts:  # The data's fingerprint lacks them, and the fit reads them.
            shared["commitments"] = digest(parts.map(lambda rows: rows.commitments))
    return {**shared, **dict.fromkeys(first.labels, "swept")}


def _check_folder(path: Path, manifest: State, trials: Sequence[Trial]) -> None:
    taken = [CONFIG, RESULTS, *(trial.name for trial in trials)]
    if (path / MANIFEST).exists():
        check_same(path, read_json(path / MANIFEST).get("settings"), manifest)
    elif path.is_file() or any((path / name).exists() for name in taken):
        raise InputError(f"{path} holds something other than a sweep. Choose another folder.")


def _store(folder: Path, files: Mapping[str, bytes]) -> None:
    """A trial's folder appears whole or not at all."""
    draft = folder.with_name(f".{folder.name}.draft")
    shutil.rmtree(draft, ignore_errors=True)
    for name, content in files.items():
        with replacing(draft / name) as file:
            file.write(content)
    shutil.rmtree(folder, ignore_errors=True)
    os.replace(draft, folder)


def _run(workers: Workers, job: Job, trials: Sequence[Trial], path: Path, progress: bool) -> dict[str, str]:
    """Store each trial as it finishes. Returns the errors of those that failed."""
    failed = {}
    finishing = workers(job, trials, False)
    hidden = None if progress else True  # None shows the bar on a terminal only.
    for place, result in tqdm(finishing, total=len(trials), unit=" trials", leave=False, disable=hidden):
        if isinstance(result, Exception):
            failed[trials[place].name] = str(result)
        else:
            _store(path / trials[place].name, result)
    return failed


@suggesting_keywords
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
    follower_model: FollowerModel | str | None = None,
    sees: Sees = "commitment",
    ties: Ties = "optimistic",
    margin: float = 0.0,
    pure: bool = False,
    time_limit: float = 10.0,
    stationary: bool | None = None,
    bonus: BonusName = "bernstein",
    beta: float | None = None,
    epsilon: float | None = None,
    solver: SolverName = "simplex",
    feature_loss: FeatureLoss = "transition",
    learning_rate: float = 0.01,
    optimizer: str | Callable[..., torch.optim.Optimizer] = "soap",
    device: str | None = None,
    confidence: float | None = None,
    level: float = 0.9,
    accuracy: float = 0.1,
    method: Method = "shared",
    response: Response = "approximate",
    workers: int | None = None,
    ray: bool = False,
    ray_address: str | None = None,
    progress: bool = True,
) -> SweepResult:
    """Train for every seed and every point of a grid. Calling it again runs only the trials that are missing.

    A trial that fails is reported in the result and in a warning, and the others go on.

    Args:
        game: A game, or a function that builds one. Each trial gets its own copy.
        run_dir: Gets a run folder for each trial, and `results.csv`.
        seeds: A count, which means 0, 1, ..., or the seeds themselves.
        grid: From the trainer's options below, or `episodes`, to a list of their values. It overrides the
            keyword of the same name.
        trainer: `train_online`, `train_offline` or `explore_then_commit`.
        episodes: For each trial.
        features: A module, or a function that builds one from the game.
        data: The log for offline trials. Without it, each collects `episodes` episodes of a random leader,
            with followers who answer by `follower_model`, or at random if there is none.
        follower_model, sees, ties, margin, pure, time_limit: The followers, as for `solve`.
        stationary, bonus, beta, epsilon, solver, feature_loss, learning_rate, optimizer, device: As for
            `train_online`.
        confidence, level: As for `train_offline`, and only for that trainer.
        accuracy, method, response: As for `explore_then_commit`, and only for that trainer.
        workers: How many local processes. Default: one for each core.
        ray: Run the trials on Ray, which is started on this machine.
        ray_address: Run them on the Ray cluster whose head is at this `HOST:PORT`.
        progress: Show a progress bar, if standard error is a terminal.

    Returns:
        The table of the trials, and the summary over seeds.

    Raises:
        InputError: An option is not the trainer's, the options don't work together, or the folder holds
            something other than this sweep.
        ImportError: Ray was asked for, and the `ray` extra is missing.

    Example:
        >>> import tempfile, torchsne
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     grid = {"follower_model": ["rational", "logit:2"]}
        ...     game = torchsne.games.chain()
        ...     result = torchsne.sweep(game, run_dir=folder, seeds=1, grid=grid, episodes=5, workers=1)
        >>> result.summary["follower_model"].tolist()
        ['rational', 'logit:2.0']
    """
    options = given_options(locals())
    path = Path(run_dir)
    grid = grid or {}
    if trainer not in TRAINERS:
        raise InputError(f"trainer is {trainer!r}. Use {' or '.join(map(repr, TRAINERS))}.")
    if data is not None and (trainer != "offline" or "episodes" in grid):
        raise InputError(
            "data is for trainer='offline', and it fixes the episodes. Leave it out, or change those."
        )
    ray = ray or ray_address is not None
    if ray:
        import_extra("ray", "ray")
    if workers is not None and ray:
        raise InputError(
            "workers is for local processes; Ray uses the cluster's CPUs. Leave one of them out."
        )
    if workers is not None:
        workers = check_count(workers, "workers")
    if stationary is None:  # A sweep that goes on keeps the pooling that it had.
        options["stationary"] = as_stored(Training(), path / MANIFEST).stationary

    job = Job(trainer, game, features, data)
    trials = trials_of(trainer, seeds, grid, {**options, "episodes": episodes})
    manifest = _manifest(job, options, trials)
    _check_folder(path, manifest, trials)

    missing = [trial for trial in trials if not (path / trial.name / SUMMARY).exists()]
    failed = {}
    if missing:
        with on_ray(ray_address) if ray else on_processes(workers) as running:
            write_json(path / MANIFEST, {"settings": manifest})
            failed = _run(running, job, missing, path, progress)
    results = write_results(path, trials, failed)
    if failed:
        name, error = next(iter(failed.items()))
        warnings.warn(
            f"{len(failed)} of {len(trials)} trials failed; running the sweep again retries them. {name}: "
            f"{error}",
            stacklevel=3,
        )
    return SweepResult(results, over_seeds(results, list(grid)), metric_of(results), failed, path)
