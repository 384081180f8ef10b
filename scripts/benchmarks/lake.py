"""A nonlinear game with a slow hidden stock and a tipping point."""

import torch
from torch import Tensor

from scripts.benchmarks.latent import LatentGame

_LOAD = torch.tensor([0.02, 0.12, 0.3], dtype=torch.float64)
_FINE = torch.tensor([0.0, 0.6, 1.5], dtype=torch.float64)[:, None]
_MOST_IN_WATER = 2.0


class Lake(LatentGame):
    """A regulator fines a farm's run-off. Past a threshold, the mud releases phosphorus and the lake turns.

    The state is the phosphorus in the water and in the mud, each as a share of the most that it can hold.
    """

    horizon = 8
    start = ((0.1, 0.35), (0.2, 0.8))
    shock = 0.02

    def payoffs(self, step: int, latent: Tensor) -> Tensor:
        crop = _LOAD.sqrt()
        damage = torch.sigmoid(8 * (_MOST_IN_WATER * latent[:, 0, None, None] - 1))
        leader = crop - 0.02 * _FINE - damage
        farm = crop - (0.6 + 1.5 * _FINE) * _LOAD
        return torch.stack([leader, farm.expand_as(leader)], 1)

    def drift(self, step: int, latent: Tensor, actions: Tensor) -> Tensor:
        water = _MOST_IN_WATER * latent[:, 0]
        mud = latent[:, 1]
        released = 0.7 * mud * water**6 / (0.8**6 + water**6)
        next_water = 0.75 * water + _LOAD[actions[:, 1]] + released
        return torch.stack([next_water / _MOST_IN_WATER, mud + 0.1 * water - 0.15 * released], 1)
