"""The built-in continuous game."""

import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor

from torchsne._errors import check_count, check_number
from torchsne._horizon import horizon_of
from torchsne.games._base import Game
from torchsne.games._length import steps_of
from torchsne.games._tabular import TabularGame
from torchsne.nn import MLPEncoder

_EFFORT = torch.tensor([0.0, 0.15, 0.45], dtype=torch.float64)  # The share of the stock that is caught.
_LEVY = torch.tensor([0.3, 0.55, 0.95], dtype=torch.float64)
_SHOCK = 0.03
_START = 0.25, 0.7


class Fishery(Game):
    """A regulator sets a levy on the catch, and a fleet picks its effort. The state is the stock, 0 to 1.

    The stock collapses below a threshold and stops growing near capacity, so its value is far from linear.
    `noise_dims` appends that many irrelevant numbers to the state.
    """

    num_actions = (3, 3)

    def __init__(
        self,
        *,
        horizon: int | None = None,
        discount: float | None = None,
        noise_dims: int = 0,
        reward_noise: float = 0.0,
    ) -> None:
        super().__init__(discount=discount)
        self.horizon = horizon_of(steps_of(horizon, discount, usual=10), discount).public
        self.noise_dims = check_count(noise_dims, "noise_dims", 0)
        self.reward_noise = check_number(reward_noise, "reward_noise", "a standard deviation, 0 or more")
        self.features = MLPEncoder(1 + noise_dims, self.num_actions)

    def _observed(self, stock: Float[Tensor, "n"], generator: Generator) -> Float[Tensor, "n state"]:
        noise = torch.randn(len(stock), self.noise_dims, generator=generator, dtype=torch.float64)
        return torch.cat([stock[:, None], noise], 1)

    @staticmethod
    def _grown(stock: Tensor, effort: Tensor) -> Tensor:
        left = stock * (1 - effort)
        return left + 2.6 * left * (left - 0.22) * (1 - left)

    def initial_states(self, n: int, generator: Generator) -> Float[Tensor, "n state"]:
        stock = torch.empty(n, dtype=torch.float64).uniform_(*_START, generator=generator)
        return self._observed(stock, generator)

    def rewards(self, step: int, states: Float[Tensor, "n state"]) -> Float[Tensor, "n 2 3 3"]:
        catch = states[:, 0, None, None].double() * _EFFORT
        levy = _LEVY[:, None]
        regulator = (1.2 + 0.8 * levy) * catch
        profit = (1 - levy) * catch - 0.3 * _EFFORT**2 - 0.02 * _EFFORT
        other_income = 0.3 * (1 - levy) * _EFFORT
        return torch.stack([regulator, profit + other_income], 1)

    def next_states(
        self, step: int, states: Float[Tensor, "n state"], actions: Int[Tensor, "n 2"], generator: Generator
    ) -> Float[Tensor, "n state"]:
        shock = _SHOCK * torch.randn(len(states), generator=generator, dtype=torch.float64)
        stock = self._grown(states[:, 0], _EFFORT[actions[:, 1]]) + shock
        return self._observed(stock.clamp(0, 1), generator)

    def sample_rewards(
        self, step: int, states: Float[Tensor, "n state"], actions: Int[Tensor, "n 2"], generator: Generator
    ) -> Float[Tensor, "n 2"]:
        means = super().sample_rewards(step, states, actions, generator)
        return means + self.reward_noise * torch.randn(means.shape, generator=generator, dtype=torch.float64)

    def reference(self, points: int = 1001) -> TabularGame:
        """The game with the stock rounded to a fine grid. Planning it gives the reference optimum."""
        stock = torch.linspace(0, 1, check_count(points, "points", 2), dtype=torch.float64)
        edges = torch.nn.functional.pad((stock[1:] + stock[:-1]) / 2, (1, 1), value=torch.inf)
        edges[0] = -torch.inf
        below = torch.special.ndtr((edges - self._grown(stock[:, None], _EFFORT)[..., None]) / _SHOCK)
        initial = edges.clamp(*_START).diff() / (_START[1] - _START[0])
        rewards = self.rewards(0, stock[:, None])
        transitions = below.diff().clamp(min=0)[:, None]
        return TabularGame(rewards, transitions, initial, horizon=self.horizon, discount=self._discount)


def fishery(
    *,
    horizon: int | None = None,
    discount: float | None = None,
    noise_dims: int = 0,
    reward_noise: float = 0.0,
) -> Fishery:
    """A regulator taxes a fleet that fishes a stock with a collapse threshold. The state is continuous.

    The game's `features` are an encoder to be learned, and its `reference()` is the game on a fine grid.

    Args:
        horizon: The number of steps. Default: 10, or with a discount no end.
        discount: What each step counts for beside the one before.
        noise_dims: How many irrelevant numbers follow the stock in the state.
        reward_noise: The standard deviation of the noise in sampled rewards.

    Raises:
        InputError: An argument is out of range.

    Example:
        >>> import torchsne
        >>> torchsne.games.fishery().reference(points=11)
        TabularGame(horizon=10, states=11, actions=(3, 3))
    """
    return Fishery(horizon=horizon, discount=discount, noise_dims=noise_dims, reward_noise=reward_noise)
