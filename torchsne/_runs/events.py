"""A run's one TensorBoard event file.

`SummaryWriter` starts a new file each time. One file that can be cut back to a checkpoint lets a resumed
run continue its curves with no gap and no repeat.
"""

import io
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from PIL import Image

_FLUSH_SECONDS = 2.0
_RGB = 3  # TensorBoard's number for the colour space.


class Events:
    def __init__(self, path: Path, keep: int) -> None:
        """Open the file, keeping its first `keep` bytes."""
        # Imported here, so that a run with no folder does without TensorBoard.
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        self._new_event = Event
        self._file = open(path, "ab")  # noqa: SIM115
        self._file.truncate(keep)
        self._file.seek(keep)
        self._records = RecordWriter(self._file)
        self._flushed_at = time.time()
        if keep == 0:
            self._write(Event(file_version="brain.Event:2"))

    def _write(self, event: Any) -> None:
        now = time.time()
        event.wall_time = now
        self._records.write(event.SerializeToString())
        if now > self._flushed_at + _FLUSH_SECONDS:
            self._file.flush()
            self._flushed_at = now

    def scalars(self, step: int, values: Mapping[str, float | None]) -> None:
        """Log the values that are not None."""
        event = self._new_event(step=step)
        for tag, value in values.items():
            if value is not None:
                event.summary.value.add(tag=tag, simple_value=value)
        self._write(event)

    def image(self, tag: str, png: bytes) -> None:
        event = self._new_event()
        image = event.summary.value.add(tag=tag).image
        image.width, image.height = Image.open(io.BytesIO(png)).size
        image.colorspace = _RGB
        image.encoded_image_string = png
        self._write(event)

    def hyperparameters(self, values: Mapping[str, Any], trial: str) -> None:
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb

        plain = {name: "default" if value is None else value for name, value in values.items()}
        self._write(self._new_event(summary=hparams_pb(plain, trial_id=trial)))

    def sync(self) -> int:
        """Put everything on disk. Returns the file's size."""
        self._file.flush()
        os.fsync(self._file.fileno())
        return self._file.tell()

    def close(self) -> None:
        self._file.close()
