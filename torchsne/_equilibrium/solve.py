"""`torchsne.solve`: tensors in, an `Equilibrium` out."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchsne._arrays import Array, Data, as_array, as_tensor, check_finite, check_size, first_index
from torchsne._config import Rule, Ties
from torchsne._equilibrium.oracle import solve_stages
from torchsne._equilibrium.stages import Layout, Solution, Stages, layout_of
from torchsne._errors import InputError

MAX_PROFILES = 2**16
MAX_GAME = 2**24


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    """A commitment, the followers' answer to it, and its worth, for each game of a batch."""

    leader: Float[Tensor, "*batch A"]
    followers: tuple[Float[Tensor, "*batch _"], ...]
    value: Float[Tensor, "*batch"]
    """What these strategies pay the leader."""
    bound: Float[Tensor, "*batch"]
    """Proven: no commitment pays more. It equals `value` where the solve is exact."""


def as_equilibrium(solution: Solution, layout: Layout, batch: Sequence[int], like: Tensor) -> Equilibrium:
    """The solution as tensors with the axes `batch`, and with the dtype and the device of `like`."""

    def tensor(array: Array) -> Tensor:
        return torch.from_numpy(np.array(array).reshape((*batch, *array.shape[1:]))).to(like)

    leader, *followers = map(tensor, layout.split(solution.strategies))
    return Equilibrium(leader, tuple(followers), tensor(solution.value), tensor(solution.bound))


def checked_layout(num_actions: Sequence[int]) -> Layout:
    """The layout of a game with these action counts, unless it is past the limits."""
    name = f"A {'x'.join(map(str, num_actions))} game"
    if min(num_actions) < 1:
        raise InputError(f"{name} has a player with no actions. Give each player at least one.")
    check_size(math.prod(num_actions), name, "Merge or drop some actions.", MAX_GAME)
    remedy = "That is too large even for pure=True. Merge or drop some of the followers' actions."
    check_size(math.prod(num_actions[1:]), f"{name}'s list of follower profiles", remedy, MAX_PROFILES)
    return layout_of(tuple(num_actions))


def as_mask(
    available: Sequence[Data | None] | None, layout: Layout, batch: Sequence[int], name: str
) -> Bool[Array, "*batch T"] | None:
    """One mask for each player, checked and laid side by side."""
    if available is None:
        return None
    if not isinstance(available, tuple | list) or len(available) != len(layout.num_actions):
        raise InputError(
            f"{name} must be a tuple of {len(layout.num_actions)} masks, one for each player, leader first. "
            "Use None for a player who has all its actions."
        )
    parts = []
    for player, (mask, size) in enumerate(zip(available, layout.num_actions)):
        array = np.ones(size) if mask is None else as_array(mask, name)
        if not np.isin(array, (0, 1)).all():
            raise InputError(f"{name}[{player}] must hold only True and False.")
        try:
            parts.append(np.broadcast_to(array > 0, (*batch, size)))
        except ValueError:
            raise InputError(f"{name}[{player}] has shape {array.shape}. Use {(*batch, size)}.") from None
        if not parts[-1].any(-1).all():
            index = first_index(~parts[-1].any(-1))
            raise InputError(f"{name}[{player}] leaves no action at index {index}. Allow at least one.")
    return np.ascontiguousarray(np.concatenate(parts, -1))


class Payoffs(NamedTuple):
    """The checked arguments of a solver, as tensors that carry gradients and as arrays for the kernels."""

    tensors: list[Float[Tensor, "*batch_A_B"]]
    leader: Float[Array, "n A J"]
    stages: Stages
    batch: tuple[int, ...]
    like: Tensor

    def where(self, g: int) -> str:
        index = [int(i) for i in np.unravel_index(g, self.batch)]
        return f"the game at index {index}" if index else "this game"


