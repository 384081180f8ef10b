"""Followers who make mistakes, and the costly ones less often."""

import copy

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchsne._arrays import Array
from torchsne._equilibrium.solve import Equilibrium, Payoffs
from torchsne._equilibrium.stages import Solution, Stages, by_type
from torchsne._errors import check_number
from torchsne.followers._base import FollowerModel
from torchsne.followers._gradients import with_logit_value_gradient


def softmax(payoffs: Float[Array, "*batch B"], rationality: float) -> Float[Array, "*batch B"]:
    """The logit response. A payoff of minus infinity is never chosen, even at rationality 0."""
    shortfall = payoffs.max(-1, keepdims=True) - payoffs
    offered = np.isfinite(shortfall)
    weights = np.exp(-rationality * np.where(offered, shortfall, 0.0)) * offered
    return weights / weights.sum(-1, keepdims=True)


class Logit(FollowerModel):
    """Followers who play softmax(rationality · expected payoff).

    Several play the logit equilibrium on the principal branch: the one that is reached from uniform play as
    the rationality rises from 0. The search for the commitment is a heuristic, but `value` is what it really
    earns and `bound` is proven.

    Args:
        rationality: From 0, which is uniform play, to 1e6 and beyond, in units of 1 / payoff. If it is a
            tensor that needs a gradient, `solve` gives one.

    Raises:
        InputError: The rationality is negative or not finite.

    Example:
        >>> import torchsne
        >>> noisy = torchsne.followers.Logit(5.0)
        >>> answer = torchsne.solve([[2, 4], [1, 3]], [[1, 0], [0, 1]], follower_model=noisy)
        >>> round(answer.value.item(), 3)
        3.106
    """

    _tight_bound = True

    def __init__(self, rationality: float | Tensor) -> None:
        number = self._checked_number(rationality)
        self.rationality = rationality if isinstance(rationality, Tensor) else number

    @staticmethod
    def _checked_number(rationality: float | Tensor) -> float:
        if isinstance(rationality, Tensor) and rationality.numel() == 1:
            rationality = rationality.item()
        wanted = "a finite number that is not negative; for followers who never err, use Rational"
        return check_number(rationality, "rationality", wanted)

    @property
    def _number(self) -> float:
        """The rationality as it is now, since an optimiser may have moved it."""
        return self._checked_number(self.rationality)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(rationality={self._number!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Logit) and type(other) is type(self) and other._number == self._number

    def __hash__(self) -> int:
        return hash(self._number)

    def commit(self, q: Float[Array, "n *payoffs"], stages: Stages) -> Solution:
        """The best commitment that a search from many starts finds."""
        layout = stages.layout
        if layout.resources is not None:
            from torchsne._equilibrium.coverage.quantal import solve_quantal_coverage

            defender, attacker = by_type(q, stages)
            return solve_quantal_coverage(defender, self._number * attacker, layout.shares, layout.resources)
        from torchsne._equilibrium import logit

        if layout.followers > 1:
            return logit.solve_logit_followers(q, stages, self._number)
        games = *by_type(q, stages), layout.shares, stages.available
        return logit.solve_logit(*games, self._number, tight_bound=self._tight_bound)

    def respond(
        self, q: Float[Array, "n *payoffs"], stages: Stages, commitments: Float[Array, "n commitment"]
    ) -> Array:
        """The softmax of each action's mean payoff, or for several followers their logit equilibrium."""
        if stages.layout.followers == 1:
            return softmax(stages.facing(commitments), self._number)
        from torchsne._equilibrium import logit

        return logit.logit_equilibrium(stages, commitments, self._number)[:, stages.layout.commitment :]

    @property
    def _name(self) -> str:
        return f"logit:{self._number!r}" if type(self) is Logit else super()._name

    def _brief(self) -> FollowerModel:
        quick = copy.copy(self)
        quick._tight_bound = False
        return quick

    def _with_gradients(self, payoffs: Payoffs, solution: Solution, equilibrium: Equilibrium) -> Equilibrium:
        rationality = torch.as_tensor(self.rationality, dtype=torch.float64).reshape(())
        if not (payoffs.need_gradients or (rationality.requires_grad and torch.is_grad_enabled())):
            return equilibrium
        stages = payoffs.stages
        layout = stages.layout
        if layout.resources is not None:
            return with_logit_value_gradient(payoffs, solution, equilibrium, rationality)
        from torchsne._equilibrium import logit

        games = len(payoffs.leader)
        leader, *followers = (part.to(payoffs.like) for part in payoffs.tensors)
        solved = stages.available, rationality, solution.strategies
        if layout.followers > 1:
            shape = games, *layout.payoff_shape
            others = torch.stack([part.reshape(shape) for part in followers], 1)
            played = logit.differentiable_logit_followers(leader.reshape(shape), others, layout, *solved)
            responses = played.responses.split(list(layout.num_actions[1:]), 1)
        else:
            shape = games, len(layout.shares), *layout.num_actions
            shares = torch.from_numpy(layout.shares)
            played = logit.differentiable_logit(
                leader.reshape(shape), followers[0].reshape(shape), shares, *solved
            )
            responses = (played.responses,)
        return Equilibrium(
            played.commitment.reshape_as(equilibrium.leader),
            tuple(part.reshape_as(like) for part, like in zip(responses, equilibrium.followers)),
            played.value.reshape_as(equilibrium.value),
            equilibrium.bound,
        )
