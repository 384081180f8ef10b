"""Readable summaries."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

from torchsne._learn.coverage import Case

Report: TypeAlias = tuple[dict[str, Any], str]
"""A command's figures, for --json, and its text."""


def number(value: Any) -> str:
    if isinstance(value, float):
        return (
            "n/a"
            if math.isnan(value)
            else f"{value:,.0f}"
            if 1e5 <= abs(value) < 1e15
            else f"{value + 0.0:.6g}"
        )
    return f"{value:,}" if isinstance(value, int) else str(value)


def aligned(rows: Mapping[str, Any]) -> str:
    """A line for each value that exists."""
    shown = {name: number(value) for name, value in rows.items() if value is not None and value != ""}
    return "\n".join(f"{name:{max(map(len, shown))}}  {text}" for name, text in shown.items())


def case_line(case: Case) -> str:
    return (
        f"  step {case.step}, state {case.state}, actions {' / '.join(case.actions)}: "
        f"chance {100 * case.probability:.3g}%, logged {case.logged} times"
    )
