"""Regressions on a log's entries, as linear maps: forward for a fit, and backward for each entry's weight.

They have almost no ridge, since a prior's pull adds up over many thin states while noise averages out. What
the log says nothing of is marked *blind* instead.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._heads.pooling import borrowing, share_borrowed

_GUESSING = 1e-6
"""A step borrows at least this many samples, so a row that only other steps show has a guess."""
_GUESS_BLINDNESS = 0.15
"""Such a guess counts as this blind, if the row may be missing by chance."""
_AVOIDED = 3.0
"""A row is not missing by chance if its state's rows average this many samples: e⁻³ is one in twenty."""
_RIDGE = 0.03
_UNSEEN = 0.01
"""The ridge, and the weight under which a direction is unseen, both in samples."""
_MOST_CACHED = 20_000_000


class Design(NamedTuple):
    """What a regression is on."""

    entries: Int[Array, "e"]
    """Which of the log's entries it uses. The next three fields describe those."""
    steps: Int[Array, "e"]
    rows: Int[Array, "e"]
    counts: Float[Array, "e"]
    by_state: Int[Array, "S k"]
    """Each state's rows."""
    features: Float[Array, "rows d"] | None = None


class Smoother:
    """One step's regression, about the mean of its targets.

    Attributes:
        entries, rows, counts: The entries that it uses, their rows, and the samples that each counts for.
        blind: For each row, the share of its fit that the log says nothing of.
        leverage: For each row, the variance of its fit over that of one sample. At most 1.
    """

    entries: Int[Array, "u"]
    rows: Int[Array, "u"]
    counts: Float[Array, "u"]
    blind: Float[Array, "rows"]
    leverage: Float[Array, "rows"]

    def _fit(self, targets: Float[Array, "u k"]) -> Float[Array, "rows k"]:
        raise NotImplementedError

    def _weights(self, mass: Float[Array, "rows"]) -> Float[Array, "u"]:
        raise NotImplementedError

    def stray(self, mass: Float[Array, "rows"]) -> float:
        """The variance of `mass @ fit` that no residual shows, over that of one sample."""
        raise NotImplementedError

    def contrast(self, by_state: Int[Array, "S k"], shares: Float[Array, "S k"]) -> Float[Array, "S k"]:
        """The leverage of each row's difference from its state's mean under these shares."""
        raise NotImplementedError

    @functools.cached_property
    def shares(self) -> Float[Array, "u"]:
        return self.counts / (self.counts.sum() or 1.0)

    def fit(self, targets: Float[Array, "u k"]) -> Float[Array, "rows k"]:
        centre = self.shares @ targets
        return centre + self._fit(targets - centre)

    def weights(self, mass: Float[Array, "rows"]) -> Float[Array, "u"]:
        """The weight of each entry's target in `mass @ fit`."""
        weights = self._weights(mass)
        return weights + (mass.sum() - weights.sum()) * self.shares


class _Means(Smoother):
    """For one-hot features: each row's mean."""

    def __init__(self, design: Design, step: int, alpha: float, totals: Float[Array, "rows"]) -> None:
        is_own = design.steps == step
        own = np.bincount(design.rows[is_own], design.counts[is_own], len(totals))
        others = totals - own
        share = share_borrowed(alpha or np.where(own > 0, 0.0, _GUESSING), others)
        counts = design.counts * np.where(is_own, 1.0, share[design.rows])
        used = np.flatnonzero(counts)
        self.entries = design.entries[used]
        self.rows = design.rows[used]
        self.counts = counts[used]

        samples = own + share * others
        self._each = self.counts / samples[self.rows]
        starts = np.arange(len(used) + 1)
        self._matrix = scipy.sparse.csc_array((self._each, self.rows, starts), (len(totals), len(used)))
        self.leverage = 1 / np.maximum(samples, 1.0)
        # A step differs from the others as a mean of α samples does.
        self._stray = np.minimum(share * others * (1 - share) / np.maximum(samples, _GUESSING) ** 2, 1.0)

        around = np.zeros(len(totals))
        around[design.by_state] = own[design.by_state].mean(1, keepdims=True)
        guessed = np.where((totals == 0) | (around >= _AVOIDED), 1.0, _GUESS_BLINDNESS)
        self.blind = np.where(samples > 2 * _GUESSING, 0.0, guessed)

    def _fit(self, targets: Float[Array, "u k"]) -> Float[Array, "rows k"]:
        return self._matrix @ targets

    def _weights(self, mass: Float[Array, "rows"]) -> Float[Array, "u"]:
        return self._each * mass[self.rows]

    def stray(self, mass: Float[Array, "rows"]) -> float:
        return float(mass**2 @ self._stray)

    def contrast(self, by_state: Int[Array, "S k"], shares: Float[Array, "S k"]) -> Float[Array, "S k"]:
        leverage = self.leverage[by_state]
        return leverage * (1 - 2 * shares) + (shares**2 * leverage).sum(1, keepdims=True)