def as_payoffs(leader: Data, followers: Sequence[Data], available: Sequence[Data | None] | None) -> Payoffs:
    if not followers:
        raise InputError("Give the leader's payoffs and then each follower's: (leader, follower, ...).")
    names = ["leader", *(f"followers[{i}]" for i in range(len(followers)))]
    given = [leader, *followers]
    tensors = [as_tensor(data, name) for data, name in zip(given, names)]
    players, shape = len(tensors), tuple(tensors[0].shape)
    for tensor, name in zip(tensors, names):
        if tensor.ndim < players or tensor.shape[-players:] != shape[-players:]:
            raise InputError(
                f"{name} has shape {tuple(tensor.shape)} and leader has {shape}. With {players - 1} "
                f"follower(s), all payoffs must end in the same {players} axes: one for each player's "
                "actions."
            )
    try:
        batch = np.broadcast_shapes(*(tensor.shape[:-players] for tensor in tensors))
    except ValueError:
        shapes = ", ".join(f"{name} {tuple(tensor.shape)}" for tensor, name in zip(tensors, names))
        raise InputError(f"The batch axes disagree: {shapes}. Make them equal, or of size 1.") from None
    layout = checked_layout(shape[-players:])
    flat = (math.prod(batch), layout.num_actions[0], layout.profiles)
    check_size(math.prod(flat), "The batch of payoffs", "Solve it in parts.")

    floats = [t.dtype for t, data in zip(tensors, given) if t.is_floating_point() and hasattr(data, "dtype")]
    dtype = functools.reduce(torch.promote_types, floats) if floats else torch.float64
    device = next((data.device for data in given if isinstance(data, Tensor)), None)
    mask = as_mask(available, layout, batch, "available")
    tensors = [tensor.to(device).expand(*batch, *layout.num_actions) for tensor in tensors]
    if mask is not None:  # Unavailable cells may hold anything, NaN too.
        unused = torch.from_numpy(~layout.joint(mask)).reshape(tensors[0].shape).to(device)
        tensors = [tensor.masked_fill(unused, 0) for tensor in tensors]
        mask = mask.reshape(-1, layout.width)
    arrays = [as_array(tensor) for tensor in tensors]
    for array, name in zip(arrays, names):
        check_finite(array, name)
    own, *others = (array.reshape(flat) for array in arrays)
    stages = Stages(layout, others[0][:, None] if len(others) == 1 else np.stack(others, 1), mask)
    return Payoffs(tensors, own, stages, batch, torch.empty(0, dtype=dtype, device=device))


def solve(
    leader: Data,
    *followers: Data,
    ties: Ties = "optimistic",
    margin: float = 0.0,
    pure: bool = False,
    time_limit: float = 10.0,
    available: Sequence[Data | None] | None = None,
) -> Equilibrium:
    """The leader's best commitment in each of a batch of matrix games.

    Args:
        leader: The leader's payoffs, `[..., A, *B]`. Batch axes broadcast.
        followers: Each follower's payoffs, of the same shape. They see the commitment and play a Nash
            equilibrium among themselves.
        ties: Whether they play the equilibrium that is best or worst for the leader.
        margin: Keep each follower's response strictly best by this much, in the units of its payoffs.
        pure: Restrict several followers to pure equilibria.
        time_limit: Seconds of search for each game with several followers.
        available: For each player, a mask `[..., actions]` of the actions that it has, or None for all.

    Returns:
        The equilibria. `value` is differentiable in `leader`, with the strategies held fixed.
    """
    rule = Rule(ties=ties, margin=margin, pure=pure, time_limit=time_limit)
    payoffs = as_payoffs(leader, followers, available)
    layout, own = payoffs.stages.layout, payoffs.tensors[0]
    solution = solve_stages(payoffs.leader, payoffs.stages, rule, payoffs.where)
    equilibrium = as_equilibrium(solution, layout, payoffs.batch, payoffs.like)
    if not (own.requires_grad and torch.is_grad_enabled()):
        return equilibrium
    joint = torch.from_numpy(layout.joint(solution.strategies)).reshape(own.shape).to(own)
    zero = (joint * (own - own.detach())).flatten(len(payoffs.batch)).sum(-1)
    return dataclasses.replace(equilibrium, value=equilibrium.value + zero.to(payoffs.like))
