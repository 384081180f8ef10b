"""Quicker ways to solve for several rational followers, where a trainer solves very many games."""

from typing import TYPE_CHECKING

from jaxtyping import Float

from torchsne._arrays import Array, as_array
from torchsne._equilibrium.oracle import solve_stages
from torchsne._equilibrium.stages import Solution, Stages
from torchsne._storage import State
from torchsne.followers._base import Wrapper
from torchsne.followers._rational import Rational

if TYPE_CHECKING:
    from torchsne._equilibrium.pool import KnownEquilibria


class Brief(Wrapper):
    """Searches briefly and reproducibly, with no time limit."""

    inner: Rational

    def commit(self, q: Float[Array, "n A J"], stages: Stages) -> Solution:
        return solve_stages(q, stages, self.inner, stages.where, quick=True)


class Remembering(Wrapper):
    """Scores the equilibria found so far in a finite game. Myopic followers' equilibria stay ones.

    Args:
        tables: How many different sets of stage games there are: 1, or one for each step.
    """

    inner: Rational

    def __init__(self, inner: Rational, tables: int) -> None:
        super().__init__(inner)
        self._known: list[KnownEquilibria | None] = [None] * tables
        self._restored: list[Array] = []
        self._searching = True
        self.gap = 0.0
        """The largest gap that the last searches left open."""

    def begin(self, episode: int) -> None:
        """The global search runs too, and its findings are kept, after 0, 1, 2, 4, ... episodes."""
        self._searching = episode.bit_count() <= 1
        if self._searching:
            self.gap = 0.0

    def commit(self, q: Float[Array, "n A J"], stages: Stages) -> Solution:
        table = stages.step % len(self._known)
        known = self._known[table]
        if known is None:
            from torchsne._equilibrium.pool import KnownEquilibria

            known = self._known[table] = KnownEquilibria(stages, self.inner)
            if self._restored:
                known.keep(self._restored[table])
        if self._searching:
            self.gap = max(self.gap, known.refresh(q, stages.where))
        return known.best(q)

    def state(self) -> State:
        kept = [known.rows for known in self._known if known is not None]
        return {"kept": kept or self._restored, "gap": self.gap}

    def restore(self, state: State) -> None:
        self._known = [None] * len(self._known)
        self._restored = [as_array(rows) for rows in state["kept"]]
        self.gap = state["gap"]
