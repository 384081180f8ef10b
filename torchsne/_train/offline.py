"""Learning from a log with pessimism: the paper's PVI-SNE."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchsne._bonuses import bonus_for
from torchsne._bonuses.base import PESSIMISM, Situation
from torchsne._config import BonusName, FeatureLoss, Offline, Sees, SolverName, Ties, Training
from torchsne._errors import InputError, suggesting_keywords
from torchsne._evaluation.assumed import Assumed
from torchsne._evaluation.comparing import compared, with_fit
from torchsne._evaluation.deferred import Deferred, Summary
from torchsne._evaluation.evidence import listed_evidence, logged_coverage, logged_play, sampled_evidence
from torchsne._evaluation.results import Comparison, Interval, Verdict
from torchsne._fitting import Fit, check_fittable, habits_of
from torchsne._heads.features import FeatureMap
from torchsne._heads.looking import Featured
from torchsne._learn.coverage import Case, Coverage
from torchsne._learn.decision import train_features
from torchsne._learn.opponents import Opponents
from torchsne._learn.pessimism import Learned, learn_finite, learn_sampled
from torchsne._learn.setup import checked_features
from torchsne._logs.dataset import Dataset, as_source, rows_of
from torchsne._logs.estimates import EstimatedGame
from torchsne._logs.rows import Parts, Source
from torchsne._play.collecting import collect
from torchsne._play.policy import Policy
from torchsne._play.rollouts import seeded
from torchsne._report import write_report
from torchsne._runs.folder import COMMAND, RunFolder, opened, settings_for
from torchsne._runs.identity import identity
from torchsne._runs.regions import in_regions
from torchsne._storage import Location
from torchsne.followers import FollowerModel
from torchsne.followers._choosing import to_be_fitted
from torchsne.games._base import Game, horizon_for, layout_for

_SHOWN_CASES = 10


@dataclasses.dataclass(frozen=True, eq=False)
class OfflineRun:
    """What `train_offline` gives.

    The intervals, the verdict and their entries in `summary` are computed on first use.

    Attributes:
        policy: The learned policy.
        pessimistic_value: Its value at the start, with the bonus subtracted. That this lies under the true
            value is measured, not proven.
        coverage: How well the log covers what the policy does.
        summary: The run's figures, as `--json` prints them.
        estimated_value: The policy's value under the regression with no bonus.
        lower_bound: With `confidence`, a proven bound on the policy's value.
        unsure: With estimated rewards, the cases on the path whose rewards or response the log leaves open.
        run_dir: The run's folder, if it has one.
        fit: With fitted followers, their fit.
    """

    policy: Policy = dataclasses.field(repr=False)
    pessimistic_value: float
    coverage: Coverage = dataclasses.field(repr=False)
    summary: dict[str, Any] = dataclasses.field(repr=False)
    estimated_value: float | None = None
    lower_bound: float | None = None
    unsure: tuple[Case, ...] = dataclasses.field(default=(), repr=False)
    run_dir: Path | None = None
    fit: Fit | None = dataclasses.field(default=None, repr=False)
    _comparison: Deferred | None = dataclasses.field(default=None, repr=False)

    def _compared(self) -> Comparison:
        if self._comparison is None:
            raise InputError("This run holds no log to compare with. Get one from train_offline.")
        return self._comparison()

    @property
    def logged_value(self) -> Interval:
        """What the logged play earns."""
        return self._compared().logged_value

    @property
    def gain(self) -> Interval:
        """The policy less the logged play, with the followers that the run assumed."""
        return self._compared().gain

    @property
    def gain_as_logged(self) -> Interval:
        """The policy less the logged play, with followers who keep their logged habits."""
        return self._compared().gain_as_logged

    @property
    def verdict(self) -> Verdict:
        """Whether the policy beats the logged play, in words."""
        return self._compared().verdict


def check_followers(game: Game, settings: Training) -> None:
    """Refuse followers who don't suit the game or the other settings, also if they are yet to be fitted."""
    model = to_be_fitted(settings) if isinstance(settings, Offline) else None
    if model is not None:
        check_fittable(game, settings.sees, model)
        settings = dataclasses.replace(settings, follower_model="logit:1")  # Any fit allows what this does.
    Opponents(game, settings)


