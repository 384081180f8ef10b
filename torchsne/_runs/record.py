"""Reading a run's folder, of this release or an earlier one."""

import functools
from pathlib import Path

from jaxtyping import Float

from torchsne import _storage
from torchsne._arrays import Array
from torchsne._runs.choices import Choices, from_stored, from_table
from torchsne._runs.folder import CHECKPOINT, CONFIG, POLICY, REGIONS, SUMMARY, read_json
from torchsne._storage import State


class Record:
    """What a run left. Each file is read on first use, and one that is absent reads as empty."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def _json(self, name: str) -> State:
        return read_json(self.path / name) if (self.path / name).exists() else {}

    def _stored(self, name: str, kind: str) -> State:
        return _storage.load(self.path / name, kind) if (self.path / name).exists() else {}

    @functools.cached_property
    def config(self) -> State:
        return self._json(CONFIG)

    @functools.cached_property
    def summary(self) -> State:
        return self._json(SUMMARY)

    @functools.cached_property
    def checkpoint(self) -> State:
        return self._stored(CHECKPOINT, "checkpoint")

    @property
    def settings(self) -> State:
        return self.config.get("settings") or self.checkpoint.get("settings", {})

    def curve(self, name: str) -> Float[Array, "episodes"] | None:
        """An online run's `regret` or `returns`."""
        values = self.checkpoint.get("state", {}).get(name, ())
        return values.numpy() if len(values) else None

    @functools.cached_property
    def choices(self) -> Choices | None:
        if (self.path / REGIONS).exists():
            return from_stored(self._stored(REGIONS, "table of regions"))
        policy = self._stored(POLICY, "policy")
        if policy.get("form") != "table":
            return None
        offline = self.settings.get("mode") == "offline"
        return from_table(policy, self.checkpoint.get("state", {}) if offline else {})
