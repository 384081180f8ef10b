"""`torchsne.followers.fit`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._config import Following, Sees
from torchsne._errors import InputError, suggest, suggesting_keywords
from torchsne._fitting.best import best_choices, greatest_chances
from torchsne._fitting.habits import Habits, habits_of
from torchsne._fitting.likelihood import Likelihood
from torchsne._fitting.maximum import Logs, Point, climbed, covariance_at, held_out, point_at
from torchsne._fitting.result import Fit
from torchsne._fitting.situations import condensed, situations_of, stage_games_of
from torchsne._logs.dataset import Dataset, as_source
from torchsne._logs.rows import Source
from torchsne.followers import SUQR, FollowerModel, Logit, Rational
from torchsne.followers._choosing import FITTABLE, model_for
from torchsne.games._base import Game, layout_for

_GRID = np.array([0.0, *4.0 ** np.arange(-2, 7)])
"""Rationalities to start from, times a usual difference in payoffs. The last stands for no errors at all."""
_TELLING = 1.92
"""A log-likelihood that is lower by this much is rejected at the 5% level."""
_MOSTLY = 0.5
_COLLINEAR = 1e-9
_RUNAWAY = 1e-6
"""If less than this share of the information at uniform play is left, the weights have no finite best."""
_WEIGHTS = [field.name for field in dataclasses.fields(SUQR)]


class _Found(NamedTuple):
    model: FollowerModel
    best: Point
    limits: tuple[float, float]
    covariance: Float[Array, "d d"]
    standard_errors: dict[str, float]
    text: str


def _unidentified(what: str, cause: str) -> InputError:
    return InputError(f"The log cannot identify {what}: {cause}")


def check_fittable(game: Game, sees: Sees, model: str = "logit") -> None:
    """Refuse what no log could make work."""
    if model not in FITTABLE:
        raise InputError(f"model is {model!r}. {suggest(str(model), FITTABLE)}")
    example = SUQR(0, 0, 0) if model == "suqr" else Logit(0)
    model_for(Following(follower_model=example, sees=sees), layout_for(game))


def _likelihood(habits: Habits, game: Game, sees: Sees, model: str) -> Likelihood:
    if layout_for(game).resources is not None and habits.commitments is None:
        raise _unidentified(
            "how the attacker chooses",
            "it doesn't give the coverages that the attacks met. Pass them as the log's commitments.",
        )
    fewer = condensed(habits, game, sees)
    situations = situations_of(fewer, stage_games_of(fewer, game), sees)
    if situations.estimate is not None and greatest_chances(situations)[situations.chosen() > 0].all():
        # Rational followers may break one tie differently at each step, which merged steps would hide.
        situations = situations_of(habits, stage_games_of(habits, game), sees)
    estimate = situations.estimate
    unrepeated = estimate is not None and game.num_states is None and estimate.unrepeated > _MOSTLY
    if unrepeated and situations.commitments.shape[1] > 1:
        raise _unidentified(
            "the rationality",
            "it doesn't give the leader's commitments, and its states hardly repeat, so the leader's "
            "frequencies can't stand in. Log the commitments, or use sees='action' if that is so.",
        )
    return Likelihood(situations, model)


def _never_err(logs: Logs) -> bool:
    return not any((log.chosen * ~best_choices(log.situations, log.chosen)).any() for log in logs)


def _as_rational_types(log: Likelihood) -> float:
    """The greatest log-likelihood that rational types could have."""
    played = log.chosen > 0
    with np.errstate(divide="ignore"):
        return float(log.chosen[played] @ np.log(greatest_chances(log.situations)[played]))


def _rational(steepest: Point, evidence: str) -> _Found:
    limit = float(steepest.parameters[0])
    return _Found(
        Rational(), steepest, (limit, limit), np.zeros((0, 0)), {}, f"{evidence}, so they fit as rational."
    )


def _check_choices_matter(logs: Logs) -> None:
    if all(log.offered.sum(1).max() == 1 for log in logs):
        raise _unidentified("the rationality", "the followers never had more than one action. Use Rational.")
    if all(log.scale == 0 for log in logs):
        raise _unidentified(
            "the rationality",
            "wherever the followers had a choice, all their actions paid them the same. Check their payoffs, "
            "or log other states and commitments.",
        )


def _logit(logs: Logs) -> _Found:
    _check_choices_matter(logs)
    rationalities = _GRID / np.median([log.scale for log in logs if log.scale])
    typed = any(log.situations.stages.layout.type_axes for log in logs)
    grid = [point_at(logs, np.array([rationality])) for rationality in rationalities]
    heights = np.array([point.log_likelihood for point in grid])
    if np.ptp(heights) <= 1e-9 * (1 + abs(heights[0])):
        raise _unidentified(
            "the rationality",
            "the followers were indifferent, or their leanings cancel, so every rationality predicts the "
            "same choices. Log other states and commitments.",
        )
    if not typed and _never_err(logs):
        return _rational(grid[-1], "The logged followers always best-responded")
    limits = 0.0, float(rationalities[-1])
    best = climbed(logs, grid[heights.argmax()].parameters, limits)
    rejected = heights < best.log_likelihood - _TELLING
    if not rejected[-1] and not rejected[0]:
        raise _unidentified(
            "the rationality",
            "its choices suit uniform play and perfect play alike. Log more, or the commitments too.",
        )
    ties_explain = typed and sum(map(_as_rational_types, logs)) > best.log_likelihood - _TELLING
    if not rejected[-1] or ties_explain:
        return _rational(grid[-1], "The logged choices are as likely if the followers always best-respond")

    rationality = float(best.parameters[0])
    covariance = covariance_at(logs, best)
    if rationality == 0 and not 0 < covariance[0, 0] < rationalities[rejected][0] ** 2:
        covariance = np.full((1, 1), rationalities[rejected][0] ** 2 / (2 * _TELLING))  # It starts out flat.
    error = float(np.sqrt(covariance[0, 0]))
    text = f"The fitted rationality is {rationality:.3g}, with a standard error of {error:.2g}."
    if rationality == 0:
        text += " The followers did no better than chance by their payoffs, or worse: check those payoffs."
    return _Found(Logit(rationality), best, limits, covariance, {"rationality": error}, text)


def _suqr(logs: Logs) -> _Found:
    uniform = point_at(logs, np.zeros(len(_WEIGHTS)))
    sizes = np.sqrt(np.diag(uniform.information))
    for name, size in zip(_WEIGHTS, sizes):
        if size == 0:
            raise _unidentified(
                f"SUQR's weight on {name}",
                f"the targets never differed in their {name}. Log other coverages or games, or fit a logit.",
            )
    units = np.outer(sizes, sizes)
    if np.linalg.eigvalsh(uniform.information / units)[0] < _COLLINEAR:
        raise _unidentified(
            "SUQR's weights",
            "over the targets, one of coverage, reward and penalty follows from the others. Log other "
            "coverages or games, or fit a logit.",
        )
    limits = -np.inf, np.inf
    best = climbed(logs, uniform.parameters, limits)
    if np.linalg.eigvalsh(best.information / units)[0] < _RUNAWAY:
        raise _unidentified(
            "SUQR's weights",
            "some weighting predicts the attacks without fail, and ever greater weights fit ever better. Log "
            "more attacks, or fit a logit.",
        )
    covariance = covariance_at(logs, best)
    errors = dict(zip(_WEIGHTS, np.sqrt(np.diag(covariance)).tolist()))
    listed = [
        f"{weight:.3g} ± {errors[name]:.2g} on {name}" for name, weight in zip(_WEIGHTS, best.parameters)
    ]
    text = f"The fitted SUQR weights, with their standard errors, are {', '.join(listed)}."
    return _Found(SUQR(*best.parameters.tolist()), best, limits, covariance, errors, text)


def _fitted(habits: Sequence[Habits], games: Sequence[Game], sees: Sees, model: str) -> Fit:
    logs = [_likelihood(part, game, sees, model) for part, game in zip(habits, games)]
    if model == "suqr":
        plain = [Likelihood(log.situations, "logit") for log in logs]
        _check_choices_matter(plain)
        if not any(layout_for(game).type_axes for game in games) and _never_err(plain):
            logs = plain
            model = "logit"
    found = _suqr(logs) if model == "suqr" else _logit(logs)
    scores = held_out(logs, found.best.parameters, found.limits)
    choices = int(sum(log.chosen.sum() for log in logs))
    rows = sum(part.rows for part in habits)
    sentences = [
        found.text,
        f"The log-likelihood of {choices:,} choices, when held out, is {scores['model']:,.1f}, beside "
        f"{scores['uniform']:,.1f} for uniform play and {scores['frequencies']:,.1f} for logged frequencies.",
    ]
    if choices < rows:
        sentences.append(f"They are a sample of the log's {rows:,}.")
    if any(log.situations.estimate is not None for log in logs):
        sentences.append("The log gives no commitments, so the leader's frequencies stand in.")
    return Fit(
        model=found.model,
        sees=sees,
        standard_errors=found.standard_errors,
        log_likelihood=found.best.log_likelihood,
        held_out=scores,
        choices=choices,
        text=" ".join(sentences),
        _covariance=found.covariance,
    )


def fit_habits(habits: Habits, game: Game, sees: Sees, model: str = "logit") -> Fit:
    """`fit`, for a log that has been read already."""
    check_fittable(game, sees, model)
    return _fitted([habits], [game], sees, model)


@suggesting_keywords
def fit(
    game: Game | Sequence[Game],
    data: Dataset | Source | Sequence[Dataset | Source],
    *,
    sees: Sees = "commitment",
    model: Literal["logit", "suqr"] = "logit",
) -> Fit:
    """Fit a model of myopic followers to a log, by maximum likelihood.

    With types the likelihood is their mixture. Several followers share one rationality, and play the logit
    equilibrium of `Logit`. The standard errors allow for dependence within episodes.

    Args:
        game: It gives the followers' payoffs. A list of games, with a list of logs, fits one model to all.
        data: A `Dataset`, or `Shards`.
        sees: What the followers answered: the `"action"` that was drawn, or the `"commitment"`. That is the
            log's if it gives one. Else it is estimated from the leader's frequencies in that state, and the
            standard error allows for it.
        model: `"logit"`, or in a security game `"suqr"`.

    Returns:
        The fit, which serves as a `follower_model`. Followers who always best-respond fit as `Rational`, and
        those who do worse than chance as `Logit(0)`.

    Raises:
        InputError: The log doesn't suit the game, or cannot identify the parameters.

    Example:
        >>> import torchsne
        >>> game = torchsne.games.patrol()
        >>> log = torchsne.collect(game, episodes=500, follower_model="logit:2", sees="action")
        >>> fitted = torchsne.followers.fit(game, log, sees="action")
        >>> abs(fitted.rationality - 2) < 3 * fitted.standard_error
        True
    """
    games = list(game) if isinstance(game, Sequence) and not isinstance(game, str) else [game]
    logs: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if len(games) != len(logs) or not games:
        raise InputError(f"There are {len(games)} games and {len(logs)} logs. Give one log for each game.")
    for each in games:
        check_fittable(each, sees, model)
    habits = []
    for each, source in zip(games, [as_source(log) for log in logs]):
        with source._parts(each) as parts:
            habits.append(habits_of(parts, each))
    return _fitted(habits, games, sees, model)
