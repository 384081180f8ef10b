"""The table of what the policy does in each state, beside what the log shows there."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._errors import counted
from torchsne._report.wording import clipped, percent
from torchsne._runs.choices import SAME, Choices

COLOURS = 8
"""As many as can be told apart. With more actions, the table has no bars."""
_SAME_LINE = 0.005  # Chances are printed in whole percents.
_MOST_LINES = 4  # For one state.
_MOST_NAMED = 8  # Actions or targets in one line.
_LONGEST_STEPS = 60  # Characters.


class Share(NamedTuple):
    action: int
    name: str
    text: str
    start: float
    width: float


class Play(NamedTuple):
    shares: list[Share]
    unnamed: int
    """How many more have some chance."""


class Line(NamedTuple):
    """Steps in which the policy does the same in one state."""

    steps: str
    averaged: bool
    policy: Play
    logged: Play | None
    visits: int | None


class StateRows(NamedTuple):
    name: str
    time: str | None
    """The share of its steps that the policy spends here."""
    lines: list[Line]


class Changes(NamedTuple):
    states: list[StateRows]
    total: int
    order: str
    """Words for how the states are sorted."""
    time_shown: str | None
    bars: bool
    pooled: bool
    logged_once: bool
    """All the lines of a state have the same logged play."""


def _weights(choices: Choices) -> Float[Array, "periods S"]:
    """How much each period and state matters: by the policy's time there, or else by the log's."""
    for weights in (choices.occupancy, choices.visits):
        if weights is not None and weights.sum() > 0:
            return weights / weights.sum()
    return np.ones(choices.commitments.shape[:2])


def _ranked(choices: Choices, weights: Float[Array, "periods S"]) -> tuple[Int[Array, "S"], str]:
    """The states, those that matter most first, and words for that order."""
    time = weights.sum(0)
    if choices.regions:
        return np.arange(len(time)), ""
    if choices.logged_play is None:
        order = "" if choices.visits is None else "The states that the log shows most come first."
        return np.argsort(-time, kind="stable"), order
    moved = np.zeros(len(time))
    for commitments, logged, weight in zip(choices.commitments, choices.logged_play, weights):
        distance = np.abs(commitments - logged).sum(1) / 2
        moved += weight * np.nan_to_num(distance, nan=1.0)  # Where nothing is logged, all is new.
    order = "States come first where the policy spends most time and departs most from the log."
    return np.lexsort((-time, -moved)), order


def _groups(commitments: Float[Array, "periods A"], weights: Float[Array, "periods"]) -> list[Array]:
    """The periods that share each of the weightiest commitments. The last group takes all the others."""
    left = np.flatnonzero(~np.isnan(commitments[:, 0]))
    rounded = np.round(commitments[left] / _SAME_LINE).astype(np.int16)
    keys = np.ascontiguousarray(rounded).view(f"V{rounded.itemsize * rounded.shape[1]}").ravel()
    _, kinds, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    ranking = np.lexsort((-sizes, -np.bincount(kinds, weights[left])))
    if len(ranking) <= _MOST_LINES:
        return sorted((left[kinds == kind] for kind in ranking), key=lambda group: group[0])
    own = ranking[: _MOST_LINES - 1]
    groups = sorted((left[kinds == kind] for kind in own), key=lambda group: group[0])
    return [*groups, left[~np.isin(kinds, own)]]


def _mean(chances: Float[Array, "n A"], weights: Float[Array, "n"]) -> Float[Array, "A"] | None:
    known = ~np.isnan(chances[:, 0])
    if not known.any():
        return None
    return np.average(chances[known], axis=0, weights=weights[known] if weights[known].any() else None)


def _play(chances: Float[Array, "A"], named: Int[Array, "k"], choices: Choices) -> Play:
    shares = []
    start = 0.0
    for action in named:
        chance = float(chances[action])
        if chance >= SAME or choices.covering:
            name = clipped(choices.action(action))
            shares.append(Share(action, name, percent(chance), round(start, 1), round(100 * chance, 1)))
            start += 100 * chance
    return Play(shares, int((chances >= SAME).sum() - (chances[named] >= SAME).sum()))


def _steps(choices: Choices, periods: Int[Array, "n"]) -> str:
    listed = choices.named(periods.tolist())
    if len(listed) <= _LONGEST_STEPS:
        return listed
    first = choices.periods[periods[0]].first
    last = choices.periods[periods[-1]].last
    return f"{counted(len(periods), 'step')} between {first} and {last}"


def _line(
    choices: Choices,
    state: int,
    periods: Int[Array, "n"],
    logged_periods: Int[Array, "m"],
    weights: Float[Array, "periods"],
) -> Line:
    """The policy in these periods, beside the log in those."""
    commitments = choices.commitments[periods, state]
    policy = _mean(commitments, weights[periods])
    assert policy is not None
    visits = None if choices.visits is None else choices.visits[logged_periods, state]
    logged = None
    if choices.logged_play is not None and visits is not None:
        logged = _mean(choices.logged_play[logged_periods, state], visits)

    notable = policy if logged is None else np.abs(policy - logged)
    named = np.sort(np.argsort(-notable, kind="stable")[:_MOST_NAMED])
    return Line(
        _steps(choices, periods),
        averaged=bool(np.ptp(commitments, axis=0).max() > _SAME_LINE),
        policy=_play(policy, named, choices),
        logged=None if logged is None else _play(logged, named, choices),
        visits=None if visits is None else round(visits.sum()),
    )


def changes(choices: Choices, most_states: int, pooled: bool) -> Changes:
    """With `pooled` steps, the logged play of a state is that of all its steps."""
    all_periods = np.arange(len(choices.periods))
    weights = _weights(choices)
    ranking, order = _ranked(choices, weights)
    shown = ranking[:most_states]
    timed = choices.occupancy is not None
    states = []
    for state in shown:
        own = weights[:, state]
        groups = _groups(choices.commitments[:, state], own)
        lines = [
            _line(choices, state, periods, all_periods if pooled else periods, own) for periods in groups
        ]
        states.append(StateRows(clipped(choices.states[state]), percent(own.sum()) if timed else None, lines))
    return Changes(
        states,
        total=len(ranking),
        order=order,
        time_shown=percent(weights[:, shown].sum()) if timed else None,
        bars=len(choices.actions) <= COLOURS and not choices.covering,
        pooled=pooled,
        logged_once=pooled and len(choices.actions) <= _MOST_NAMED,
    )
