"""From a log to a policy: count or regress, and run the recursion with the bonus subtracted."""

from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._bonuses import bonus_for
from torchsne._bonuses.base import PESSIMISM, Situation
from torchsne._config import Offline
from torchsne._heads.features import FeatureMap
from torchsne._heads.finite import FiniteHead
from torchsne._heads.looking import Featured
from torchsne._heads.sampled import FITTED_GOAL, SampledHead
from torchsne._learn.confidence import lower_bound
from torchsne._learn.coverage import Case, Coverage, alphas_of, finite_coverage, occupancy, unsure_cases
from torchsne._learn.opponents import Opponents
from torchsne._learn.policies import LearnedPolicy, heads_state, learned_table
from torchsne._logs.estimates import EstimatedGame
from torchsne._logs.rows import Parts, Rows
from torchsne._logs.tally import Tally
from torchsne._play.evaluating import foresight_figures, scorer
from torchsne._play.planning import optimal_value
from torchsne._play.policy import Policy
from torchsne._recursion import LEADER, Account, Recursion
from torchsne.followers import FollowerModel
from torchsne.games._base import Game, horizon_for, layout_for, names_for
from torchsne.games._known import is_known, start_of

_PLAIN = -1
"""The last account is the policy's value with no bonus."""


class Learned(NamedTuple):
    policy: Policy
    coverage: Coverage
    figures: dict[str, Any]
    values: Float[Array, "steps"]
    """The mean pessimistic value at each step, along the policy."""
    bonuses: Float[Array, "steps"]
    alphas: Float[Array, "steps"]
    """The most transitions that each step borrowed from the others."""
    unsure: tuple[Case, ...] = ()
    thin: Float[Array, "steps S"] | None = None
    """In a finite game, the chance of a thin case."""
    occupancy: Float[Array, "steps S"] | None = None
    counted: tuple[FiniteHead, Tally] | None = None
    """What a finite game's policy was learned from."""


def _pessimistic(
    game: Game, followers: FollowerModel, settings: Offline, dim: int, one_hot: bool, episodes: int
) -> tuple[Recursion, int]:
    """The recursion, and which of its accounts is the pessimistic value."""
    horizon = horizon_for(game)
    bonus = bonus_for(
        settings, Situation(PESSIMISM, dim, one_hot, horizon.length, horizon.unending, episodes)
    )
    cautious = bonus.cautious()
    watched = [] if cautious is None else [Account(LEADER, horizon.discount, cautious)]
    watched.append(Account(LEADER, horizon.discount))
    recursion = Recursion(horizon, layout_for(game), followers, bonus, watched)
    return recursion, 0 if cautious is None else len(recursion.accounts) - 2


def learn_finite(game: Game, parts: Parts, features: FeatureMap | None, settings: Offline) -> Learned:
    opponents = Opponents(game, settings)
    head = FiniteHead(game, features, settings.stationary)
    tally = Tally.of_log(parts, game)
    head.start_from(tally)
    episodes = int(tally.starts.sum())
    recursion, pessimistic = _pessimistic(
        game, opponents.thorough(), settings, head.dim, head.one_hot, episodes
    )
    outcomes = recursion.run(head)
    policy = learned_table(game, head, features, outcomes, recursion.accounts[:_PLAIN])

    strategies = policy.strategies.numpy()
    initial = start_of(game, tally.starts)
    figures = {
        "episodes": episodes,
        "pessimistic_value": float(initial @ outcomes[0].values[pessimistic]),
        "estimated_value": float(initial @ outcomes[0].values[_PLAIN]),
        "pooled_share": head.statistics.pooled_share(),
    }
    if settings.confidence is not None:  # The proof assumes no pooling that the user didn't state.
        bounds = lower_bound(game, tally, bool(settings.stationary), strategies, settings.confidence)
        figures["lower_bound"] = float(initial @ bounds)
    if is_known(game):
        figures["policy_value"] = scorer(game)(strategies)
        figures["optimal_value"] = optimal_value(game, settings)
    figures.update(foresight_figures(game, policy, settings))

    chances = occupancy(head, recursion.horizon, strategies, initial)
    coverage, thin = finite_coverage(head, outcomes, tally, chances, names_for(game))
    return Learned(
        policy,
        coverage,
        figures,
        values=(chances.sum(2) * policy.values.numpy()).sum(1),
        bonuses=(chances * np.stack([outcome.prediction.bonus for outcome in outcomes])).sum((1, 2)),
        unsure=unsure_cases(game, opponents.wary(), chances) if isinstance(game, EstimatedGame) else (),
        thin=thin,
        alphas=alphas_of(head),
        occupancy=chances.sum(2),
        counted=(head, tally),
    )


def _episodes_in(rows: Rows) -> int:
    return len(rows.first_states())


def learn_sampled(game: Game, parts: Parts, features: FeatureMap, settings: Offline) -> Learned:
    followers = Opponents(game, settings).brief()
    episodes = sum(parts.map(_episodes_in)) if settings.bonus == "paper" else 1
    recursion, pessimistic = _pessimistic(game, followers, settings, features.dim, False, episodes)
    head = SampledHead(Featured(game, features), parts, settings.stationary, sparing=True)
    settled = recursion.run(head, goal=FITTED_GOAL)
    learned = heads_state([step.planned.forecasts for step in settled], recursion.accounts[:_PLAIN])
    policy = LearnedPolicy(game, features.module, learned, settings, features.state_type)

    start = head.at_start(settled[0].planned)
    first_values = np.asarray(start.values) / start.states
    figures = {
        "episodes": start.states,
        "pessimistic_value": float(first_values[pessimistic]),
        "estimated_value": float(first_values[_PLAIN]),
        "pooled_share": head.pooled_share,
        **foresight_figures(game, policy, settings),
    }
    # These are means over the logged states, with the policy's actions.
    unending = recursion.horizon.unending
    seen = [step.seen for step in settled] if unending else [start, *(step.seen for step in settled[1:])]
    totals = [
        (np.broadcast_to(part.values, first_values.shape)[pessimistic], part.bonus, part.width, part.thin)
        for part in seen
    ]
    values, bonuses, width, thin = np.transpose(totals) / np.maximum([part.states for part in seen], 1)
    if not unending:
        width[-1] = thin[-1] = 0  # Nothing follows the last step.
    coverage = Coverage(torch.tensor(width), torch.tensor(thin))
    return Learned(policy, coverage, figures, values, bonuses, head.alphas)