def check_offline(game: Game, source: Source | None, features: FeatureMap | None, settings: Offline) -> None:
    """Refuse what doesn't work together, before any work."""
    horizon = horizon_for(game)
    bonus_for(settings, Situation(PESSIMISM, 1, True, horizon.length, horizon.unending, 1))
    check_followers(game, settings)
    if settings.confidence is not None and game.num_states is None:
        raise InputError(
            "confidence is proven only for finite states, and this game has no num_states. Leave it out."
        )
    if settings.confidence is not None and isinstance(game, EstimatedGame):
        raise InputError(
            "confidence is proven only for known rewards, and these are estimated. Give payoffs, or leave "
            "it out."
        )
    if features is not None and features.trainable and not isinstance(source, Dataset | None):
        raise InputError(
            "Shards need fixed features. Fit the encoder on a Dataset, then call requires_grad_(False) on it."
        )


def random_log(game: Game, episodes: int, settings: Offline) -> Dataset:
    """A random leader's episodes with the settings' followers. Those yet to be fitted play at random too."""
    if to_be_fitted(settings):
        return collect(game, episodes=episodes, seed=settings.seed)
    model = settings.follower_model
    return collect(game, episodes=episodes, follower_model=model, sees=settings.sees, seed=settings.seed)


def _learn(
    game: Game,
    source: Source,
    parts: Parts,
    features: FeatureMap | None,
    settings: Offline,
    folder: RunFolder | None,
) -> Learned:
    if features is None:
        return learn_finite(game, parts, None, settings)
    features(parts.first().states[:1])
    losses = None
    if features.trainable and isinstance(source, Dataset):
        events = None if folder is None else folder.events
        rows = next(rows_of(source, game))
        losses = train_features(Featured(game, features), rows, settings, seeded(settings.seed), events)
    learn = learn_sampled if game.num_states is None else learn_finite
    learned = learn(game, parts, features, settings)
    if losses is not None:
        learned.figures.update(encoder_train_loss=losses.train, encoder_held_out_loss=losses.held_out)
    return learned


def _compare(game: Game, source: Source, learned: Learned, settings: Offline, fit: Fit | None) -> Comparison:
    """The run's comparison, for which it reads the log again."""
    with source._parts(game) as parts:
        return _compare_on(game, parts, learned, settings, fit)


def _compare_on(game: Game, parts: Parts, learned: Learned, settings: Offline, fit: Fit | None) -> Comparison:
    if learned.counted is not None:
        evidence = listed_evidence(game, *learned.counted)
    else:  # The policy's own copy of the features is as it was, whatever has become of the caller's.
        features = FeatureMap(learned.policy.get_submodule("features"), layout_for(game))
        features(parts.first().states[:1])
        evidence = sampled_evidence(game, parts, features, learned.alphas)
    assumed = Assumed(settings, afresh=False, fit=fit)
    return compared(evidence, habits_of(parts, game), learned.policy, assumed, settings)


def _summary(game: Game, learned: Learned) -> dict[str, Any]:
    horizon = horizon_for(game)
    coverage = learned.coverage
    followed = slice(None if horizon.unending else -1)  # The steps that something follows.
    summary = {
        **learned.figures,
        "horizon": game.horizon,
        "discount": horizon.discount,
        "coverage": {
            "mean_width": float(coverage.width[followed].mean().nan_to_num()),
            "thin_share": float(coverage.thin_share[followed].mean().nan_to_num()),
            "thin_cases": [case._asdict() for case in coverage.thin[:_SHOWN_CASES]],
            "unlogged_actions": coverage.unlogged_actions,
        },
    }
    if isinstance(game, EstimatedGame):
        summary["unknown_rewards"] = game.unknown
        summary["unsure_cases"] = [case._asdict() for case in learned.unsure[:_SHOWN_CASES]]
    if COMMAND.get() is not None:
        summary["command"] = COMMAND.get()
    return summary


