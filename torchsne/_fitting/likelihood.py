"""The chance of the logged choices under a logit or SUQR, and its slopes in the parameters.

The chance is a mixture: over the types, and over points around an estimated commitment that have the mean
and the covariance of its error. Without the latter, the error would pass for the followers' own noise.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._fitting.situations import Situations
from torchsne.followers._logit import Logit
from torchsne.followers._suqr import attractions

_LEAST_CHANCE = 1e-300
_RELATIVE_STEP = 1e-4
"""Of the rationality, for the slope of several followers' equilibrium by a difference."""


class Chances(NamedTuple):
    logs: Float[Array, "*batch J"]
    """The logarithm of each profile's chance. It is 0 for those that don't exist."""
    slopes: Float[Array, "*batch J d"]
    """Of the logarithms."""


def _mixed(parts: Chances, weights: Float[Array, "*batch M"]) -> Chances:
    """The mixture over the axis before the profiles."""
    if parts.logs.shape[-2] == 1:
        return Chances(parts.logs[..., 0, :], parts.slopes[..., 0, :, :])
    with np.errstate(divide="ignore"):
        logs = parts.logs + np.log(weights)[..., None]
    top = logs.max(-2)
    shares = np.exp(logs - top[..., None, :])
    total = shares.sum(-2)
    slopes = np.einsum("...mj,...mjd->...jd", shares, parts.slopes) / total[..., None]
    return Chances(top + np.log(total), slopes)


class Likelihood:
    """Of one game's log.

    Args:
        model: "logit", whose parameter is the rationality, or "suqr", whose parameters are its weights.
    """

    def __init__(self, situations: Situations, model: str) -> None:
        self.situations = situations
        self.chosen = situations.chosen()
        self.offered = situations.offered()
        commitments = situations.commitments
        self._points = commitments[:, None]
        self._weights = np.ones((len(commitments), 1))
        if situations.estimate is not None:
            # A point toward each action, weighted by its chance: the covariance is that of one draw, scaled.
            self._reach = np.sqrt(situations.estimate.noise)[:, None, None]
            self._points = self._points + self._reach * (np.eye(commitments.shape[1]) - self._points)
            self._weights = commitments
        self._attributes = None
        if situations.stages.layout.followers == 1:
            self._attributes = np.stack([self._of_actions(x, model) for x in self._points.swapaxes(0, 1)], 1)
        self.scale = self._usual_gap()
        """The size of a usual difference between a follower's payoffs, or 0 if they never differ."""

    def _of_actions(self, commitments: Float[Array, "n commitment"], model: str) -> Float[Array, "n K B d"]:
        """What the parameters weigh in each action, less its value in an action that exists."""
        stages = self.situations.stages._replace(available=None)
        values = (
            attractions(stages, commitments) if model == "suqr" else stages.facing(commitments)[..., None]
        )
        first = values[np.arange(len(values)), :, self.offered.argmax(1)][:, :, None]
        differences = values - first
        is_real = np.abs(differences) > 1e-13 * np.abs(first)
        return np.asarray(differences * (is_real & self.offered[:, None, :, None]))

    def _usual_gap(self) -> float:
        layout = self.situations.stages.layout
        payoffs = self.situations.stages.followers
        expected = (
            np.einsum("na,nfaj->fnj", self.situations.commitments, payoffs) if layout.followers > 1 else ()
        )
        gaps = [
            np.ptp(own.reshape(len(own), *layout.num_actions[1:]), axis).ravel()
            for axis, own in enumerate(expected, start=1)
        ]
        sizes = np.concatenate(gaps) if self._attributes is None else np.abs(self._attributes).ravel()
        sizes = sizes[sizes > 0]
        return float(np.median(sizes)) if len(sizes) else 0.0

    def _alone(self, attributes: Float[Array, "n M K B d"], parameters: Float[Array, "d"]) -> Chances:
        offered = self.offered[:, None, None]
        utilities = np.where(offered, attributes @ parameters, -np.inf)
        utilities -= utilities.max(-1, keepdims=True)
        weights = np.exp(utilities)
        total = weights.sum(-1, keepdims=True)
        mean = np.einsum("...b,...bd->...d", weights / total, attributes)
        by_type = Chances(np.where(offered, utilities - np.log(total), 0.0), attributes - mean[..., None, :])
        return _mixed(by_type, self.situations.stages.layout.shares)

    def _in_equilibrium(self, rationality: float) -> Float[Array, "n M J"]:
        situations = self.situations
        count, points, _ = self._points.shape
        owner = np.repeat(np.arange(count), points)
        commitments = self._points.reshape(count * points, -1)
        stages = situations.stages.take(owner)
        responses = Logit(rationality).respond(situations.leader[owner], stages, commitments)
        chances = responses[:, stages.layout.slots - stages.layout.commitment].prod(-1)
        logs = np.log(np.maximum(chances, _LEAST_CHANCE)).reshape(count, points, -1)
        return np.asarray(logs * self.offered[:, None])

    def _at_points(self, parameters: Float[Array, "d"]) -> Chances:
        if self._attributes is not None:
            return self._alone(self._attributes, parameters)
        rationality = float(parameters[0])
        step = _RELATIVE_STEP * max(rationality, 1 / (self.scale or 1.0))
        logs = self._in_equilibrium(rationality)
        return Chances(logs, ((self._in_equilibrium(rationality + step) - logs) / step)[..., None])

    def at(self, parameters: Float[Array, "d"]) -> Chances:
        """The chances `[n, J]` of the profiles in each situation."""
        return _mixed(self._at_points(parameters), self._weights)

    def information(self, chances: Chances, chosen: Float[Array, "n J"]) -> Float[Array, "d d"]:
        """Fisher's, for as many choices in each situation as these."""
        expected = chosen.sum(1, keepdims=True) * np.exp(chances.logs) * self.offered
        slopes = chances.slopes.reshape(expected.size, -1)
        return np.asarray(slopes.T @ (expected.reshape(-1, 1) * slopes))

    def commitments_covariance(self, parameters: Float[Array, "d"]) -> Float[Array, "d d"]:
        """What the errors of estimated commitments add to the covariance of the score, to first order."""
        estimate = self.situations.estimate
        if estimate is None:
            return np.zeros((len(parameters),) * 2)
        points = self._at_points(parameters)
        slopes = _mixed(points, self._weights).slopes
        scores = np.einsum("nmj,njd->nmd", np.exp(points.logs) * self.offered[:, None], slopes)
        return estimate.covariance_of(self.chosen.sum(1)[:, None, None] * scores / self._reach)
