"""What learned features are trained to predict: functions of the next state.

Smooth waves state the paper's assumption of linear transitions as a loss, and need no bootstrapping. The
leader's planned values are what the head will really regress, and they have the sharp edges that waves lack.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor

from torchsne._config import Training
from torchsne._heads.looking import Featured, Planned
from torchsne._heads.sampled import SampledHead
from torchsne._horizon import Goal
from torchsne._learn.opponents import Opponents
from torchsne._logs.rows import CONTINUES, InMemory, Rows
from torchsne._recursion import Recursion
from torchsne.games._base import Game, horizon_for, stage_games

_COORDINATES = 24
_REWARD_COORDINATES = 4
_WAVES = 8
_FREQUENCIES = 0.3, 3.0  # In radians for each standard deviation.
_FINITE_BLOCKS = 4
_SAMPLE = 1024
_LEAST_COMPONENT = 0.03  # Of the first principal component's size.
_VALUED_STEPS = 3  # The values of neighbouring steps are much alike.
_PLANNED_ROWS = 6000
_ROUGH_TOLERANCE = 1e-2


class Targets(NamedTuple):
    columns: Float[Tensor, "n t"]
    blocks: Int[Tensor, "t"]
    """Which block each column is in. A block's columns are weighed together."""


def _coordinates(vectors: Float[Tensor, "n k"], most: int, rotate: bool) -> Float[Tensor, "n coordinates"]:
    """The coordinates that vary, with unit variance. If they are too many, the principal components."""
    centred = vectors - vectors.mean(0)
    spread = centred.square().mean(0).sqrt()
    varies = spread > 1e-12 * vectors.abs().amax(0)
    scaled = centred[:, varies] / spread[varies]
    if scaled.shape[1] == 0 or (scaled.shape[1] <= most and not rotate):
        return scaled
    _, sizes, directions = torch.linalg.svd(scaled[:_SAMPLE], full_matrices=False)
    components = scaled @ directions[:most][sizes[:most] > _LEAST_COMPONENT * sizes[0]].T
    return components / components.square().mean(0).sqrt().clamp(min=1e-12)


def _next_rewards(game: Game, rows: Rows) -> Float[Tensor, "n payoffs"]:
    """All the players' payoffs in each row's next state."""
    later = (rows.steps + 1).clamp(max=horizon_for(game).steps - 1)
    parts = []
    for step in later.unique().tolist():
        leader, stages = stage_games(game, step, rows.next_states[later == step])
        parts.append(torch.cat([torch.from_numpy(part).flatten(1) for part in (leader, stages.followers)], 1))
    return torch.cat(parts)[later.argsort(stable=True).argsort()]


def _waves(game: Game, rows: Rows, generator: Generator) -> Float[Tensor, "n blocks size"]:
    """Blocks of functions of the next state: waves along each of its coordinates and of its rewards'."""
    following = rows.next_states
    if game.num_states is not None:
        shape = game.num_states, _FINITE_BLOCKS, 2 * _WAVES
        return torch.randn(shape, generator=generator, dtype=torch.float64)[following]
    state = _coordinates(following.reshape(len(following), -1).double(), _COORDINATES, rotate=False)
    rewards = _coordinates(_next_rewards(game, rows), _REWARD_COORDINATES, rotate=True)
    coordinates = torch.cat([state, rewards], 1)
    angles = coordinates[..., None] * torch.linspace(*_FREQUENCIES, _WAVES, dtype=torch.float64)
    if state.shape[1] > 1:  # Two blocks of oblique waves, for values in which the coordinates interact.
        directions = torch.randn(coordinates.shape[1], 2 * _WAVES, generator=generator, dtype=torch.float64)
        oblique = coordinates @ directions / math.sqrt(coordinates.shape[1])
        angles = torch.cat([angles, oblique.unflatten(1, (2, _WAVES))], 1)
    waves = torch.cat([angles.cos(), angles.sin()], 2)
    return waves - waves.mean(0)


def targets_of(game: Game, rows: Rows, generator: Generator) -> Targets:
    """The waves, and a constant, since the regression has no intercept. All are 0 where the game ended."""
    going_on = rows.fate == CONTINUES
    waves = _waves(game, rows.take(going_on), generator)
    _, count, size = waves.shape
    columns = waves.new_zeros(len(going_on), count * size + 1)
    columns[going_on] = torch.nn.functional.pad(waves.flatten(1), (0, 1), value=1.0)
    return Targets(columns, torch.arange(columns.shape[1]) // size)


def rough_plan(featured: Featured, rows: Rows, settings: Training) -> list[Planned]:
    """Each step's plan on the features as they are, with no bonus, from the first of these shuffled rows."""
    horizon = horizon_for(featured.game)
    recursion = Recursion(horizon, featured.features.layout, Opponents(featured.game, settings).brief())
    sample = rows.take(slice(_PLANNED_ROWS))
    head = SampledHead(featured, InMemory(lambda: [sample]), settings.stationary)
    goal = Goal(_ROUGH_TOLERANCE, enough=horizon.episode())
    return [settled.planned for settled in recursion.run(head, goal=goal)]


def value_targets(featured: Featured, rows: Rows, settings: Training) -> Float[Tensor, "n k"]:
    """The next states' values at a few steps, the earliest first, each with unit variance."""
    plan = rough_plan(featured, rows, settings)
    later = plan[1:] or plan
    chosen = later[:: math.ceil(len(later) / _VALUED_STEPS)]
    going_on = (rows.fate == CONTINUES).numpy()
    values = np.zeros((len(going_on), len(chosen)))
    for column, planned in enumerate(chosen):
        by_account, _ = planned.look(featured.batches(planned.step, rows.next_states[going_on]))
        values[going_on, column] = by_account[0]
    return _coordinates(torch.from_numpy(values), _VALUED_STEPS, rotate=False)
