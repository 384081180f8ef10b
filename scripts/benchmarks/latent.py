"""Games that move a few hidden numbers, and their optimum by dynamic programming on a grid of those."""

from collections.abc import Callable

import numpy as np
import scipy.ndimage
import torch
from jaxtyping import Float
from torch import Generator, Tensor

import torchsne

_GRID_POINTS = {1: 801, 2: 121, 3: 41}
"""Along each axis, by the number of axes."""
_SETTLED = 1e-4
"""An unending game is followed until this share of the discounted weight is left."""


class LatentGame(torchsne.Game):
    """The latent state lies in [0, 1]^k. It moves to `drift` plus Gaussian noise, and is clipped.

    The learner sees `shown(latent)` and then `noise_dims` irrelevant numbers.
    """

    horizon: int | None = 10
    num_actions = (3, 3)
    start: tuple[tuple[float, float], ...]
    """The range of each latent number at the start."""
    shock = 0.03

    def __init__(self, noise_dims: int = 0, discount: float | None = None) -> None:
        super().__init__(discount=discount)
        self.noise_dims = noise_dims
        if discount is not None:
            self.horizon = None

    def drift(self, step: int, latent: Float[Tensor, "n k"], actions: Tensor) -> Float[Tensor, "n k"]:
        raise NotImplementedError

    def payoffs(self, step: int, latent: Float[Tensor, "n k"]) -> Float[Tensor, "n 2 A B"]:
        raise NotImplementedError

    def shown(self, latent: Float[Tensor, "n k"], generator: Generator) -> Float[Tensor, "n state"]:
        noise = torch.randn(len(latent), self.noise_dims, generator=generator, dtype=torch.float64)
        return torch.cat([latent, noise], 1)

    def latent(self, states: Float[Tensor, "n state"]) -> Float[Tensor, "n k"]:
        """The inverse of `shown`."""
        return states[:, : len(self.start)]

    @property
    def state_dim(self) -> int:
        return self.initial_states(1, Generator()).shape[1]

    def initial_states(self, n: int, generator: Generator) -> Tensor:
        low, high = torch.tensor(self.start, dtype=torch.float64).T
        draws = torch.rand(n, len(low), generator=generator, dtype=torch.float64)
        return self.shown(low + (high - low) * draws, generator)

    def rewards(self, step: int, states: Tensor) -> Tensor:
        return self.payoffs(step, self.latent(states))

    def next_states(self, step: int, states: Tensor, actions: Tensor, generator: Generator) -> Tensor:
        mean = self.drift(step, self.latent(states), actions)
        shock = self.shock * torch.randn(mean.shape, generator=generator, dtype=torch.float64)
        return self.shown((mean + shock).clamp(0, 1), generator)


class Reference:
    """The optimal Q of a latent game. It shares only the stage solver with the learners.

    The expected next value is the grid's values under a Gaussian filter, interpolated at the drift.
    """

    def __init__(self, game: LatentGame, points: int | None = None) -> None:
        self._game = game
        axes = len(game.start)
        self._points = points or _GRID_POINTS[axes]
        self._discount = getattr(game, "discount", 1.0)
        self._length = game.horizon or int(np.log(_SETTLED) / np.log(self._discount))
        self._margin = int(4 * game.shock * self._points) + 1

        line = torch.linspace(0, 1, self._points, dtype=torch.float64)
        grid = torch.cartesian_prod(*[line] * axes).reshape(-1, axes)
        self._expected = {}
        values = torch.zeros(len(grid))
        for time in reversed(range(self._length)):
            step = time if game.horizon else 0
            padded = np.pad(values.reshape([self._points] * axes).numpy(), self._margin, mode="edge")
            self._expected[step] = scipy.ndimage.gaussian_filter(padded, game.shock * (self._points - 1))
            values = self._optimum(step, grid)[1]

    def _optimum(self, step: int, latent: Tensor) -> tuple[Float[Tensor, "n A B"], Float[Tensor, "n"]]:
        """Q and V."""
        later = []
        for actions in torch.cartesian_prod(*map(torch.arange, self._game.num_actions)):
            mean = self._game.drift(step, latent, actions.expand(len(latent), -1))
            places = mean.numpy().T * (self._points - 1) + self._margin
            later.append(scipy.ndimage.map_coordinates(self._expected[step], places, order=1, mode="nearest"))
        leader, follower = self._game.payoffs(step, latent).unbind(1)
        q = leader + self._discount * torch.from_numpy(np.stack(later, 1)).reshape(leader.shape)
        return q, torchsne.solve(q, follower).value

    def value(self, episodes: int = 20_000) -> float:
        """The optimal leader's."""
        states = self._game.initial_states(episodes, torch.Generator().manual_seed(0))
        return float(self._optimum(0, self._game.latent(states))[1].mean())

    def loss(self, policy: Callable[[int, Tensor], torchsne.Equilibrium], episodes: int = 2000) -> float:
        """The optimal value less the policy's: the sum of V* - Q* along its path, which has little noise."""
        game = self._game
        generator = torch.Generator().manual_seed(12345)
        states = game.initial_states(episodes, generator)
        total = 0.0
        for time in range(self._length):
            step = time if game.horizon else 0
            played = policy(step, states)
            strategies = played.leader, played.followers[0]
            q, best = self._optimum(step, game.latent(states))
            earned = torch.einsum("nab,na,nb->n", q, *strategies)
            total += self._discount**time * float((best - earned).mean())
            actions = torch.cat(
                [torch.multinomial(mix.clamp(min=0), 1, generator=generator) for mix in strategies], 1
            )
            states = game.next_states(step, states, actions, generator)
        return total

    def myopic_loss(self) -> float:
        return self.loss(lambda step, states: torchsne.solve(*self._game.rewards(step, states).unbind(1)))
