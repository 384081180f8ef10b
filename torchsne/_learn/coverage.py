"""How well a log covers what a learned policy does."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchsne._arrays import Array
from torchsne._learn.estimates import EstimatedGame
from torchsne._learn.finite import FiniteModel
from torchsne._learn.responses import Oracle
from torchsne._learn.sampled import THIN, SampledModel
from torchsne._learn.tally import Tally
from torchsne.games._base import Names

_MOST_CASES = 1_000
RARE = 1e-9
"""A probability under this is rounding error."""


class Case(NamedTuple):
    """A step, state and joint action that a policy relies on."""

    step: int
    state: str
    actions: tuple[str, ...]
    probability: float
    """How likely the policy is to meet it, as estimated from the log."""
    logged: int
    """How often the log shows it with its outcome; at any step, if the steps are pooled."""


@dataclasses.dataclass(frozen=True, eq=False)
class Coverage:
    """A case is *thin* if the regression knows less of it than five logged visits would tell."""

    width: Float[Tensor, "H"]
    """The mean of √(φᵀΛ⁻¹φ) along the policy: 1 with no data, and 1/√(n+1) with n visits."""
    thin_share: Float[Tensor, "H"]
    """The chance that the policy is in a thin case at each step."""
    thin: tuple[Case, ...] = dataclasses.field(default=(), repr=False)
    """The thin cases of a finite game, most likely first, and at most 1,000."""
    unlogged_actions: tuple[tuple[str, str], ...] = ()
    """Each player and action of a finite game that the log never shows."""
    counts: Int[Tensor, "H S *A_B"] | None = dataclasses.field(default=None, repr=False)
    """How often the log shows each case of a finite game."""


def occupancy(model: FiniteModel, initial: Float[Array, "S"]) -> Float[Array, "H S cells"]:
    """The chance of each case under the last planned policy and the estimated transitions.

    Where the data doesn't say what follows, the mass goes where the rest of it went, or stays.
    """
    chances, reached, statistics = [], initial, model.statistics
    for step in range(model.horizon):
        chances.append(
            reached[:, None] * model.layout.joint(model.strategies[step]).reshape(model.rows.shape)
        )
        mass = np.bincount(model.rows.ravel(), chances[-1].ravel(), statistics.u.shape[1])
        moved = statistics.carry(step % model.groups, mass)
        if moved.sum() > 0:
            reached = moved[:-1] * (reached.sum() / moved.sum())
    return np.stack(chances)


def along(model: FiniteModel, chances: Float[Array, "H S cells"], part: str) -> Float[Array, "H"]:
    """The mean of the outcomes' `bonus` or `u` at each step, as the policy meets them."""
    return np.array(
        [(chances[h] * getattr(model.outcomes[h], part)[model.rows]).sum() for h in range(model.horizon)]
    )


def cases(
    chances: Float[Array, "H S cells"], counts: Int[Array, "H S cells"], names: Names
) -> tuple[Case, ...]:
    """The likeliest of the cases that have some chance."""
    found = np.flatnonzero(chances > RARE)
    found = found[np.argsort(-chances.ravel()[found], kind="stable")[:_MOST_CASES]]
    shape = *chances.shape[:2], *map(len, names.actions)
    return tuple(
        Case(
            int(step),
            names.states[state],
            tuple(labels[action] for labels, action in zip(names.actions, actions)),
            float(chances.flat[k]),
            int(counts.flat[k]),
        )
        for k, step, state, *actions in zip(found, *np.unravel_index(found, shape))
    )


def unsure_cases(game: EstimatedGame, oracle: Oracle, chances: Float[Array, "H S cells"]) -> tuple[Case, ...]:
    """The cases on a policy's path that have no sample, or in whose state no response is sure."""
    counts = np.broadcast_to(game.count.flatten(2).numpy(), chances.shape)
    open_states = np.stack([oracle.unsure(game._table.at(step)[1]) for step in range(game.horizon)])
    return cases(chances * ((counts == 0) | open_states[..., None]), counts, game.names)


def finite_coverage(
    model: FiniteModel, tally: Tally, chances: Float[Array, "H S cells"], names: Names
) -> tuple[Coverage, Float[Array, "H S"]]:
    """The coverage, and the chance of a thin case by step and state."""
    u = np.stack([np.maximum(model.outcomes[step].u[model.rows], 0) for step in range(model.horizon)])
    u[-1] = 0  # Nothing follows the last step.
    visits, thin = tally.visits(), chances * (u > THIN)
    counts = visits.reshape(*visits.shape[:2], *model.layout.num_actions)
    unlogged = [
        (player, label)
        for axis, (player, labels) in enumerate(zip(names.players, names.actions), start=2)
        for label, count in zip(labels, np.moveaxis(counts, axis, 0).reshape(len(labels), -1).sum(1))
        if count == 0
    ]
    shown = np.broadcast_to(
        tally.stacked(model.groups == 1).sum(1).reshape(-1, *visits.shape[1:]), visits.shape
    )
    width, share = (torch.from_numpy(part.sum((1, 2))) for part in (chances * np.sqrt(u), thin))
    return Coverage(
        width, share, cases(thin, shown, names), tuple(unlogged), torch.from_numpy(counts)
    ), thin.sum(2)


def sampled_means(model: SampledModel) -> Float[Array, "4 H"]:
    """Each step's mean value, bonus, width and thin share, with the policy's actions in the logged states."""
    totals = np.stack([model.seen[step].totals for step in range(model.horizon)], 1)
    totals[2:, -1] = 0  # Nothing follows the last step.
    return totals[1:] / np.maximum(totals[0], 1)
