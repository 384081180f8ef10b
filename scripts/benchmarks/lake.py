"""A second nonlinear game, which none of the encoder's defaults were chosen on."""

import scipy.sparse
import torch
from torch import Generator, Tensor

import torchsne

_LOAD = torch.tensor([0.02, 0.12, 0.3], dtype=torch.float64)
_FINE = torch.tensor([0.0, 0.6, 1.5], dtype=torch.float64)
_HIGH = torch.tensor([2.0, 1.0], dtype=torch.float64)


class Lake(torchsne.Game):
    """A regulator fines a farm's run-off. Past a threshold, the mud releases phosphorus and the lake turns.

    The state is the phosphorus in the water and in the mud, and then `noise_dims` irrelevant numbers.
    """

    horizon, num_actions = 8, (3, 3)

    def __init__(self, noise_dims: int = 0) -> None:
        self.noise_dims = noise_dims

    def _observed(self, state: Tensor, generator: Generator) -> Tensor:
        noise = torch.randn(len(state), self.noise_dims, generator=generator, dtype=torch.float64)
        return torch.cat([state.clamp(min=0).minimum(_HIGH), noise], 1)

    def initial_states(self, n: int, generator: Generator) -> Tensor:
        draws = torch.rand(n, 2, generator=generator, dtype=torch.float64)
        return self._observed(0.2 + draws * torch.tensor([0.5, 0.6]), generator)

    def rewards(self, step: int, states: Tensor) -> Tensor:
        crop, damage = _LOAD.sqrt(), torch.sigmoid(8 * (states[:, 0, None, None] - 1))
        leader = crop - 0.02 * _FINE[:, None] - damage
        farm = crop - (0.6 + 1.5 * _FINE[:, None]) * _LOAD
        return torch.stack([leader, farm.expand_as(leader)], 1)

    def next_states(self, step: int, states: Tensor, actions: Tensor, generator: Generator) -> Tensor:
        water, mud = states[:, 0], states[:, 1]
        released = 0.7 * mud * water**6 / (0.8**6 + water**6)
        following = torch.stack(
            [0.75 * water + _LOAD[actions[:, 1]] + released, mud + 0.1 * water - 0.15 * released], 1
        )
        shock = 0.03 * torch.randn(len(states), 2, generator=generator, dtype=torch.float64)
        return self._observed(following + shock, generator)

    def near_optimum(self, points: int = 81, draws: int = 64) -> float:
        """What the policy that is planned on a grid, with sampled transitions, earns in the real game."""
        grid = torch.cartesian_prod(*(torch.linspace(0, high, points, dtype=torch.float64) for high in _HIGH))

        def nearest(states: Tensor) -> Tensor:
            return (states[:, :2] / _HIGH * (points - 1)).round().long() @ torch.tensor([points, 1])

        case = torch.arange(len(grid) * 9).repeat(draws)
        actions = torch.stack([case // 3 % 3, case % 3], 1)
        following = nearest(Lake().next_states(0, grid[case // 9], actions, torch.Generator().manual_seed(0)))
        moves = scipy.sparse.coo_array(
            (torch.ones(len(case)) / draws, (case, following)), (len(grid) * 9, len(grid))
        )
        even = torch.ones(len(grid), dtype=torch.float64) / len(grid)
        policy = torchsne.plan(torchsne.TabularGame(self.rewards(0, grid), moves, even, horizon=self.horizon))
        return torchsne.evaluate(self, lambda step, states: policy(step, nearest(states)), episodes=20_000)
