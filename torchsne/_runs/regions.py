"""A policy on continuous states as a table: its mean commitment in regions of the states that were met."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int

from torchsne._arrays import Array, as_array
from torchsne._logs.rows import Parts, Rows
from torchsne._play.policy import Policy
from torchsne._runs.choices import Choices, Span
from torchsne.games._base import Game, horizon_for, layout_for, names_for

_SAMPLE = 3_000
_SEARCHED_SAMPLE = 120  # Where each stage game is a search: with several followers, or with types.
_MOST_PERIODS = 6
_BANDS = 10  # Of one coordinate.
_CROSSED_BANDS = 4  # Of each of two.
_MOST_COORDINATES = 64
"""Of more than these, as in an image, only those that vary most are considered."""
_WORTH_CROSSING = 0.25
"""A second coordinate is used if it explains this share of what the first does."""


class Cut(NamedTuple):
    """One coordinate of the flattened state, cut into bands."""

    coordinate: int
    edges: Float[Array, "bands-1"]

    @classmethod
    def evenly(cls, points: Float[Array, "n d"], coordinate: int, bands: int) -> "Cut":
        """Bands with about equally many points, at round edges."""
        values = points[:, coordinate]
        edges = np.quantile(values, np.arange(1, bands) / bands, method="higher")
        spread = np.ptp(edges) or np.ptp(values)
        if spread > 0:
            edges = edges.round(2 - math.floor(math.log10(spread)))
        edges = np.unique(edges)
        return cls(coordinate, edges[edges > values.min()] + 0.0)

    def bands(self, points: Float[Array, "n d"]) -> Int[Array, "n"]:
        return np.searchsorted(self.edges, points[:, self.coordinate], side="right")

    def labels(self, name: str) -> list[str]:
        edges = [f"{edge:.10g}" for edge in self.edges]
        if not edges:
            return [f"any {name}"]
        between = [f"{low} ≤ {name} < {high}" for low, high in itertools.pairwise(edges)]
        return [f"{name} < {edges[0]}", *between, f"{name} ≥ {edges[-1]}"]


class Grid(NamedTuple):
    """Periods by regions. A *place* is one of each, numbered period by period."""

    periods: list[Span]
    cuts: list[Cut]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.periods), math.prod(len(cut.edges) + 1 for cut in self.cuts)

    def places(self, rows: Rows) -> Int[Array, "n"]:
        points = _points(rows)
        places = np.searchsorted([period.last for period in self.periods], rows.steps.numpy())
        for cut in self.cuts:
            places = places * (len(cut.edges) + 1) + cut.bands(points)
        return places

    def totals(self, rows: Rows, values: Float[Array, "n k"]) -> Float[Array, "periods regions 1+k"]:
        """The number of rows in each place, and then the sums of their values."""
        totals = np.zeros((math.prod(self.shape), 1 + values.shape[1]))
        np.add.at(totals, self.places(rows), np.column_stack([np.ones(len(values)), values]))
        return totals.reshape(*self.shape, -1)

    def labels(self, dimensions: int) -> list[str]:
        bands = [cut.labels("state" if dimensions == 1 else f"s[{cut.coordinate}]") for cut in self.cuts]
        return [", ".join(region) for region in itertools.product(*bands)]


def _points(rows: Rows) -> Float[Array, "n d"]:
    states = rows.states.detach().cpu().double().numpy()
    return states.reshape(len(states), math.prod(states.shape[1:]))


def _periods(steps: int) -> list[Span]:
    parts = np.array_split(np.arange(steps), min(steps, _MOST_PERIODS))
    return [Span(int(part[0]), int(part[-1])) for part in parts]


def _explained(cut: Cut, points: Float[Array, "n d"], commitments: Float[Array, "n A"]) -> float:
    """The commitments' sum of squares between the bands."""
    bands = cut.bands(points)
    centred = commitments - commitments.mean(0)
    return sum((centred[bands == band].sum(0) ** 2).sum() / (bands == band).sum() for band in set(bands))


def _cuts(points: Float[Array, "n d"], commitments: Float[Array, "n A"]) -> list[Cut]:
    """Along the one or two coordinates on which the commitment depends most."""
    varying = np.argsort(-points.var(0), kind="stable")[:_MOST_COORDINATES]
    cuts = [Cut.evenly(points, int(coordinate), _CROSSED_BANDS) for coordinate in varying]
    scores = np.array([_explained(cut, points, commitments) for cut in cuts])
    best, *others = np.argsort(-scores, kind="stable")
    if others and scores[others[0]] > _WORTH_CROSSING * scores[best]:
        return [cuts[best], cuts[others[0]]]
    return [Cut.evenly(points, cuts[best].coordinate, _BANDS)]


@torch.no_grad()
def _commitments(policy: Policy, rows: Rows, size: int) -> Float[Array, "n A"]:
    commitments = np.empty((len(rows.steps), size))
    for step in rows.steps.unique().tolist():
        there = rows.steps == step
        commitments[there.numpy()] = as_array(policy(step, rows.states[there]).leader)
    return commitments


def _logged_totals(grid: Grid, size: int, covering: bool, rows: Rows) -> Array:
    if not covering:
        return grid.totals(rows, np.eye(size)[rows.actions[:, 0].numpy()])
    if rows.commitments is None:
        return grid.totals(rows, np.full((len(rows.steps), size), np.nan))
    return grid.totals(rows, as_array(rows.commitments))


def _means(totals: Float[Array, "periods regions 1+k"]) -> Float[Array, "periods regions k"]:
    counts = totals[..., :1]
    return totals[..., 1:] / np.where(counts > 0, counts, np.nan)


def in_regions(game: Game, policy: Policy, parts: Parts, *, logged: bool) -> Choices | None:
    """The policy on a sample of the first part's states, or None if the game's states are finite.

    If `logged`, the parts are a log to compare the policy with.
    """
    if game.num_states is not None:
        return None
    layout = layout_for(game)
    horizon = horizon_for(game)
    covering = layout.resources is not None
    searched = layout.followers > 1 or bool(layout.type_axes)
    rows = parts.first()
    order = np.random.default_rng(0).permutation(len(rows.steps))
    sample = rows.take(torch.from_numpy(order[: _SEARCHED_SAMPLE if searched else _SAMPLE]))

    points = _points(sample)
    commitments = _commitments(policy, sample, layout.commitment)
    grid = Grid(_periods(horizon.steps), _cuts(points, commitments))
    visits = logged_play = None
    if logged:
        count = functools.partial(_logged_totals, grid, layout.commitment, covering)
        totals = np.sum(list(parts.map(count)), axis=0)
        visits = totals[..., 0]
        logged_play = None if np.isnan(totals).any() else _means(totals)
    return Choices(
        _means(grid.totals(sample, commitments)),
        periods=grid.periods,
        states=grid.labels(points.shape[1]),
        actions=list(names_for(game).actions[1 if covering else 0]),
        covering=covering,
        unending=horizon.unending,
        regions=True,
        visits=visits,
        logged_play=logged_play,
    )
