"""Fitting learned features by gradient descent."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import torch
from torch import Generator, Tensor, nn

from torchsne._config import Training
from torchsne._errors import InputError, SolverError, suggest
from torchsne._heads.features import FeatureMap
from torchsne._heads.looking import Featured
from torchsne._learn.objective import FEWEST_ROWS, Errors, Objective
from torchsne._learn.soap import Soap
from torchsne._learn.targets import value_targets
from torchsne._logs.rows import CONTINUES, ENDED, Rows
from torchsne._runs.events import Events
from torchsne.games._base import horizon_for
from torchsne.nn import MLPEncoder

ITERATIONS = 900
"""The most gradient steps of one fit."""
_CHECK_EVERY = 50
_FEWEST_CHECKS = 2
_ROWS_FOR_A_CHECK = 1000  # Each further so many rows earn a further round of steps.
_REPLAN_EVERY = 2 * _CHECK_EVERY
_SPELLS = 4  # A long fit replans more rarely, so that it falls into about this many spells.
_WARM_UP = 20
_LAST_RATE = 0.02  # As a share of the greatest.
_MOST_ROWS = 2**16
_INPUT_LASSO = 2e-4
_PLAYER_LASSO = 1e-3


class Losses(NamedTuple):
    """The share of the next state's variance that the head leaves."""

    train: float
    held_out: float


def optimiser_kind(settings: Training) -> Callable[..., torch.optim.Optimizer]:
    """What builds the optimiser that the settings ask for."""
    if isinstance(settings.optimizer, torch.optim.Optimizer):
        name = type(settings.optimizer).__name__
        raise InputError(
            f"optimizer is an instance of {name}, but each fit needs a new one. Give the class, or "
            f"functools.partial({name}, ...) with your options, and set the rate by learning_rate."
        )
    if callable(settings.optimizer):
        return settings.optimizer
    kinds = {name.lower(): kind for name, kind in vars(torch.optim).items() if isinstance(kind, type)}
    for name in ("optimizer", "lbfgs", "sparseadam"):  # These take no plain step on dense gradients.
        del kinds[name]
    kinds["soap"] = Soap
    if not isinstance(settings.optimizer, str):
        raise InputError(
            f"optimizer is {settings.optimizer!r:.60}. Give a name such as 'adamw', or a class such as "
            "torch.optim.SGD, which is then called with the parameters and lr."
        )
    if settings.optimizer.lower() not in kinds:
        raise InputError(f"optimizer is {settings.optimizer!r}. {suggest(settings.optimizer, kinds)}")
    return kinds[settings.optimizer.lower()]


def optimiser_for(features: FeatureMap, settings: Training, share: float = 1.0) -> torch.optim.Optimizer:
    """An optimiser of the features' parameters, at this share of the learning rate."""
    parameters = [parameter for parameter in features.module.parameters() if parameter.requires_grad]
    try:
        optimiser = optimiser_kind(settings)(parameters, lr=share * settings.learning_rate)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"optimizer could not be built from the parameters and lr: {error}. Use another, such as 'adam'."
        ) from error
    if not isinstance(optimiser, torch.optim.Optimizer):
        raise InputError(f"optimizer gave {optimiser!r:.60}. It must give a torch.optim.Optimizer.")
    return optimiser


def descend(features: FeatureMap, optimiser: torch.optim.Optimizer, loss: Tensor) -> None:
    """One gradient step, unless the encoder has diverged."""
    optimiser.zero_grad()
    if not loss.requires_grad:
        raise SolverError(
            f"The features from {features.name} carry no gradient to the module's parameters. Keep them "
            "differentiable, or freeze the module with requires_grad_(False)."
        )
    loss.backward()
    size = torch.nn.utils.clip_grad_norm_(features.module.parameters(), 1.0)
    if not (loss.isfinite() and size.isfinite()):
        raise SolverError(
            f"The encoder diverged: {features.name} gave features or gradients that are not finite. Check it "
            "for divisions, roots and exponentials, and scale the states that it reads."
        )
    optimiser.step()
    optimiser.zero_grad()


def _penalty(module: nn.Module) -> Tensor | float:
    """Group lassos, which shrink the effects of the inputs and the players that don't move the state."""
    if not isinstance(module, MLPEncoder):
        return 0.0
    last = cast(nn.Linear, module.rest[-1])
    by_action = torch.cat([last.weight, last.bias[:, None]], 1).reshape(*module.num_actions, -1)
    players = range(len(module.num_actions))
    effects = sum((by_action - by_action.mean(player, keepdim=True)).norm() for player in players)
    return _INPUT_LASSO * module.first.weight.norm(dim=0).sum() + _PLAYER_LASSO * effects


