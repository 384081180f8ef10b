"""Training the encoder as the settings ask, which may add a loss on the leader's decisions."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Generator, Tensor

from torchsne._arrays import as_array
from torchsne._config import Training
from torchsne._errors import InputError
from torchsne._learn.backward import backward
from torchsne._learn.bonus import Bonus
from torchsne._learn.encoder import descend, fit_encoder
from torchsne._learn.sampled import SampledModel, Solver
from torchsne._play.dataset import CONTINUES, InMemory, Rows
from torchsne._runs.events import Events
from torchsne.nn import LSVIHead, StackelbergLayer

_ITERATIONS, _FITTED, _DECIDED, _RATE = 40, 512, 24, 1e-3
_SMOOTHING = 0.1  # The layer's entropy weight, as a share of the spread of Q within a state.


def _focus(
    solver: Solver, rows: Rows, pooled: bool, generator: Generator, transition_loss: Callable[[], Tensor]
) -> None:
    """Descend on what the layer's commitments lose, through the layer and the head, into the encoder.

    The head is fitted on some rows and decides in others. Its commitments are scored on the full log's Q,
    corrected at the logged action by the value that really followed.
    """
    features, layout = solver.features, solver.features.layout
    model, cells = SampledModel(solver, InMemory(lambda: [rows]), pooled), torch.from_numpy(features.cells)
    backward(model, Bonus())
    optimiser = torch.optim.Adam([p for p in features.module.parameters() if p.requires_grad], _RATE)
    cases = []
    for step in range(model.horizon - 1):
        part = rows.take((rows.fate == CONTINUES) & ((rows.steps == step) | pooled))
        part = part.take(torch.randperm(len(part.steps), generator=generator)[: 4 * _FITTED])
        if len(part.steps) >= 2 * _DECIDED:
            following = [
                outcome.solution.value for _, outcome in solver.solve(model.steps[step + 1], part.next_states)
            ]
            batch, played = solver.batch(step, part.states), part.actions.numpy() @ layout.strides
            if batch.stages.available is not None:
                raise InputError(
                    "feature_loss='decision' needs every action in every state. Use 'transition'."
                )
            values, q = np.concatenate(following), model.steps[step].q_values(batch)[0]
            later = (q - batch.rewards).reshape(len(q), -1)[np.arange(len(q)), played]
            score = q.reshape(len(q), -1).copy()
            score[np.arange(len(q)), played] += (values - later) * len(q) / np.bincount(played)[played]
            unit = float(np.ptp(q, (1, 2)).mean()) or 1.0
            arrays = (
                batch.rewards / unit,
                batch.stages.followers,
                (values - values.mean()) / unit,
                score / unit,
                played,
            )
            cases.append((part.states, *map(torch.from_numpy, arrays)))

    for iteration in range(_ITERATIONS * bool(cases)):
        case = cases[iteration % len(cases)]
        order = torch.randperm(len(case[0]), generator=generator)[: _FITTED + _DECIDED]
        states, rewards, followers, targets, scores, played_cells = (part[order] for part in case)
        phi = features.raw(states).cpu()[:, cells]
        head = LSVIHead(features.dim).fit(
            phi[torch.arange(len(order)), played_cells][_DECIDED:], targets[_DECIDED:]
        )
        shape = _DECIDED, *layout.num_actions
        q_values = rewards[:_DECIDED].reshape(shape) + head(phi[:_DECIDED])[0].reshape(shape)
        answer = StackelbergLayer(_SMOOTHING)(
            q_values, *(own.reshape(shape) for own in followers[:_DECIDED].unbind(1))
        )
        profile = layout.joint(as_array(torch.cat([answer.leader, *answer.followers], 1))).sum(1)
        joint = answer.leader[:, :, None] * torch.from_numpy(profile)[:, None]
        earned = (joint.flatten(1) * scores[:_DECIDED]).sum(1).mean()
        descend(features, optimiser, transition_loss().cpu() - earned)


def train_features(
    solver: Solver, rows: Rows, settings: Training, generator: Generator, events: Events | None, done: int = 0
) -> tuple[float, float] | None:
    focus = functools.partial(_focus, solver, rows, settings.stationary, generator)
    then = focus if settings.feature_loss == "decision" else None
    return fit_encoder(solver, rows, settings.stationary, generator, events, done, then)
