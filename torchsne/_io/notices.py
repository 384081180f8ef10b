"""Telling the user how a table was read."""

import inspect
import warnings
from pathlib import Path

from torchsne._io.labels import lookalikes
from torchsne.games._names import Names

_PACKAGE = str(Path(__file__).parents[1])


def notify(message: str) -> None:
    """Warn, pointing at the user's own line however deep in the package the reader is."""
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def report_lookalikes(table: str, names: Names) -> None:
    """In the table that says which labels exist, `Low` and `low` may well be two. Ask all the same."""
    for labels in (names.states, *names.actions):
        pair = lookalikes(labels)
        if pair is not None:
            notify(
                f"{table}: {pair[0]!r} and {pair[1]!r} differ only in letter case or form, and are kept "
                "apart. If they are one, spell them alike."
            )
