"""All that a log says about a finite game's transitions. Tallies of parts of a log add up."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Int

from torchsne._arrays import Array
from torchsne._equilibrium.stages import Layout
from torchsne._play.dataset import CONTINUES, Rows


class Tally(NamedTuple):
    counts: scipy.sparse.csr_array
    """`[H·S·cells, S+2]`. The last two columns count ends of the game, and outcomes that the log lacks."""
    horizon: int
    states: int

    @classmethod
    def of(cls, rows: Rows, layout: Layout, horizon: int, states: int) -> "Tally":
        steps, now, actions, following, fate = (part.numpy() for part in rows)
        case = (steps * states + now) * layout.cells + actions @ layout.strides
        outcome = np.where(fate == CONTINUES, following, states + fate - 1)
        shape = horizon * states * layout.cells, states + 2
        return cls(
            scipy.sparse.csr_array((np.ones(len(case), np.int64), (case, outcome)), shape), horizon, states
        )

    def merged(self, other: "Tally") -> "Tally":
        return self._replace(counts=self.counts + other.counts)

    def visits(self) -> Int[Array, "H S cells"]:
        return self.counts.sum(1).reshape(self.horizon, self.states, -1)

    def stacked(self, pooled: bool, rows: Int[Array, "S cells"] | None = None) -> scipy.sparse.csr_array:
        """The seen outcomes `[groups·rows, S+1]` of each step, or of all together. Equal `rows` merge."""
        seen, size = self.counts[:, :-1].tocoo(), self.counts.shape[0] // self.horizon
        step, case = np.divmod(seen.row, size)
        if (ended := seen.col == self.states).any():
            # Whether an outcome is counted must not depend on the outcome. So the last step, where every
            # episode ends, is left out, and ends are thinned as much as the cut-off episodes thin the
            # next states.
            unseen, went_on = self.counts[:, [-1]].sum(1), self.counts[:, :-2].sum(1)
            share = np.where(unseen > 0, went_on / np.maximum(went_on + unseen, 1), 1.0)[seen.row]
            seen.data = np.where(ended, np.round(seen.data * share), seen.data).astype(np.int64) * (
                step < self.horizon - 1
            )
        if rows is not None:
            case, size = rows.ravel()[case], int(rows.max()) + 1
        groups = 1 if pooled else self.horizon
        index, shape = (step % groups * size + case, seen.col), (groups * size, self.states + 1)
        whole = scipy.sparse.csr_array((seen.data, index), shape)
        whole.eliminate_zeros()
        return whole

    def censored(self) -> bool:
        """Whether, before the last step, some episodes end and others are cut off with no next state."""
        return bool(
            self.counts[: self.counts.shape[0] // self.horizon * (self.horizon - 1), -2:].sum(0).all()
        )

    def grouped(
        self, pooled: bool, rows: Int[Array, "S cells"] | None = None
    ) -> list[scipy.sparse.csr_array]:
        """The same, as one matrix for each group."""
        whole, groups = self.stacked(pooled, rows), 1 if pooled else self.horizon
        size = whole.shape[0] // groups
        return [whole[g * size : (g + 1) * size] for g in range(groups)]
