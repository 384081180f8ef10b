"""The layer as an autograd function, for reverse mode, forward mode and `torch.func`.

`forward` sees plain tensors under every transform, so it alone checks and solves. Its outputs include all
that the derivatives read. That closes the loop: torch differentiates a derivative by this same function.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.autograd import forward_ad

from torchsne._arrays import Array, Data, as_array
from torchsne._config import Rule
from torchsne._equilibrium.oracle import solve_stages
from torchsne._equilibrium.programs import Optima, Programs, payoff_gradients, programs_of
from torchsne._equilibrium.solve import Equilibrium, Payoffs, as_equilibrium, as_payoffs
from torchsne._equilibrium.stages import Layout, Solution
from torchsne._errors import InputError
from torchsne.nn._sensitivity import Fixed, Moving, pull_back, push_forward

Backend: TypeAlias = Callable[[Programs, float, Callable[[int], str]], Optima]
"""Solves the programs at a smoothing, or raises. The last argument names a game for the message."""

_PURE = Rule(pure=True)
_MOVING = len(Moving._fields)
_SAVED = _MOVING + len(Fixed._fields)


class _Call:
    """One call's settings, and the arrays that its forward pass leaves for the backward pass."""

    layout: Layout
    programs: Programs
    optima: Optima

    def __init__(self, smoothing: float, backend: Backend) -> None:
        self.smoothing = smoothing
        self.backend = backend


class _Outputs(NamedTuple):
    moving: Moving
    fixed: Fixed
    bound: Float[Tensor, "*batch"]
    followers: tuple[Float[Tensor, "*batch _"], ...]

    @classmethod
    def of(cls, flat: Sequence[Tensor]) -> "_Outputs":
        bound, *followers = flat[_SAVED:]
        return cls(Moving(*flat[:_MOVING]), Fixed(*flat[_MOVING:_SAVED]), bound, tuple(followers))


def _solve_exactly(payoffs: Payoffs) -> Solution:
    try:
        return solve_stages(payoffs.leader, payoffs.stages, _PURE, payoffs.where)
    except InputError as error:
        cause = str(error).partition(". ")[0]
        raise InputError(f"{cause}, and the layer covers pure ones only. Use torchsne.solve.") from None


def _is_plain(tensor: Tensor) -> bool:
    """Whether a kernel may read it: no transform wraps it, and it carries no forward-mode tangent."""
    try:
        tensor.data_ptr()
    except RuntimeError:
        return False
    return forward_ad.unpack_dual(tensor).tangent is None


def _refuse_nested_forward_mode() -> None:
    """Torch runs a custom `jvp` with forward mode off, so an outer forward mode would see zeros."""
    transforms = torch._C._functorch.get_interpreter_stack() or []
    if sum(level.key() == torch._C._functorch.TransformType.Jvp for level in transforms) > 1:
        raise NotImplementedError(
            "StackelbergLayer does not support forward mode over forward mode, such as jacfwd(jacfwd(f)). "
            "Use torch.func.hessian, or jacrev for all but one of the derivatives."
        )


def _compiled_gradients(call: _Call, at: Moving, on: Moving) -> list[Tensor]:
    """The first derivative by the kernel. An output that the loss didn't use has None in `on`."""
    games, actions = call.optima.commitment.shape
    on_commitment = np.zeros((games, actions)) if on.commitment is None else as_array(on.commitment)
    on_value = np.zeros(games) if on.value is None else as_array(on.value)
    gradients = payoff_gradients(
        call.layout,
        call.programs,
        call.optima,
        on_commitment.reshape(games, actions),
        on_value.reshape(games),
    )
    shape = (*at.value.shape, *call.layout.num_actions)
    return [torch.from_numpy(gradient.reshape(shape)) for gradient in gradients]


