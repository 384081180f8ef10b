"""The leader's commitments beside its logged play, as pictures and reports show them."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from torch import Tensor

from torchsne._arrays import Array

SAME = 5e-4
"""Chances that differ by less than this look the same in a picture and read the same in a table."""


class Span(NamedTuple):
    """Consecutive steps, both ends included."""

    first: int
    last: int

    def __str__(self) -> str:
        return str(self.first) if self.first == self.last else f"{self.first}–{self.last}"


@dataclasses.dataclass(frozen=True)
class Choices:
    """What the leader does, by period and state. A period is a step, or several that are shown as one."""

    commitments: Float[Array, "periods S A"]
    """NaN where nothing is known, which happens only with `regions`."""
    periods: list[Span]
    states: list[str]
    actions: list[str]
    """The leader's actions, or the targets."""
    covering: bool = False
    """A commitment is each target's coverage, so it need not sum to 1."""
    unending: bool = False
    regions: bool = False
    """The states are regions of a continuous space, and a commitment is the mean over a sample of each."""
    visits: Float[Array, "periods S"] | None = None
    thin: Float[Array, "periods S"] | None = None
    """The chance that the policy is there and meets a thinly logged case."""
    logged_play: Float[Array, "periods S A"] | None = None
    occupancy: Float[Array, "periods S"] | None = None

    def action(self, index: int) -> str:
        """Its label. A bare number says what it numbers."""
        label = self.actions[index]
        if not label.isdigit():
            return label
        return f"target {label}" if self.covering else f"action {label}"

    def named(self, periods: Iterable[int]) -> str:
        """These periods, in order, as `0–3, 7` or `every step`."""
        joined: list[Span] = []
        for period in periods:
            span = self.periods[period]
            if joined and joined[-1].last + 1 == span.first:
                span = Span(joined.pop().first, span.last)
            joined.append(span)
        if joined == [Span(0, self.periods[-1].last)]:
            return "every step"
        return ", ".join(map(str, joined))


def from_stored(stored: Mapping[str, Any]) -> Choices:
    """From `vars(choices)` as a file gives it back."""
    fields = dict(stored)
    fields.update({name: value.numpy() for name, value in stored.items() if isinstance(value, Tensor)})
    fields["periods"] = [Span(*period) for period in stored["periods"]]
    return Choices(**fields)


def from_table(policy: Mapping[str, Any], log: Mapping[str, Any]) -> Choices:
    """From a finite policy's stored content, and an offline run's checkpoint state, which may be empty."""
    covering = policy["stage"]["resources"] is not None
    actions = policy["names"]["actions"][1 if covering else 0]
    commitments = policy["strategies"][..., : len(actions)].detach().cpu().double().numpy()
    logged: dict[str, Any] = {
        name: np.asarray(log[name], float)
        for name in ("visits", "thin", "logged_play", "occupancy")
        if log.get(name) is not None
    }
    return Choices(
        commitments,
        periods=[Span(step, step) for step in range(len(commitments))],
        states=list(policy["names"]["states"]),
        actions=list(actions),
        covering=covering,
        unending=policy["unending"],
        **logged,
    )


def starts_of_repeats(table: Float[Array, "periods ..."]) -> Int[Array, "kept"]:
    """The first of each stretch of periods that look the same."""
    starts = [0]
    for period in range(1, len(table)):
        if not np.allclose(table[period], table[starts[-1]], rtol=0, atol=SAME, equal_nan=True):
            starts.append(period)
    return np.array(starts)
