"""Readable summaries."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from torchsne._learn.coverage import Case

Report: TypeAlias = tuple[dict[str, Any], str]
"""A command's figures, for --json, and its text."""

_WIDTH = 110
_WHOLE_NUMBERS = 1e5, 1e15
"""Sizes between these read better without an exponent."""
_SHOWN_CASES = 5
_SHOWN_RANGES = 3
_NEARLY_ALL = 0.999


def number(value: Any) -> str:
    if isinstance(value, int):
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "n/a"
    if _WHOLE_NUMBERS[0] <= abs(value) < _WHOLE_NUMBERS[1]:
        return f"{value:,.0f}"
    return f"{value + 0.0:.6g}"  # Adding 0 takes the sign off a negative zero.


def aligned(rows: Mapping[str, Any]) -> str:
    """A line for each value that exists."""
    shown = {name: number(value) for name, value in rows.items() if value is not None and value != ""}
    width = max(map(len, shown), default=0)
    return "\n".join(f"{name:{width}}  {text}" for name, text in shown.items())


def wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)


def paragraphs(*parts: str) -> str:
    """The parts that aren't empty."""
    return "\n\n".join(part for part in parts if part)


def _steps(steps: Sequence[int]) -> str:
    """Such as `steps 0-3, 7`, or a count if that would be long."""
    firsts = [step for step in sorted(steps) if step - 1 not in steps]
    lasts = [step for step in sorted(steps) if step + 1 not in steps]
    if len(firsts) > _SHOWN_RANGES:
        return f"{len(steps):,} steps between {firsts[0]} and {lasts[-1]}"
    ranges = [str(first) if first == last else f"{first}-{last}" for first, last in zip(firsts, lasts)]
    return f"steps {', '.join(ranges)}"


def _case_line(occurrences: Sequence[Case], pooled: bool) -> str:
    likeliest = occurrences[0]
    what = f"state {likeliest.state}, actions {' / '.join(likeliest.actions)}"
    chance = f"{100 * likeliest.probability:.3g}%"
    most = max(case.logged for case in occurrences)
    times = "once" if most == 1 else f"{most} times"
    logged = f"logged {times}" if most else "never logged"
    if pooled:
        return f"  {what}: chance up to {chance}, {logged}"
    if len(occurrences) == 1:
        return f"  step {likeliest.step}, {what}: chance {chance}, {logged}"
    if most:
        logged = f"logged at most {times} at each"
    return f"  {_steps([case.step for case in occurrences])}, {what}: chance up to {chance}, {logged}"


def case_lines(cases: Sequence[Case], pooled: bool) -> list[str]:
    """The first few cases, each once with all its steps. If the steps are `pooled`, none is named."""
    grouped: dict[tuple[str, ...], list[Case]] = {}
    for case in cases:
        grouped.setdefault((case.state, *case.actions), []).append(case)
    return [_case_line(occurrences, pooled) for occurrences in list(grouped.values())[:_SHOWN_CASES]]


def comparison_text(figures: Mapping[str, Any]) -> str:
    """The verdict, its intervals and the followers' line, from a summary."""
    from torchsne._evaluation.results import Interval

    intervals = {
        "the logged play earns": figures["logged_value"],
        "gain, followers as assumed": figures["gain"],
        "gain, followers as logged": figures["gain_as_logged"],
    }
    rows = {name: str(Interval(**ends)) for name, ends in intervals.items()}
    return paragraphs(
        wrapped(figures["verdict"]["text"]),
        f"Estimates, with {100 * figures['level']:g}% intervals:\n{aligned(rows)}",
        wrapped(figures["followers"]["text"]),
    )


def pooling_line(share: float, horizon: int | None) -> str:
    """How much was pooled, if there are steps to pool."""
    if horizon in (None, 1):
        return ""
    if share == 0:
        return "Pooling: none. Each step uses only its own transitions."
    if share == 1:
        return "Pooling: full. All steps share their transitions."
    amount = "nearly all" if share > _NEARLY_ALL else f"{100 * share:.3g}%"
    return f"Pooling: each step borrows {amount} of the other steps' transitions."
