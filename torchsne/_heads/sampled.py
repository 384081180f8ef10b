"""The head for states that cannot be listed: each step is solved in the log's next states."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float

from torchsne._arrays import Array, as_array
from torchsne._bonuses.base import OPTIMISM, PESSIMISM, Bonus, Extent, Range
from torchsne._errors import InputError
from torchsne._heads.looking import Featured, Planned, Seen
from torchsne._heads.pooling import StepSums, borrowing, chosen_alphas
from torchsne._heads.regression import Regression
from torchsne._horizon import Goal
from torchsne._logs.rows import CONTINUES, ENDED, UNSEEN, InMemory, Parts, Rows
from torchsne._recursion import Head, Recursion
from torchsne.games._base import horizon_for
from torchsne.nn._ridge import Ridge

FITTED_GOAL = Goal(tolerance=1e-5)
"""Each sweep of an unending game is a pass over the log, and the regression is far less exact than this."""
_MOST_KEPT = 2**25
"""The features of a log in memory are computed only once, if they are at most this many numbers."""
_PROBES = 2048
_MOST_COORDINATES = 24
_OWN, _OTHERS = range(2)


class Sums(NamedTuple):
    """One account's value function, as the regression at the step before needs it. Sums of parts add."""

    grams: Float[Array, "2 d d"]
    """Σ φφᵀ over that step's own rows, and over the other steps'."""
    moments: Float[Array, "2 d 3"]
    """Σ φ·(1, y, y²), where y is the next value less `centre`."""
    centre: float
    met: Range
    rewards: Range
    probes: Float[Array, "k"]
    """The values in the log's first next states."""

    def about(self, centre: float) -> Float[Array, "2 d 3"]:
        """The moments about another centre."""
        shift = self.centre - centre
        return self.moments @ np.array([[1, shift, shift**2], [0, 1, 2 * shift], [0, 0, 1]])

    def merged(self, other: "Sums") -> "Sums":
        return self._replace(
            grams=self.grams + other.grams,
            moments=self.moments + other.about(self.centre),
            met=Range(min(self.met.low, other.met.low), max(self.met.high, other.met.high)),
            rewards=Range(
                min(self.rewards.low, other.rewards.low), max(self.rewards.high, other.rewards.high)
            ),
        )


class Settled(NamedTuple):
    planned: Planned
    values: Sequence[Sums | None]
    """None where the log has no transition that leads to this step."""
    seen: Seen


class _Part(NamedTuple):
    """The rows of part of a log whose outcome is known, perhaps with their features."""

    rows: Rows
    played: Float[Array, "n d"] | None = None
    following: Float[Array, "n C d"] | None = None

    @classmethod
    def of(cls, featured: Featured, rows: Rows) -> "_Part":
        horizon = horizon_for(featured.game)
        usable = rows.fate != UNSEEN
        if (rows.fate == ENDED).any() and not horizon.unending:
            usable &= rows.steps < horizon.steps - 1  # Every episode ends after the last step.
        return cls(rows.take(usable)._replace(commitments=None))

    def with_features(self, featured: Featured) -> "_Part":
        return _Part(self.rows, featured.played(self.rows), featured.features.tables(self.rows.next_states))

    def take(self, wanted: torch.Tensor) -> "_Part":
        if wanted.all():
            return self
        tables = (None if table is None else table[wanted.numpy()] for table in self[1:])
        return _Part(self.rows.take(wanted), *tables)

    def features(self, featured: Featured) -> Float[Array, "n d"]:
        return featured.played(self.rows) if self.played is None else self.played


