"""The verdict and its assumptions, in words."""

from collections.abc import Mapping
from typing import Any

from torchsne._evaluation.assumed import Assumed
from torchsne._evaluation.evidence import Evidence
from torchsne._evaluation.intervals import Intervals
from torchsne._evaluation.results import Interval, Verdict
from torchsne._learn.coverage import Case
from torchsne._logs.estimates import EstimatedGame

_NAMED_CASES = 3


def _support(followers: Mapping[str, Any]) -> str:
    """How well the log bears out the assumed followers."""
    if followers["agreement"] is None:
        return "The log could not be checked against that assumption."
    how = "does not bear that out" if followers["fits_badly"] else "is in line with that"
    return f"The log {how}: they did what the model predicts {followers['agreement']:.0%} of the time."


def _case(case: Case, unending: bool) -> str:
    step = "" if unending else f" at step {case.step}"
    logged = {0: "never logged", 1: "logged once"}.get(case.logged, f"logged {case.logged:,} times")
    return f"{' / '.join(case.actions)} in state {case.state}{step} ({logged})"


def _remedy(found: Intervals, unending: bool) -> str:
    if max(found.gain.high, found.gain_as_logged.high) < 0:
        return "The policy is worse than the logged play, and more data is unlikely to change that."
    if not found.needs_data:
        return "More episodes would help, above all with the policy's actions in the states that it leads to."
    listed = "; ".join(_case(case, unending) for case in found.needs_data[:_NAMED_CASES])
    return f"The cases that most need more data are: {listed}."


def _by(gain: Interval, level: float) -> str:
    return str(gain).replace("(", f"({100 * level:g}% interval ")


def verdict_on(found: Intervals, followers: Mapping[str, Any], level: float, unending: bool) -> Verdict:
    gain = _by(found.gain, level)
    if found.gain.low > 0 and found.gain_as_logged.low > 0:
        text = (
            f"Better than the logged play, by {gain} with the followers as assumed, and by "
            f"{found.gain_as_logged} if they keep their logged habits."
        )
        return Verdict("better", text)
    if found.gain.low > 0:
        text = (
            f"Better only if the followers answer as assumed, and then by {gain}. {_support(followers)} If "
            f"they keep their logged habits there is no gain shown: {found.gain_as_logged}."
        )
        return Verdict("conditional", text)
    text = (
        f"No gain shown. The policy less the logged play is {gain} with the followers as assumed, and "
        f"{found.gain_as_logged} if they keep their logged habits. {_remedy(found, unending)}"
    )
    return Verdict("none", text)


def assumptions_of(evidence: Evidence, assumed: Assumed, followers: Mapping[str, Any]) -> tuple[str, ...]:
    """What the intervals rest on."""
    layout = evidence.table.layout
    lines = [
        "The state holds everything that drove both the logged choices and what followed them, and the game "
        "will go on as it did in the log.",
        f"The gain is for followers who answer the {assumed.settings.sees} by the model {followers['model']}"
        + ("." if assumed.afresh else ", as the policy plans."),
        "The gain as logged is for followers who "
        + ("answer each state and action" if layout.resources is None else "attack each target in each state")
        + " as often as in the log, whatever the policy.",
        "Where the log shows nothing, the intervals allow for the worst and the best of the game's states.",
    ]
    if assumed.fit is not None:
        lines.append("The followers' model is fitted. Its standard errors are counted, and its form is not.")
    if isinstance(evidence.game, EstimatedGame):
        lines.append("The rewards are estimated, and one that was never logged lies within those that were.")
    else:
        lines.append("The payoffs are exact.")
    if evidence.alphas.any() and len(evidence.alphas) > 1:
        lines.append("The steps' transitions are alike, as far as they were pooled.")
    if evidence.features is not None:
        lines.append("The expected next value is linear in the features. A poor fit is not in the intervals.")
    if layout.type_axes:
        lines.append("The logged types lie between all choosing alike and each choosing by the model.")
    if evidence.thinning > 1:
        lines.append(
            f"One in {evidence.thinning:,} of the logged steps was used, which widens the intervals."
        )
    lines.append("The intervals are normal approximations. How often they hold is measured, not proven.")
    return tuple(lines)
