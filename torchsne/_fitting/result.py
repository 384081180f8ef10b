"""What `fit` gives."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array, Data
from torchsne._config import Sees
from torchsne._equilibrium.stages import Solution, Stages
from torchsne.followers import SUQR, FollowerModel, Logit, Rational


@dataclasses.dataclass(frozen=True, eq=False)
class Fit(FollowerModel):
    """A follower model fitted to a log. `print` shows it in plain words.

    Pass it as `follower_model=`. It brings along what its followers see: if it was fitted with
    `sees="action"`, that holds there too. Pass `model` to choose afresh.

    Attributes:
        model: A `Logit` or an `SUQR`, or `Rational` if the followers always best-respond.
        sees: What the followers were taken to see.
        standard_errors: Of the model's parameters, by their names. `Rational` has none.
        log_likelihood: Of all the logged choices, in nats.
        held_out: The same when each choice is predicted from other episodes, by the `"model"`, by
            `"uniform"` play, and by the logged `"frequencies"` in its state. Higher is better.
        choices: How many logged steps the fit rests on.
        text: The result in plain words.

    Example:
        >>> import torchsne
        >>> game = torchsne.games.patrol()
        >>> log = torchsne.collect(game, episodes=300, follower_model="logit:2")
        >>> fitted = torchsne.followers.fit(game, log)
        >>> fitted.held_out["model"] > fitted.held_out["uniform"]
        True
        >>> policy = torchsne.plan(game, follower_model=fitted)
    """

    model: FollowerModel
    sees: Sees
    standard_errors: dict[str, float]
    log_likelihood: float
    held_out: dict[str, float]
    choices: int
    text: str = dataclasses.field(repr=False)
    _covariance: Float[Array, "d d"] = dataclasses.field(repr=False)

    @property
    def rationality(self) -> float:
        """A logit's rationality. It is infinite for `Rational`, and NaN for `SUQR`, which has none."""
        if isinstance(self.model, Logit):
            return float(self.model.rationality)
        return math.inf if isinstance(self.model, Rational) else math.nan

    @property
    def standard_error(self) -> float:
        """The rationality's standard error, or NaN if the model is no logit."""
        return self.standard_errors.get("rationality", math.nan)

    def __str__(self) -> str:
        return self.text

    def respond(
        self, q: Float[Array, "n *payoffs"], stages: Stages, commitments: Float[Array, "n commitment"]
    ) -> Data:
        """The fitted model's responses."""
        return self.model.respond(q, stages, commitments)

    def commit(self, q: Float[Array, "n *payoffs"], stages: Stages) -> Solution:
        """The best commitments against the fitted model."""
        return self.model.commit(q, stages)

    @property
    def _name(self) -> str:
        return self.model._name

    @property
    def _stands_for(self) -> tuple[FollowerModel, Sees]:
        """What the settings of a call take in its place."""
        return self.model, self.sees

    def _estimates(self) -> dict[str, float]:
        return {name: float(getattr(self.model, name)) for name in self.standard_errors}

    def _summary(self) -> dict[str, Any]:
        """As plain values, for a run's summary."""
        return {
            "model": self.model._name,
            "estimates": self._estimates(),
            "standard_errors": self.standard_errors,
            "log_likelihood": self.log_likelihood,
            "held_out": self.held_out,
            "choices": self.choices,
            "text": self.text,
        }

    def _draws(self, n: int, rng: np.random.Generator) -> list[FollowerModel]:
        """Models that the log leaves plausible: the parameters are normal around their estimates."""
        if not self.standard_errors:
            return [self.model] * n
        mean = list(self._estimates().values())
        draws = rng.multivariate_normal(mean, self._covariance, n, check_valid="ignore").tolist()
        if isinstance(self.model, SUQR):
            return [SUQR(*weights) for weights in draws]
        return [Logit(max(rationality, 0.0)) for (rationality,) in draws]
