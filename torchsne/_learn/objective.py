"""The loss of learned features: how well the ridge head predicts the targets from them."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor

from torchsne._heads.features import CHUNK
from torchsne._heads.looking import Featured
from torchsne._learn.targets import targets_of
from torchsne._logs.rows import Rows
from torchsne.nn._ridge import Ridge

FEWEST_ROWS = 5
"""One row in this many is held out, so a group needs as many."""
_MOST_HELD_OUT = 2048
_BATCH = 640
_STEPS_IN_A_BATCH = 4
_CHECKED_ROWS = 4096
_LEAST_CHECKED_ROWS = 256  # Of one group.
_LEAST_RIDGE = 0.05
_LEAST_EXPLAINED = 0.01
_EXPLAINED_RATE = 0.05
_GOOD_ENOUGH = 0.01  # An error far under this share of the variance is not worth lowering.
_RIDGE_ROWS = 100  # Nor one under this over the rows: else a short log gives features that are all alike.
_LOSS_SCALE = 0.1
_VALUE_WEIGHT = 1.0
_LEVELS = 16
_RAREST_LEVEL = 0.005  # A level with a smaller share of the rows is drawn as if it had this.
_BALANCE = 0.5  # 0 would draw all rows alike, and 1 all levels.

Groups = list[Int[Tensor, "m"]]
"""Sets of rows, each of which has a regression of its own."""


class Errors(NamedTuple):
    """The shares of the targets' variance that the head leaves."""

    blocks: Float[Tensor, "blocks"]
    values: Float[Tensor, ""]
    """0 while there are no values to predict."""


class _Grouping(NamedTuple):
    train: Groups
    held_out: Groups

    @classmethod
    def of(cls, labels: Int[Tensor, "n"], held_out: int) -> "_Grouping":
        """By the rows' labels. The first rows are held out, and a group that lacks either kind is dropped."""
        grouping = cls([], [])
        for label in labels.unique():
            (members,) = torch.nonzero(labels == label, as_tuple=True)
            held = members < held_out
            if held.any() and len(members) >= FEWEST_ROWS and not held.all():
                grouping.train.append(members[~held])
                grouping.held_out.append(members[held])
        return grouping


def _solved(x: Float[Tensor, "g m d"], all_rows: int) -> Float[Tensor, "g d m"]:
    """Λ⁻¹Xᵀ, with a ridge that is as strong for this sample as planning's is for all the rows."""
    return Ridge(x.mT @ x, max(x.shape[1] / all_rows, _LEAST_RIDGE)).solve(x.mT)


