"""Fitting learned features, so that the ridge head predicts smooth functions of the next state.

That is the paper's assumption of linear transitions as a loss, and it needs no bootstrapping.
"""

import copy
import math
from collections.abc import Callable

import torch
from jaxtyping import Bool, Float, Int
from torch import Generator, Tensor

from torchsne._errors import SolverError
from torchsne._learn.features import FeatureMap
from torchsne._learn.sampled import Solver
from torchsne._play.dataset import CONTINUES, Rows
from torchsne._runs.events import Events
from torchsne.games._base import stage_games
from torchsne.nn import MLPEncoder

ITERATIONS = 600
_CHECK_EVERY, _RATE = 50, 1e-2
_GROUPS, _GROUP_ROWS, _MAX_ROWS = 4, 160, 2**16
_COORDINATES, _REWARD_COORDINATES, _WAVES = 24, 4, 8
_SPARSITY = 2e-3


def _coordinates(vectors: Float[Tensor, "n k"], most: int, rotate: bool) -> Float[Tensor, "n coordinates"]:
    """The coordinates that vary, with unit variance. If they are too many, the principal components."""
    centred = vectors - vectors.mean(0)
    spread = centred.square().mean(0).sqrt()
    varies = spread > 1e-12 * vectors.abs().amax(0)
    scaled = centred[:, varies] / spread[varies]
    if scaled.shape[1] == 0 or (scaled.shape[1] <= most and not rotate):
        return scaled
    _, sizes, directions = torch.linalg.svd(scaled[:1024], full_matrices=False)
    components = scaled @ directions[:most][sizes[:most] > 0.03 * sizes[0]].T
    return components / components.square().mean(0).sqrt().clamp(min=1e-12)


def _targets(solver: Solver, rows: Rows, generator: Generator) -> Float[Tensor, "n blocks size"]:
    """Blocks of functions of the next state: waves along each of its coordinates and of its rewards'."""
    game, following = solver.game, rows.next_states
    if game.num_states is not None:
        return torch.randn(game.num_states, 4, 2 * _WAVES, generator=generator, dtype=torch.float64)[
            following
        ]
    parts, later = [], (rows.steps + 1).clamp(max=game.horizon - 1)
    for step in later.unique().tolist():
        leader, stages = stage_games(game, step, following[later == step])
        parts.append(torch.cat([torch.from_numpy(part).flatten(1) for part in (leader, stages.followers)], 1))
    rewards = torch.cat(parts)[later.argsort(stable=True).argsort()]
    state = _coordinates(following.reshape(len(following), -1).double(), _COORDINATES, rotate=False)
    z = torch.cat([state, _coordinates(rewards, _REWARD_COORDINATES, rotate=True)], 1)
    angles = z[..., None] * torch.linspace(0.3, 3.0, _WAVES, dtype=torch.float64)
    if state.shape[1] > 1:  # Two blocks of oblique waves, for values in which the coordinates interact.
        directions = torch.randn(z.shape[1], 2 * _WAVES, generator=generator, dtype=torch.float64)
        angles = torch.cat([angles, (z @ directions / math.sqrt(z.shape[1])).unflatten(1, (2, _WAVES))], 1)
    waves = torch.cat([angles.cos(), angles.sin()], 2)
    return waves - waves.mean(0)


