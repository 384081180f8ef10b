"""What learned features are trained to predict: smooth functions of the next state.

That is the paper's assumption of linear transitions as a loss, and it needs no bootstrapping.
"""

import math

import torch
from jaxtyping import Float
from torch import Generator, Tensor

from torchsne._logs.rows import Rows
from torchsne.games._base import Game, horizon_for, stage_games

_COORDINATES = 24
_REWARD_COORDINATES = 4
_WAVES = 8
_FREQUENCIES = 0.3, 3.0  # In radians for each standard deviation.
_FINITE_BLOCKS = 4
_SAMPLE = 1024
_LEAST_COMPONENT = 0.03  # Of the first principal component's size.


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


def targets_of(game: Game, rows: Rows, generator: Generator) -> Float[Tensor, "n blocks size"]:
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