class Objective:
    """Regressions on shuffled rows, of which some are held out.

    Args:
        pooled: One regression for all steps, or one for each. None takes turns at both, which leaves
            the head free to pool as far as the data bears it out.
    """

    def __init__(self, featured: Featured, rows: Rows, pooled: bool | None, generator: Generator) -> None:
        features = featured.features
        self._features = features
        self._generator = generator
        self._states = rows.states
        self._cells = torch.from_numpy(features.cells[rows.actions.numpy() @ features.layout.strides])
        self._chances = torch.ones(len(rows.steps))
        self._turns = 0
        self._floor = max(_GOOD_ENOUGH, _RIDGE_ROWS / len(rows.steps))

        targets, blocks = targets_of(featured.game, rows, generator)
        self._targets = targets.float().to(features.device)
        self._membership = torch.nn.functional.one_hot(blocks).to(self._targets)
        self._explained = torch.ones(self._membership.shape[1]).to(self._targets)

        held_out = min(len(rows.steps) // FEWEST_ROWS, _MOST_HELD_OUT)
        labels = []
        if pooled is not False:
            labels.append(torch.zeros_like(rows.steps))
        if not pooled:
            labels.append(rows.steps)
        groupings = (_Grouping.of(each, held_out) for each in labels)
        self._groupings = [grouping for grouping in groupings if grouping.train]

    @property
    def has_rows(self) -> bool:
        return bool(self._groupings)

    def aim_at(self, values: Float[Tensor, "n k"]) -> None:
        """Predict these next values too, in place of any earlier ones, and draw their rare levels more."""
        fixed = self._targets[:, : len(self._membership)]
        self._targets = torch.cat([fixed, values.to(fixed)], 1)
        if values.shape[1]:
            self._balance(values[:, :1])

    def _balance(self, values: Float[Tensor, "n 1"]) -> None:
        """Random play seldom reaches the best states, where a good policy stays.

        The rows are ranked by their forecast. To rank them by their outcome would bias the regression.
        """
        with self._features.mode(training=False):
            parts = zip(self._states.split(CHUNK), self._cells.split(CHUNK))
            x = torch.cat([self._features.raw(*part) for part in parts]).cpu()
        forecasts = (x @ Ridge(x.T @ x).solve(x.T @ values.double()))[:, 0]
        edges = torch.linspace(forecasts.min(), forecasts.max(), _LEVELS + 1).to(forecasts)
        levels = torch.bucketize(forecasts, edges[1:-1])
        shares = torch.bincount(levels)[levels] / len(levels)
        self._chances = (shares + _RAREST_LEVEL) ** -_BALANCE

    def _batch(self, groups: Groups) -> tuple[Float[Tensor, "g m d"], Float[Tensor, "g m t"]]:
        """The groups' features and targets, padded with rows of zeros."""
        index = torch.nn.utils.rnn.pad_sequence(groups, batch_first=True, padding_value=-1)
        flat = index.flatten().clamp(min=0)
        real = (index >= 0)[..., None].to(self._targets.device)
        features = self._features.raw(self._states[flat], self._cells[flat])
        targets = self._targets.index_select(0, flat.to(self._targets.device))
        return features.unflatten(0, index.shape) * real, targets.unflatten(0, index.shape).mul_(real)

    def _errors(self, residuals: Tensor, targets: Tensor, weights: Float[Tensor, "g m"]) -> Errors:
        """From the residuals and the targets `[g, m, t]`, and each row's weight."""
        left = weights.flatten().to(residuals) @ (residuals * residuals).flatten(0, 1)
        whole = weights.new_ones(weights.numel()).to(targets) @ (targets * targets).flatten(0, 1)
        fixed = len(self._membership)
        return Errors(
            blocks=left[:fixed] @ self._membership / (whole[:fixed] @ self._membership).clamp(min=1e-12),
            values=left[fixed:].sum() / whole[fixed:].sum().clamp(min=1e-12),
        )

    def _drawn(self, group: Int[Tensor, "m"], most: int) -> Int[Tensor, "k"]:
        """Without replacement, since a row that is left out must have no copy in the batch."""
        keys = torch.rand(len(group), generator=self._generator).log() / self._chances[group]
        return group[keys.topk(min(most, len(group)), sorted=False).indices]

    def errors(self) -> Errors:
        """The head's leave-one-out errors on a random batch."""
        self._turns += 1
        groups = self._groupings[self._turns % len(self._groupings)].train
        order = torch.randperm(len(groups), generator=self._generator)
        chosen = [groups[group] for group in order[:_STEPS_IN_A_BATCH]]
        x, y = self._batch([self._drawn(group, _BATCH // len(chosen)) for group in chosen])
        solved = _solved(x, max(map(len, chosen)))
        leverage = (x * solved.mT).sum(2)
        residuals = torch.baddbmm(y, x.to(y), solved.to(y) @ y, alpha=-1)
        errors = self._errors(residuals, y, (1 - leverage) ** -2)

        explained = (1 - errors.blocks.detach()).clamp(min=_LEAST_EXPLAINED).nan_to_num(_LEAST_EXPLAINED)
        self._explained.lerp_(explained, _EXPLAINED_RATE)
        return errors

    def held_out_errors(self) -> Errors:
        found = []
        for train, held_out in self._groupings:
            size = max(_LEAST_CHECKED_ROWS, _CHECKED_ROWS // len(train))
            with self._features.mode(training=False):
                x, y = self._batch([group[:size] for group in train])
                weights = _solved(x, max(map(len, train))).to(y) @ y
                x, y = self._batch([group[:size] for group in held_out])
            found.append(self._errors(y - x.to(y) @ weights, y, torch.ones(x.shape[:2]).to(y)))
        return Errors(*(torch.stack(parts).mean(0) for parts in zip(*found)))

    def _weights(self) -> Float[Tensor, "blocks"]:
        """A block counts as far as it can be predicted, so that noise in the state doesn't drown the rest."""
        return self._explained / self._explained.sum()

    def unexplained(self, errors: Errors) -> float:
        """The figure for the curves. It leaves out the values, which change as training goes on."""
        return float(errors.blocks.detach() @ self._weights())

    def loss(self, errors: Errors) -> Float[Tensor, ""]:
        """Logarithms, as in a Gaussian likelihood: to halve an error counts the same at any size."""
        blocks = (errors.blocks + self._floor).log() @ self._weights()
        return _LOSS_SCALE * (blocks + _VALUE_WEIGHT * (errors.values + self._floor).log())
