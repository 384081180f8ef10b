"""The verdict and its assumptions, in words."""

from collections.abc import Mapping
from typing import Any

from torchsne._evaluation.assumed import Assumed
from torchsne._evaluation.evidence import Evidence
from torchsne._evaluation.intervals import Intervals
from torchsne._evaluation.results import Verdict, figure
from torchsne._fitting.checking import CERTAIN
from torchsne._learn.coverage import Case
from torchsne._logs.estimates import EstimatedGame
from torchsne._report.wording import model_name, number

_NAMED_CASES = 3
_WELL_LOGGED = 30
"""A case with this many visits is not named as one that needs data."""
_PLANNED = "planned"


def planned_followers() -> dict[str, Any]:
    """`summary["followers"]` for planned responses whose model is not known."""
    text = (
        "The followers are taken to play the responses that the policy lists. Those are not all best "
        "responses, and their model is not known, so they were not checked against the log. To check them, "
        "name the model with --follower-model and --sees (follower_model= and sees= in Python)."
    )
    unchecked = {"agreement": None, "expected_agreement": None, "fits_badly": False}
    return {"model": _PLANNED, "sees": "commitment", **unchecked, "text": text}


def _support(followers: Mapping[str, Any]) -> str:
    """How well the log bears out the assumed followers."""
    if followers["agreement"] is None:
        return "The log could not be checked against that assumption."
    how = "does not bear that out" if followers["fits_badly"] else "is in line with that"
    if followers["expected_agreement"] < CERTAIN:
        return f"The log {how}."
    return f"The log {how}: they did what the model predicts {followers['agreement']:.0%} of the time."


def _case(case: Case, unending: bool) -> str:
    step = "" if unending else f" at step {case.step}"
    logged = {0: "never logged", 1: "logged once"}.get(case.logged, f"logged {case.logged:,} times")
    return f"{' / '.join(case.actions)} in state {case.state}{step} ({logged})"


def _data_needed(found: Intervals) -> str:
    thin: dict[tuple[str, ...], Case] = {}
    for case in found.needs_data:
        if case.logged < _WELL_LOGGED:
            thin.setdefault((case.state, *case.actions), case)
    if thin:
        named = [_case(case, found.unit.horizon.unending) for case in thin.values()]
        return f"The cases that most need more data are: {'; '.join(named[:_NAMED_CASES])}."
    if found.needs_data:
        return (
            "The cases that matter most are well logged, so only a longer log could show a gain this small."
        )
    return "More episodes would help, above all with the policy's actions in the states that it leads to."


def _obstacle(found: Intervals, followers: Mapping[str, Any]) -> str:
    """What keeps a gain from being shown."""
    if found.unit.episodes == 1 and found.unit.logged_steps > 1:
        return (
            "The log is a single episode, so it shows each step only once. For a game with no last step, "
            "give --discount (discount=); to cut the log into episodes, --horizon (horizon=)."
        )
    if followers["fits_badly"]:
        return "The followers' model fits the log badly, and more data won't mend that. Mend the model first."
    if found.gain_as_logged.low > 0:
        return "So it is better if they keep their habits, and what stands in the way is how they may answer."
    if found.gain.high < 0:
        return "More data is unlikely to change that, unless it changes the followers' model."
    if found.answers_are_unsure:
        return "Most of the doubt is about how the followers would answer. Log them facing the policy's play."
    return _data_needed(found)


def _unit(found: Intervals) -> str:
    """What the figures add up, and what they come to for each step."""
    unit = found.unit
    horizon = unit.horizon
    if horizon.length == 1:
        return "These figures are per step."
    if horizon.unending:
        span = "over all time"
    elif unit.ends:
        span = f"per episode of up to {horizon.steps:,} steps"
    else:
        span = f"per episode of {horizon.steps:,} steps"
    if horizon.discount != 1:
        span += f", at a discount of {horizon.discount:g}"
    if not horizon.unending and round(unit.logged_steps) < horizon.steps:
        span += f" (the logged episodes average {number(round(unit.logged_steps, 1))})"
    logged, gain, as_logged = (
        figure(total.estimate / unit.weight)
        for total in (found.logged_value, found.gain, found.gain_as_logged)
    )
    each = "Per step of the logged play, it" if unit.ends else "Per step, the logged play"
    return (
        f"These figures are totals {span}. {each} earns {logged}, and the gains are {gain} and {as_logged}."
    )


def _no_gain(found: Intervals, followers: Mapping[str, Any], gain: str) -> str:
    figures = (
        f"The policy less the logged play is {gain} with the followers as assumed, and "
        f"{found.gain_as_logged} if they keep their logged habits."
    )
    worse = "The policy is worse than the logged play"
    if max(found.gain.high, found.gain_as_logged.high) < 0:
        return f"{worse}, and more data is unlikely to change that. {figures}"
    if found.gain.high < 0:
        figures = f"{worse} if the followers answer as assumed. {figures}"
    elif found.gain_as_logged.high < 0:
        figures = f"{worse} if the followers keep their habits. {figures}"
    return f"{figures} {_obstacle(found, followers)}"


def verdict_on(found: Intervals, followers: Mapping[str, Any], level: float) -> Verdict:
    gain = str(found.gain).replace("(", f"({100 * level:g}% interval ")
    if found.gain.low > 0 and found.gain_as_logged.low > 0:
        text = (
            f"Better than the logged play, by {gain} with the followers as assumed, and by "
            f"{found.gain_as_logged} if they keep their logged habits."
        )
        return Verdict("better", f"{text} {_unit(found)}")
    if found.gain.low > 0:
        otherwise = "the policy is worse" if found.gain_as_logged.high < 0 else "there is no gain shown"
        text = (
            f"Better only if the followers answer as assumed, and then by {gain}. {_support(followers)} If "
            f"they keep their logged habits {otherwise}: {found.gain_as_logged}."
        )
        return Verdict("conditional", f"{text} {_unit(found)}")
    return Verdict("none", f"No gain shown. {_no_gain(found, followers, gain)} {_unit(found)}")


def _who_answers(assumed: Assumed, followers: Mapping[str, Any]) -> str:
    if followers["model"] == _PLANNED:
        return "play the responses that the policy lists"
    answer = f"answer the {assumed.settings.sees} by the model {model_name(followers['model'])}"
    return answer if assumed.afresh else f"{answer}, as the policy plans"


def assumptions_of(evidence: Evidence, assumed: Assumed, followers: Mapping[str, Any]) -> tuple[str, ...]:
    """What the intervals rest on."""
    layout = evidence.table.layout
    lines = [
        "The state holds everything that drove both the logged choices and what followed them, and the game "
        "will go on as it did in the log.",
        f"The gain is for followers who {_who_answers(assumed, followers)}.",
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
