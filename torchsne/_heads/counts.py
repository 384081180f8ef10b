"""The regression's statistics for one-hot features: how often each row led to each next state.

A *row* is a distinct feature vector. A *group* is a step, or all steps together. Next state S stands for the
end of the game. The counts are linked lists, so their size doesn't grow with the episodes.
"""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array, check_size
from torchsne._heads.pooling import GRID, chosen_alphas, is_due, share_borrowed
from torchsne._heads.statistics import Fit, Statistics
from torchsne._jit import inner, kernel, light

if TYPE_CHECKING:
    import scipy.sparse

_ROW, _NEXT, _COUNT, _LINK = range(4)
"""The fields of an entry. The link is the row's previous entry, or -1."""
_CHOOSING_GROWTH = 2
"""α is chosen again when the data has grown by about a half."""
_CHECKED_FROM = 25
"""Once a row has been played this often a step, on average, a step that never has treats it as untried."""


@inner
def _find(
    entries: Int[Array, "groups room 4"],
    heads: Int[Array, "groups rows"],
    group: int,
    row: int,
    following: int,
) -> int:
    entry = heads[group, row]
    while entry >= 0 and entries[group, entry, _NEXT] != following:
        entry = entries[group, entry, _LINK]
    return entry


@light
def _count(
    entries: Int[Array, "groups room 4"],
    sizes: Int[Array, "groups"],
    heads: Int[Array, "groups rows"],
    visits: Float[Array, "groups rows"],
    groups: Int[Array, "length copies"],
    rows: Int[Array, "length"],
    following: Int[Array, "length"],
) -> int:
    """Count each transition in each of its groups. Returns the size of the fullest group."""
    fullest = 0
    for time, row in enumerate(rows):
        for group in groups[time]:
            entry = _find(entries, heads, group, row, following[time])
            if entry < 0:
                entry = sizes[group]
                entries[group, entry, _ROW] = row
                entries[group, entry, _NEXT] = following[time]
                entries[group, entry, _LINK] = heads[group, row]
                heads[group, row] = entry
                sizes[group] += 1
            entries[group, entry, _COUNT] += 1
            visits[group, row] += 1
            fullest = max(fullest, sizes[group])
    return fullest


@inner
def _add_moments(
    entries: Int[Array, "size 4"],
    scale: Float[Array, "rows"],
    values: Float[Array, "S"],
    centre: float,
    weights: Float[Array, "rows 2"],
) -> None:
    for entry in range(len(entries)):
        row = entries[entry, _ROW]
        following = entries[entry, _NEXT]
        target = (values[following] if following < len(values) else 0.0) - centre
        share = entries[entry, _COUNT] * scale[row] * target
        weights[row, 0] += share
        weights[row, 1] += share * target


@light
def _regress(
    entries: Int[Array, "groups room 4"],
    sizes: Int[Array, "groups"],
    visits: Float[Array, "groups rows"],
    group: int,
    alphas: Float[Array, "H"],
    values: Float[Array, "S"],
    centre: float,
    weights: Float[Array, "rows 2"],
    u: Float[Array, "rows"],
) -> None:
    """Write u, and add to weights of 0. With α above 0, the last group holds all steps and lends."""
    alpha = alphas[group]
    rows = len(u)
    if alpha == 0 or alpha == np.inf:
        source = len(sizes) - 1 if alpha else group
        for row in range(rows):
            u[row] = 1 / (1 + visits[source, row])
        _add_moments(entries[source, : sizes[source]], u, values, centre, weights)
        return
    own = np.empty(rows)
    lent = np.empty(rows)
    for row in range(rows):
        others = visits[-1, row] - visits[group, row]
        share = alpha / (alpha + others)
        u[row] = 1 / (1 + visits[group, row] + share * others)
        own[row] = (1 - share) * u[row]  # The last group has this one's counts too.
        lent[row] = share * u[row]
    _add_moments(entries[group, : sizes[group]], own, values, centre, weights)
    _add_moments(entries[-1, : sizes[-1]], lent, values, centre, weights)


@light
def _doubt_unchecked(visits: Float[Array, "groups rows"], step: int, u: Float[Array, "rows"]) -> None:
    """Without this, a step that avoids a row on the others' word never learns that it differs there."""
    for row in range(len(u)):
        if visits[step, row] == 0 and visits[-1, row] >= _CHECKED_FROM * (len(visits) - 1):
            u[row] = 1.0