class _Commit(torch.autograd.Function):
    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, ...]:
        call, leader, *followers = inputs
        payoffs = as_payoffs(leader, followers, None)
        layout = payoffs.stages.layout
        solution = _solve_exactly(payoffs)
        programs = programs_of(payoffs.leader, payoffs.stages, solution.strategies, call.smoothing)
        optima = call.backend(programs, call.smoothing, payoffs.where)
        call.layout = layout
        call.programs = programs
        call.optima = optima

        def tensor(array: Array) -> Tensor:
            return torch.from_numpy(array.reshape((*payoffs.batch, *array.shape[1:])))

        value = programs.top + programs.unit * np.einsum("ga,ga->g", optima.commitment, programs.objective)
        moving = (optima.commitment, value, optima.duals, programs.objective, programs.rows)
        scales = (programs.unit, optima.weight, programs.factors)
        fixed = (*scales, optima.mix, programs.response, programs.deviations)
        exact = as_equilibrium(solution, layout, payoffs.batch, payoffs.like)
        return *map(tensor, moving), *map(tensor, fixed), exact.bound, *exact.followers

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.call, *payoffs = inputs
        ctx.devices = [data.device if isinstance(data, Tensor) else None for data in payoffs]
        ctx.constants = len(output) - _MOVING
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*output[_MOVING:])
        ctx.save_for_backward(*output[:_SAVED])
        ctx.save_for_forward(*output[:_SAVED])

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        at = Moving(*saved[:_MOVING])
        on = Moving(*upstream[:_MOVING])
        given = [gradient for gradient in on if gradient is not None]
        first_order = on.duals is None and on.objective is None and on.rows is None
        if first_order and not torch.is_grad_enabled() and all(map(_is_plain, [at.value, *given])):
            gradients = _compiled_gradients(ctx.call, at, on)
        else:
            filled = (torch.zeros_like(point) if part is None else part for point, part in zip(at, on))
            gradients = pull_back(ctx.call.layout, at, Fixed(*saved[_MOVING:]), Moving(*filled))
        # Autograd sums over broadcast axes and restores each dtype.
        players = zip(gradients, ctx.devices, ctx.needs_input_grad[1:])
        return None, *(gradient.to(device) if wanted else None for gradient, device, wanted in players)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor | None, ...]:
        _refuse_nested_forward_mode()
        saved = ctx.saved_tensors
        at = Moving(*saved[:_MOVING])
        moved = push_forward(ctx.call.layout, at, Fixed(*saved[_MOVING:]), tangents[1:])
        return *moved, *[None] * ctx.constants

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> tuple[tuple[Tensor, ...], int]:
        """The mapped axis becomes the first batch axis."""
        call, *payoffs = inputs
        axes = [axis if isinstance(axis, int) else None for axis in in_dims[1:]]
        ranks = [np.ndim(data) - (axis is not None) for data, axis in zip(payoffs, axes)]
        if min(ranks) < len(payoffs):
            raise InputError(
                f"Inside vmap the payoffs have {ranks} axes. Each needs at least {len(payoffs)}: one for "
                "each player's actions. Map over a batch axis."
            )
        for player, axis in enumerate(axes):
            if axis is not None:
                padding = [None] * (max(ranks) - ranks[player])
                payoffs[player] = payoffs[player].movedim(axis, 0)[:, *padding]
        return _Commit.apply(call, *payoffs), 0


# `apply` asks for this signature at every call, and working it out takes a twentieth of a small batch's time.
_Commit.forward.__signature__ = inspect.signature(_Commit.forward)  # type: ignore[attr-defined]


def commit(smoothing: float, backend: Backend, leader: Data, followers: Sequence[Data]) -> Equilibrium:
    """The layer's answer, in the dtype and on the device of the payoffs."""
    outputs = _Outputs.of(_Commit.apply(_Call(smoothing, backend), leader, *followers))
    # The commitment is a copy, so that the caller may change it in place.
    commitment = outputs.moving.commitment.to(outputs.bound, copy=True)
    value = outputs.moving.value.to(outputs.bound, copy=True)
    return Equilibrium(commitment, outputs.followers, value, outputs.bound)
