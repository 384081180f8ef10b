"""Who plays what: the policy with the assumed followers or with the logged ones, or the log alone."""

from typing import Protocol

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._evaluation.errors import ESTIMATE, Errors, bounded
from torchsne._evaluation.evidence import Entries, Evidence, stand_ins
from torchsne._evaluation.smoothing import Design, Smoothers
from torchsne._heads.counts import Counts


class Choices(Protocol):
    def value(self, step: int, q: Float[Array, "S cells 3"]) -> Float[Array, "S 3"]:
        """Each state's value, given each case's."""

    def spread(
        self, step: int, mass: Float[Array, "S"], q: Float[Array, "S cells"], errors: Errors
    ) -> Float[Array, "S cells"]:
        """The cases that the states' mass goes to. What is unsure about that is added to `errors`."""


class Given:
    """The chances of the cells are known."""

    def __init__(self, chances: Float[Array, "steps S cells"]) -> None:
        self._chances = chances

    def value(self, step: int, q: Float[Array, "S cells 3"]) -> Float[Array, "S 3"]:
        return (self._chances[step][:, None] @ q)[:, 0]

    def spread(self, step: int, mass: Array, q: Array, errors: Errors) -> Float[Array, "S cells"]:
        return mass[:, None] * self._chances[step]


def open_cells(evidence: Evidence) -> Bool[Array, "steps S cells"]:
    """The cases that exist. The first axis may have size 1."""
    table = evidence.table
    if table.available is None:
        return np.ones((1, *evidence.rows.shape), np.bool_)
    return table.layout.matrix.joint(table.available).reshape(-1, *evidence.rows.shape) > 0


class Logged:
    """In each situation one of some options is taken, as often as in the log.

    Args:
        situations, options: Of each entry. A state has the same number of situations as any other.
        offered: Which options exist.
        pooled: Whether steps may borrow each other's choices, as far as the log bears that out.
    """

    def __init__(
        self,
        evidence: Evidence,
        entries: Entries,
        situations: Int[Array, "e"],
        options: Int[Array, "e"],
        offered: Bool[Array, "steps situations options"],
        pooled: bool,
    ) -> None:
        by_state = np.arange(offered.shape[1]).reshape(len(evidence.states), -1)
        features = evidence.descriptions
        if features is not None:
            features = np.kron(features, np.eye(by_state.shape[1]))
        design = Design(
            np.arange(len(options)), entries.steps, situations, entries.counts, by_state, features
        )
        self._options = options
        self._offered = offered | ~offered.any(2, keepdims=True)
        self._even = self._offered / self._offered.sum(2, keepdims=True)
        steps = len(evidence.alphas)
        may_pool = pooled and steps > 1 and features is None and (offered == offered[0]).all()
        alphas = self._pooling(design, steps) if may_pool else np.zeros(steps)
        if (offered == offered[0]).all():
            alphas = np.maximum(
                alphas, stand_ins(evidence, entries) / (1 if features is not None else len(by_state))
            )
        self._smoothers = Smoothers(design, alphas)
        self.hides = [True] * steps
        """For each step, whether what its fit hides shows in no other residual."""

    def _pooling(self, design: Design, steps: int) -> Float[Array, "steps"]:
        _, situations, options = self._offered.shape
        index = design.steps * situations + design.rows, self._options
        whole = scipy.sparse.csr_array((design.counts.astype(np.int64), index), (steps * situations, options))
        counts = Counts(steps, None, situations, options)
        counts.start_from([whole[step * situations : (step + 1) * situations] for step in range(steps)])
        return counts.alphas

    def _shaped(self, values: Array) -> Array:
        return values.reshape(*self._offered.shape[1:], *values.shape[2:])

    def _fit(self, step: int, values: Float[Array, "situations options k"]) -> tuple[Array, Array]:
        """Each situation's mean and each entry's residual. What is regressed is the lead over even play."""
        smoother = self._smoothers[step]
        even = (self._even[step % len(self._even)][:, None] @ values)[:, 0]
        taken = values[smoother.rows, self._options[smoother.entries]]
        fit = even + smoother.fit(taken - even[smoother.rows])
        return fit, taken - fit[smoother.rows]

    def value(self, step: int, q: Float[Array, "S cells 3"]) -> Float[Array, "situations 3"]:
        values = self._shaped(q)
        offered = self._offered[step % len(self._offered)]
        least = np.full((len(values), 3), np.inf)
        most = -least
        for option in range(values.shape[1]):
            np.minimum(least, values[:, option], out=least, where=offered[:, option, None])
            np.maximum(most, values[:, option], out=most, where=offered[:, option, None])
        fit = self._fit(step, values)[0]
        blind = self._smoothers[step].blind
        # Only guesses are clipped: a regression's fits must keep the mean of what was logged.
        return bounded(np.where(blind[:, None] == 1, fit.clip(least, most), fit), blind, least, most)

    def spread(self, step: int, mass: Array, q: Array, errors: Errors) -> Float[Array, "S cells"]:
        smoother = self._smoothers[step]
        values = self._shaped(q)
        even = self._even[step % len(self._even)]
        variances = (even * (values - (even * values).sum(1, keepdims=True)) ** 2).sum(1)
        deviation = np.sqrt(np.abs(mass) @ variances / (np.abs(mass).sum() or 1.0))
        residuals = self._fit(step, values[..., None])[1][:, ESTIMATE]
        weights = errors.add(smoother, mass, residuals, deviation, self.hides[step])
        taken = smoother.rows * values.shape[1] + self._options[smoother.entries]
        left = mass - np.bincount(smoother.rows, weights, len(mass))
        return np.bincount(taken, weights, q.size).reshape(q.shape) + (left[:, None] * even).reshape(q.shape)


