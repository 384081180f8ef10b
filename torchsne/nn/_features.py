"""Fixed feature maps: states `[n, ...]` to features `[n, A, *B, d]`.

An action count of 1 says that this player doesn't move the state; its axis broadcasts. A module's
`_arguments` build one of the same shape, which is how a saved policy gets its features back.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchsne._arrays import Data, as_array, as_indices, as_tensor, check_finite, check_size
from torchsne._errors import InputError, check_count


def action_counts(num_actions: Sequence[int]) -> tuple[int, ...]:
    if not isinstance(num_actions, Sequence) or len(num_actions) < 2:
        raise InputError(f"num_actions is {num_actions!r}. Give a count for each player, such as (3, 2).")
    return tuple(check_count(count, "An entry of num_actions") for count in num_actions)


def as_vectors(states: Data, state_dim: int, like: Tensor) -> Float[Tensor, "n state_dim"]:
    tensor = as_tensor(states, "states")
    if tensor.ndim == 0 or math.prod(tensor.shape[1:]) != state_dim:
        raise InputError(
            f"states has shape {tuple(tensor.shape)}, but the features were built with "
            f"state_dim={state_dim}. Set state_dim to the count of numbers in one state."
        )
    return tensor.reshape(len(tensor), state_dim).to(like)


def _by_action(basis: Float[Tensor, "n k"], num_actions: tuple[int, ...]) -> Float[Tensor, "n *A_B_d"]:
    """A separate copy of the basis for each joint action."""
    cells = math.prod(num_actions)
    blocks = torch.eye(cells).to(basis)[:, :, None] * basis[:, None, None, :]
    return blocks.reshape(len(basis), *num_actions, cells * basis.shape[1])


class TableFeatures(nn.Module):
    """Looks up the features of finite states in a table `[S, A, *B, d]`."""

    table: Float[Tensor, "S *A_B_d"]

    def __init__(self, table: Data) -> None:
        super().__init__()
        tensor = as_tensor(table, "table")
        if tensor.ndim < 4 or tensor.numel() == 0:
            raise InputError(f"table has shape {tuple(tensor.shape)}. It must be [S, A, *B, d].")
        check_finite(as_array(tensor), "table")
        self.register_buffer(
            "table", (tensor if tensor.is_floating_point() else tensor.double()).detach().clone()
        )

    def forward(self, states: Data) -> Float[Tensor, "n *A_B_d"]:
        return self.table[as_indices(states, "states", len(self.table)).to(self.table.device)]


class OneHotFeatures(nn.Module):
    """One feature for each finite state and joint action. The trainers run it on counts.

    `OneHotFeatures(S, (A, 1))` is the leader-controller φ(x, a); `features=None` uses every player's actions.
    """

    def __init__(self, num_states: int, num_actions: Sequence[int]) -> None:
        super().__init__()
        self.num_states, self.num_actions = check_count(num_states, "num_states"), action_counts(num_actions)
        self._arguments = {"num_states": self.num_states, "num_actions": self.num_actions}

    def forward(self, states: Data) -> Float[Tensor, "n *A_B_d"]:
        index, cells = as_indices(states, "states", self.num_states), math.prod(self.num_actions)
        check_size(
            len(index) * cells * cells * self.num_states, "The one-hot features", "Ask for fewer states."
        )
        places = index[:, None] * cells + torch.arange(cells)
        return nn.functional.one_hot(places, self.num_states * cells).double().unflatten(1, self.num_actions)


class _BoxFeatures(nn.Module):
    """Features of vector states, which are first mapped from [low, high] onto [-1, 1]."""

    low: Float[Tensor, "state_dim"]
    high: Float[Tensor, "state_dim"]

    def __init__(self, state_dim: int, num_actions: Sequence[int], size: int, low: Data, high: Data) -> None:
        super().__init__()
        self.state_dim, self.num_actions = check_count(state_dim, "state_dim"), action_counts(num_actions)
        check_size(
            (size * math.prod(self.num_actions)) ** 2, "The regression's matrix", "Use fewer features."
        )
        self._arguments: dict[str, object] = {"state_dim": self.state_dim, "num_actions": self.num_actions}
        for name, data in (("low", low), ("high", high)):
            array = as_array(data, name).ravel()
            check_finite(array, name)
            if len(array) not in (1, state_dim):
                raise InputError(f"{name} has {len(array)} entries. Give one, or {state_dim}.")
            self.register_buffer(name, torch.tensor(array).expand(state_dim).clone())
        if (self.low >= self.high).any():
            raise InputError("low must be below high in every dimension.")

    def _scaled(self, states: Data) -> Float[Tensor, "n state_dim"]:
        return 2 * (as_vectors(states, self.state_dim, self.low) - self.low) / (self.high - self.low) - 1


class PolynomialFeatures(_BoxFeatures):
    """Every monomial up to `degree`, for each joint action. The norm is at most 1 within [low, high]."""

    def __init__(
        self,
        state_dim: int,
        num_actions: Sequence[int],
        degree: int = 2,
        *,
        low: Data = -1.0,
        high: Data = 1.0,
    ) -> None:
        degree = check_count(degree, "degree")
        super().__init__(
            state_dim, num_actions, math.comb(check_count(state_dim, "state_dim") + degree, degree), low, high
        )
        self._arguments["degree"] = degree
        # Factor 0 is the constant 1, which gives the monomials of lower degree.
        factors = list(itertools.combinations_with_replacement(range(state_dim + 1), degree))
        self.register_buffer("factors", torch.tensor(factors))

    def forward(self, states: Data) -> Float[Tensor, "n *A_B_d"]:
        monomials = nn.functional.pad(self._scaled(states), (1, 0), value=1.0)[
            :, self.get_buffer("factors")
        ].prod(-1)
        return _by_action(monomials / math.sqrt(monomials.shape[1]), self.num_actions)


class RandomFourierFeatures(_BoxFeatures):
    """`dim` random waves for each joint action, which approximate a Gaussian kernel. The norm is 1.

    `bandwidth` is the kernel's length scale, as a share of high - low.
    """

    def __init__(
        self,
        state_dim: int,
        num_actions: Sequence[int],
        dim: int = 16,
        *,
        bandwidth: float = 0.2,
        low: Data = -1.0,
        high: Data = 1.0,
        seed: int = 0,
    ) -> None:
        super().__init__(state_dim, num_actions, check_count(dim, "dim"), low, high)
        if dim % 2 or not bandwidth > 0:
            raise InputError(
                f"dim is {dim} and bandwidth {bandwidth}. Use an even dim and a positive bandwidth."
            )
        self._arguments["dim"] = int(dim)
        generator = torch.Generator().manual_seed(seed)
        waves = torch.randn(state_dim, dim // 2, generator=generator, dtype=torch.float64)
        self.register_buffer("frequencies", waves / (2 * bandwidth))

    def forward(self, states: Data) -> Float[Tensor, "n *A_B_d"]:
        angles = self._scaled(states) @ self.get_buffer("frequencies")
        waves = torch.cat([angles.cos(), angles.sin()], 1)
        return _by_action(waves / math.sqrt(angles.shape[1]), self.num_actions)
