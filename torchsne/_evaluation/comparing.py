"""`torchsne.compare`."""

import dataclasses
from typing import TypeVar

from torch import nn

from torchsne._config import Following, Offline, Sees
from torchsne._errors import suggesting_keywords
from torchsne._evaluation.assumed import Assumed, plans_on_best_responses
from torchsne._evaluation.evidence import Evidence, listed_evidence, sampled_evidence
from torchsne._evaluation.intervals import intervals
from torchsne._evaluation.results import Comparison
from torchsne._evaluation.wording import assumptions_of, planned_followers, verdict_on
from torchsne._fitting import Fit, Habits, check_of, fit_habits, habits_of
from torchsne._heads.features import FeatureMap
from torchsne._heads.finite import FiniteHead
from torchsne._heads.looking import Featured
from torchsne._heads.sampled import SampledHead
from torchsne._learn.setup import checked_features
from torchsne._logs.dataset import Dataset, as_source
from torchsne._logs.rows import Parts, Source
from torchsne._logs.tally import Tally
from torchsne._play.behaviour import Behaviour
from torchsne.followers import FollowerModel
from torchsne.followers._choosing import to_be_fitted
from torchsne.games._base import Game

Settings = TypeVar("Settings", bound=Following)


def with_fit(settings: Settings, habits: Habits, game: Game) -> tuple[Settings, Fit]:
    """Settings that ask for fitted followers, with the model that the log gives."""
    fit = fit_habits(habits, game, settings.sees, to_be_fitted(settings) or "logit")
    return dataclasses.replace(settings, follower_model=fit.model), fit


def compared(
    evidence: Evidence, habits: Habits, policy: Behaviour, assumed: Assumed, settings: Offline
) -> Comparison:
    followers = check_of(habits, evidence.game, assumed.settings, fitted=assumed.fit is not None)
    if assumed.fit is not None:
        followers["fit"] = assumed.fit._summary()
    found = intervals(evidence, policy, assumed, not followers["fits_badly"], settings.level, settings.seed)
    if assumed.unexplained:
        followers = planned_followers()
    return Comparison(
        logged_value=found.logged_value,
        gain=found.gain,
        gain_as_logged=found.gain_as_logged,
        verdict=verdict_on(found, followers, settings.level),
        level=settings.level,
        assumptions=assumptions_of(evidence, assumed, followers),
        followers=followers,
        needs_data=found.needs_data,
    )


def _evidence(game: Game, parts: Parts, features: FeatureMap | None, stationary: bool | None) -> Evidence:
    if game.num_states is None:
        assert features is not None
        features(parts.first().states[:1])
        alphas = SampledHead(Featured(game, features), parts, stationary, sparing=True).alphas
        return sampled_evidence(game, parts, features, alphas)
    head = FiniteHead(game, features, stationary)
    tally = Tally.of_log(parts, game)
    head.start_from(tally)
    return listed_evidence(game, head, tally)


@suggesting_keywords
def compare(
    game: Game,
    data: Dataset | Source,
    policy: Behaviour,
    level: float = 0.9,
    *,
    follower_model: FollowerModel | str | None = None,
    sees: Sees = "commitment",
    features: nn.Module | None = None,
    stationary: bool | None = None,
    seed: int = 0,
) -> Comparison:
    """Compare a policy with the logged play. The game gives the rewards; its transitions are not used.

    The policy may have been chosen on this same log. By default its followers play as it plans.

    Args:
        game: A game, such as one from `read_tables` or `estimate_game`.
        data: A `Dataset`, or `Shards`.
        policy: A Policy, or a function of (step, states) that returns an Equilibrium or actions `[n, 1+N]`.
        level: The chance with which each interval is meant to hold the truth.
        follower_model: The followers answer the policy's commitments afresh, by this model. `"fitted"` fits
            one to the log. A fit's standard errors go into the gain's interval.
        sees: With `"action"` they answer the action that was drawn, rationally unless a model is given.
        features: What the next value is regressed on, as they are. Default: a learned policy's own, and
            else one-hot.
        stationary: Pool the data of all steps, or keep them apart. Default: as far as the data bears it out.
        seed: Feeds the draws of followers whom the log leaves open.

    Returns:
        The intervals `logged_value`, `gain` and `gain_as_logged`, and the `verdict`.

    Raises:
        InputError: The game cannot have produced the log, or the policy was made for another game.
        SolverError: An unending game's values did not converge.

    Example:
        >>> import torchsne
        >>> game = torchsne.games.patrol()
        >>> log = torchsne.collect(game, episodes=300)
        >>> torchsne.compare(game, log, torchsne.plan(game)).gain.low > 0
        True
    """
    settings = Offline(
        follower_model=follower_model, sees=sees, stationary=stationary, level=level, seed=seed
    )
    source = as_source(data)
    if features is None:
        features = getattr(policy, "features", None)
    mapping = checked_features(game, features, settings)
    fit = follower_model if isinstance(follower_model, Fit) else None
    with source._parts(game) as parts:
        habits = habits_of(parts, game)
        if to_be_fitted(settings):
            settings, fit = with_fit(settings, habits, game)
        evidence = _evidence(game, parts, mapping, settings.stationary)
        afresh = follower_model is not None or sees != "commitment"
        unexplained = not afresh and not plans_on_best_responses(evidence, policy)
        return compared(evidence, habits, policy, Assumed(settings, afresh, fit, unexplained), settings)
