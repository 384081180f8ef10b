"""Nonlinear games in which a regulator sets a levy, and a myopic fleet chooses how much to catch."""

import math

import torch
from torch import Generator, Tensor

from scripts.benchmarks.latent import LatentGame

_EFFORT = torch.tensor([0.0, 0.15, 0.45], dtype=torch.float64)
_LEVY = torch.tensor([0.3, 0.55, 0.95], dtype=torch.float64)[:, None]


def _bump(x: Tensor, centre: float, width: float) -> Tensor:
    return torch.exp(-(((x - centre) / width) ** 2))


class Fishery(LatentGame):
    """`torchsne.games.fishery`: the stock collapses below a threshold."""

    start: tuple[tuple[float, float], ...] = ((0.25, 0.7),)
    effort = _EFFORT

    def growth(self, step: int, left: Tensor) -> Tensor:
        return 2.6 * left * (left - 0.22) * (1 - left)

    def drift(self, step: int, latent: Tensor, actions: Tensor) -> Tensor:
        left = latent * (1 - self.effort[actions[:, 1:]])
        return left + self.growth(step, left)

    def catchable(self, latent: Tensor) -> Tensor:
        return latent[:, 0]

    def payoffs(self, step: int, latent: Tensor) -> Tensor:
        effort = self.effort
        catch = self.catchable(latent)[:, None, None] * effort
        fleet = (1 - _LEVY) * (catch + 0.3 * effort) - 0.3 * effort**2 - 0.02 * effort
        return torch.stack([(1.2 + 0.8 * _LEVY) * catch, fleet], 1)


class TwoHumps(Fishery):
    """Growth has a low hump and a high one, with a valley between that random play seldom crosses."""

    start = ((0.15, 0.6),)

    def growth(self, step: int, left: Tensor) -> Tensor:
        return 0.1 * _bump(left, 0.25, 0.12) + 0.26 * _bump(left, 0.68, 0.13)


class ThreeHumps(Fishery):
    """Three narrow humps of growth, over a longer game."""

    horizon = 15
    start = ((0.1, 0.8),)
    shock = 0.02

    def growth(self, step: int, left: Tensor) -> Tensor:
        return 0.07 * _bump(left, 0.18, 0.08) + 0.13 * _bump(left, 0.45, 0.08) + 0.2 * _bump(left, 0.75, 0.08)


class Ripples(Fishery):
    """Logistic growth that a wave cuts into two humps. The fleet has four levels of effort."""

    horizon = 12
    num_actions = (3, 4)
    start = ((0.2, 0.9),)
    shock = 0.04
    effort = torch.tensor([0.0, 0.1, 0.25, 0.5], dtype=torch.float64)

    def growth(self, step: int, left: Tensor) -> Tensor:
        return 0.55 * left * (1 - left) * (1 + 0.9 * torch.cos(4 * math.pi * (left - 0.22)))


class Terraces(Fishery):
    """Growth is flat on two terraces, and the stock shrinks in the narrow pass between them."""

    horizon = 14
    start = ((0.15, 0.75),)
    shock = 0.025

    def growth(self, step: int, left: Tensor) -> Tensor:
        low = 0.09 * torch.sigmoid(30 * (left - 0.1))
        high = 0.12 * torch.sigmoid(30 * (left - 0.55))
        return low + high - 0.11 * _bump(left, 0.42, 0.05)


class Refuge(Fishery):
    """A small stock is safe, a middling one is preyed on, and a large one outgrows its predators."""

    horizon = 12
    start = ((0.15, 0.7),)

    def growth(self, step: int, left: Tensor) -> Tensor:
        return 0.9 * left * (1 - left) - 0.21 * _bump(left, 0.4, 0.12)


class Seasons(Fishery):
    """The steps differ: the stock that grows best moves up and down with the season."""

    start = ((0.2, 0.8),)

    def growth(self, step: int, left: Tensor) -> Tensor:
        return (0.2 + 0.08 * math.cos(2.0 * step)) * _bump(left, 0.5 + 0.2 * math.sin(1.3 * step), 0.18)


class Cliff(Fishery):
    """The stock recruits only above a sharp threshold, and wastes away below it."""

    start = ((0.3, 0.8),)

    def growth(self, step: int, left: Tensor) -> Tensor:
        return 0.5 * (1 - left) * torch.sigmoid(60 * (left - 0.45)) - 0.05 * left


class Predators(Fishery):
    """The fleet takes both prey and predators, and the predators eat the prey."""

    start = ((0.3, 0.8), (0.1, 0.6))

    def drift(self, step: int, latent: Tensor, actions: Tensor) -> Tensor:
        prey, predators = (latent * (1 - self.effort[actions[:, 1:]])).T
        eaten = 0.35 * predators * prey**2 / (0.1 + prey**2)
        grown = 2.8 * prey * (prey - 0.15) * (1 - prey)
        return torch.stack([prey + grown - eaten, 0.85 * predators + 1.1 * eaten + 0.02], 1)

    def catchable(self, latent: Tensor) -> Tensor:
        return 0.8 * latent[:, 0] + 0.3 * latent[:, 1]


class Reef(Fishery):
    """Three stocks. Fish graze the algae, algae smother the coral, and coral shelters young fish."""

    start = ((0.3, 0.8), (0.3, 0.8), (0.1, 0.5))
    shock = 0.04

    def drift(self, step: int, latent: Tensor, actions: Tensor) -> Tensor:
        fish, coral, algae = latent.T
        fish = fish * (1 - self.effort[actions[:, 1]])
        recruits = 1.3 * fish * (1 - fish) * torch.sigmoid(10 * (coral - 0.5))
        coral_growth = 0.5 * coral * (1 - coral) - 0.45 * coral * algae
        algae_growth = 0.25 * (1 - algae) - 0.9 * fish * algae
        return torch.stack([0.95 * fish + recruits, coral + coral_growth, algae + algae_growth], 1)


class _Mixed(LatentGame):
    """The latent state and the irrelevant numbers are seen only after two rotations, each with a bend."""

    def _rotations(self) -> Tensor:
        size = len(self.start) + self.noise_dims
        draws = torch.randn(2, size, size, generator=torch.Generator().manual_seed(size), dtype=torch.float64)
        return torch.linalg.qr(draws).Q

    def shown(self, latent: Tensor, generator: Generator) -> Tensor:
        first, second = self._rotations()
        plain = super().shown(4 * (latent - 0.5), generator)
        return ((plain @ first).asinh() @ second).sinh()

    def latent(self, states: Tensor) -> Tensor:
        first, second = self._rotations()
        plain = (states.asinh() @ second.T).sinh() @ first.T
        return super().latent(plain) / 4 + 0.5


class MixedHumps(_Mixed, TwoHumps):
    """`TwoHumps`, seen through a nonlinear mixing."""


class MixedPredators(_Mixed, Predators):
    """`Predators`, seen through a nonlinear mixing."""
