"""A run's one TensorBoard event file.

`SummaryWriter` starts a new file each time. One file that can be cut back to a checkpoint lets a resumed
run continue its curves with no gap and no repeat.
"""

import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

_FLUSH_SECONDS = 2.0


class Events:
    def __init__(self, path: Path, keep: int) -> None:
        """Open the file, keeping its first `keep` bytes."""
        self._file = open(path, "ab")  # noqa: SIM115
        self._file.truncate(keep)
        self._file.seek(keep)
        self._records, self._flushed = RecordWriter(self._file), time.time()
        if keep == 0:
            self._write(Event(file_version="brain.Event:2"))

    def _write(self, event: Event) -> None:
        event.wall_time = now = time.time()
        self._records.write(event.SerializeToString())
        if now > self._flushed + _FLUSH_SECONDS:
            self._file.flush()
            self._flushed = now

    def scalars(self, step: int, values: Mapping[str, float | None]) -> None:
        """Log the values that are not None."""
        event = Event(step=step)
        for tag, value in values.items():
            if value is not None:
                event.summary.value.add(tag=tag, simple_value=value)
        self._write(event)

    def image(self, tag: str, png: bytes) -> None:
        width, height = int.from_bytes(png[16:20]), int.from_bytes(png[20:24])
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=png)
        self._write(Event(summary=Summary(value=[Summary.Value(tag=tag, image=image)])))

    def hyperparameters(self, values: Mapping[str, Any], trial: str) -> None:
        plain = {name: "default" if value is None else value for name, value in values.items()}
        self._write(Event(summary=hparams_pb(plain, trial_id=trial)))

    def sync(self) -> int:
        """Put everything on disk. Returns the file's size."""
        self._file.flush()
        os.fsync(self._file.fileno())
        return self._file.tell()

    def close(self) -> None:
        self._file.close()
