"""The files of one run."""

import contextlib
import contextvars
import dataclasses
import importlib.metadata
import json
import math
import platform
import shutil
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch

import torchsne
from torchsne import _storage
from torchsne._config import Training
from torchsne._errors import InputError
from torchsne._migrations import VERSION, upgraded
from torchsne._play.policy import Policy, TablePolicy
from torchsne._runs.events import Events
from torchsne._runs.pictures import as_png, commitment_figure
from torchsne._storage import State

CONFIG, CHECKPOINT, POLICY, SUMMARY = "config.json", "checkpoint.pt", "policy.pt", "summary.json"
DATASET = "dataset.pt"
REPORT = "report.html"
MANIFEST = "sweep.json"
RESULTS = "results.csv"
_EVENTS, _LOG = "events.out.tfevents.0.torchsne", "episodes"
_OWN = CONFIG, CHECKPOINT, POLICY, SUMMARY, _EVENTS, _LOG, DATASET

COMMAND: contextvars.ContextVar[str | None] = contextvars.ContextVar("command", default=None)
"""The command line that is being run, if any, for a summary."""

Trains = TypeVar("Trains", bound=Training)


def plain(value: Any) -> Any:
    """`value` as strict JSON holds it: infinity becomes text, and NaN becomes null."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return plain(value.tolist()) if hasattr(value, "tolist") else value


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    with _storage.replacing(path) as file:
        stored = {"format": "torchsne", "version": VERSION, **plain(content)}
        file.write(json.dumps(stored, indent=2).encode() + b"\n")


def read_json(path: Path) -> State:
    try:
        stored = json.loads(_storage.existing(path, 2**28).read_bytes())
    except (json.JSONDecodeError, UnicodeError, RecursionError):
        stored = None
    _storage.check_version(path, stored)
    content = {key: value for key, value in stored.items() if key not in ("format", "version")}
    return upgraded("json", stored["version"], content)


def as_stored(settings: Trains, config: Path) -> Trains:
    """The settings of a run that goes on: where they leave the pooling open, it stays as that file has it."""
    if settings.stationary is not None or not config.is_file():
        return settings
    stored = read_json(config).get("settings")
    stationary = stored.get("stationary") if isinstance(stored, dict) else None
    return dataclasses.replace(settings, stationary=stationary) if isinstance(stationary, bool) else settings


def settings_for(settings: Trains, run_dir: _storage.Location | None, resume: bool) -> Trains:
    """The settings of the run in this folder."""
    return as_stored(settings, Path(run_dir, CONFIG)) if resume and run_dir is not None else settings


def check_same(path: Path, stored: Any, wanted: Mapping[str, Any]) -> None:
    """Refuse to continue what other settings began."""
    if not isinstance(stored, dict):
        raise InputError(f"{path} holds something else. Choose another folder.")
    changed = [
        f"{name} was {stored.get(name)!r} and is now {value!r}"
        for name, value in plain(wanted).items()
        if stored.get(name) != value and not (name == "game_name" and None in (value, stored.get(name)))
    ]
    if changed:
        raise InputError(
            f"Cannot continue {path}: {'; '.join(changed)}. Restore that, or choose another folder."
        )


class RunFolder:
    def __init__(self, path: Path, settings: Mapping[str, Any], resume: bool, episodes: int | None) -> None:
        self.path, self._settings = path, plain(settings)
        self.restored: State | None = None
        """The trainer's state, if there is a checkpoint to go on from."""
        self._logged: list[int] = []  # Where each stored part of the trainer's episodes ends.
        keep = 0
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file. Give a folder for the run.")
        found = [name for name in _OWN if (path / name).exists()]
        self.fresh = not found
        if not self.fresh and not resume:
            raise InputError(
                f"{path} already holds a run ({found[0]}). Continue it with --resume (resume=True), or "
                "choose another folder."
            )
        if (path / CHECKPOINT).exists():
            keep = self._restore(episodes)
        elif not self.fresh:
            check_same(path, read_json(path / CONFIG).get("settings"), settings)
        elif resume:
            warnings.warn(f"{path} holds no run to resume, so it starts from the beginning.", stacklevel=5)
        if not (path / CONFIG).exists():
            versions = {name: importlib.metadata.version(name) for name in ("torch", "numpy", "numba")}
            versions.update(torchsne=torchsne.__version__, python=platform.python_version())
            write_json(path / CONFIG, {"settings": settings, "versions": versions})
        for draft in path.glob(".*.draft"):
            draft.unlink()
        self.events = Events(path / _EVENTS, keep)
        if keep == 0:
            shown = {
                name: value for name, value in self._settings.items() if name not in ("game_name", "data")
            }
            # TensorBoard merges trials of one name, and two sweeps may both have a folder `seed=0`.
            trial = f"{path.resolve().name} {zlib.crc32(json.dumps(self._settings).encode()):08x}"
            self.events.hyperparameters({**shown, "game": settings["game_name"] or settings["game"]}, trial)

    def _restore(self, episodes: int | None) -> int:
        """Load the checkpoint. Returns how many bytes of the event file belong to it."""
        stored = _storage.load(self.path / CHECKPOINT, "checkpoint")
        check_same(self.path, stored["settings"], self._settings)
        if episodes is None:
            return 0
        if stored["episode"] > episodes:
            raise InputError(
                f"episodes is {episodes}, but {self.path} has played {stored['episode']}. Ask for as many "
                "or more."
            )
        self.restored, self._logged = stored["state"], stored["logged"]
        if self._logged:
            parts = [
                _storage.load(self.path / _LOG / f"{end}.pt", "part of a checkpoint")["log"]
                for end in self._logged
            ]
            stored["state"]["log"] = [torch.cat(columns) for columns in zip(*parts)]
        events = self.path / _EVENTS
        if events.exists() and events.stat().st_size >= stored["events"]:
            return stored["events"]
        warnings.warn(f"{events} is missing or cut short, so the curves start again from here.", stacklevel=6)
        return 0

    def checkpoint(self, state: State, episode: int = 0) -> None:
        """Store a trainer's state. Its `log`, a list of growing tensors, is written a part at a time."""
        state, logged = dict(state), self._logged
        log, done = state.pop("log", None), logged[-1] if logged else 0
        if log and len(log[0]) > done:
            logged = [*logged, len(log[0])]
            _storage.save(
                self.path / _LOG / f"{logged[-1]}.pt",
                "part of a checkpoint",
                {"log": [x[done:] for x in log]},
            )
        content = {
            "settings": self._settings,
            "episode": episode,
            "state": state,
            "logged": logged,
            "events": self.events.sync(),
        }
        _storage.save(self.path / CHECKPOINT, "checkpoint", content)
        self._logged = logged

    def finish(self, summary: Mapping[str, Any], policy: Policy | None) -> None:
        if isinstance(policy, TablePolicy):
            self.events.image("policy/commitment", as_png(commitment_figure(policy)))
        if policy is not None:
            policy.save(self.path / POLICY)
        self.events.sync()
        write_json(self.path / SUMMARY, summary)


@contextlib.contextmanager
def opened(
    run_dir: _storage.Location | None,
    settings: Callable[[], Mapping[str, Any]],
    resume: bool,
    episodes: int | None,
) -> Iterator[RunFolder | None]:
    """The run's folder, or None if it has none. A new run that fails before its first checkpoint leaves none.

    A run that plays no `episodes` starts over when it is resumed, and so do its curves.
    """
    if run_dir is None:
        if resume:
            raise InputError("resume needs the folder of the run. Give --run-dir (run_dir=).")
        yield None
        return
    folder = RunFolder(Path(run_dir), settings(), resume, episodes)
    try:
        with contextlib.closing(folder.events):
            yield folder
    except Exception:
        if folder.fresh and not (folder.path / CHECKPOINT).exists():
            shutil.rmtree(folder.path / _LOG, ignore_errors=True)
            with contextlib.suppress(OSError):
                for name in (_EVENTS, CONFIG):
                    (folder.path / name).unlink()
                folder.path.rmdir()
        raise