class _LeastSquares(Smoother):
    """For any features."""

    def __init__(self, design: Design, step: int, alpha: float) -> None:
        assert design.features is not None
        features = self._features = design.features
        used = np.flatnonzero((design.steps == step) | (alpha > 0))
        self.entries = design.entries[used]
        self.rows = design.rows[used]
        self._is_own = design.steps[used] == step
        self._logged = design.counts[used]

        played = features[self.rows]
        own = played.T @ (played * (self._logged * self._is_own)[:, None])
        others = played.T @ (played * (self._logged * ~self._is_own)[:, None])
        self._lent = borrowing(np.asarray(alpha), others)
        borrowed = self._lent @ others
        self.counts = self._logged * np.where(
            self._is_own, 1.0, np.trace(borrowed) / (np.trace(others) or 1.0)
        )

        squares = np.einsum("rd,rd->r", features, features)
        sample = squares.mean() or 1.0
        sizes, directions = np.linalg.eigh(own + borrowed)
        self._inverse = (directions / (sizes.clip(min=0) + _RIDGE * sample)) @ directions.T
        self._stray = _RIDGE * sample * np.eye(len(own)) + borrowed - self._lent @ borrowed
        unseen = features @ directions[:, sizes < _UNSEEN * sample]
        self.blind = np.sqrt((unseen**2).sum(1) / np.maximum(squares, 1e-300)).clip(max=1)
        self.leverage = np.einsum("rd,rd->r", features @ self._inverse, features).clip(1e-12, 1)

    def _fit(self, targets: Float[Array, "u k"]) -> Float[Array, "rows k"]:
        played = self._features[self.rows]
        weighted = targets * self._logged[:, None]
        own = played.T @ (weighted * self._is_own[:, None])
        others = played.T @ weighted - own
        return self._features @ (self._inverse @ (own + self._lent @ others))

    def _weights(self, mass: Float[Array, "rows"]) -> Float[Array, "u"]:
        direction = self._inverse @ (mass @ self._features)
        own, lent = (self._features @ np.column_stack([direction, self._lent @ direction]))[self.rows].T
        return self._logged * np.where(self._is_own, own, lent)

    def stray(self, mass: Float[Array, "rows"]) -> float:
        direction = self._inverse @ ((mass * (1 - self.blind)) @ self._features)
        return float(np.minimum(direction @ self._stray @ direction, np.abs(mass).sum() ** 2))

    def contrast(self, by_state: Int[Array, "S k"], shares: Float[Array, "S k"]) -> Float[Array, "S k"]:
        features = self._features[by_state]
        apart = (features - shares[:, None] @ features).reshape(by_state.size, -1)
        return np.einsum("rd,rd->r", apart @ self._inverse, apart).reshape(by_state.shape)


class Smoothers:
    """Every step's regression. `alphas` holds the most samples that each borrows from the others."""

    def __init__(self, design: Design, alphas: Float[Array, "steps"]) -> None:
        self.design = design
        self._alphas = alphas
        self._totals = np.bincount(design.rows, design.counts, design.by_state.max() + 1)
        self._room = max(_MOST_CACHED // (len(design.rows) + len(self._totals)), 1)
        self._cached: dict[int, Smoother] = {}

    def __getitem__(self, step: int) -> Smoother:
        alpha = float(self._alphas[step])
        key = -1 if alpha == np.inf else step  # Steps that borrow everything are all alike.
        if key not in self._cached:
            if len(self._cached) == self._room:
                self._cached.popitem()
            if self.design.features is None:
                self._cached[key] = _Means(self.design, step, alpha, self._totals)
            else:
                self._cached[key] = _LeastSquares(self.design, step, alpha)
        return self._cached[key]
