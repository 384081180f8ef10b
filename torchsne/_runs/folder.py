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
from torchsne._runs.choices import Choices, from_table
from torchsne._runs.events import Events
from torchsne._runs.heat import as_png
from torchsne._runs.pictures import pictures
from torchsne._storage import State

CONFIG = "config.json"
CHECKPOINT = "checkpoint.pt"
POLICY = "policy.pt"
REGIONS = "regions.pt"
SUMMARY = "summary.json"
DATASET = "dataset.pt"
REPORT = "report.html"
_EVENTS = "events.out.tfevents.0.torchsne"
_LOG = "episodes"
_OWN = CONFIG, CHECKPOINT, POLICY, REGIONS, SUMMARY, _EVENTS, _LOG, DATASET
"""A folder with any of these holds a run."""

# A sweep's own files, beside its trials' folders.
MANIFEST = "sweep.json"
RESULTS = "results.csv"

_MAX_JSON_BYTES = 2**28
_LOG_PART = "part of a checkpoint"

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
        stored = json.loads(_storage.existing(path, _MAX_JSON_BYTES).read_bytes())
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


def _versions() -> dict[str, str]:
    versions = {name: importlib.metadata.version(name) for name in ("torch", "numpy", "numba")}
    return {**versions, "torchsne": torchsne.__version__, "python": platform.python_version()}


class RunFolder:
    """A run's folder, open for writing.

    Attributes:
        events: Its curves.
        fresh: It held no run before.
        restored: The trainer's state, if there is a checkpoint to go on from.
    """

    def __init__(self, path: Path, settings: Mapping[str, Any], resume: bool, episodes: int | None) -> None:
        self.path = path
        self.restored: State | None = None
        self._settings = plain(settings)
        self._part_ends: list[int] = []  # Of each stored part of the trainer's episodes.
        self._coverage: State = {}  # An offline run's checkpoint state, which its pictures show.
        self.fresh = self._check_free(resume)

        kept_bytes = 0
        if (path / CHECKPOINT).exists():
            kept_bytes = self._restore(episodes)
        elif not self.fresh:
            check_same(path, read_json(path / CONFIG).get("settings"), settings)
        elif resume:
            warnings.warn(f"{path} holds no run to resume, so it starts from the beginning.", stacklevel=5)
        if not (path / CONFIG).exists():
            write_json(path / CONFIG, {"settings": settings, "versions": _versions()})
        for draft in path.glob(".*.draft"):
            draft.unlink()

        self.events = Events(path / _EVENTS, kept_bytes)
        if kept_bytes == 0:
            self._log_hyperparameters()

    def _check_free(self, resume: bool) -> bool:
        """Whether the folder holds no run. It may hold one only if that is to be resumed."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give a folder for the run.")
        found = [name for name in _OWN if (self.path / name).exists()]
        if found and not resume:
            raise InputError(
                f"{self.path} already holds a run ({found[0]}). Continue it with --resume (resume=True), or "
                "choose another folder."
            )
        return not found

    def _log_hyperparameters(self) -> None:
        settings = self._settings
        shown = {name: value for name, value in settings.items() if name not in ("game_name", "data")}
        shown["game"] = settings["game_name"] or settings["game"]
        # TensorBoard merges trials of one name, and two sweeps may both have a folder `seed=0`.
        checksum = zlib.crc32(json.dumps(settings).encode())
        self.events.hyperparameters(shown, trial=f"{self.path.resolve().name} {checksum:08x}")

    def _log_part(self, end: int) -> Path:
        return self.path / _LOG / f"{end}.pt"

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
        state = stored["state"]
        self._part_ends = stored["logged"]
        if self._part_ends:
            parts = [_storage.load(self._log_part(end), _LOG_PART)["log"] for end in self._part_ends]
            state["log"] = [torch.cat(columns) for columns in zip(*parts)]
        self.restored = state
        events = self.path / _EVENTS
        if events.exists() and events.stat().st_size >= stored["events"]:
            return stored["events"]
        warnings.warn(f"{events} is missing or cut short, so the curves start again from here.", stacklevel=6)
        return 0

    def checkpoint(self, state: State, episode: int = 0) -> None:
        """Store a trainer's state. Its `log`, a list of growing tensors, is written a part at a time."""
        state = dict(state)
        log = state.pop("log", None)
        part_ends = self._part_ends
        written = part_ends[-1] if part_ends else 0
        if log and len(log[0]) > written:
            part_ends = [*part_ends, len(log[0])]
            new_part = {"log": [column[written:] for column in log]}
            _storage.save(self._log_part(part_ends[-1]), _LOG_PART, new_part)
        content = {
            "settings": self._settings,
            "episode": episode,
            "state": state,
            "logged": part_ends,
            "events": self.events.sync(),
        }
        _storage.save(self.path / CHECKPOINT, "checkpoint", content)
        self._part_ends = part_ends
        if self._settings["mode"] == "offline":
            self._coverage = state

    def finish(
        self, summary: Mapping[str, Any], policy: Policy | None, regions: Choices | None = None
    ) -> None:
        """Store the result and draw it. The summary comes last, as it marks the run as finished.

        Args:
            regions: The policy as a table, if its states are continuous.
        """
        choices = regions
        if policy is not None:
            policy.save(self.path / POLICY)
        if isinstance(policy, TablePolicy):
            choices = from_table(TablePolicy._content(policy), self._coverage)
        if regions is not None:
            _storage.save(self.path / REGIONS, "table of regions", vars(regions))
        if choices is not None:
            for tag, maps in pictures(choices, summary).items():
                self.events.image(tag, as_png(maps))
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
