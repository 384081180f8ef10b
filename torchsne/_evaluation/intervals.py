"""The three intervals: the logged play's value, and the policy's gain under two kinds of followers."""

import math
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._evaluation.assumed import Answers, Assumed
from torchsne._evaluation.choices import Given, Habitual, HabitualAttacks, logged_choices
from torchsne._evaluation.errors import BEST, ESTIMATE, WORST
from torchsne._evaluation.evidence import Entries, Evidence
from torchsne._evaluation.results import Interval
from torchsne._evaluation.rewards import played_rewards, reward_errors, typed_rewards
from torchsne._evaluation.valuing import Moves, Valued, valued
from torchsne._horizon import Horizon
from torchsne._learn.coverage import Case, cases
from torchsne._logs.estimates import EstimatedGame
from torchsne._play.behaviour import Behaviour
from torchsne.games._base import names_for

_LUCK_DOUBT = 0.5
"""The correction for luck rests on a prior, so this share of it counts as one more standard error."""
_ROUNDING = 1e-9
"""Each interval is wider by this share of the values, so that rounding error never shows a gain."""
_NEEDY_CASES = 5
_NO_SHIFT = np.zeros(1)


class Unit(NamedTuple):
    """What the values add up."""

    horizon: Horizon
    ends: bool
    """Whether the game can end before its horizon."""
    weight: float
    """How many steps an episode of the logged play counts for."""
    episodes: int
    """The most that the log shows at any step."""
    logged_steps: float
    """Their mean length."""


class Intervals(NamedTuple):
    logged_value: Interval
    gain: Interval
    gain_as_logged: Interval
    needs_data: tuple[Case, ...]
    unit: Unit
    answers_are_unsure: bool
    """Most of the gain's variance comes of not knowing how the followers answer."""


class _Sampling(NamedTuple):
    """Turns values with their errors into intervals."""

    evidence: Evidence
    entries: Entries
    level: float

    def _deviations(self) -> float:
        """How many standard errors the level takes: Student's, by the number of episodes."""
        episodes = self.entries.counts.sum() / len(self.evidence.alphas)
        return float(scipy.special.stdtrit(max(episodes - 1, 1), (1 + self.level) / 2))

    def _start_variance(self, values: Float[Array, "S"]) -> float:
        """What comes of knowing the first states only from the log."""
        evidence = self.evidence
        if not evidence.starts_are_sampled:
            return 0.0
        spread = evidence.initial @ (values - evidence.initial @ values) ** 2
        return float(spread / max(evidence.tally.starts.sum() - 1, 1))

    def of_value(self, play: Valued) -> Interval:
        ends = play.first @ self.evidence.initial
        variance = play.errors.variance(self.entries.counts) + self._start_variance(play.first[ESTIMATE])
        variance += reward_errors(self.evidence, play.mass)[0]
        half = self._deviations() * math.sqrt(variance) + _ROUNDING * np.abs(ends).max()
        return Interval(float(ends[ESTIMATE]), float(ends.min() - half), float(ends.max() + half))

    def of_gain(self, play: Valued, logged: Valued, shifts: Float[Array, "draws"] = _NO_SHIFT) -> Interval:
        """The play's value less the logged one. `shifts` is what other plausible followers would add."""
        ours = play.first @ self.evidence.initial
        theirs = logged.first @ self.evidence.initial
        plain = ours[ESTIMATE] - theirs[ESTIMATE]
        variance, luck = reward_errors(self.evidence, play.mass - logged.mass)
        luck += play.errors.luck
        variance += play.errors.variance(self.entries.counts, less=logged.errors)
        variance += self._start_variance(play.first[ESTIMATE] - logged.first[ESTIMATE])
        variance += (_LUCK_DOUBT * luck) ** 2
        half = self._deviations() * math.sqrt(variance) + _ROUNDING * np.abs([*ours, *theirs]).max()

        # Bad luck is never given back at the low end: only data may show a gain.
        least = min(ours[WORST] - theirs[BEST], plain) - max(luck, 0.0)
        most = max(ours[BEST] - theirs[WORST], plain) - luck
        shift = shifts.mean()
        below, above = np.quantile(shifts, [(1 - self.level) / 2, (1 + self.level) / 2]) - shift
        low = least + min(shift, 0.0) - math.hypot(half, below)
        high = most + max(shift, 0.0) + math.hypot(half, above)
        return Interval(float(plain - max(luck, 0.0)), float(low), float(high))


