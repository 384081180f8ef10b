"""The settings behind the Python functions, the command-line flags and the checkpoints.

This module imports nothing heavy, so that `torchsne --help` is quick.
"""

import dataclasses
import math
import numbers
import typing
from collections.abc import Mapping
from typing import Any, Literal, Self

from torchsne._errors import InputError, suggest

Ties = Literal["optimistic", "pessimistic"]
DateOrder = Literal["day-first", "month-first", "year-first"]
Sees = Literal["commitment", "action"]
BonusName = Literal["bernstein", "span", "paper", "random"]
"""Each is a file in `_bonuses`."""
SolverName = Literal["simplex", "cvxpylayers"]
FeatureLoss = Literal["transition", "decision"]
Method = Literal["shared", "paper"]
Response = Literal["approximate", "margin"]

FITTED = "fitted"
"""The `follower_model` that the offline trainer takes from the log."""


def _is_truth_value(value: Any) -> bool:
    """Python's or NumPy's."""
    return type(value).__name__ in ("bool", "bool_")


def _checked_number(name: str, value: Any, whole: bool) -> float:
    kind = numbers.Integral if whole else numbers.Real
    is_number: bool = isinstance(value, kind) and not _is_truth_value(value)
    if not (is_number and value >= 0):
        wanted = "a whole number" if whole else "a number"
        raise InputError(f"{name} is {value!r}. Use {wanted}, 0 or more.")
    if math.isinf(value) and name != "time_limit":
        raise InputError(f"{name} is infinite. Use a finite number.")
    return int(value) if whole else float(value)


def _checked(field: dataclasses.Field[Any], value: Any) -> Any:
    """The value as the field's annotation wants it."""
    options = typing.get_args(field.type)
    optional = type(None) in options
    if value is None and optional:
        return None
    kind = options[0] if optional else field.type
    if typing.get_origin(kind) is Literal and value not in typing.get_args(kind):
        choices = " or ".join(map(repr, typing.get_args(kind)))
        raise InputError(f"{field.name} is {value!r}. Use {choices}.")
    if kind in (int, float):
        return _checked_number(field.name, value, whole=kind is int)
    if kind is bool:
        if value not in (True, False):
            raise InputError(f"{field.name} is {value!r}. Use True or False.")
        return bool(value)
    return str(value) if kind is str else value


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Checks each field against its annotation. Numbers may not be negative."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _checked(field, getattr(self, field.name)))

    @classmethod
    def names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]

    @classmethod
    def of(cls, **settings: Any) -> Self:
        """These settings, all of which must be this class's."""
        for name in settings:
            if name not in cls.names():
                raise InputError(f"There is no setting {name!r} here. {suggest(name, cls.names())}")
        return cls(**settings)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """This class's settings, picked from a function's arguments or from a wider class's fields."""
        return cls(**{name: arguments[name] for name in cls.names()})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Rule(Settings):
    """How rational followers answer a commitment."""

    ties: Ties = "optimistic"
    """Whether indifferent followers play the equilibrium that is best or worst for the leader."""
    margin: float = 0.0
    """Keep each follower's response strictly best by this much, in the units of its payoffs."""
    pure: bool = False
    """Restrict several followers to pure equilibria, which is faster."""
    time_limit: float = 10.0
    """Seconds of search for each stage game with several followers or types."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Following(Rule):
    """Who the followers are."""

    follower_model: Any = None
    """A model from `torchsne.followers`, or its name as the flag takes it. None is rational."""
    sees: Sees = "commitment"
    """What the followers answer: the leader's mixed commitment, or the action that was drawn from it."""

    def __post_init__(self) -> None:
        super().__post_init__()
        fitted = getattr(self.follower_model, "_stands_for", None)
        if isinstance(fitted, tuple):  # A `Fit` is its model, with what its followers were taken to see.
            model, sees = fitted
            object.__setattr__(self, "follower_model", model)
            if sees == "action":
                object.__setattr__(self, "sees", sees)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Seeded(Settings):
    seed: int = 0
    """Feeds every random draw of the run."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Training(Following, Seeded):
    """What the online and the offline trainer share."""

    stationary: bool | None = None
    """Pool the data of all steps, or keep them apart. Default: pool as far as the data bears it out."""
    bonus: BonusName = "bernstein"
    """The form of the bonus: variance-aware, scaled by the range of the values, as printed, or noise."""
    beta: float | None = None
    """The size of the bonus; 0 turns it off. Default: the bonus's own, which is the theorem's for paper."""
    epsilon: float | None = None
    """Solve the stage games on a Q rounded by at most this much. Default: the theorem's for paper, else 0."""
    solver: SolverName = "simplex"
    """What solves the commitment LP."""
    feature_loss: FeatureLoss = "transition"
    """What a learned encoder is fitted to: the next state, or that and the leader's decisions."""
    learning_rate: float = 0.01
    """The greatest learning rate of the encoder's training."""
    optimizer: Any = "soap"
    """The encoder's optimiser: soap, a name in `torch.optim`, or a function of the parameters and `lr`."""
    device: str | None = None
    """Where the features and the regression head run. Default: where the features are."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.learning_rate == 0:
            raise InputError("learning_rate is 0. To keep an encoder as it is, call requires_grad_(False).")
        if self.bonus == "paper" and self.stationary is None:  # The theorems are for separate steps.
            object.__setattr__(self, "stationary", False)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Offline(Training):
    confidence: float | None = None
    """Also prove a lower bound on the policy's value that holds with this probability, such as 0.95."""
    level: float = 0.9
    """The chance with which each interval of the verdict is meant to hold the truth."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.level < 1:
            raise InputError(f"level is {self.level}. Use a probability such as 0.9.")
        if self.confidence is not None and not 0 < self.confidence < 1:
            raise InputError(f"confidence is {self.confidence}. Use a probability such as 0.95.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Exploring(Seeded):
    stationary: bool | None = None
    """Pool the samples of all steps. Right when the rewards and the transitions are the same at each."""
    method: Method = "shared"
    """One exploration for all targets, or the printed one for each state and step."""

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "stationary", bool(self.stationary))  # Rewards are pooled only when told.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Commit(Exploring, Training):
    accuracy: float = 0.1
    """The paper's ε: the error allowed in the players' returns, in the units of the rewards."""
    response: Response = "approximate"
    """Plan on an ε-approximate response, or on one that stays best despite the standard errors."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.follower_model not in (None, "rational") or self.sees != "commitment":
            raise InputError(
                "Exploring for unknown rewards is for rational followers who see the commitment, so it does "
                "not work with follower_model or sees. Collect a log, and learn offline."
            )
        if self.accuracy == 0:
            raise InputError("accuracy is 0, which no budget reaches. Use a positive number.")


TRAINERS: dict[str, type[Training]] = {"online": Training, "offline": Offline, "explore": Commit}
