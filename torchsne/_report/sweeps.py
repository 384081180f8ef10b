"""What a sweep found."""

from pathlib import Path
from typing import Any

from torchsne._errors import counted
from torchsne._report.charts import Quantity, whiskers
from torchsne._report.findings import Chart, Findings
from torchsne._report.wording import clipped, number
from torchsne._runs.folder import RESULTS
from torchsne._runs.seeds import LEVEL, by_point, metric_of

_MOST_POINTS = 200
_METRICS = {
    "regret": "regret",
    "policy_value": "exact value",
    "pessimistic_value": "cautious value",
    "estimated_value": "estimated value",
    "recent_return": "recent return",
}


def _quantity(point: dict[str, Any], swept: list[str]) -> Quantity:
    name = ", ".join(f"{key}={clipped(point[key]) or 'default'}" for key in swept) or "All trials"
    interval = {"estimate": point["mean"]}
    if point["seeds"] > 1:
        interval.update(low=point["mean_low"], high=point["mean_high"])
    return Quantity(name, interval, counted(point["seeds"], "seed"))


def sweep_findings(path: Path) -> Findings:
    if not (path / RESULTS).exists():
        text = "It has no table of results yet. Running it again does the trials that are missing."
        return Findings("A sweep", "This sweep has not finished", text)
    import pandas as pd

    columns = list(pd.read_csv(path / RESULTS, nrows=0))
    swept = columns[columns.index("trial") + 1 : columns.index("seed")]
    results = pd.read_csv(path / RESULTS, converters=dict.fromkeys(swept, str))
    kind = f"A sweep of {counted(len(results), 'trial')}"
    errors = results["error"].dropna()
    text = "A sweep compares settings. The folder of each trial can have a report of its own."
    if len(errors):
        text += f" {counted(len(errors), 'trial')} failed, the first with: {clipped(errors.iloc[0], 500)}"
    metric = metric_of(results)
    if metric is None:
        return Findings(kind, "No trial gave a result", text, "bad")

    lower_is_better = metric == "regret"
    points = sorted(by_point(results, swept), key=lambda point: point["mean"], reverse=not lower_is_better)
    quantities = [_quantity(point, swept) for point in points[:_MOST_POINTS]]
    headline = f"The mean {_METRICS[metric]} is {number(points[0]['mean'])}"
    if len(points) > 1:
        headline = f"{quantities[0].title} has the best mean {_METRICS[metric]}: {number(points[0]['mean'])}"
    note = "Lower is better." if lower_is_better else "Higher is better."
    if any(point["seeds"] > 1 for point in points):
        note += (
            f" A dot is the mean over seeds, and a bar its {LEVEL:.0%} bootstrap interval, which is too "
            "narrow with few seeds. Where bars overlap, the order may be chance."
        )
    if len(points) > _MOST_POINTS:
        note += f" These are the best {_MOST_POINTS} of {len(points):,} settings; {RESULTS} has them all."
    chart = Chart(f"The {_METRICS[metric]} of each setting", note, whiskers(quantities))
    return Findings(kind, headline, text, charts=(chart,))
