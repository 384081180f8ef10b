"""Fixed feature maps: states `[n, ...]` to features `[n, A, *B, d]`.

An action count of 1 says that this player doesn't move the state; its axis broadcasts. A module's
`_arguments` build one of the same shape, which is how a saved policy gets its features back.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from torchsne._arrays import Data, as_array, as_indices, as_tensor, check_finite, check_size
from torchsne._errors import InputError, check_count


def action_counts(num_actions: Sequence[int]) -> tuple[int, ...]:
    """`num_actions`, checked."""
    if not isinstance(num_actions, Sequence) or len(num_actions) < 2:
        raise InputError(f"num_actions is {num_actions!r}. Give a count for each player, such as (3, 2).")
    return tuple(check_count(count, "An entry of num_actions") for count in num_actions)


def as_vectors(states: Data, state_dim: int, like: Tensor) -> Float[Tensor, "n state_dim"]:
    """Each state flattened, with the dtype and the device of `like`."""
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
    """Looks up the features of finite states in a table.

    It is called with indices `[n]`, and gives `[n, A, *B, d]`.

    Args:
        table: `[S, A, *B, d]`, whose vectors should have norm at most 1. It is copied, and not trained.

    Raises:
        InputError: The table has too few axes or is not finite, or a state is not one of its rows.

    Example:
        >>> import torch, torchsne
        >>> features = torchsne.nn.TableFeatures(torch.eye(4).reshape(2, 2, 1, 4))
        >>> features([1])[0, :, 0]
        tensor([[0., 0., 1., 0.],
                [0., 0., 0., 1.]])
    """

    table: Float[Tensor, "S *A_B_d"]

    def __init__(self, table: Data) -> None:
        super().__init__()
        tensor = as_tensor(table, "table")
        if tensor.ndim < 4 or tensor.numel() == 0:
            raise InputError(f"table has shape {tuple(tensor.shape)}. It must be [S, A, *B, d].")
        check_finite(as_array(tensor), "table")
        if not tensor.is_floating_point():
            tensor = tensor.double()
        self.register_buffer("table", tensor.detach().clone())

    def forward(self, states: Data) -> Float[Tensor, "n *A_B_d"]:
        index = as_indices(states, "states", len(self.table))
        return self.table[index.to(self.table.device)]


class OneHotFeatures(nn.Module):
    """One feature for each finite state and joint action. The trainers run it on counts.

    It is called with indices `[n]`, and gives `[n, A, *B, d]` with d = S·A·ΠB.

    Args:
        num_states: S.
        num_actions: `(A, *B)`. `(A, 1)` is the leader-controller φ(x, a), whereas a trainer's
            `features=None` uses every player's actions.

    Raises:
        InputError: A count is not a positive whole number, or a state is not below `num_states`.

    Example:
        >>> import torchsne
        >>> torchsne.nn.OneHotFeatures(3, (2, 1))([1]).argmax(-1).flatten()
        tensor([2, 3])
    """

    def __init__(self, num_states: int, num_actions: Sequence[int]) -> None:
        super().__init__()
        self.num_states = check_count(num_states, "num_states")
        self.num_actions = action_counts(num_actions)
        self._arguments = {"num_states": self.num_states, "num_actions": self.num_actions}

    def forward(self, states: Data) -> Float[Tensor, "n *A_B_d"]:
        index = as_indices(states, "states", self.num_states)
        cells = math.prod(self.num_actions)
        dim = self.num_states * cells
        check_size(len(index) * cells * dim, "The one-hot features", "Ask for fewer states.")
        places = index[:, None] * cells + torch.arange(cells)
        return nn.functional.one_hot(places, dim).double().unflatten(1, self.num_actions)


def _corner(data: Data, name: str, state_dim: int) -> Float[Tensor, "state_dim"]:
    """One corner of the states' box, from one number or from one for each dimension."""
    array = as_array(data, name).ravel()
    check_finite(array, name)
    if len(array) not in (1, state_dim):
        raise InputError(f"{name} has {len(array)} entries. Give one, or {state_dim}.")
    return torch.tensor(array).expand(state_dim).clone()


