"""A sweep's two tables."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from torchsne._io.writing import write_frame
from torchsne._runs.folder import RESULTS
from torchsne._runs.record import Record
from torchsne._runs.seeds import by_point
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


def _side_by_side(labels: pd.DataFrame, figures: pd.DataFrame) -> pd.DataFrame:
    """A figure with the name of a swept setting is `reported_NAME`, unless it only repeats the setting."""
    for name in figures.columns.intersection(labels.columns):
        reported = figures[name].dropna()
        if (reported == labels[name][reported.index]).all():
            figures = figures.drop(columns=name)
        else:
            figures = figures.rename(columns={name: f"reported_{name}"})
    return labels.join(figures)


def write_results(path: Path, trials: Sequence[Trial], failed: Mapping[str, str]) -> pd.DataFrame:
    """Gather a row for each trial from its folder, and store the table."""
    labels = pd.DataFrame([{"trial": trial.name, **trial.labels} for trial in trials])
    figures = pd.DataFrame([_figures(Record(path / trial.name).summary) for trial in trials])
    results = _side_by_side(labels, figures).assign(error=[failed.get(trial.name) for trial in trials])
    # Text is written as categories, which is how the table writer takes labels.
    texts = [name for name in ("error", "verdict") if name in results]
    stored = results.astype(dict.fromkeys(texts, "string")).astype(dict.fromkeys(texts, "category"))
    write_frame(stored, path / RESULTS)
    return results


def over_seeds(results: pd.DataFrame, swept: list[str]) -> pd.DataFrame:
    """A row for each point of the grid."""
    return pd.DataFrame(by_point(results, swept))
