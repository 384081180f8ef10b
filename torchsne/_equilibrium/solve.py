"""The two ends of every solver: checked payoffs in, an `Equilibrium` out."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchsne._arrays import Array, Data, as_array, as_tensor, check_finite, check_size, first_index
from torchsne._equilibrium.kinds import stage_of
from torchsne._equilibrium.stages import Layout, Solution, Stages, Where, layout_of
from torchsne._errors import InputError
from torchsne._labelled import aligned

MAX_PROFILES = 2**16
MAX_GAME = 2**24
USE_COVERAGE = (
    "If the leader's actions are ways of spreading patrols over targets, list each target once instead: use "
    "solve_security, SecurityGame, read_targets or `torchsne security`."
)
"""For every refusal of a matrix game for its size."""


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    """A commitment, the followers' answer to it, and its worth, for each game of a batch.

    Attributes:
        leader: The chance of each of the leader's actions. In a security game, each target's coverage.
        followers: For each follower the chance of each action, `[..., B]`, or with types `[..., K, B]`.
        value: What these strategies pay the leader.
        bound: Proven: no commitment pays more. It equals `value` where the solve is exact.
    """

    leader: Float[Tensor, "*batch A"]
    followers: tuple[Float[Tensor, "*batch _"], ...]
    value: Float[Tensor, "*batch"]
    bound: Float[Tensor, "*batch"]


def as_equilibrium(solution: Solution, layout: Layout, batch: Sequence[int], like: Tensor) -> Equilibrium:
    """The solution as tensors with the axes `batch`, and with the dtype and the device of `like`."""

    def tensor(array: Array) -> Tensor:
        # NumPy's memory comes in large pages, and torch copies on all its threads.
        own = torch.from_numpy(np.empty(array.shape)).copy_(torch.from_numpy(array))
        return own.reshape((*batch, *array.shape[1:])).to(like)

    leader, *followers = map(tensor, layout.split(solution.strategies))
    return Equilibrium(leader, tuple(followers), tensor(solution.value), tensor(solution.bound))


def checked_layout(num_actions: Sequence[int]) -> Layout:
    """The layout of a game with these action counts, unless it is past the limits."""
    name = f"A {'x'.join(map(str, num_actions))} game"
    if min(num_actions) < 1:
        raise InputError(f"{name} has a player with no actions. Give each player at least one.")
    check_size(math.prod(num_actions), name, f"Merge or drop some actions. {USE_COVERAGE}", MAX_GAME)
    remedy = "That is too large even for pure=True. Merge or drop some of the followers' actions."
    check_size(math.prod(num_actions[1:]), f"{name}'s list of follower profiles", remedy, MAX_PROFILES)
    return layout_of(tuple(num_actions))


def smaller(remedy: str, layout: Layout) -> str:
    """The remedy for too many games of this stage, with the coverage form unless they are in it."""
    return f"{remedy} {USE_COVERAGE}" if layout.resources is None else remedy


def as_mask(
    available: Sequence[Data | None] | None, layout: Layout, batch: Sequence[int], name: str
) -> Bool[Array, "*batch T"] | None:
    """One mask for each player, checked and laid side by side."""
    if available is None:
        return None
    layout = layout.matrix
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


def open_cells(mask: Bool[Array, "*batch actions"], layout: Layout) -> Bool[Array, "*batch_A_B"]:
    """Which joint actions exist, in a shape that broadcasts against payoffs as users give them."""
    shape = *mask.shape[:-1], *(1 for _ in layout.type_axes), *layout.num_actions
    return layout.matrix.joint(mask).reshape(shape)


class Payoffs(NamedTuple):
    """The checked arguments of a solver, as tensors that carry gradients and as arrays for the kernels."""

    tensors: list[Float[Tensor, "*batch_A_B"]]
    leader: Float[Array, "n *payoffs"]
    stages: Stages
    batch: tuple[int, ...]
    like: Tensor

    @property
    def where(self) -> Where:
        return self.stages.where

    @property
    def need_gradients(self) -> bool:
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in self.tensors)


def _batch_shape(tensors: dict[str, Tensor], axes: int, meaning: str) -> tuple[int, ...]:
    """What the payoffs' leading axes broadcast to, if their last `axes` agree."""
    first, shape = next((name, tuple(tensor.shape)) for name, tensor in tensors.items())
    for name, tensor in tensors.items():
        if tensor.ndim < axes or tensor.shape[-axes:] != shape[-axes:]:
            raise InputError(
                f"{name} has shape {tuple(tensor.shape)} and {first} has {shape}. With {len(tensors) - 1} "
                f"follower(s), all payoffs must end in the same {axes} axes: {meaning}."
            )
    try:
        return np.broadcast_shapes(*(tensor.shape[:-axes] for tensor in tensors.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {tuple(tensor.shape)}" for name, tensor in tensors.items())
        raise InputError(f"The batch axes disagree: {shapes}. Make them equal, or of size 1.") from None


def _like(given: Sequence[Data], tensors: Iterable[Tensor]) -> Tensor:
    """An empty tensor with the results' dtype and device. Plain lists don't decide the dtype."""
    floats = [t.dtype for t, data in zip(tensors, given) if t.is_floating_point() and hasattr(data, "dtype")]
    dtype = functools.reduce(torch.promote_types, floats) if floats else torch.float64
    device = next((data.device for data in given if isinstance(data, Tensor)), None)
    return torch.empty(0, dtype=dtype, device=device)


def checked_stage(shape: Sequence[int], types: Data | None, resources: float | None, name: str) -> Layout:
    """The stage in which one player's payoffs have this shape."""
    num_actions = tuple(shape[types is not None :])
    if resources is None:
        checked_layout(num_actions)
    elif len(num_actions) != 2 or num_actions[0] != 2 or num_actions[1] == 0:
        raise InputError(f"{name} ends in {num_actions}. It must end in [2, T]: uncovered, then covered.")
    layout = stage_of(num_actions, types, resources)
    if layout.type_axes != tuple(shape[: types is not None]):
        raise InputError(
            f"types has {len(layout.shares)} shares, but {name} has {shape[0]} types on the axis before the "
            "actions. Make them agree."
        )
    return layout


def as_payoffs(
    leader: Data,
    followers: Sequence[Data],
    available: Sequence[Data | None] | None,
    types: Data | None = None,
    resources: float | None = None,
) -> Payoffs:
    """Check a solver's arguments, and lay them out for the kernels."""
    if not followers:
        raise InputError("Give the leader's payoffs and then each follower's: (leader, follower, ...).")
    names = ["leader", *(f"followers[{i}]" for i in range(len(followers)))]
    if resources is not None:
        names = ["defender", "attacker"]
    given = aligned([leader, *followers], names)
    named = {name: as_tensor(data, name) for data, name in zip(given, names)}
    axes = len(named) + (types is not None)
    meaning = "one for each player's actions" if resources is None else "uncovered or covered, and the target"
    batch = _batch_shape(named, axes, meaning if types is None else f"the type, then {meaning}")
    shape = tuple(named[names[0]].shape[-axes:])
    layout = checked_stage(shape, types, resources, names[0])
    flat = (math.prod(batch), *layout.payoff_shape)
    check_size(math.prod(flat), "The batch of payoffs", smaller("Solve it in parts.", layout))

    like = _like(given, named.values())
    tensors = [tensor.to(like.device).expand(*batch, *shape) for tensor in named.values()]
    mask = as_mask(available, layout, batch, "available")
    if mask is not None:  # Unavailable cells may hold anything, NaN too.
        unused = torch.from_numpy(~open_cells(mask, layout)).to(like.device)
        tensors = [tensor.masked_fill(unused, 0) for tensor in tensors]
        mask = mask.reshape(-1, mask.shape[-1])
    arrays = [as_array(tensor) for tensor in tensors]
    for array, name in zip(arrays, names):
        check_finite(array, name)
    own, *others = (array.reshape(flat) for array in arrays)

    def where(game: int) -> str:
        index = [int(i) for i in np.unravel_index(game, batch)]
        return f"the game at index {index}" if index else "this game"

    stacked = others[0][:, None] if len(others) == 1 else np.stack(others, 1)
    return Payoffs(tensors, own, Stages(layout, stacked, mask, where=where), batch, like)