class _BoxFeatures(nn.Module):
    """`size` features for each joint action, of vector states that are mapped from [low, high] to [-1, 1]."""

    low: Float[Tensor, "state_dim"]
    high: Float[Tensor, "state_dim"]

    def __init__(self, state_dim: int, num_actions: Sequence[int], size: int, low: Data, high: Data) -> None:
        super().__init__()
        self.state_dim = check_count(state_dim, "state_dim")
        self.num_actions = action_counts(num_actions)
        self._arguments: dict[str, object] = {"state_dim": self.state_dim, "num_actions": self.num_actions}
        dim = size * math.prod(self.num_actions)
        check_size(dim**2, "The regression's matrix", "Use fewer features.")
        self.register_buffer("low", _corner(low, "low", self.state_dim))
        self.register_buffer("high", _corner(high, "high", self.state_dim))
        if (self.low >= self.high).any():
            raise InputError("low must be below high in every dimension.")

    def _scaled(self, states: Data) -> Float[Tensor, "n state_dim"]:
        vectors = as_vectors(states, self.state_dim, self.low)
        return 2 * (vectors - self.low) / (self.high - self.low) - 1


class PolynomialFeatures(_BoxFeatures):
    """Every monomial up to `degree`, for each joint action. The norm is at most 1 within [low, high].

    It is called with states `[n, ...]`, and gives `[n, A, *B, d]` with d = monomials·A·ΠB.

    Args:
        state_dim: The count of numbers in one state.
        num_actions: `(A, *B)`. A count of 1 says that this player doesn't move the state.
        degree: The highest. 1 gives linear features, with a constant.
        low, high: The states' range: one number, or one for each dimension.

    Raises:
        InputError: The range is empty, the features are too many, or a state has another size.

    Example:
        >>> import torchsne
        >>> features = torchsne.nn.PolynomialFeatures(1, (1, 1), degree=3, low=0, high=4)
        >>> features([[3.0]]).flatten().tolist()
        [0.5, 0.25, 0.125, 0.0625]
    """

    factors: Int[Tensor, "monomials degree"]
    """What each monomial multiplies: the state's numbers counted from 1, or 0 for the constant 1."""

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
        state_dim = check_count(state_dim, "state_dim")
        monomials = math.comb(state_dim + degree, degree)
        super().__init__(state_dim, num_actions, monomials, low, high)
        self._arguments["degree"] = degree
        factors = itertools.combinations_with_replacement(range(state_dim + 1), degree)
        self.register_buffer("factors", torch.tensor(list(factors)))

    def forward(self, states: Data) -> Float[Tensor, "n *A_B_d"]:
        with_constant = nn.functional.pad(self._scaled(states), (1, 0), value=1.0)
        monomials = with_constant[:, self.factors].prod(-1)
        return _by_action(monomials / math.sqrt(len(self.factors)), self.num_actions)


class RandomFourierFeatures(_BoxFeatures):
    """Random waves for each joint action, which approximate a Gaussian kernel. The norm is 1.

    It is called with states `[n, ...]`, and gives `[n, A, *B, d]` with d = dim·A·ΠB.

    Args:
        state_dim: The count of numbers in one state.
        num_actions: `(A, *B)`. A count of 1 says that this player doesn't move the state.
        dim: The number of waves for each joint action. It is even: a cosine and a sine for each frequency.
        bandwidth: The kernel's length scale, as a share of high - low.
        low, high: The states' range: one number, or one for each dimension.
        seed: Feeds the frequencies. Torch's global generator is not used.

    Raises:
        InputError: `dim` is odd, the range is empty, the features are too many, or a state has another size.

    Example:
        >>> import torch, torchsne
        >>> features = torchsne.nn.RandomFourierFeatures(2, (1, 3), dim=8, low=0, high=[1, 50])
        >>> features(torch.zeros(5, 2)).shape
        torch.Size([5, 1, 3, 24])
    """

    frequencies: Float[Tensor, "state_dim waves"]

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
        draws = torch.randn(state_dim, dim // 2, generator=generator, dtype=torch.float64)
        length_scale = 2 * bandwidth  # The scaled states span 2.
        self.register_buffer("frequencies", draws / length_scale)

    def forward(self, states: Data) -> Float[Tensor, "n *A_B_d"]:
        angles = self._scaled(states) @ self.frequencies
        waves = torch.cat([angles.cos(), angles.sin()], 1)
        return _by_action(waves / math.sqrt(angles.shape[1]), self.num_actions)
