"""From the options of a call to the model that they describe."""

import dataclasses
import functools
import inspect
from collections.abc import Callable

from torchsne._config import FITTED, Following, Rule
from torchsne._equilibrium.stages import Layout
from torchsne._errors import InputError, suggest
from torchsne.followers._base import FollowerModel
from torchsne.followers._farsighted import Farsighted
from torchsne.followers._logit import Logit
from torchsne.followers._rational import Rational
from torchsne.followers._seeing import SeesAction
from torchsne.followers._suqr import SUQR

BUILT_IN: dict[str, type[FollowerModel]] = {
    "rational": Rational,
    "logit": Logit,
    "farsighted": Farsighted,
    "suqr": SUQR,
}
"""By the name that `--follower-model` takes."""
FITTABLE = "logit", "suqr"
"""What `fit` can learn. Offline, `fitted` is the first, and `fitted:NAME` any."""


def to_be_fitted(settings: Following) -> str | None:
    """Which model the settings want fitted to the log, if any."""
    if not isinstance(settings.follower_model, str):
        return None
    name, _, model = settings.follower_model.strip().lower().partition(":")
    if name != FITTED:
        return None
    if model and model not in FITTABLE:
        raise InputError(f"follower_model is {settings.follower_model!r}. Use 'fitted' or 'fitted:suqr'.")
    return model or FITTABLE[0]


def _named(text: str) -> FollowerModel:
    """The model that a name such as `logit:2` stands for."""
    name, *numbers = text.strip().lower().split(":")
    if name == FITTED:
        raise InputError(
            "follower_model='fitted' needs a log, so it is for offline training. Elsewhere, pass the model "
            "that torchsne.followers.fit gives."
        )
    if name not in BUILT_IN:
        raise InputError(f"follower_model is {text!r}. {suggest(name, [*BUILT_IN, FITTED])}")
    parameters = inspect.signature(BUILT_IN[name]).parameters.values()
    wanted = [parameter.name.upper() for parameter in parameters if parameter.default is parameter.empty]
    try:
        values = [float(number) for number, _ in zip(numbers, wanted, strict=True)]
    except ValueError:
        raise InputError(f"follower_model is {text!r}. Write it as {':'.join([name, *wanted])}.") from None
    return BUILT_IN[name](*values)


def _with_rule(model: FollowerModel, rule: Rule) -> FollowerModel:
    """The model with those of the keywords `ties`, `margin`, `pure` and `time_limit` that were given."""
    usual = Rule()
    given = {
        name: getattr(rule, name) for name in Rule.names() if getattr(rule, name) != getattr(usual, name)
    }
    if not isinstance(model, Rational):
        refused = [name for name in given if name != "time_limit"]
        if refused:
            name = refused[0]
            raise InputError(
                f"{name}={given[name]!r} is for rational followers, and does not work with "
                f"{type(model).__name__}. Leave it out."
            )
        return model
    for name, value in given.items():
        if getattr(model, name) not in (value, getattr(usual, name)):
            raise InputError(
                f"{name} is {value!r}, but follower_model has {getattr(model, name)!r}. Give it only once."
            )
    return dataclasses.replace(model, **given) if given else model


def bare_model(settings: Following) -> FollowerModel:
    """The model that the settings ask for, whatever its followers see."""
    model = settings.follower_model
    if model is None:
        model = Rational()
    if isinstance(model, str):
        model = _named(model)
    if isinstance(model, type) and issubclass(model, FollowerModel):
        raise InputError(
            f"follower_model is the class {model.__name__}. Pass an instance: {model.__name__}(...)."
        )
    if not isinstance(model, FollowerModel):
        raise InputError(
            f"follower_model is {model!r:.60}. Pass a model such as torchsne.followers.Logit(2.0), or its "
            "name, such as 'logit:2'."
        )
    return _with_rule(model, settings)


def seeing(model: FollowerModel, settings: Following) -> FollowerModel:
    """The model with what its followers see."""
    if settings.sees == "commitment":
        return model
    bare = bare_model(settings)
    return SeesAction(model, bare.margin if isinstance(bare, Rational) else 0.0)


def model_for(settings: Following, layout: Layout) -> FollowerModel:
    """The followers that the settings ask for, if they work with this stage."""
    bare = bare_model(settings)
    if type(bare).respond is FollowerModel.respond:
        raise InputError(f"{type(bare).__name__} has no respond(q, stages, commitments). Write that method.")
    model = seeing(bare, settings)
    model._check(layout)
    return model


def _name_of(function: Callable[..., object]) -> str:
    if isinstance(function, functools.partial):
        options = ", ".join(f"{name}={value!r}" for name, value in sorted(function.keywords.items()))
        return f"{_name_of(function.func)}({options})"
    return getattr(function, "__name__", type(function).__name__).lower()


def recorded(settings: Following) -> dict[str, object]:
    """The settings as plain values, equal for all the ways of asking for the same followers."""
    values = {name: getattr(settings, name) for name in settings.names()}
    if to_be_fitted(settings) is None:
        model = bare_model(settings)
        values["follower_model"] = model._name
        if isinstance(model, Rational):
            values.update({name: getattr(model, name) for name in Rule.names()})
    optimizer = values.get("optimizer")
    if callable(optimizer):
        values["optimizer"] = _name_of(optimizer)
    return values
