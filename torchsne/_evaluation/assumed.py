"""The followers as assumed: how they answer a policy, and how far the log leaves that open."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._bonuses.base import Bonus
from torchsne._config import Following
from torchsne._equilibrium.stages import Layout, Stages, incentive
from torchsne._evaluation.errors import ESTIMATE
from torchsne._evaluation.evidence import Evidence
from torchsne._evaluation.valuing import GOAL, Moves
from torchsne._fitting import Fit
from torchsne._heads.listed import Exact
from torchsne._logs.estimates import EstimatedGame
from torchsne._play.behaviour import Behaviour, rounding_in, strategies_of
from torchsne._recursion import Batch, Head, Outcome, Recursion
from torchsne.followers import FollowerModel
from torchsne.followers._choosing import model_for, seeing
from torchsne.followers._fixed import Committed
from torchsne.followers._seeing import answering_layout

_DRAWS = 100
_MOST_SITUATIONS = 2048
_FEW = 24
"""Several followers need an equilibrium for each answer, so they get this many draws and situations."""
_VALUE_ERROR = 1e-9
DEVIATION = 1e-5
"""A follower who gains less than this share of its payoffs' range by deviating still best-responds."""


class Assumed(NamedTuple):
    """Who the followers are taken to be."""

    settings: Following
    afresh: bool
    """They answer the commitments by their model, and not as the policy planned."""
    fit: Fit | None = None
    unexplained: bool = False
    """They play as the policy planned, which the settings' model would not."""


def plans_on_best_responses(evidence: Evidence, policy: Behaviour) -> bool:
    """Whether the policy's followers are rational, as far as its rounding tells."""
    states = evidence.states if evidence.descriptions is None else evidence.states[:_FEW]
    steps = range(len(evidence.alphas))
    rounding = rounding_in(policy, [(step, states) for step in steps])
    tolerance = (DEVIATION + rounding * evidence.table.layout.width) * np.ptp(evidence.table.followers)
    for step in steps:
        stages = evidence.table.at(step)[1].take(np.arange(len(states)))
        if (
            incentive(stages, strategies_of(policy, evidence.game, step, states)).max()
            > tolerance + _VALUE_ERROR
        ):
            return False
    return True


class _Regressed(Head):
    """The log's regression, for the recursion."""

    def __init__(self, evidence: Evidence, moves: Moves, layout: Layout) -> None:
        self._evidence = evidence
        self._moves = moves
        self._layout = layout
        self.keeps_mass = not moves.ends
        self.largest_reward = float(np.abs(evidence.table.leader).max())

    def forecast(self, step: int, later: Float[Array, "S"] | None, bonus: Bonus) -> Exact:
        if later is None:
            return Exact(np.zeros(self._evidence.rows.shape))
        return Exact(self._moves.expected(step, np.repeat(later[:, None], 3, 1))[..., ESTIMATE])

    def settle(self, step: int, forecasts: list[Exact], recursion: Recursion) -> Outcome:  # type: ignore[override]
        rewards, stages = self._evidence.table.at(step)
        return recursion.decide(forecasts, Batch(rewards, stages._replace(layout=self._layout, doubt=None)))


def _sampled(mass: Float[Array, "steps S"], room: int) -> tuple[Int[Array, "k"], Float[Array, "k"]]:
    """About `room` situations by systematic sampling, and the mass that each stands for."""
    flat = mass.ravel()
    places = np.flatnonzero(flat)
    if len(places) <= room:
        return places, flat[places]
    chances = np.minimum(room * np.abs(flat) / np.abs(flat).sum(), 1.0)
    places = np.flatnonzero(np.diff(np.floor(np.cumsum(np.append(0.5, chances)))))
    return places, flat[places] / chances[places]


class _Doubted(NamedTuple):
    """Stage games whose answers are unsure, and how much each counts."""

    stages: Stages
    q: Float[Array, "n *payoffs"]
    errors: Float[Array, "n N *payoffs"]
    commitments: Float[Array, "n commitment"]
    values: Float[Array, "n"]
    weights: Float[Array, "n"]


def _joined(batches: list[_Doubted]) -> _Doubted:
    stages, *columns = zip(*batches)
    first = stages[0]
    followers = np.concatenate([part.followers for part in stages])
    available = None if first.available is None else np.concatenate([part.available for part in stages])
    whole = Stages(first.layout, followers, available, rounding=first.rounding)
    return _Doubted(whole, *map(np.concatenate, columns))


