"""First derivatives of a solved logit game, in the payoffs and the rationality.

The value's come from the envelope theorem. The commitment's come from keeping it stationary on its support,
and the responses' from keeping them in equilibrium. Each is written as the solution plus a change that is
numerically zero, so the results equal the solver's. Unavailable actions have chance 0, and keep it.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchsne._arrays import Array
from torchsne._equilibrium.stages import Layout

_FLAT = 1e-12  # Curvature below this share of the greatest, or of the leader's range, is a tie.
_STATIONARY = 1e-3  # A slope on the support above this share of the leader's range is no smooth optimum.


class Played(NamedTuple):
    commitment: Float[Tensor, "n A"]
    responses: Float[Tensor, "n *responses"]
    """[n, K, B] for one follower's types. For several followers [n, B1 + ... + BN], side by side."""
    value: Float[Tensor, "n"]


class _Refusal(torch.autograd.Function):
    """A gradient that cannot be differentiated again."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *inputs: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise RuntimeError(
            "A solution against logit followers has first derivatives only. For second derivatives, take "
            "finite differences of the gradient."
        )


class _FirstOrder(torch.autograd.Function):
    """The identity. Unlike `once_differentiable`, it refuses also where the incoming gradient is constant."""

    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.save_for_backward(*inputs)
        return tuple(tensor.clone() for tensor in inputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        return tuple(_Refusal.apply(gradient, *ctx.saved_tensors) for gradient in gradients)


def _in_double(*inputs: Tensor) -> tuple[Tensor, ...]:
    return _FirstOrder.apply(*(tensor.to("cpu", torch.float64) for tensor in inputs))


def _like(played: Played, leader: Tensor, follower: Tensor) -> Played:
    dtype = torch.promote_types(leader.dtype, follower.dtype)
    return Played(*(part.to(leader.device, dtype if dtype.is_floating_point else None) for part in played))


def _change(tensor: Tensor) -> Tensor:
    """Zero, with the tensor's derivatives."""
    return tensor - tensor.detach()


