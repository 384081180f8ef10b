"""Summaries over the seeds of a sweep."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array

if TYPE_CHECKING:
    import pandas as pd

LEVEL = 0.95
_RESAMPLES = 2_000
_TRIMMED = {"mean": 0.0, "iqm": 0.25}
"""The share of the values that each statistic leaves out at either end."""
_METRICS = "regret", "policy_value", "pessimistic_value", "estimated_value", "recent_return"
"""A sweep is summarised by the first of these that its trials have."""


def summarise(values: Float[Array, "seeds"]) -> dict[str, float]:
    """The mean and the interquartile mean, each with its percentile bootstrap interval.

    One seed gives no interval, so the ends are then NaN.
    """
    from scipy.stats import trim_mean

    resampled = np.random.default_rng(0).choice(values, (_RESAMPLES, len(values)))
    tail = (1 - LEVEL) / 2
    summary = {}
    for name, trimmed in _TRIMMED.items():
        low = high = np.nan
        if len(values) > 1:
            low, high = np.quantile(trim_mean(resampled, trimmed, axis=1), (tail, 1 - tail))
        summary[name] = float(trim_mean(values, trimmed))
        summary[f"{name}_low"] = float(low)
        summary[f"{name}_high"] = float(high)
    return summary


def metric_of(results: "pd.DataFrame") -> str | None:
    return next((name for name in _METRICS if name in results), None)


def by_point(results: "pd.DataFrame", swept: list[str]) -> list[dict[str, Any]]:
    """For each point of the grid that has a finished trial: its settings, `seeds` and `summarise`."""
    metric = metric_of(results)
    if metric is None:
        return []
    finished = results[results[metric].notna()]
    groups = finished.groupby(swept, sort=False, dropna=False) if swept else [((), finished)]
    return [
        {**dict(zip(swept, point)), "seeds": len(trials), **summarise(trials[metric].to_numpy(float))}
        for point, trials in groups
    ]
