"""Stage games whose followers play softmax(rationality * expected payoff)."""

from torchsne._equilibrium.logit.gradient import differentiable_logit, differentiable_logit_followers
from torchsne._equilibrium.logit.one_follower import solve_logit
from torchsne._equilibrium.logit.several_followers import logit_equilibrium, solve_logit_followers

__all__ = [
    "differentiable_logit",
    "differentiable_logit_followers",
    "logit_equilibrium",
    "solve_logit",
    "solve_logit_followers",
]
