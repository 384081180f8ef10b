"""Training the encoder as the settings ask, which may add a loss on the leader's decisions.

That loss goes through the layer and the head, into the encoder. The head is fitted on some rows and decides
in others. Its commitments are scored on the full log's Q, corrected at the logged action by the value that
really followed.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int, Shaped
from torch import Generator, Tensor

from torchsne import nn
from torchsne._arrays import as_array
from torchsne._config import Training
from torchsne._errors import InputError
from torchsne._heads.features import FeatureMap
from torchsne._heads.looking import Featured, Planned
from torchsne._heads.sampled import FITTED_GOAL, SampledHead
from torchsne._learn.encoder import Losses, descend, fit_encoder, optimiser_for
from torchsne._learn.opponents import Opponents
from torchsne._logs.rows import CONTINUES, InMemory, Rows
from torchsne._recursion import Recursion
from torchsne._runs.events import Events
from torchsne.games._base import horizon_for

_ITERATIONS = 40
_FITTED = 512
_DECIDED = 24
_RATE_SHARE = 0.1  # Of the learning rate, since this stage only refines.
_SMOOTHING = 0.1  # The layer's entropy weight, as a share of the spread of Q within a state.


class _Decisions(NamedTuple):
    """Logged rows of one step. The leader's figures are in units of the spread of Q within a state."""

    states: Shaped[Tensor, "n *state"]
    cells: Int[Tensor, "n"]
    rewards: Float[Tensor, "n A J"]
    followers: Float[Tensor, "n N A J"]
    next_values: Float[Tensor, "n"]
    """Less their mean."""
    scores: Float[Tensor, "n cells"]

    def take(self, index: Tensor | slice) -> "_Decisions":
        return _Decisions(*(part[index] for part in self))


def _decisions(featured: Featured, now: Planned, later: Planned, rows: Rows) -> _Decisions:
    batch = featured.batch(now.step, rows.states)
    if batch.stages.available is not None:
        raise InputError("feature_loss='decision' needs every action in every state. Use 'transition'.")
    next_values = later.look(featured.batches(later.step, rows.next_states))[0][0]
    predicted = now.forecasts[0].at(batch).later
    q = batch.q_values(now.recursion.accounts[0], predicted)
    discount = now.recursion.horizon.discount

    cells = rows.actions.numpy() @ batch.stages.layout.strides
    played = np.arange(len(cells)), cells
    frequency = np.bincount(cells)[cells] / len(cells)
    scores = q.reshape(len(q), -1).copy()
    scores[played] += discount * (next_values - predicted[played]) / frequency
    unit = float(np.ptp(q, (1, 2)).mean()) or 1.0
    return _Decisions(
        states=rows.states,
        cells=torch.from_numpy(cells),
        rewards=torch.from_numpy(batch.rewards / unit),
        followers=torch.from_numpy(batch.stages.followers),
        next_values=torch.from_numpy(discount * (next_values - next_values.mean()) / unit),
        scores=torch.from_numpy(scores / unit),
    )


def _earned(features: FeatureMap, sample: _Decisions) -> Tensor:
    """What the layer's commitments score in the first rows, with a head that is fitted on the rest."""
    layout = features.layout
    phi = features.raw(sample.states).cpu()[:, torch.from_numpy(features.cells)]
    logged = phi[torch.arange(len(phi)), sample.cells]
    head = nn.LSVIHead(features.dim).fit(logged[_DECIDED:], sample.next_values[_DECIDED:])

    decided = sample.take(slice(_DECIDED))
    shape = _DECIDED, *layout.num_actions
    q = decided.rewards.reshape(shape) + head(phi[:_DECIDED])[0].reshape(shape)
    followers = (payoffs.reshape(shape) for payoffs in decided.followers.unbind(1))
    answer = nn.StackelbergLayer(_SMOOTHING, backend="native")(q, *followers)
    profile = layout.joint(as_array(torch.cat([answer.leader, *answer.followers], 1))).sum(1)
    joint = answer.leader[:, :, None] * torch.from_numpy(profile)[:, None]
    return (joint.flatten(1) * decided.scores).sum(1).mean()


def _focus(
    featured: Featured,
    rows: Rows,
    settings: Training,
    generator: Generator,
    transition_loss: Callable[[], Tensor],
) -> None:
    """Descend on the transition loss less what the commitments earn."""
    features = featured.features
    horizon = horizon_for(featured.game)
    pooled = bool(settings.stationary)
    recursion = Recursion(horizon, features.layout, Opponents(featured.game, settings).brief())
    head = SampledHead(featured, InMemory(lambda: [rows]), pooled)
    plan = [settled.planned for settled in recursion.run(head, goal=FITTED_GOAL)]

    steps = []
    for now, later in zip(plan, plan if horizon.unending else plan[1:]):
        part = rows.take((rows.fate == CONTINUES) & ((rows.steps == now.step) | pooled))
        part = part.take(torch.randperm(len(part.steps), generator=generator)[: 4 * _FITTED])
        if len(part.steps) >= 2 * _DECIDED:
            steps.append(_decisions(featured, now, later, part))

    optimiser = optimiser_for(features, settings, _RATE_SHARE)
    for iteration in range(_ITERATIONS if steps else 0):
        decisions = steps[iteration % len(steps)]
        order = torch.randperm(len(decisions.cells), generator=generator)
        earned = _earned(features, decisions.take(order[: _FITTED + _DECIDED]))
        descend(features, optimiser, transition_loss().cpu() - earned)


def train_features(
    featured: Featured,
    rows: Rows,
    settings: Training,
    generator: Generator,
    events: Events | None,
    done: int = 0,
) -> Losses | None:
    """Fit the features in place. `done` counts the gradient steps of earlier fits."""
    focus = functools.partial(_focus, featured, rows, settings, generator)
    then = focus if settings.feature_loss == "decision" else None
    return fit_encoder(featured, rows, settings, generator, events, done, then)