def _sums(
    featured: Featured, planned: Planned, step: int, borrows: bool, part: _Part
) -> tuple[list[Sums], Seen] | None:
    """What the regression at `step` needs of the planned step after it."""
    part = part.take((part.rows.steps == step) | borrows)
    rows = part.rows
    if len(rows.steps) == 0:
        return None
    going_on = part.take(rows.fate == CONTINUES)
    values = np.zeros((len(planned.forecasts), len(rows.steps)))
    batches = featured.batches(planned.step, going_on.rows.next_states, going_on.following)
    values[:, (rows.fate == CONTINUES).numpy()], seen = planned.look(batches)

    features = part.features(featured)
    own = (rows.steps == step).numpy()
    groups = own, ~own
    grams = np.stack([features[group].T @ features[group] for group in groups])
    sums = []
    for value in values:
        powers = np.vander(value - value.mean(), 3, increasing=True)
        moments = np.stack([features[group].T @ powers[group] for group in groups])
        rewards = Range(seen.least_reward, seen.greatest_reward)
        sums.append(
            Sums(grams, moments, value.mean(), Range(value.min(), value.max()), rewards, value[:_PROBES])
        )
    return sums, seen


def _step_sums(featured: Featured, sample: Rows, part: _Part) -> StepSums:
    """The regression of the next state's coordinates, standardised as in `sample`, on each step's rows."""

    def coordinates(rows: Rows) -> Array:
        flat = as_array(rows.next_states).reshape(len(rows.steps), -1)
        return flat[:, :: math.ceil(flat.shape[1] / _MOST_COORDINATES)]

    reference = coordinates(sample)
    part = part.take(part.rows.fate == CONTINUES)
    steps = horizon_for(featured.game).steps
    dim = featured.features.dim
    sums = StepSums(
        np.zeros((steps, dim, dim)), np.zeros((steps, dim, reference.shape[1])), *np.zeros((2, steps))
    )
    if len(part.rows.steps) == 0:
        return sums
    spread = reference.std(0)
    targets = (coordinates(part.rows) - reference.mean(0)) / np.where(spread > 0, spread, 1.0)
    features = part.features(featured)
    for step in part.rows.steps.unique().tolist():
        here = (part.rows.steps == step).numpy()
        sums.grams[step] = features[here].T @ features[here]
        sums.moments[step] = features[here].T @ targets[here]
        sums.squares[step] = (targets[here] ** 2).sum()
        sums.samples[step] = here.sum()
    return sums


def _on_rows(function: Callable[[_Part], Any], featured: Featured, rows: Rows) -> Any:
    return function(_Part.of(featured, rows))


def _at_start(featured: Featured, planned: Planned, rows: Rows) -> Seen:
    return planned.look(featured.batches(0, rows.first_states()))[1]


