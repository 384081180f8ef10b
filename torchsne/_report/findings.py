"""What each kind of run found: the page's opening words, its charts and its figures."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torchsne._errors import counted
from torchsne._report.charts import Curve, Quantity, Whiskers, curve, whiskers
from torchsne._report.wording import is_number, number, percent
from torchsne._runs.record import Record

_VERDICTS = {
    "better": ("Better than the logged play", "good"),
    "conditional": ("Better only if the followers answer as assumed", "open"),
    "none": ("No gain shown", "bad"),
}

_FIGURES = {
    "episodes": "Episodes",
    "horizon": "Steps in an episode",
    "regret": "Regret: what was lost while learning, against the best policy",
    "recent_return": "Mean return in the last tenth of the episodes",
    "estimated_value": "The policy's value: plain estimate",
    "pessimistic_value": "The policy's value: cautious estimate, which is not a proven bound",
    "lower_bound": "The policy's value: proven lower bound",
    "policy_value": "The policy's value: exact, as the game is known",
    "optimal_value": "The best policy's value: exact",
    "accuracy": "The finest accuracy that the samples support",
    "likely_value_error": "Error in the estimated values: likely at most",
    "value_error": "Error in the estimated values: exact",
    "unreached": "Steps and states that were never reached",
    "unseen_cases": "Cases that can be reached and have no sample",
    "unknown_rewards": "Cases whose reward the log never shows",
}

_SMOOTHING = 20
"""Returns are averaged over one part in this many of the run."""


class Chart(NamedTuple):
    title: str
    note: str
    whiskers: Whiskers | None


class Findings(NamedTuple):
    kind: str
    """What sort of run it was, in words."""
    headline: str
    text: str
    tone: str = "plain"
    charts: tuple[Chart, ...] = ()
    curve: Curve | None = None


def figures(summary: Mapping[str, Any]) -> dict[str, str]:
    """The summary's single figures, under titles that a reader can follow."""
    shown = {title: number(summary[key]) for key, title in _FIGURES.items() if summary.get(key) is not None}
    if is_number(summary.get("discount")) and summary["discount"] != 1:
        shown["What a step counts for, beside the one before"] = number(summary["discount"])
    if is_number(summary.get("pooled_share")):
        shown["How far the steps share their data"] = percent(summary["pooled_share"])
    return shown


def _point(summary: Mapping[str, Any], key: str, title: str, note: str) -> Quantity:
    return Quantity(title, {"estimate": summary.get(key)}, note)


def _exact_values(summary: Mapping[str, Any]) -> list[Quantity]:
    return [
        _point(summary, "policy_value", "The policy, exactly", "as the game is known"),
        _point(summary, "optimal_value", "The best policy", "as the game is known"),
    ]


def _unit(summary: Mapping[str, Any]) -> str:
    """What a value adds up."""
    if "horizon" not in summary:
        unit = "in one episode"
    elif summary["horizon"] is None:
        unit = "over all time"
    else:
        unit = f"in one episode of {counted(summary['horizon'], 'step')}"
    return unit if summary.get("discount", 1) == 1 else f"{unit} (later steps count for less)"


def _after(headline: str, text: str) -> str:
    """The verdict's text without the opening words, which the heading has."""
    for joint, opening in {". ": "", ", by ": "By ", ", and then by ": "If they do, by "}.items():
        if text.startswith(headline + joint):
            return opening + text.removeprefix(headline + joint)
    return text


