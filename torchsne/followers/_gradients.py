"""The gradient that `solve` gives for rational followers."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchsne._equilibrium.solve import Equilibrium, Payoffs
from torchsne._equilibrium.stages import Solution
from torchsne._errors import InputError

_USE_THE_LAYER = (
    "solve has a gradient only for the value, and only in the leader's payoffs. {} Use "
    "torchsne.nn.StackelbergLayer, which has them all, or detach what needs none."
)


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
        raise InputError(_USE_THE_LAYER.format(ctx.reason))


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
        reason = "Here a follower's payoffs need one too."
        value = value + _NoGradient.apply(reason, torch.zeros_like(equilibrium.value), *followers)
    return dataclasses.replace(equilibrium, value=value)