class Answers:
    """A policy's strategies in the evidence's states, with the assumed followers' responses.

    Attributes:
        strategies: `[steps, S, T]`, in `layout`.
    """

    def __init__(self, evidence: Evidence, moves: Moves, policy: Behaviour, assumed: Assumed) -> None:
        self._evidence = evidence
        self._moves = moves
        self._assumed = assumed
        self.layout = evidence.table.layout
        self.model = model_for(assumed.settings, self.layout)
        steps = range(len(evidence.alphas))
        self.strategies = np.stack([strategies_of(policy, evidence.game, h, evidence.states) for h in steps])
        self.commitments = np.ascontiguousarray(self.strategies[..., : self.layout.commitment])
        self._rounding = 0.0
        self._outcomes: list[Outcome] = []
        if not (assumed.afresh or self._are_unsure()):
            return
        probes = evidence.states if evidence.descriptions is None else evidence.states[:_FEW]
        self._rounding = rounding_in(policy, [(step, probes) for step in steps])
        if self.model._foresight:
            self._rounding = max(self._rounding, _VALUE_ERROR)
        layout = answering_layout(self.model, self.layout)
        followers = Committed(self.model, self.commitments, self._rounding)
        recursion = Recursion(evidence.tally.horizon, layout, followers)
        self._outcomes = recursion.run(_Regressed(evidence, moves, layout), goal=GOAL)
        if assumed.afresh:
            self.layout = layout
            self.strategies = np.stack([outcome.solution.strategies for outcome in self._outcomes])

    def _are_unsure(self) -> bool:
        fit = self._assumed.fit
        estimated = isinstance(self._evidence.game, EstimatedGame)
        return estimated or bool(self.model._foresight) or bool(fit and fit.standard_errors)

    def _payoff_errors(self, step: int) -> Float[Array, "S N *payoffs"]:
        """The standard errors of what the followers maximise."""
        evidence = self._evidence
        outcome = self._outcomes[step]
        variances = np.zeros_like(outcome.stages.followers)
        if isinstance(evidence.game, EstimatedGame):
            known = evidence.game.standard_error[step % len(evidence.game.mean), :, 1:].numpy()
            unknown = np.nanvar(evidence.game.mean[:, :, 1:].numpy())
            variances += np.nan_to_num(known**2, nan=unknown).reshape(variances.shape)
        if self.model._foresight and (evidence.tally.horizon.unending or step + 1 < len(self._outcomes)):
            later = np.var(self._outcomes[(step + 1) % len(self._outcomes)].values[1:], 1)
            leverage = self._moves.smoothers[step].leverage[self._moves.rows]
            by_follower = leverage[:, None] * later[:, None]
            variances += self.model._foresight**2 * by_follower.reshape(variances.shape)
        return np.sqrt(variances)

    def _models(self, draws: int, rng: np.random.Generator) -> list[FollowerModel]:
        fit = self._assumed.fit
        if fit is None or not fit.standard_errors:
            return [self.model] * draws
        return [seeing(model, self._assumed.settings) for model in fit._draws(draws, rng)]

    def _doubted(self, step: int, states: Int[Array, "n"], weights: Float[Array, "n"]) -> _Doubted:
        outcome = self._outcomes[step]
        return _Doubted(
            stages=outcome.stages.take(states)._replace(rounding=self._rounding),
            q=outcome.q[states],
            errors=self._payoff_errors(step)[states],
            commitments=self.commitments[step, states],
            values=outcome.solution.value[states],
            weights=weights,
        )

    def shifts(self, mass: Float[Array, "steps S"], rng: np.random.Generator) -> Float[Array, "draws"]:
        """What the value gains, to first order, under followers whom the log leaves as plausible."""
        if not self._are_unsure():
            return np.zeros(1)
        several = self.layout.followers > 1
        models = self._models(_FEW if several else _DRAWS, rng)
        places, weights = _sampled(mass, _FEW if several else _MOST_SITUATIONS)
        steps, states = np.divmod(places, mass.shape[1])
        present = np.unique(steps)
        batches = [self._doubted(step, states[steps == step], weights[steps == step]) for step in present]
        if self._assumed.fit is not None and batches:  # A fitted model is the same at every step.
            batches = [_joined(batches)]
        shifts = np.zeros(len(models))
        for batch in batches:
            for k, model in enumerate(models):
                payoffs = batch.stages.followers + batch.errors * rng.standard_normal(batch.errors.shape)
                answer = model.answer(batch.q, batch.stages._replace(followers=payoffs), batch.commitments)
                shifts[k] += batch.weights @ (answer.value - batch.values)
        return shifts