def _needs_data(evidence: Evidence, moves: Moves, play: Valued) -> tuple[Case, ...]:
    """The cases that the play leans on most, beside how little is known of them."""
    if evidence.game.num_states is None:
        return ()
    horizon = evidence.tally.horizon
    visits = evidence.tally.visits()
    doubts = np.zeros(visits.shape)
    for step in range(horizon.steps if horizon.unending else horizon.steps - 1):
        smoother = moves.smoothers[step]
        doubts[step] = (smoother.blind + np.sqrt(smoother.leverage))[moves.rows]
    if isinstance(evidence.game, EstimatedGame) or not doubts.any():
        doubts = np.maximum(doubts, 1 / np.sqrt(1 + visits))
    weights = [1 / (1 - horizon.discount)] if horizon.unending else horizon.weights(horizon.steps)
    chances = (play.mass / np.maximum(weights, 1e-300)[:, None, None]).clip(0, 1)
    pooled = evidence.alphas == np.inf
    logged = np.where(pooled[:, None, None], visits.sum(0), visits)
    ranked = cases(chances, logged, names_for(evidence.game), pooled, ranks=np.abs(play.mass) * doubts)
    return ranked[:_NEEDY_CASES]


def _unit(evidence: Evidence, entries: Entries, moves: Moves, logged: Valued) -> Unit:
    visits = np.bincount(entries.steps, entries.counts)
    return Unit(
        horizon=evidence.tally.horizon,
        ends=moves.ends,
        weight=float(logged.mass.sum()),
        episodes=int(visits.max()),
        logged_steps=float(visits.sum() / visits.max()),
    )


def intervals(
    evidence: Evidence, policy: Behaviour, assumed: Assumed, trusted: bool, level: float, seed: int
) -> Intervals:
    """`trusted` says that the log bears out the assumed followers."""
    entries = Entries.of(evidence.tally)
    moves = Moves(evidence, entries)
    sampling = _Sampling(evidence, entries, level)
    answers = Answers(evidence, moves, policy, assumed)
    layout = answers.layout

    rewards = played_rewards(evidence, layout, answers.strategies)
    chances = layout.joint(answers.strategies).reshape(-1, *evidence.rows.shape)
    as_assumed = valued(evidence, entries, rewards, moves, Given(chances))
    shifts = answers.shifts(as_assumed.mass.sum(2), np.random.default_rng(seed))

    if layout.type_axes:
        rewards = typed_rewards(evidence, answers.model, trusted)
    own_moves = Moves(evidence, entries, as_logged=True)
    logged = valued(evidence, entries, rewards, own_moves, logged_choices(evidence, entries), chosen=False)
    kind = Habitual if evidence.table.layout.resources is None else HabitualAttacks
    habits = kind(evidence, entries, answers.commitments, pooled=bool(evidence.alphas.any()))
    as_logged = valued(evidence, entries, rewards, moves, habits)

    gain = sampling.of_gain(as_assumed, logged, shifts)
    answers_width = np.ptp(np.quantile(shifts, [(1 - level) / 2, (1 + level) / 2]))
    return Intervals(
        logged_value=sampling.of_value(logged),
        gain=gain,
        gain_as_logged=sampling.of_gain(as_logged, logged),
        needs_data=_needs_data(evidence, moves, as_logged if gain.low > 0 else as_assumed),
        unit=_unit(evidence, entries, moves, logged),
        answers_are_unsure=bool(answers_width**2 > (gain.high - gain.low) ** 2 / 2),
    )
