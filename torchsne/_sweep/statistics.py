"""A sweep's two tables."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from torchsne._io.writing import write_frame
from torchsne._runs.folder import RESULTS
from torchsne._runs.record import Record
from torchsne._runs.seeds import by_point
from torchsne._runs.seeds import summarise as summarise
from torchsne._sweep.grid import Trial

_INTERVALS = "logged_value", "gain", "gain_as_logged"


def _figures(summary: Mapping[str, Any]) -> dict[str, Any]:
    """A run's single figures. An interval is three of them."""
    figures: dict[str, Any] = {key: value for key, value in summary.items() if isinstance(value, int | float)}
    for name in _INTERVALS:
        if summary.get(name):
            figures[name] = summary[name]["estimate"]
            figures[f"{name}_low"] = summary[name]["low"]
            figures[f"{name}_high"] = summary[name]["high"]
    if summary.get("verdict"):
        figures["verdict"] = summary["verdict"]["kind"]
    return figures


def write_results(path: Path, trials: Sequence[Trial], failed: Mapping[str, str]) -> pd.DataFrame:
    """Gather a row for each trial from its folder, and store the table."""
    rows = [
        {"trial": trial.name, **trial.labels, **_figures(Record(path / trial.name).summary)}
        for trial in trials
    ]
    results = pd.DataFrame(rows).assign(error=[failed.get(trial.name) for trial in trials])
    # Text is written as categories, which is how the table writer takes labels.
    texts = [name for name in ("error", "verdict") if name in results]
    stored = results.astype(dict.fromkeys(texts, "string")).astype(dict.fromkeys(texts, "category"))
    write_frame(stored, path / RESULTS)
    return results


def over_seeds(results: pd.DataFrame, swept: list[str]) -> pd.DataFrame:
    return pd.DataFrame(by_point(results, swept))