def _log_curves(folder: RunFolder, game: Game, parts: Parts, learned: Learned) -> None:
    coverage = learned.coverage
    curves: dict[str, Any] = {
        "train/value": learned.values,
        "train/bonus": learned.bonuses,
        "coverage/width": coverage.width,
        "coverage/thin_share": coverage.thin_share,
    }
    for step in range(len(learned.values)):
        folder.events.scalars(step, {tag: float(curve[step]) for tag, curve in curves.items()})
    if coverage.counts is not None and learned.thin is not None and learned.counted is not None:
        visits = coverage.counts.flatten(2).sum(2).numpy()
        evidence = listed_evidence(game, *learned.counted)
        played = logged_play(evidence, logged_coverage(evidence, parts))
        folder.checkpoint(
            {"visits": visits, "thin": learned.thin, "logged_play": played, "occupancy": learned.occupancy}
        )
    values = {name: value for name, value in learned.figures.items() if name.endswith(("value", "bound"))}
    folder.events.scalars(0, {f"eval/{name}": value for name, value in values.items()})


@suggesting_keywords
def train_offline(
    game: Game,
    data: Dataset | Source,
    *,
    features: nn.Module | None = None,
    follower_model: FollowerModel | str | None = None,
    sees: Sees = "commitment",
    ties: Ties = "optimistic",
    margin: float = 0.0,
    pure: bool = False,
    time_limit: float = 10.0,
    stationary: bool | None = None,
    bonus: BonusName = "bernstein",
    beta: float | None = None,
    epsilon: float | None = None,
    solver: SolverName = "simplex",
    feature_loss: FeatureLoss = "transition",
    learning_rate: float = 0.01,
    optimizer: str | Callable[..., torch.optim.Optimizer] = "soap",
    device: str | None = None,
    seed: int = 0,
    confidence: float | None = None,
    level: float = 0.9,
    run_dir: Location | None = None,
    resume: bool = False,
) -> OfflineRun:
    """Learn the leader's policy from a log. The game gives the rewards; its transitions are not used.

    Args:
        game: A game, such as one from `read_tables` or `estimate_game`.
        data: A `Dataset`, or `Shards`. An episode that is longer than the horizon starts over every H steps.
        features: A module from states to `[n, A, *B, d]`. None is one-hot, for finite states. A module with
            trainable parameters is fitted in place first.
        follower_model, sees, ties, margin, pure, time_limit: The followers, as for `solve`. A model of
            `"fitted"` is a logit that is fitted to the log, and `"fitted:suqr"` is for a security game.
        stationary, bonus, beta, epsilon, solver, feature_loss, learning_rate, optimizer, device, seed: As for
            `train_online`. The bonus is subtracted.
        confidence: Also prove a lower bound on the policy's value that holds with this probability.
        level: The chance with which each interval of the verdict is meant to hold the truth.
        run_dir: The folder for the curves, the policy and `report.html`. Without one, nothing is written.
        resume: Accept a folder that holds this same run, and do it again.

    Raises:
        InputError: The game cannot have produced the log, or the options don't work together.
        SolverError: An unending game's values did not converge.

    Example:
        >>> import torchsne
        >>> game = torchsne.games.patrol()
        >>> run = torchsne.train_offline(game, torchsne.collect(game, episodes=500))
        >>> run.pessimistic_value < torchsne.evaluate(game, run.policy)
        True
    """
    settings = settings_for(Offline.among(locals()), run_dir, resume)
    source = as_source(data)
    mapping = checked_features(game, features, settings)
    check_offline(game, source, mapping, settings)

    def config() -> dict[str, Any]:
        return identity("offline", game, features, settings, data=source._fingerprint())

    fit = follower_model if isinstance(follower_model, Fit) else None
    with source._parts(game) as parts, opened(run_dir, config, resume, None) as folder:
        if to_be_fitted(settings):
            settings, fit = with_fit(settings, habits_of(parts, game), game)
        learned = _learn(game, source, parts, mapping, settings, folder)
        if folder is None:
            comparison = Deferred(functools.partial(_compare, game, source, learned, settings, fit))
        else:
            comparison = Deferred(_compare_on(game, parts, learned, settings, fit))
        summary = Summary(_summary(game, learned), comparison)
        if folder is not None:
            _log_curves(folder, game, parts, learned)
            folder.finish(summary, learned.policy, in_regions(game, learned.policy, parts, logged=True))
            write_report(folder.path)
    return OfflineRun(
        policy=learned.policy,
        pessimistic_value=summary["pessimistic_value"],
        coverage=learned.coverage,
        summary=summary,
        estimated_value=summary["estimated_value"],
        lower_bound=summary.get("lower_bound"),
        unsure=learned.unsure,
        run_dir=None if folder is None else folder.path,
        fit=fit,
        _comparison=comparison,
    )
