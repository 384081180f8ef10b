"""The parameters of greatest likelihood, their covariance, and how well they predict what was held out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._fitting.commitments import totals_by
from torchsne._fitting.likelihood import Likelihood

_MOST_STEPS = 60
_MOST_HALVINGS = 20
_CLOSE_ENOUGH = 1e-9
"""The squared distance from the maximum, in standard errors."""
_HELD_OUT_PARTS = 4
_FEWEST_CLUSTERS = 8
"""Fewer folds than this say too little about the dependence within them."""
_PRIOR_CHOICES = 0.5
"""What each action is credited with in the logged frequencies, so that an unseen one is not impossible."""

Logs = Sequence[Likelihood]


class Point(NamedTuple):
    parameters: Float[Array, "d"]
    log_likelihood: float
    score: Float[Array, "d"]
    information: Float[Array, "d d"]


def point_at(logs: Logs, parameters: Float[Array, "d"], chosen: Sequence[Array] | None = None) -> Point:
    """The likelihood of all the choices, or of these in each log."""
    total = 0.0
    score = np.zeros(len(parameters))
    information = np.zeros((len(parameters),) * 2)
    for log, counts in zip(logs, chosen or [log.chosen for log in logs]):
        chances = log.at(parameters)
        total += float((counts * chances.logs).sum())
        score += np.tensordot(counts, chances.slopes, 2)
        information += log.information(chances, counts)
    return Point(parameters, total, score, information)


def inverse(information: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The pseudo-inverse, whatever the parameters' units."""
    sizes = np.sqrt(np.diag(information))
    sizes = np.where(sizes > 1e-100, sizes, np.inf)
    units = np.outer(sizes, sizes)
    return np.asarray(np.linalg.pinv(information / units, hermitian=True) / units)


def climbed(
    logs: Logs, start: Float[Array, "d"], limits: tuple[float, float], chosen: Sequence[Array] | None = None
) -> Point:
    """A maximum within the limits, by Fisher scoring. A step is halved until the likelihood rises."""
    here = point_at(logs, start, chosen)
    for _ in range(_MOST_STEPS):
        step = (here.parameters + inverse(here.information) @ here.score).clip(*limits) - here.parameters
        if step @ here.score < _CLOSE_ENOUGH * (1 + 1e-5 * abs(here.log_likelihood)):
            break
        for _ in range(_MOST_HALVINGS):
            there = point_at(logs, here.parameters + step, chosen)
            if there.log_likelihood > here.log_likelihood:
                break
            step /= 2
        else:
            break
        here = there
    return here


def _fold_residuals(log: Likelihood, parameters: Float[Array, "d"]) -> Float[Array, "folds d"]:
    """The score of each fold that has choices, less its share of the total."""
    entries = log.situations.counts.tocoo()
    fold, profile = np.divmod(entries.col, log.chosen.shape[1])
    slopes = log.at(parameters).slopes
    scores = entries.data[:, None] * slopes[entries.row, profile]
    sizes = np.bincount(fold, entries.data)
    residuals = totals_by(fold, scores) - np.outer(sizes / sizes.sum(), scores.sum(0))
    return np.asarray(residuals[sizes > 0])


def covariance_at(logs: Logs, best: Point) -> Float[Array, "d d"]:
    """The covariance of the estimate.

    Each variance is the greater of the model's own and the sandwich over folds, which allows for dependence
    within episodes. To that is added what estimated commitments bring (Murphy and Topel, 1985).
    """
    covariance = inverse(best.information)
    residuals = np.concatenate([_fold_residuals(log, best.parameters) for log in logs]) @ covariance
    widening = np.ones(len(covariance))
    freedom = len(residuals) - len(logs)
    if freedom + 1 >= _FEWEST_CLUSTERS:
        sandwich = (residuals**2).sum(0) * len(residuals) / freedom
        widening = np.sqrt(np.maximum(sandwich / np.maximum(np.diag(covariance), 1e-300), 1.0))
    added = sum(log.commitments_covariance(best.parameters) for log in logs)
    return np.asarray(covariance * np.outer(widening, widening) + covariance @ added @ covariance)


def _by_frequencies(log: Likelihood, known: Float[Array, "n J"], held: Float[Array, "n J"]) -> float:
    """The log-likelihood of `held` under the frequencies of `known` in each state, or else in all."""
    overall = (known.sum(0) + _PRIOR_CHOICES) * log.offered
    prior = overall * (_PRIOR_CHOICES * log.offered.sum(1) / overall.sum(1))[:, None]
    places = log.situations.places
    weights = totals_by(places, known)[places] * log.offered + prior
    chances = np.where(log.offered, weights / weights.sum(1, keepdims=True), 1.0)
    return float((held * np.log(chances)).sum())


def held_out(logs: Logs, parameters: Float[Array, "d"], limits: tuple[float, float]) -> dict[str, float]:
    """The log-likelihood of every choice, when a quarter of the folds at a time is left out of the fit."""
    totals = {
        "model": 0.0,
        "uniform": -sum(float(log.chosen.sum(1) @ np.log(log.offered.sum(1))) for log in logs),
        "frequencies": 0.0,
    }
    for part in range(_HELD_OUT_PARTS):
        held = [
            log.situations.chosen(np.arange(log.situations.folds) % _HELD_OUT_PARTS == part) for log in logs
        ]
        known = [log.chosen - counts for log, counts in zip(logs, held)]
        if not any(counts.any() for counts in held):
            continue
        learned = climbed(logs, parameters, limits, known).parameters
        if not any(counts.any() for counts in known):
            learned = np.zeros_like(parameters)
        totals["model"] += point_at(logs, learned, held).log_likelihood
        totals["frequencies"] += sum(map(_by_frequencies, logs, known, held))
    return totals