def logged_choices(evidence: Evidence, entries: Entries) -> Logged:
    """Everyone plays as in the log, step by step. On whole episodes that earns their mean return."""
    choices = Logged(evidence, entries, entries.states, entries.cells, open_cells(evidence), pooled=False)
    if not evidence.tally.horizon.unending:
        # The luck of a state that was met once shows in the residual of the step that led to it.
        choices.hides = [not evidence.starts_are_sampled] + [False] * (len(choices.hides) - 1)
    return choices


class Habitual:
    """The leader commits, and the followers answer each state and action as often as in the log."""

    def __init__(
        self, evidence: Evidence, entries: Entries, commitments: Float[Array, "steps S A"], pooled: bool
    ) -> None:
        layout = evidence.table.layout
        actions, profiles = np.divmod(entries.cells, layout.profiles)
        situations = entries.states * layout.num_actions[0] + actions
        offered = open_cells(evidence)
        offered = offered.reshape(len(offered), -1, layout.profiles)
        self._habits = Logged(evidence, entries, situations, profiles, offered, pooled)
        self._commitments = commitments

    def value(self, step: int, q: Float[Array, "S cells 3"]) -> Float[Array, "S 3"]:
        answered = self._habits.value(step, q).reshape(len(q), -1, 3)
        return (self._commitments[step][:, None] @ answered)[:, 0]

    def spread(self, step: int, mass: Array, q: Array, errors: Errors) -> Float[Array, "S cells"]:
        return self._habits.spread(step, (mass[:, None] * self._commitments[step]).ravel(), q, errors)


class HabitualAttacks:
    """The defender covers, and the attacker picks each target as often as in the log."""

    def __init__(
        self, evidence: Evidence, entries: Entries, coverage: Float[Array, "steps S T"], pooled: bool
    ) -> None:
        offered = np.ones((1, *coverage.shape[1:]), np.bool_)
        targets = entries.cells % coverage.shape[2]
        self._habits = Logged(evidence, entries, entries.states, targets, offered, pooled)
        self._cover = np.stack([1 - coverage, coverage], 2)

    def value(self, step: int, q: Float[Array, "S cells 3"]) -> Float[Array, "S 3"]:
        cover = self._cover[step]
        return self._habits.value(step, (cover[..., None] * q.reshape(*cover.shape, 3)).sum(1))

    def spread(self, step: int, mass: Array, q: Array, errors: Errors) -> Float[Array, "S cells"]:
        cover = self._cover[step]
        attacks = self._habits.spread(step, mass, (cover * q.reshape(cover.shape)).sum(1), errors)
        return (cover * attacks[:, None]).reshape(q.shape)
