"""Where the log is thin."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torchsne._report.wording import clipped, is_number, percent
from torchsne._runs.choices import Choices

_MOST_STATES = 10
_MOST_ACTIONS = 20
_NEGLIGIBLE = 1e-6


class ThinCase(NamedTuple):
    step: int
    state: str
    actions: str
    chance: str
    logged: int


class ThinState(NamedTuple):
    name: str
    share: str
    """Of all the policy's thin steps."""
    visits: int


class Thin(NamedTuple):
    share: str | None
    """Of the policy's steps."""
    any_thin: bool
    cases: list[ThinCase]
    unsure: list[ThinCase]
    states: list[ThinState]
    more_states: int
    unlogged: list[str]
    more_unlogged: int


def _case(case: Mapping[str, Any]) -> ThinCase:
    return ThinCase(
        step=case["step"],
        state=clipped(case["state"]),
        actions=" / ".join(map(clipped, case["actions"])),
        chance=percent(case["probability"]),
        logged=case["logged"],
    )


def _states(choices: Choices | None) -> list[ThinState]:
    """The states in which the policy meets thin cases, the likeliest first."""
    if choices is None or choices.thin is None or choices.visits is None:
        return []
    thin = choices.thin.sum(0)
    visits = choices.visits.sum(0)
    shares = thin / max(thin.sum(), _NEGLIGIBLE)
    return [
        ThinState(clipped(choices.states[state]), percent(shares[state]), round(visits[state]))
        for state in np.argsort(-thin, kind="stable")
        if thin[state] > _NEGLIGIBLE
    ]


def thin(summary: Mapping[str, Any], choices: Choices | None) -> Thin | None:
    coverage = summary.get("coverage")
    if not coverage:
        return None
    share = coverage.get("thin_share")
    states = _states(choices)
    unlogged = [f"{clipped(action)} ({clipped(player)})" for player, action in coverage["unlogged_actions"]]
    return Thin(
        share=percent(share) if is_number(share) else None,
        any_thin=is_number(share) and share > _NEGLIGIBLE,
        cases=[_case(case) for case in coverage["thin_cases"]],
        unsure=[_case(case) for case in summary.get("unsure_cases", ())],
        states=states[:_MOST_STATES],
        more_states=max(len(states) - _MOST_STATES, 0),
        unlogged=unlogged[:_MOST_ACTIONS],
        more_unlogged=max(len(unlogged) - _MOST_ACTIONS, 0),
    )