@kernel
def _left_out_scores(
    entries: Int[Array, "groups room 4"],
    sizes: Int[Array, "groups"],
    heads: Int[Array, "groups rows"],
    visits: Float[Array, "groups rows"],
    alphas: Float[Array, "grid"],
    states: int,
) -> Float[Array, "H grid"]:
    """The log-likelihood of each step's transitions, each predicted from all the others.

    The ridge is one visit that is spread over all states.
    """
    everyone = len(sizes) - 1
    scores = np.zeros((everyone, len(alphas)))
    for step in range(everyone):
        for entry in range(sizes[step]):
            row = entries[step, entry, _ROW]
            count = entries[step, entry, _COUNT]
            in_all = _find(entries, heads, everyone, row, entries[step, entry, _NEXT])
            others = visits[everyone, row] - visits[step, row]
            agreeing = entries[everyone, in_all, _COUNT] - count
            for k, alpha in enumerate(alphas):
                share = 1 / (1 + others / alpha) if alpha > 0 else 0.0
                chance = (count - 1 + share * agreeing + 1 / states) / (visits[step, row] + share * others)
                scores[step, k] += count * np.log(chance)
    return scores


class Counts(Statistics):
    stored = "entries", "sizes", "heads", "visits", "alphas"

    def __init__(self, steps: int, stationary: bool | None, rows: int, states: int) -> None:
        super().__init__(steps, stationary, rows, states)
        groups = self.groups + self.automatic
        check_size(groups * rows, "The table of counts", "Pass features, or stationary=True.")
        self.entries = np.zeros((groups, 0, 4), np.int64)
        self.sizes = np.zeros(groups, np.int64)
        self.heads = np.full((groups, rows), -1)
        self.visits = np.zeros((groups, rows))
        self._fullest: int | None = None
        self._groups_by_time = np.zeros((0, 1), np.int64)

    def _reserve(self, size: int) -> None:
        if size > self.entries.shape[1]:
            self.entries = np.pad(self.entries, ((0, 0), (0, max(size, 64)), (0, 0)))

    def start_from(self, counts: list["scipy.sparse.csr_array"]) -> None:
        if self.automatic:
            counts = [*counts, sum(counts[1:], counts[0])]
        self._reserve(max(part.nnz for part in counts))
        for group, part in enumerate(counts):
            lengths = np.diff(part.indptr)
            link = np.arange(part.nnz) - 1
            link[part.indptr[:-1][lengths > 0]] = -1
            owner = np.repeat(np.arange(self.dim), lengths)
            self.entries[group, : part.nnz] = np.column_stack([owner, part.indices, part.data, link])
            self.sizes[group] = part.nnz
            self.heads[group] = np.where(lengths > 0, part.indptr[1:] - 1, -1)
            self.visits[group] = part.sum(1)
        if self.automatic:
            self._choose_pooling()

    def add(self, rows: Int[Array, "length"], following: Int[Array, "length"]) -> None:
        if len(self._groups_by_time) != len(rows):
            own = np.arange(len(rows)) % self.groups
            self._groups_by_time = np.column_stack(
                [own, np.full_like(own, self.groups)][: 1 + self.automatic]
            )
        self._reserve((self._fullest or int(self.sizes.max())) + len(rows))
        lists = self.entries, self.sizes, self.heads, self.visits
        self._fullest = _count(*lists, self._groups_by_time, rows, following)

    def review(self, episodes: int) -> None:
        if self.automatic and is_due(episodes, _CHOOSING_GROWTH):
            self._choose_pooling()

    def _choose_pooling(self) -> None:
        scores = _left_out_scores(self.entries, self.sizes, self.heads, self.visits, GRID, self.states)
        self.alphas = chosen_alphas(scores)

    def regress(self, step: int, values: Float[Array, "S"], centre: float) -> Fit:
        group = step % self.groups
        weights = np.zeros((self.dim, 2))
        u = np.empty(self.dim)
        _regress(self.entries, self.sizes, self.visits, group, self.alphas, values, centre, weights, u)
        return weights, u, u

    def doubt(self, step: int, u: Float[Array, "rows"]) -> None:
        if self.automatic:
            _doubt_unchecked(self.visits, step, u)

    def _lent(self) -> tuple[Float[Array, "groups rows"], Float[Array, "groups rows"]]:
        """The other steps' visits, and the share of them that each step borrows."""
        own = self.visits[: self.groups]
        others = self.visits[-1] - own if self.automatic else np.zeros_like(own)
        return others, share_borrowed(self.alphas[:, None], others)

    def carry(self, step: int, mass: Float[Array, "rows"]) -> Float[Array, "S+1"]:
        group = step % self.groups
        others = self.visits[-1] - self.visits[group]
        share = share_borrowed(self.alphas[group], others)
        each = mass / np.maximum(self.visits[group] + share * others, 1e-300)
        moved = np.zeros(self.states + 1)
        for source, weight in ((group, 1 - share), (-1, share)):
            rows, following, counts, _ = self.entries[source, : self.sizes[source]].T
            moved += np.bincount(following, (weight * each)[rows] * counts, self.states + 1)
        return moved

    def logdet(self) -> float:
        others, shares = self._lent()
        return float(np.log1p(self.visits[: self.groups] + shares * others).sum(1).mean())

    def _borrowed(self) -> float:
        others, shares = self._lent()
        return float((shares * others).sum() / max(others.sum(), 1))
