"""The paper's followers."""

import dataclasses

from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._config import Rule
from torchsne._equilibrium.oracle import solve_stages
from torchsne._equilibrium.responses import rational_responses
from torchsne._equilibrium.solve import Equilibrium, Payoffs
from torchsne._equilibrium.stages import Solution, Stages
from torchsne.followers._base import FollowerModel
from torchsne.followers._gradients import with_leader_gradient


@dataclasses.dataclass(frozen=True, kw_only=True)
class Rational(Rule, FollowerModel):
    """Followers who maximise this step's payoff. Several play a Nash equilibrium among themselves.

    Args:
        ties: Whether indifferent followers play what is best or worst for the leader.
        margin: Keep each follower's response strictly best by this much, in the units of its payoffs.
        pure: Restrict several followers to pure equilibria, which is faster.
        time_limit: Seconds of search for each stage game with several followers or types.

    Example:
        >>> import torchsne
        >>> wary = torchsne.followers.Rational(margin=0.2)
        >>> torchsne.solve([[2, 4], [1, 3]], [[1, 0], [0, 1]], follower_model=wary).leader
        tensor([0.4000, 0.6000], dtype=torch.float64)
    """

    def commit(self, q: Float[Array, "n *payoffs"], stages: Stages) -> Solution:
        """The Stackelberg-Nash equilibrium of each game."""
        return solve_stages(q, stages, self, stages.where)

    def respond(
        self, q: Float[Array, "n *payoffs"], stages: Stages, commitments: Float[Array, "n commitment"]
    ) -> Float[Array, "n responses"]:
        """The best responses, with ties broken by the rule."""
        return rational_responses(q, stages, commitments, self)

    @property
    def _name(self) -> str:
        return "rational" if type(self) is Rational else super()._name

    def _with_gradients(self, payoffs: Payoffs, solution: Solution, equilibrium: Equilibrium) -> Equilibrium:
        return with_leader_gradient(payoffs, solution, equilibrium)
