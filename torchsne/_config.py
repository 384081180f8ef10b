"""The settings behind the Python functions, the command-line flags and the checkpoints.

This module imports nothing heavy, so that `torchsne --help` is quick.
"""

import dataclasses
import math
import numbers
import typing
from typing import Any, Literal, Self

from torchsne._errors import InputError, suggest

Ties = Literal["optimistic", "pessimistic"]
Bonus = Literal["bernstein", "span", "paper", "random"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Checks each field against its annotation. Numbers may not be negative."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, options = getattr(self, field.name), typing.get_args(field.type)
            kind = options[0] if type(None) in options else field.type
            if value is None and type(None) in options:
                continue
            if typing.get_origin(kind) is Literal:
                if value not in typing.get_args(kind):
                    choices = " or ".join(map(repr, typing.get_args(kind)))
                    raise InputError(f"{field.name} is {value!r}. Use {choices}.")
            elif kind in (int, float):
                whole = kind is int
                numeric: bool = isinstance(value, numbers.Integral if whole else numbers.Real)
                if not (numeric and value >= 0):
                    raise InputError(f"{field.name} is {value!r}. Use a {'whole ' * whole}number, 0 or more.")
                if math.isinf(value) and field.name != "time_limit":
                    raise InputError(f"{field.name} is infinite. Use a finite number.")
                object.__setattr__(self, field.name, int(value) if whole else float(value))
            elif kind is bool:
                if value not in (True, False):
                    raise InputError(f"{field.name} is {value!r}. Use True or False.")
                object.__setattr__(self, field.name, bool(value))
            elif kind is str:
                object.__setattr__(self, field.name, str(value))

    @classmethod
    def of(cls, **settings: Any) -> Self:
        known = [field.name for field in dataclasses.fields(cls)]
        for name in settings:
            if name not in known:
                raise InputError(f"There is no setting {name!r} here. {suggest(name, known)}")
        return cls(**settings)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Rule(Settings):
    """How the followers answer a commitment."""

    ties: Ties = "optimistic"
    """Whether indifferent followers play the equilibrium that is best or worst for the leader."""
    margin: float = 0.0
    """Keep each follower's response strictly best by this much, in the units of its payoffs."""
    pure: bool = False
    """Restrict several followers to pure equilibria, which is faster."""
    time_limit: float = 10.0
    """Seconds of search for each stage game with several followers."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Learning(Settings):
    seed: int = 0
    """Feeds every random draw of the run."""
    stationary: bool = False
    """Pool the data of all steps. Right when what is learned is the same at every step."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Training(Rule, Learning):
    """What the online and the offline trainer share."""

    bonus: Bonus = "bernstein"
    """The form of the bonus: variance-aware, scaled by the range of the values, as printed, or noise."""
    beta: float | None = None
    """The size of the bonus; 0 turns it off. Default: the bonus's own, which is the theorem's for paper."""
    epsilon: float | None = None
    """Solve the stage games on a Q rounded by at most this much. Default: the theorem's for paper, else 0."""
    solver: Literal["simplex", "cvxpylayers"] = "simplex"
    """What solves the commitment LP."""
    feature_loss: Literal["transition", "decision"] = "transition"
    """What a learned encoder is fitted to: the next state, or that and the leader's decisions."""
    device: str | None = None
    """Where the features and the regression head run. Default: where the features are."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.solver == "cvxpylayers" and (self.ties == "pessimistic" or self.margin):
            raise InputError(
                "solver='cvxpylayers' covers optimistic ties with no margin. Use solver='simplex'."
            )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Offline(Training):
    confidence: float | None = None
    """Also prove a lower bound on the policy's value that holds with this probability, such as 0.95."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.confidence is not None and not 0 < self.confidence < 1:
            raise InputError(f"confidence is {self.confidence}. Use a probability such as 0.95.")
        if self.bonus == "random":
            raise InputError("bonus='random' explores, so it is for online training. Use 'bernstein'.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Exploring(Learning):
    method: Literal["shared", "paper"] = "shared"
    """One exploration for all targets, or the printed one for each state and step."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Commit(Exploring, Training):
    accuracy: float = 0.1
    """The paper's ε: the error allowed in the players' returns, in the units of the rewards."""
    response: Literal["approximate", "margin"] = "approximate"
    """Plan on an ε-approximate response, or on one that stays best despite the standard errors."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.accuracy == 0:
            raise InputError("accuracy is 0, which no budget reaches. Use a positive number.")


TRAINERS: dict[str, type[Training]] = {"online": Training, "offline": Offline, "explore": Commit}
