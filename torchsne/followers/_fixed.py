"""Play that is given in whole or in part, which turns the recursion into its evaluation."""

from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._equilibrium.stages import Solution, Stages
from torchsne.followers._base import FollowerModel, Wrapper


class Replay(FollowerModel):
    """Everyone plays as a table says."""

    def __init__(self, strategies: Float[Array, "steps S T"]) -> None:
        self._strategies = strategies

    def commit(self, q: Float[Array, "S *payoffs"], stages: Stages) -> Solution:
        strategies = self._strategies[stages.step]
        value = stages.layout.average(q, strategies)
        return Solution(strategies, value, value)


class Committed(Wrapper):
    """The leader commits as a table says, and the followers answer by their model."""

    def __init__(
        self, inner: FollowerModel, commitments: Float[Array, "steps S commitment"], rounding: float
    ) -> None:
        super().__init__(inner)
        self._commitments = commitments
        self.rounding = rounding

    def commit(self, q: Float[Array, "S *payoffs"], stages: Stages) -> Solution:
        return self.inner.answer(q, stages._replace(rounding=self.rounding), self._commitments[stages.step])