def _offline(record: Record) -> Findings:
    summary = record.summary
    unit = _unit(summary)
    ranges = ""
    if is_number(summary.get("level")):
        ranges = f"A dot is the best estimate, and a bar its {100 * summary['level']:g}% interval. "
    gains = [
        Quantity("If the followers answer as assumed", summary.get("gain") or {}),
        Quantity("If they keep their logged habits", summary.get("gain_as_logged") or {}),
    ]
    values = [
        Quantity("The logged play", summary.get("logged_value") or {}, "what is done now"),
        _point(summary, "estimated_value", "The policy", "followers as assumed; tends to flatter"),
        _point(summary, "pessimistic_value", "The policy, cautiously", "marked down where the log is thin"),
        _point(summary, "lower_bound", "The policy, at the least", "proven, followers as assumed"),
        *_exact_values(summary),
    ]
    earnings = f"The leader's rewards {unit}. Higher is better."
    if summary.get("gain"):
        earnings += " The gain is estimated separately, so it need not be the difference of two of these."
    charts = (
        Chart(
            "The gain over the logged play",
            f"What the policy earns {unit}, less what the logged play earns. {ranges}A gain is shown only "
            "where the whole bar lies to the right of zero.",
            whiskers(gains, gains=True),
        ),
        Chart("What each earns", earnings, whiskers(values)),
    )
    kind = f"Learned from a log of {counted(summary['episodes'], 'episode')}"
    verdict = summary.get("verdict")
    if not verdict:
        text = (
            "This run's folder holds no comparison with the logged play, so the verdict and its intervals "
            "are missing. Train on the same log again to get them."
        )
        return Findings(kind, "The verdict is missing", text, charts=charts)
    headline, tone = _VERDICTS[verdict["kind"]]
    return Findings(kind, headline, _after(headline, verdict["text"]), tone, charts)


def _learning_curve(record: Record) -> Curve | None:
    regret = record.curve("regret")
    if regret is not None:
        note = "The total lost so far, against the best policy. It flattens once the policy is learned."
        return curve("Regret while learning", note, regret.cumsum())
    returns = record.curve("returns")
    if returns is None:
        return None
    window = max(1, len(returns) // _SMOOTHING)
    totals = np.concatenate([[0.0], returns.cumsum()])
    ends = np.arange(1, len(totals))
    starts = np.maximum(ends - window, 0)
    span = "in each episode" if window == 1 else f"on average over the last {window:,} episodes"
    note = f"What the leader earned {span}. Higher is better."
    return curve("Return while learning", note, (totals[ends] - totals[starts]) / (ends - starts))


def _played(record: Record) -> Findings:
    """An online run, or Explore then Commit."""
    summary = record.summary
    if is_number(summary.get("policy_value")):
        headline = (
            f"The policy earns {number(summary['policy_value'])}, and the best possible is "
            f"{number(summary.get('optimal_value'))}"
        )
    elif "recent_return" in summary:
        headline = f"The last episodes earned {number(summary['recent_return'])} on average"
    else:
        headline = f"The policy earns an estimated {number(summary.get('estimated_value'))}"
    text = "This run learned by playing. It had no log, so it gives no verdict against a logged play."
    if summary.get("accuracy_reached") is False:
        text += f" Its samples support an accuracy of {number(summary['accuracy'])}, short of what was asked."
    values = [
        _point(summary, "recent_return", "The last tenth of the episodes", "as played, still exploring"),
        _point(summary, "estimated_value", "The policy, as estimated", "if the follower plays as planned"),
        *_exact_values(summary),
    ]
    chart = Chart(
        "What each earns", f"The leader's rewards {_unit(summary)}. Higher is better.", whiskers(values)
    )
    kind = f"Learned by playing {counted(summary['episodes'], 'episode')}"
    compares = chart.whiskers is not None and len(chart.whiskers.rows) > 1
    return Findings(kind, headline, text, charts=(chart,) if compares else (), curve=_learning_curve(record))


def _explored(record: Record) -> Findings:
    summary = record.summary
    return Findings(
        f"Explored for {counted(summary['episodes'], 'episode')}",
        f"Values can now be estimated to about {number(summary.get('likely_value_error'))}",
        "This run only sampled the rewards. It chose no policy, so it gives no verdict.",
    )


def _unfinished(record: Record) -> Findings:
    played = counted(record.checkpoint.get("episode", 0), "episode")
    text = f"It has stored {played} and no result yet. If it was stopped, --resume goes on from there."
    return Findings("Unfinished", "This run has not finished", text, curve=_learning_curve(record))


def findings(record: Record) -> Findings:
    if not record.summary:
        return _unfinished(record)
    readers = {"offline": _offline, "explore": _explored}
    return readers.get(record.settings.get("mode", ""), _played)(record)
