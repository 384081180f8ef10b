"""How well a log covers what a learned policy does."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsne._arrays import Array
from torchsne._heads.finite import FiniteHead
from torchsne._heads.pooling import share_borrowed
from torchsne._heads.regression import THIN
from torchsne._horizon import Horizon
from torchsne._logs.estimates import EstimatedGame
from torchsne._logs.tally import Tally
from torchsne._recursion import Outcome
from torchsne.followers._wary import Wary
from torchsne.games._names import Names

_MOST_CASES = 1_000
_SETTLED = 1e-6
RARE = 1e-9
"""A probability under this is rounding error."""


class Case(NamedTuple):
    """A step, state and joint action that a policy relies on.

    Attributes:
        step: Counted from 0.
        state, actions: Their labels, the leader's action first.
        probability: How likely the policy is to meet it, as estimated from the log.
        logged: How often the log shows it with its outcome, with what the step borrows from others.
    """

    step: int
    state: str
    actions: tuple[str, ...]
    probability: float
    logged: int


@dataclasses.dataclass(frozen=True, eq=False)
class Coverage:
    """How well a log covers a policy. A case is *thin* if less is known of it than five visits would tell.

    Attributes:
        width: `[H]`, the mean of √(φᵀΛ⁻¹φ) along the policy: 1 with no data, and 1/√(n+1) with n visits.
        thin_share: `[H]`, the chance that the policy is in a thin case at each step.
        thin: The thin cases of a finite game, most likely first, and at most 1,000.
        unlogged_actions: Each player and action of a finite game that the log never shows.
        counts: `[H, S, A, *B]`, how often the log shows each case of a finite game.
    """

    width: Float[Tensor, "H"]
    thin_share: Float[Tensor, "H"]
    thin: tuple[Case, ...] = dataclasses.field(default=(), repr=False)
    unlogged_actions: tuple[tuple[str, str], ...] = ()
    counts: Int[Tensor, "H S *A_B"] | None = dataclasses.field(default=None, repr=False)


def occupancy(
    head: FiniteHead, horizon: Horizon, strategies: Float[Array, "steps S T"], initial: Float[Array, "S"]
) -> Float[Array, "steps S cells"]:
    """The chance of each case under a policy and the estimated transitions.

    Where the data doesn't say what follows, the mass goes where the rest of it went, or stays. In an unending
    game it is the discounted mean over time.
    """
    played = head.layout.joint(strategies).reshape(horizon.steps, *head.rows.shape)

    def onward(step: int, reached: Float[Array, "S"]) -> Float[Array, "S"]:
        mass = np.bincount(head.rows.ravel(), (reached[:, None] * played[step]).ravel(), head.rows.max() + 1)
        moved = head.statistics.carry(step, mass)
        return moved[:-1] * (reached.sum() / moved.sum()) if moved.sum() > 0 else reached

    if not horizon.unending:
        reached = [initial]
        for step in range(horizon.steps - 1):
            reached.append(onward(step, reached[-1]))
        return np.stack(reached)[..., None] * played
    now = initial
    total = np.zeros_like(initial)
    weight_left = 1.0
    for _ in range(horizon.episode()):
        total += weight_left * (1 - horizon.discount) * now
        weight_left *= horizon.discount
        before, now = now, onward(0, now)
        if np.abs(now - before).sum() < _SETTLED:
            break
    return (total + weight_left * now)[:, None] * played


def cases(
    chances: Float[Array, "H S cells"],
    counts: Int[Array, "H S cells"],
    names: Names,
    pooled: Bool[Array, "H"],
    ranks: Float[Array, "H S cells"] | None = None,
) -> tuple[Case, ...]:
    """The likeliest of the cases that have some chance, or those that rank highest.

    Steps that are `pooled` share their data, so they show a case once: at the step where it ranks highest.
    """
    ranks = chances if ranks is None else ranks
    shown = (chances > RARE) & (ranks > 0)
    if pooled.any():
        highest = np.flatnonzero(pooled)[ranks[pooled].argmax(0)]
        shown &= ~pooled[:, None, None] | (np.arange(len(pooled))[:, None, None] == highest)
    found = np.flatnonzero(shown)
    found = found[np.argsort(-ranks.ravel()[found], kind="stable")[:_MOST_CASES]]
    shape = *chances.shape[:2], *map(len, names.actions)
    listed = []
    for place, step, state, *actions in zip(found, *np.unravel_index(found, shape)):
        labels = tuple(own[action] for own, action in zip(names.actions, actions))
        listed.append(
            Case(int(step), names.states[state], labels, float(chances.flat[place]), int(counts.flat[place]))
        )
    return tuple(listed)


def unsure_cases(
    game: EstimatedGame, wary: Wary | None, chances: Float[Array, "H S cells"]
) -> tuple[Case, ...]:
    """The cases on a policy's path that have no sample, or in whose state no rational response is sure."""
    counts = np.broadcast_to(game.count.flatten(2).numpy(), chances.shape)
    unsure = counts == 0
    if wary is not None:
        unsure |= np.stack([wary.unsure(game._table.at(step)[1]) for step in range(len(chances))])[..., None]
    return cases(chances * unsure, counts, game.names, np.full(len(chances), len(game.count) == 1))


def _unlogged_actions(counts: Int[Array, "H S *A_B"], names: Names) -> tuple[tuple[str, str], ...]:
    unlogged = []
    for axis, (player, labels) in enumerate(zip(names.players, names.actions), start=2):
        totals = np.moveaxis(counts, axis, 0).reshape(len(labels), -1).sum(1)
        unlogged += [(player, label) for label, total in zip(labels, totals) if total == 0]
    return tuple(unlogged)


def alphas_of(head: FiniteHead) -> Float[Array, "H"]:
    """The most transitions that each step borrows from the others."""
    statistics = head.statistics
    return np.full(len(head.batches), np.inf) if statistics.groups == 1 else np.array(statistics.alphas)


def _known_outcomes(head: FiniteHead, tally: Tally) -> Int[Array, "H S cells"]:
    """How many outcomes of each case a step's regression counts."""
    own = tally.stacked(pooled=False).sum(1).reshape(-1, *head.rows.shape)
    others = own.sum(0) - own
    alphas = alphas_of(head)
    return (own + share_borrowed(alphas[:, None, None], others) * others).astype(np.int64)


def finite_coverage(
    head: FiniteHead, outcomes: list[Outcome], tally: Tally, chances: Float[Array, "H S cells"], names: Names
) -> tuple[Coverage, Float[Array, "H S"]]:
    """The coverage, and the chance of a thin case by step and state."""
    u = np.stack([outcome.forecasts[0].u[head.rows] for outcome in outcomes]).clip(min=0)
    if not tally.horizon.unending:
        u[-1] = 0  # Nothing follows the last step.
    thin = chances * (u > THIN)
    counts = tally.visits().reshape(*chances.shape[:2], *head.layout.num_actions)
    coverage = Coverage(
        width=torch.from_numpy((chances * np.sqrt(u)).sum((1, 2))),
        thin_share=torch.from_numpy(thin.sum((1, 2))),
        thin=cases(thin, _known_outcomes(head, tally), names, alphas_of(head) == np.inf),
        unlogged_actions=_unlogged_actions(counts, names),
        counts=torch.from_numpy(counts),
    )
    return coverage, thin.sum(2)
