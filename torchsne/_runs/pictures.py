"""What the heat maps of TensorBoard and `torchsne plot` show."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Int

from torchsne._arrays import Array
from torchsne._runs.choices import Choices, Span, starts_of_repeats
from torchsne._runs.heat import BLUES, REDS, HeatMaps, Panel, Scale

COMMITMENT = "policy/commitment"
COVERAGE = "coverage/log"

_MOST_PANELS = 16
_POOLED = 0.5
"""With a `pooled_share` of this or more, the steps' visits count as one log."""
_LEAST_TOP_COUNT = 10
_LEAST_TOP_CHANCE = 0.01
"""With these as the least tops of their scales, next to nothing is not drawn as dark as can be."""


def _stretches(choices: Choices, starts: Int[Array, "kept"]) -> list[str]:
    ends = [*starts[1:], len(choices.periods)]
    spans = [Span(choices.periods[a].first, choices.periods[b - 1].last) for a, b in zip(starts, ends)]
    return [str(span) for span in spans]


def commitment_maps(choices: Choices) -> HeatMaps:
    """States by actions if all steps agree. Else states by steps, in a panel for each action.

    Consecutive steps that agree are one column.
    """
    title = "The leader's coverage" if choices.covering else "The leader's commitment"
    noun = "target" if choices.covering else "action"
    scale = Scale("chance of cover" if choices.covering else "probability", BLUES)
    if choices.regions:
        title += ", averaged in regions of the states"
        scale = scale._replace(title=f"{scale.title} (grey: not met)")
    starts = starts_of_repeats(choices.commitments)
    if len(starts) == 1:
        panel = Panel("at every step", choices.commitments[0], scale)
        return HeatMaps(title, [panel], choices.states, choices.actions, noun)

    played = np.nansum(choices.commitments, (0, 1))
    shown = np.sort(np.argsort(-played, kind="stable")[:_MOST_PANELS])
    if len(shown) < len(played):
        title += f" (the {len(shown)} most chosen of {len(played):,} {noun}s)"
    panels = [Panel(choices.action(k), choices.commitments[starts, :, k].T, scale) for k in shown]
    return HeatMaps(title, panels, choices.states, _stretches(choices, starts), "step")


def coverage_maps(choices: Choices, pooled: bool) -> HeatMaps | None:
    """The log's visits, and where the policy leaves it. Steps that pool their data are one column."""
    if choices.visits is None:
        return None
    visits = choices.visits
    thin = choices.thin
    columns = [str(period) for period in choices.periods]
    across = "step"
    if pooled or choices.unending:
        visits = visits.sum(0, keepdims=True)
        thin = None if thin is None else thin.mean(0, keepdims=True)
        columns = ["all steps"]
        across = "which share their data"
    counting = Scale("logged steps (grey: none)", BLUES, max(visits.max(), _LEAST_TOP_COUNT), counts=True)
    panels = [Panel("Visits in the log", np.where(visits > 0, visits, np.nan).T, counting)]
    if thin is not None:
        chances = Scale("chance of a thinly logged case", REDS, max(thin.max(), _LEAST_TOP_CHANCE))
        panels.append(Panel("Where the policy leaves the log", thin.T, chances, peaks=True))
    return HeatMaps("The log's coverage", panels, choices.states, columns, across)


def is_pooled(summary: Mapping[str, Any]) -> bool:
    return (summary.get("pooled_share") or 0) >= _POOLED


def pictures(choices: Choices, summary: Mapping[str, Any]) -> dict[str, HeatMaps]:
    """A run's heat maps, by their tags."""
    coverage = coverage_maps(choices, is_pooled(summary))
    maps = {COMMITMENT: commitment_maps(choices)}
    return maps if coverage is None else {**maps, COVERAGE: coverage}