def _lowered(payoffs: Tensor, cells: Tensor, dim: int | tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The payoffs less a constant, their greatest along `dim`, with 0 outside `cells`. And that constant."""
    greatest = payoffs.detach().masked_fill(~cells, -torch.inf).amax(dim, keepdim=True)
    return torch.where(cells, payoffs - greatest, 0.0), greatest


def _tilted(chances: Tensor, scores: Tensor) -> Tensor:
    """The chances once their scores have changed by `scores`, which is numerically zero."""
    weights = chances * scores.exp()
    return chances + _change(weights / weights.sum(-1, keepdim=True))


def _jacobian(
    outputs: Float[Tensor, "n rows"], inputs: Float[Tensor, "n size"]
) -> Float[Tensor, "n rows size"]:
    rows = [torch.autograd.grad(column.sum(), inputs, retain_graph=True)[0] for column in outputs.unbind(1)]
    return torch.stack(rows, 1)


def _moving_commitment(
    solved: Float[Tensor, "n A"], earn: Callable[[Tensor], Tensor], span: Float[Tensor, "n"]
) -> Float[Tensor, "n A"]:
    """The commitment, with the derivatives that keep `earn` stationary on its support.

    Along a tie the optimum is not unique, and the commitment moves as little as it can.
    """
    size = int((solved > 0).sum(1).max())
    chances, actions = solved.topk(size, dim=1)
    support = (chances > 0).double()
    along = torch.diag_embed(support) - support[:, :, None] * support[:, None] / support.sum(1)[:, None, None]
    shift = torch.zeros_like(chances, requires_grad=True)
    moved = solved.scatter_add(1, actions, (along @ shift[..., None])[..., 0])
    (slope,) = torch.autograd.grad(earn(moved).sum(), shift, create_graph=True)
    hessian = _jacobian(slope, shift)
    inverse = torch.linalg.pinv(hessian, atol=_FLAT * span, rtol=torch.full_like(span, _FLAT), hermitian=True)
    at_a_jump = slope.detach().abs().amax(1) > _STATIONARY * span
    if at_a_jump.any():
        warnings.warn(
            f"In {int(at_a_jump.sum())} of {len(solved)} games the commitment lies where the followers' play "
            "changes abruptly, and is not a smooth optimum. Their derivatives hold the commitment fixed. A "
            "lower rationality makes the play smoother.",
            RuntimeWarning,
            stacklevel=2,
        )
        inverse[at_a_jump] = 0.0
    return solved.scatter_add(1, actions, -(along @ inverse @ _change(slope)[..., None])[..., 0])


def _play(
    solved: Float[Tensor, "n A"],
    respond: Callable[[Tensor], Tensor],
    earn: Callable[[Tensor], Tensor],
    lowered_leader: Tensor,
    top: Tensor,
) -> Played:
    """`respond` and `earn` take a commitment, and must be right to second order around the solved one."""
    value = top.flatten() + earn(solved)
    commitment = solved
    if value.requires_grad and len(solved):
        commitment = _moving_commitment(solved, earn, -lowered_leader.detach().flatten(1).amin(1))
    return Played(commitment, respond(commitment), value)


def differentiable_logit(
    leader: Float[Tensor, "n K A B"],
    follower: Float[Tensor, "n K A B"],
    shares: Float[Tensor, "K"],
    available: Bool[Array, "n A+B"] | None,
    rationality: Float[Tensor, ""],
    strategies: Float[Array, "n A+K*B"],
) -> Played:
    """The result of `solve_logit`, with first derivatives in the payoffs, the shares and the rationality.

    It has the payoffs' device and type. Asking for a second derivative is a RuntimeError.
    """
    count, types, actions, responses = leader.shape
    own, other, weights, sharpness = _in_double(leader, follower, shares, rationality)
    mask = torch.tensor(np.ones((count, actions + responses), bool) if available is None else available)
    cells = mask[:, None, :actions, None] & mask[:, None, None, actions:]
    own, top = _lowered(own, cells, (1, 2, 3))
    other, _ = _lowered(other, cells, -1)
    solved = torch.tensor(strategies)
    chances = solved[:, actions:].reshape(count, types, responses)

    def respond(commitment: Tensor) -> Tensor:
        return _tilted(chances, _change(sharpness * torch.einsum("na,nkab->nkb", commitment, other)))

    def earn(commitment: Tensor) -> Tensor:
        paid = torch.einsum("na,nkab->nkb", commitment, own)
        return (paid * respond(commitment)).sum(-1) @ weights + top.flatten() * _change(weights.sum())

    return _like(_play(solved[:, :actions], respond, earn, own, top), leader, follower)


def differentiable_logit_followers(
    leader: Float[Tensor, "n A J"],
    followers: Float[Tensor, "n N A J"],
    layout: Layout,
    available: Bool[Array, "n T"] | None,
    rationality: Float[Tensor, ""],
    strategies: Float[Array, "n T"],
) -> Played:
    """The result of `solve_logit_followers`, with first derivatives in the payoffs and the rationality.

    It has the payoffs' device and type. Asking for a second derivative is a RuntimeError. Where the
    commitment lies at a jump of the equilibrium, the derivatives hold it fixed, and a RuntimeWarning says so.
    """
    count, actions, profiles = leader.shape
    sizes = list(layout.num_actions[1:])
    own, others, sharpness = _in_double(leader, followers, rationality)
    mask = np.ones((count, layout.width), bool) if available is None else available
    cells = torch.tensor(layout.joint(mask))
    own, top = _lowered(own, cells, (1, 2))
    shape = (count, *layout.num_actions)
    tables = [
        _lowered(table.reshape(shape), cells.reshape(shape), 2 + i)[0].reshape(count, actions, profiles)
        for i, table in enumerate(others.unbind(1))
    ]
    slots = torch.tensor(layout.slots - actions)
    solved = torch.tensor(strategies)
    chances = solved[:, actions:]

    def tilt(scores: Tensor) -> Tensor:
        parts = zip(chances.split(sizes, 1), scores.split(sizes, 1))
        return torch.cat([_tilted(*part) for part in parts], 1)

    def weigh(paid: Float[Tensor, "n J"], play: Tensor, but: int | None = None) -> Float[Tensor, "n J"]:
        for i in range(layout.followers):
            if i != but:
                paid = paid * play[:, slots[:, i]]
        return paid

    def residual(commitment: Tensor, scores: Tensor) -> Tensor:
        play = tilt(scores)
        expected = torch.zeros_like(chances)
        for i, table in enumerate(tables):
            paid = torch.einsum("na,naj->nj", commitment, table)
            expected = expected.index_add(1, slots[:, i], weigh(paid, play, but=i))
        return _change(sharpness * expected) - scores

    if not any(tensor.requires_grad for tensor in (own, others, sharpness)):
        value = top.flatten() + weigh(torch.einsum("na,naj->nj", solved[:, :actions], own), chances).sum(1)
        return _like(Played(solved[:, :actions], chances, value), leader, followers)

    origin = torch.zeros_like(chances, requires_grad=True)
    jacobian = _jacobian(residual(solved[:, :actions], origin), origin)
    inverse, singular = torch.linalg.inv_ex(jacobian)
    if singular.any():
        # Exactly at a bifurcation, where the principal branch has no part in the free direction.
        inverse[singular > 0] = torch.linalg.pinv(jacobian[singular > 0])

    def respond(commitment: Tensor) -> Tensor:
        scores = torch.zeros_like(chances)
        for _ in range(2):  # Each Newton step with the solution's Jacobian makes one more order right.
            scores = scores - (inverse @ residual(commitment, scores)[..., None])[..., 0]
        return tilt(scores)

    def earn(commitment: Tensor) -> Tensor:
        return weigh(torch.einsum("na,naj->nj", commitment, own), respond(commitment)).sum(1)

    return _like(_play(solved[:, :actions], respond, earn, own, top), leader, followers)
