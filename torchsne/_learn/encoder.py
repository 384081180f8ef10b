"""Fitting learned features, so that the ridge head predicts the targets."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor

from torchsne._config import Training
from torchsne._errors import InputError, SolverError, suggest
from torchsne._heads.features import FeatureMap
from torchsne._heads.looking import Featured
from torchsne._learn.targets import targets_of
from torchsne._logs.rows import CONTINUES, Rows
from torchsne._runs.events import Events
from torchsne.games._base import horizon_for
from torchsne.nn import MLPEncoder
from torchsne.nn._ridge import Ridge

ITERATIONS = 600
_CHECK_EVERY = 50
_WARM_UP = 20
_GROUPS = 4
_GROUP_ROWS = 160
_MOST_ROWS = 2**16
_HELD_OUT = 5  # One row in this many.
_LEAST_RIDGE = 0.05
_SPARSITY = 2e-3
_LEAST_EXPLAINED = 0.01
_EXPLAINED_RATE = 0.05


class Losses(NamedTuple):
    train: float
    held_out: float


class _Problem:
    """The rows of each step, or of all steps if they are pooled, with a fifth held out."""

    def __init__(self, featured: Featured, rows: Rows, pooled: bool, generator: Generator) -> None:
        self._features = features = featured.features
        self._generator = generator
        self._states = rows.states
        self._cells = torch.from_numpy(features.cells[rows.actions.numpy() @ features.layout.strides])
        waves = targets_of(featured.game, rows, generator).to(features.device)
        # The regression has no intercept, so the features must also be able to give a constant.
        self._targets = torch.cat([waves, waves.new_ones(len(waves), 1, waves.shape[2])], 1)
        self._explained = torch.ones(self._targets.shape[1]).to(self._targets)

        group = torch.zeros_like(rows.steps) if pooled else rows.steps
        members = [torch.nonzero(group == each)[:, 0] for each in group.unique()]
        members = [part for part in members if len(part) >= _HELD_OUT]
        self.train = [part[len(part) // _HELD_OUT :] for part in members]
        self._held = [part[: len(part) // _HELD_OUT] for part in members]

    def _batch(self, groups: list[Int[Tensor, "m"]]) -> tuple[Float[Tensor, "g m d"], Float[Tensor, "g m t"]]:
        """The groups' features and targets, padded with rows of zeros."""
        index = torch.nn.utils.rnn.pad_sequence(groups, batch_first=True, padding_value=-1)
        flat = index.flatten()
        real = (index >= 0)[..., None].to(self._targets.device)
        features = self._features.raw(self._states[flat], self._cells[flat])
        return features.unflatten(0, index.shape) * real, self._targets[index].flatten(2) * real

    def _errors(self, residuals: Tensor, targets: Tensor) -> Float[Tensor, "blocks"]:
        """The share of each block's variance that is left."""

        def by_block(values: Tensor) -> Tensor:
            return values.square().sum((0, 1)).reshape(self._targets.shape[1], -1).sum(1)

        return by_block(residuals) / by_block(targets).clamp(min=1e-12)

    @staticmethod
    def _solved(x: Float[Tensor, "g m d"], all_rows: int) -> Float[Tensor, "g d m"]:
        """Λ⁻¹Xᵀ, with a ridge that is as strong for this sample as planning's is for all the rows."""
        return Ridge(x.mT @ x, max(x.shape[1] / all_rows, _LEAST_RIDGE)).solve(x.mT)

    def _shuffled(self, count: int) -> Int[Tensor, "count"]:
        return torch.randperm(count, generator=self._generator)

    @property
    def weights(self) -> Float[Tensor, "blocks"]:
        """A block counts as far as it can be predicted, so that noise in the state doesn't drown the rest."""
        return self._explained / self._explained.sum()

    def loss(self) -> Tensor:
        """The leave-one-out error of the ridge head on a random batch."""
        chosen = [self.train[group] for group in self._shuffled(len(self.train))[:_GROUPS]]
        size = _GROUP_ROWS * _GROUPS // len(chosen)
        x, y = self._batch([part[self._shuffled(len(part))[:size]] for part in chosen])
        solved = self._solved(x, max(map(len, chosen)))
        leverage = (x * solved.mT).sum(2, keepdim=True)
        errors = self._errors((y - x @ (solved @ y)) / (1 - leverage), y)
        explained = (1 - errors.detach()).clamp(min=_LEAST_EXPLAINED).nan_to_num(_LEAST_EXPLAINED)
        self._explained.lerp_(explained, _EXPLAINED_RATE)
        return errors @ self.weights

    def held_out_errors(self) -> Float[Tensor, "blocks"]:
        size = max(256, 8192 // len(self.train))
        x, y = self._batch([part[:size] for part in self.train])
        weights = self._solved(x, max(map(len, self.train))) @ y
        x, y = self._batch([part[:size] for part in self._held])
        return self._errors(y - x @ weights, y)


def optimiser_kind(settings: Training) -> Callable[..., torch.optim.Optimizer]:
    """What builds the optimiser that the settings ask for."""
    if callable(settings.optimizer):
        return settings.optimizer
    kinds = {name.lower(): kind for name, kind in vars(torch.optim).items() if isinstance(kind, type)}
    for name in ("optimizer", "lbfgs", "sparseadam"):  # These take no plain step on dense gradients.
        del kinds[name]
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
    return optimiser_kind(settings)(parameters, lr=share * settings.learning_rate)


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


def _descend_on(
    problem: _Problem,
    features: FeatureMap,
    settings: Training,
    iterations: int,
    log: Callable[[int, Losses], None],
) -> Losses:
    """Train, and keep the weights that do best on the held-out rows."""
    module = features.module
    optimiser = optimiser_for(features, settings)
    rates = [group["lr"] for group in optimiser.param_groups]
    best_errors = None
    best_losses = Losses(math.nan, math.nan)
    best_weights = copy.deepcopy(module.state_dict())
    recent = 0.0
    try:
        for iteration in range(1, iterations + 1):
            for group, rate in zip(optimiser.param_groups, rates):
                group["lr"] = rate * min(iteration / _WARM_UP, 1.02 - iteration / iterations)
            loss = problem.loss()
            recent += loss.item() / _CHECK_EVERY
            if isinstance(module, MLPEncoder):  # A group lasso, which switches irrelevant inputs off.
                loss = loss + _SPARSITY * module.first.weight.norm(dim=0).sum()
            descend(features, optimiser, loss)
            if iteration % _CHECK_EVERY:
                continue
            with features.mode(training=False):
                errors = problem.held_out_errors()
            losses = Losses(recent, float(errors @ problem.weights))
            if best_errors is None or losses.held_out < best_errors @ problem.weights:
                best_errors = errors
                best_losses = losses
                best_weights = copy.deepcopy(module.state_dict())
            log(iteration, losses)
            recent = 0.0
    finally:
        module.load_state_dict(best_weights)
    return best_losses


def fit_encoder(
    featured: Featured,
    rows: Rows,
    settings: Training,
    generator: Generator,
    events: Events | None,
    done: int = 0,
    then: Callable[[Callable[[], Tensor]], None] | None = None,
) -> Losses | None:
    """Fit the features in place. Steps are pooled only if the settings say so.

    Args:
        done: The gradient steps of earlier fits, which the curves continue from.
        then: A further stage of training, which gets the loss as a function.

    Returns:
        The losses, or None if the log is too small to learn from.
    """
    features = featured.features
    horizon = horizon_for(featured.game)
    pooled = bool(settings.stationary) or horizon.unending
    rows = rows.take((rows.fate == CONTINUES) & ((rows.steps < horizon.steps - 1) | pooled))
    rows = rows.take(torch.randperm(len(rows.steps), generator=generator)[:_MOST_ROWS])
    if len(rows.steps) < _HELD_OUT:
        return None
    if isinstance(features.module, MLPEncoder):
        features.module.standardise(rows.states)
    problem = _Problem(featured, rows, pooled, generator)
    if not problem.train:
        return None

    def log(iteration: int, losses: Losses) -> None:
        if events is not None:
            tags = "encoder/train_loss", "encoder/held_out_loss"
            events.scalars(done + iteration, dict(zip(tags, losses)))

    iterations = min(ITERATIONS, _CHECK_EVERY * (3 + len(rows.steps) // 500))
    with torch.random.fork_rng([]), features.mode(training=True):  # Dropout draws from the global generator.
        torch.default_generator.manual_seed(int(torch.randint(2**62, (), generator=generator)))
        losses = _descend_on(problem, features, settings, iterations, log)
        if then is not None:
            then(problem.loss)
    return losses
