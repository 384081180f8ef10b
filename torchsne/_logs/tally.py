"""All that a log says about a finite game's transitions. Tallies of parts of a log add up."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Int

from torchsne._arrays import Array
from torchsne._equilibrium.stages import Layout
from torchsne._horizon import Horizon
from torchsne._logs.rows import CONTINUES, Parts, Rows
from torchsne.games._base import Game, horizon_for, layout_for


class Tally(NamedTuple):
    counts: scipy.sparse.csr_array
    """`[steps·S·cells, S+2]`. The last two columns count the game's ends, and outcomes the log lacks."""
    starts: Int[Array, "S"]
    """How often each state was the first."""
    horizon: Horizon

    @classmethod
    def empty(cls, layout: Layout, horizon: Horizon, states: int) -> "Tally":
        shape = horizon.steps * states * layout.cells, states + 2
        return cls(scipy.sparse.csr_array(shape, dtype=np.int64), np.zeros(states, np.int64), horizon)

    @classmethod
    def of(cls, rows: Rows, layout: Layout, horizon: Horizon, states: int) -> "Tally":
        cells = rows.actions.numpy() @ layout.strides
        case = (rows.steps.numpy() * states + rows.states.numpy()) * layout.cells + cells
        fate = rows.fate.numpy()
        outcome = np.where(fate == CONTINUES, rows.next_states.numpy(), states + fate - 1)
        shape = horizon.steps * states * layout.cells, states + 2
        counts = scipy.sparse.csr_array((np.ones(len(case), np.int64), (case, outcome)), shape)
        return cls(counts, np.bincount(rows.first_states().numpy(), minlength=states), horizon)

    @classmethod
    def of_log(cls, parts: Parts, game: Game) -> "Tally":
        count = functools.partial(
            cls.of, layout=layout_for(game), horizon=horizon_for(game), states=game.num_states or 0
        )
        return functools.reduce(cls.merged, parts.map(count))

    @property
    def states(self) -> int:
        return len(self.starts)

    @property
    def _cases_a_step(self) -> int:
        return self.counts.shape[0] // self.horizon.steps

    @property
    def _telling_steps(self) -> int:
        """The steps at which an end tells something: after the last step, every episode ends."""
        return self.horizon.steps if self.horizon.unending else self.horizon.steps - 1

    def merged(self, other: "Tally") -> "Tally":
        return self._replace(counts=self.counts + other.counts, starts=self.starts + other.starts)

    def visits(self) -> Int[Array, "steps S cells"]:
        return self.counts.sum(1).reshape(self.horizon.steps, self.states, -1)

    def _seen(self) -> scipy.sparse.coo_array:
        """The counts of the outcomes that were seen, `[steps·S·cells, S+1]`.

        Whether an outcome is counted must not depend on the outcome. So if the game can end, the last step is
        left out, and the ends are thinned as much as cut-off episodes thin the next states.
        """
        seen = self.counts[:, :-1].tocoo()
        ended = seen.col == self.states
        if ended.any():
            unseen = self.counts[:, [-1]].sum(1)
            went_on = self.counts[:, :-2].sum(1)
            share = np.where(unseen > 0, went_on / np.maximum(went_on + unseen, 1), 1.0)
            thinned = np.where(ended, np.round(seen.data * share[seen.row]), seen.data).astype(np.int64)
            seen.data = np.where(seen.row // self._cases_a_step < self._telling_steps, thinned, 0)
        return seen

    def stacked(self, pooled: bool, rows: Int[Array, "S cells"] | None = None) -> scipy.sparse.csr_array:
        """The seen outcomes `[groups·rows, S+1]` of each step, or of all together. Equal `rows` merge."""
        seen = self._seen()
        size = self._cases_a_step
        step, case = np.divmod(seen.row.astype(np.int64), size)
        if rows is not None:
            case = rows.ravel()[case]
            size = int(rows.max()) + 1
        groups = 1 if pooled else self.horizon.steps
        index = step % groups * size + case, seen.col
        whole = scipy.sparse.csr_array((seen.data, index), (groups * size, self.states + 1))
        whole.eliminate_zeros()
        return whole

    def grouped(
        self, pooled: bool, rows: Int[Array, "S cells"] | None = None
    ) -> list[scipy.sparse.csr_array]:
        """The same, as one matrix for each group."""
        whole = self.stacked(pooled, rows)
        size = whole.shape[0] // (1 if pooled else self.horizon.steps)
        return [whole[first : first + size] for first in range(0, whole.shape[0], size)]

    def censored(self) -> bool:
        """Whether, before the last step, some episodes end and others are cut off with no next state."""
        return bool(self.counts[: self._cases_a_step * self._telling_steps, -2:].sum(0).all())
