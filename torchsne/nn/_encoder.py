"""A feature map with parameters, for the trainers to fit."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchsne._arrays import Data
from torchsne._errors import check_count
from torchsne.nn._features import action_counts, as_vectors


class MLPEncoder(nn.Module):
    """A small network from flattened states to unit-norm features `[n, A, *B, dim]`.

    Args:
        state_dim: The count of numbers in one state.
        num_actions: `(A, *B)`. A count of 1 says that this player doesn't move the state.
        dim: The number of features.
        hidden: The width of the two hidden layers.
        seed: Feeds the first weights. Torch's global generator is not used.

    Example:
        >>> import torch, torchsne
        >>> torchsne.nn.MLPEncoder(2, (3, 4), dim=8)(torch.zeros(5, 2)).shape
        torch.Size([5, 3, 4, 8])
    """

    centre: Float[Tensor, "state_dim"]
    spread: Float[Tensor, "state_dim"]

    def __init__(
        self, state_dim: int, num_actions: Sequence[int], dim: int = 16, *, hidden: int = 64, seed: int = 0
    ) -> None:
        super().__init__()
        self.state_dim = check_count(state_dim, "state_dim")
        self.num_actions = action_counts(num_actions)
        self.dim = check_count(dim, "dim")
        hidden = check_count(hidden, "hidden")
        self._arguments = dict(
            state_dim=self.state_dim, num_actions=self.num_actions, dim=self.dim, hidden=hidden
        )
        self.register_buffer("centre", torch.zeros(state_dim, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(state_dim, dtype=torch.float64))
        generator = torch.Generator().manual_seed(seed)

        def linear(inputs: int, outputs: int) -> Any:
            layer = nn.utils.skip_init(nn.Linear, inputs, outputs)
            for parameter in layer.parameters():
                nn.init.uniform_(parameter, -(inputs**-0.5), inputs**-0.5, generator=generator)
            return layer

        self.first = linear(state_dim, hidden)
        outputs = math.prod(self.num_actions) * dim
        self.rest = nn.Sequential(nn.SiLU(), linear(hidden, hidden), nn.SiLU(), linear(hidden, outputs))

    @torch.no_grad()
    def standardise(self, states: Data) -> None:
        """Take each input's centre and spread from these states. The trainers call it before they fit."""
        vectors = as_vectors(states, self.state_dim, self.centre)
        centre = vectors.mean(0)
        spread = vectors.std(0, correction=0)
        self.centre.copy_(centre)
        self.spread.copy_(torch.where(spread > 1e-12 * centre.abs(), spread, centre.abs().clamp(min=1)))

    def forward(self, states: Data) -> Float[Tensor, "n *A_B_d"]:
        inputs = (as_vectors(states, self.state_dim, self.centre) - self.centre) / self.spread
        outputs = self.rest(self.first(inputs.to(next(self.first.parameters()))))
        return nn.functional.normalize(outputs.unflatten(1, (*self.num_actions, self.dim)), dim=-1)