class _Best:
    """The weights that have done best on the held-out rows."""

    def __init__(self, module: nn.Module, objective: Objective) -> None:
        self._module = module
        self._objective = objective
        self._weights = copy.deepcopy(module.state_dict())
        self._errors: Errors | None = None
        self.losses = Losses(math.nan, math.nan)

    def consider(self, errors: Errors, losses: Losses) -> None:
        """Keep the module's present weights, if these errors are the least so far."""
        if self._errors is None or self._objective.loss(errors) < self._objective.loss(self._errors):
            self._weights = copy.deepcopy(self._module.state_dict())
            self._errors = errors
            self.losses = losses

    def score_again(self) -> None:
        """For when the targets have changed."""
        present = copy.deepcopy(self._module.state_dict())
        self.restore()
        self._errors = self._objective.held_out_errors()
        self._module.load_state_dict(present)

    def restore(self) -> None:
        self._module.load_state_dict(self._weights)


def _descend_on(
    objective: Objective,
    featured: Featured,
    rows: Rows,
    settings: Training,
    log: Callable[[int, Losses], None],
) -> Losses:
    """Train, replan now and then for new values to predict, and keep the best weights."""
    features = featured.features
    iterations = min(ITERATIONS, _CHECK_EVERY * (_FEWEST_CHECKS + len(rows.steps) // _ROWS_FOR_A_CHECK))
    optimiser = optimiser_for(features, settings)
    rates = [group["lr"] for group in optimiser.param_groups]
    best = _Best(features.module, objective)
    replans = featured.game.num_states is None  # A finite game's targets already tell all its states apart.
    spell = max(_REPLAN_EVERY, iterations // (_SPELLS * _CHECK_EVERY) * _CHECK_EVERY)
    recent = 0.0
    try:
        for iteration in range(1, iterations + 1):
            for group, rate in zip(optimiser.param_groups, rates):
                group["lr"] = rate * min(iteration / _WARM_UP, 1 + _LAST_RATE - iteration / iterations)
            errors = objective.errors()
            recent += objective.unexplained(errors) / _CHECK_EVERY
            descend(features, optimiser, objective.loss(errors) + _penalty(features.module))

            if iteration % _CHECK_EVERY == 0:
                errors = objective.held_out_errors()
                losses = Losses(recent, objective.unexplained(errors))
                best.consider(errors, losses)
                log(iteration, losses)
                recent = 0.0
            if replans and iteration % spell == 0 and iteration + spell <= iterations:
                objective.aim_at(value_targets(featured, rows, settings))
                best.score_again()
    finally:
        best.restore()
    return best.losses


def _usable(rows: Rows, featured: Featured, settings: Training, generator: Generator) -> Rows:
    """A shuffled sample of the rows whose outcome the head will regress."""
    horizon = horizon_for(featured.game)
    is_followed = (rows.steps < horizon.steps - 1) | horizon.unending
    may_be_lent = settings.stationary is not False
    usable = (rows.fate == CONTINUES) & (is_followed | may_be_lent)
    usable |= (rows.fate == ENDED) & is_followed
    (places,) = torch.nonzero(usable, as_tuple=True)
    return rows.take(places[torch.randperm(len(places), generator=generator)[:_MOST_ROWS]])


def fit_encoder(
    featured: Featured,
    rows: Rows,
    settings: Training,
    generator: Generator,
    events: Events | None,
    done: int = 0,
    then: Callable[[Callable[[], Tensor]], None] | None = None,
) -> Losses | None:
    """Fit the features in place.

    Args:
        done: The gradient steps of earlier fits, which the curves continue from.
        then: A further stage of training, which gets the loss as a function.

    Returns:
        The losses, or None if the log is too small to learn from.
    """
    features = featured.features
    rows = _usable(rows, featured, settings, generator)
    if (rows.fate == CONTINUES).sum() < FEWEST_ROWS:
        return None
    if isinstance(features.module, MLPEncoder):
        features.module.standardise(rows.states)
    pooled = horizon_for(featured.game).unending or settings.stationary
    objective = Objective(featured, rows, pooled, generator)
    if not objective.has_rows:
        return None

    def log(iteration: int, losses: Losses) -> None:
        if events is not None:
            tags = "encoder/train_loss", "encoder/held_out_loss"
            events.scalars(done + iteration, dict(zip(tags, losses)))

    with torch.random.fork_rng([]), features.mode(training=True):  # Dropout draws from the global generator.
        torch.default_generator.manual_seed(int(torch.randint(2**62, (), generator=generator)))
        losses = _descend_on(objective, featured, rows, settings, log)
        if then is not None:
            then(lambda: objective.loss(objective.errors()))
    return losses