class _Problem:
    """The rows of each step, or of all steps if they are pooled, with a fifth held out."""

    def __init__(self, solver: Solver, rows: Rows, pooled: bool, generator: Generator) -> None:
        self._features, self._generator = solver.features, generator
        self._states, self.targets = rows.states, _targets(solver, rows, generator).to(solver.features.device)
        # The regression has no intercept, so the features must also be able to give a constant.
        self.targets = torch.cat(
            [self.targets, self.targets.new_ones(len(rows.steps), 1, self.targets.shape[2])], 1
        )
        layout = solver.features.layout
        self._cells = torch.from_numpy(solver.features.cells[rows.actions.numpy() @ layout.strides])
        group = rows.steps * (not pooled)
        members = [torch.nonzero(group == g)[:, 0] for g in group.unique()]
        self.train = [part[len(part) // 5 :] for part in members if len(part) >= 5]
        self._held = [part[: len(part) // 5] for part in members if len(part) >= 5]

    def _batch(
        self, groups: list[Int[Tensor, "m"]]
    ) -> tuple[Float[Tensor, "g m d"], Float[Tensor, "g m t"], Bool[Tensor, "g m 1"]]:
        index = torch.nn.utils.rnn.pad_sequence(groups, batch_first=True, padding_value=-1)
        flat, real = index.flatten(), (index >= 0)[..., None].to(self.targets.device)
        x = self._features.raw(self._states[flat], self._cells[flat])
        return x.unflatten(0, index.shape) * real, self.targets[index].flatten(2) * real, real

    def _errors(self, residuals: Tensor, y: Tensor) -> Float[Tensor, "blocks"]:
        """The share of each block's variance that is left."""
        left, whole = (
            part.square().sum((0, 1)).reshape(self.targets.shape[1], -1).sum(1) for part in (residuals, y)
        )
        return left / whole.clamp(min=1e-12)

    def _solved(self, x: Float[Tensor, "g m d"], ridge: float) -> Float[Tensor, "g d m"]:
        return torch.linalg.solve_ex(x.mT @ x + ridge * torch.eye(x.shape[2]).to(x), x.mT)[0]

    def training_errors(self) -> Float[Tensor, "blocks"]:
        """The leave-one-out error of the ridge head on a random batch."""
        chosen = [self.train[g] for g in torch.randperm(len(self.train), generator=self._generator)[:_GROUPS]]
        size = _GROUP_ROWS * _GROUPS // len(chosen)
        x, y, _ = self._batch(
            [part[torch.randperm(len(part), generator=self._generator)[:size]] for part in chosen]
        )
        solved = self._solved(x, max(x.shape[1] / max(map(len, chosen)), 0.05))  # as strong as in planning
        leverage = (x * solved.mT).sum(2, keepdim=True)
        return self._errors((y - x @ (solved @ y)) / (1 - leverage), y)

    def held_out_errors(self) -> Float[Tensor, "blocks"]:
        size = max(256, 8192 // len(self.train))
        x, y, _ = self._batch([part[:size] for part in self.train])
        weights = self._solved(x, max(x.shape[1] / max(map(len, self.train)), 0.05)) @ y
        x, y, _ = self._batch([part[:size] for part in self._held])
        return self._errors(y - x @ weights, y)


def descend(features: FeatureMap, optimiser: torch.optim.Optimizer, loss: Tensor) -> None:
    """One gradient step, unless the encoder has diverged."""
    optimiser.zero_grad()
    if not loss.requires_grad:
        raise SolverError(
            f"The features from {features.name} carry no gradient to the module's parameters. Keep them "
            "differentiable, or freeze the module with requires_grad_(False)."
        )
    loss.backward()
    size = torch.nn.utils.clip_grad_norm_(optimiser.param_groups[0]["params"], 1.0)
    if not (loss.isfinite() and size.isfinite()):
        raise SolverError(
            f"The encoder diverged: {features.name} gave features or gradients that are not finite. Check it "
            "for divisions, roots and exponentials, and scale the states that it reads."
        )
    optimiser.step()
    optimiser.zero_grad()


def fit_encoder(
    solver: Solver,
    rows: Rows,
    pooled: bool,
    generator: Generator,
    events: Events | None,
    done: int = 0,
    then: Callable[[Callable[[], Tensor]], None] | None = None,
) -> tuple[float, float] | None:
    """Fit the features in place, keeping the weights that do best on held-out rows.

    Args:
        done: The gradient steps of earlier fits, which the curves continue from.
        then: A further stage of training, which gets the loss as a function.

    Returns:
        The training and the held-out loss, or None if the log is too small to learn from.
    """
    features, module = solver.features, solver.features.module
    rows = rows.take((rows.fate == CONTINUES) & ((rows.steps < solver.game.horizon - 1) | pooled))
    rows = rows.take(torch.randperm(len(rows.steps), generator=generator)[:_MAX_ROWS])
    if len(rows.steps) < 5:
        return None
    if isinstance(module, MLPEncoder):
        module.standardise(rows.states)
    problem = _Problem(solver, rows, pooled, generator)
    if not problem.train:
        return None
    iterations = min(ITERATIONS, _CHECK_EVERY * (3 + len(rows.steps) // 500))
    optimiser = torch.optim.Adam([p for p in module.parameters() if p.requires_grad], _RATE)
    explained = torch.ones(problem.targets.shape[1]).to(problem.targets)

    def loss() -> Tensor:
        errors = problem.training_errors()
        # A block counts as far as it can be predicted, so that noise in the state doesn't drown the rest.
        explained.lerp_((1 - errors.detach()).clamp(min=0.01).nan_to_num(0.01), 0.05)
        return errors @ (explained / explained.sum())

    best, kept, recent, losses = None, copy.deepcopy(module.state_dict()), 0.0, (math.nan, math.nan)
    with torch.random.fork_rng([]), features.mode(training=True):  # Dropout draws from the global generator.
        torch.default_generator.manual_seed(int(torch.randint(2**62, (), generator=generator)))
        try:
            for iteration in range(1, iterations + 1):
                optimiser.param_groups[0]["lr"] = _RATE * min(iteration / 20, 1.02 - iteration / iterations)
                value = loss()
                recent += value.item() / _CHECK_EVERY
                if isinstance(module, MLPEncoder):  # A group lasso, which switches irrelevant inputs off.
                    value = value + _SPARSITY * module.get_parameter("first.weight").norm(dim=0).sum()
                descend(features, optimiser, value)
                if iteration % _CHECK_EVERY == 0:
                    with features.mode(training=False):
                        errors, weights = problem.held_out_errors(), explained / explained.sum()
                    held = float(errors @ weights)
                    if best is None or held < best @ weights:
                        best, kept, losses = errors, copy.deepcopy(module.state_dict()), (recent, held)
                    if events is not None:
                        events.scalars(
                            done + iteration, {"encoder/train_loss": recent, "encoder/held_out_loss": held}
                        )
                    recent = 0.0
        finally:
            module.load_state_dict(kept)
        if then is not None:
            then(loss)
    return losses