class SampledHead(Head):
    """`featured.features` must have been called once, so that its size is known.

    `sparing` pools more readily, as `StepSums.scores` says. It suits planning from a log, where the bonus
    makes thin data costly. Online, the steps often share too few states to show how they differ.
    """

    def __init__(
        self, featured: Featured, parts: Parts, stationary: bool | None, *, sparing: bool = False
    ) -> None:
        self._featured = featured
        self._parts = parts
        self._horizon = horizon_for(featured.game)
        self._kept = self._kept_parts()
        self.keeps_mass = not self._horizon.unending or not any(parts.map(_has_ends))
        self.alphas = np.full(self._horizon.steps, np.inf if stationary else 0.0)
        """The most samples that each step borrows from the others."""
        self.pooled_share = float(bool(stationary) or self._horizon.steps == 1)
        if stationary is None and self._horizon.steps > 1:
            self._choose_pooling(sparing)

    def _kept_parts(self) -> list[_Part] | None:
        if not isinstance(self._parts, InMemory):
            return None
        features = self._featured.features
        size = sum(self._parts.map(lambda rows: len(rows.steps))) * (features.cells.max() + 1) * features.dim
        if size > _MOST_KEPT:
            return None
        parts = self._parts.map(functools.partial(_Part.of, self._featured))
        return [part.with_features(self._featured) for part in parts if len(part.rows.steps)]

    def _gathered(self, function: Callable[[_Part], Any]) -> list[Any]:
        """The function's results on the parts of the log, without those that are None."""
        if self._kept is None:
            results = self._parts.map(functools.partial(_on_rows, function, self._featured))
        else:
            results = map(function, self._kept)
        return [result for result in results if result is not None]

    def _choose_pooling(self, sparing: bool) -> None:
        if self._kept == []:
            return
        first = self._parts.first()
        sample = first.take(first.fate == CONTINUES).take(slice(_PROBES))._replace(commitments=None)
        if len(sample.steps) == 0:
            return
        sums = functools.reduce(
            StepSums.merged, self._gathered(functools.partial(_step_sums, self._featured, sample))
        )
        self.alphas = chosen_alphas(sums.scores(sparing))
        self.pooled_share = sums.borrowed(self.alphas)

    def _extent(self, step: int, later: Sums | None, bonus: Bonus) -> Extent:
        steps_left = self._horizon.steps - 1 - step
        if later is None:
            return Extent(Range(0.0, 0.0), Range(0.0, 0.0), steps_left, self.largest_reward)
        # The values met so far don't bound the others, so the bonus gets one step's rewards more room.
        room = max(later.rewards.high - later.rewards.low, 0.0)
        whole = later.met
        if bonus.sign == OPTIMISM:
            whole = whole._replace(high=whole.high + (room or 1.0))
        elif bonus.sign == PESSIMISM:
            whole = whole._replace(low=whole.low - room)
        return Extent(whole, later.met, steps_left, self.largest_reward)

    def forecast(self, step: int, later: Sums | None, bonus: Bonus) -> Regression:
        dim = self._featured.features.dim
        frame = bonus.frame(self._extent(step, later, bonus))
        gram = np.zeros((dim, dim))
        moment = np.zeros((dim, 2))
        if later is not None:
            moments = later.about(frame.centre)[..., 1:]
            lent = borrowing(self.alphas[step], later.grams[_OTHERS])
            gram = later.grams[_OWN] + lent @ later.grams[_OTHERS]
            moment = moments[_OWN] + lent @ moments[_OTHERS]
        ridge = Ridge(torch.from_numpy(gram))
        covariance = as_array(ridge.covariance())
        weights = bonus.perturbed(step, as_array(ridge.solve(torch.from_numpy(moment))), covariance, frame)
        return Regression(weights, covariance, frame, bonus, math.sqrt(dim))

    def settle(self, step: int, forecasts: Sequence[Regression], recursion: Recursion) -> Settled:
        planned = Planned(step, forecasts, recursion)
        nothing = Settled(planned, [None] * len(forecasts), Seen())
        if step == 0 and not self._horizon.unending:
            return nothing
        before = max(step - 1, 0)
        found = self._gathered(
            functools.partial(_sums, self._featured, planned, before, bool(self.alphas[before]))
        )
        if not found and forecasts[0].bonus.sign == PESSIMISM:
            raise InputError(
                f"The log shows no transition at step {before}, so nothing bounds the value after it. "
                "Pass stationary=True to pool the steps, or shorten the game's horizon."
            )
        if not found:
            return nothing
        sums, summaries = zip(*found)
        values = [functools.reduce(Sums.merged, parts) for parts in zip(*sums)]
        seen = functools.reduce(Seen.merged, summaries)
        self.largest_reward = max(self.largest_reward, seen.greatest_reward, -seen.least_reward)
        return Settled(planned, values, seen)

    def at_start(self, planned: Planned) -> Seen:
        """What the first step does in the log's first states."""
        look = functools.partial(_at_start, self._featured, planned)
        return functools.reduce(Seen.merged, self._parts.map(look))

    def listed(self, values: Sums | None) -> Array:
        return np.zeros(1) if values is None else values.probes

    def shifted(self, values: Sums, constant: float) -> Sums:
        met = Range(values.met.low + constant, values.met.high + constant)
        return values._replace(centre=values.centre + constant, met=met, probes=values.probes + constant)

    def averaged(self, first: Sums, second: Sums) -> Sums:
        return first._replace(
            moments=(first.moments + second.about(first.centre)) / 2,
            met=Range(*np.mean([first.met, second.met], 0)),
            probes=(first.probes + second.probes) / 2,
        )


def _has_ends(rows: Rows) -> bool:
    return bool((rows.fate == ENDED).any())
