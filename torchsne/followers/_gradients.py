"""The gradients that the envelope theorem gives: of the value alone, with the commitment held still."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchsne._equilibrium.solve import Equilibrium, Payoffs
from torchsne._equilibrium.stages import Solution
from torchsne._errors import InputError

_USE_THE_LAYER = (
    "solve has a gradient only for the value, and only in the leader's payoffs. Here a follower's payoffs "
    "need one too. Use torchsne.nn.StackelbergLayer, which has them all, or detach what needs none."
)
_USE_LOGIT = (
    "Against a rational attacker, solve_security has a gradient only in the defender's payoffs. Detach the "
    "attacker's, or use Logit, whose value has a gradient in both."
)
_ONLY_THE_VALUE = "solve_security has a gradient only for the value. Detach the coverage and the attacks."


class _NoGradient(torch.autograd.Function):
    """Ties a result to the tensors that it depends on, so that asking for that gradient is an error."""

    @staticmethod
    def forward(reason: str, result: Tensor, *sources: Tensor) -> Tensor:
        return result.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.reason = inputs[0]

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[None, ...]:
        raise InputError(ctx.reason)


def with_leader_gradient(payoffs: Payoffs, solution: Solution, equilibrium: Equilibrium) -> Equilibrium:
    """The value is linear in the leader's payoffs, as its optimum doesn't move to first order.

    The followers' payoffs move the commitment too. Leaving that part out would give a wrong total wherever
    one tensor feeds both players' payoffs, so there the backward pass is an error.
    """
    if not payoffs.need_gradients:
        return equilibrium
    leader, *followers = payoffs.tensors
    chances = torch.from_numpy(payoffs.stages.layout.chances(solution.strategies))
    change = chances.reshape(leader.shape).to(leader) * (leader - leader.detach())
    value = equilibrium.value + change.flatten(len(payoffs.batch)).sum(-1).to(payoffs.like)
    if any(follower.requires_grad for follower in followers):
        reason = _USE_THE_LAYER if payoffs.stages.layout.resources is None else _USE_LOGIT
        value = value + _NoGradient.apply(reason, torch.zeros_like(equilibrium.value), *followers)
    return dataclasses.replace(equilibrium, value=value)


def with_logit_value_gradient(
    payoffs: Payoffs, solution: Solution, equilibrium: Equilibrium, rationality: Tensor
) -> Equilibrium:
    """Against a logit attacker, the value's gradient in both players' payoffs and in the rationality.

    The set of coverages depends on none of those, so the best coverage's own move counts for nothing to first
    order. Asking for the coverage's or the attacks' gradient is an error.
    """
    layout = payoffs.stages.layout
    shape = len(solution.value), len(layout.shares), *layout.num_actions
    coverage = torch.from_numpy(solution.strategies[:, None, : layout.commitment].copy())
    cover = torch.stack([1 - coverage, coverage], 2)
    defender, attacker = ((cover * part.to(cover).reshape(shape)).sum(2) for part in payoffs.tensors)
    attacks = torch.softmax(rationality.to(coverage) * attacker, -1)
    value = (attacks * defender).sum(-1) @ torch.from_numpy(layout.shares)
    change = (value - value.detach()).reshape_as(equilibrium.value).to(payoffs.like)
    return Equilibrium(
        _NoGradient.apply(_ONLY_THE_VALUE, equilibrium.leader, change),
        (_NoGradient.apply(_ONLY_THE_VALUE, equilibrium.followers[0], change),),
        equilibrium.value + change,
        equilibrium.bound,
    )
