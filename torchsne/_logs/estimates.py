"""Estimating a finite game's rewards from samples."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsne._arrays import Array, as_indices, check_size
from torchsne._equilibrium.solve import checked_layout
from torchsne._equilibrium.stages import Layout
from torchsne._errors import InputError, check_count
from torchsne._logs.dataset import Dataset
from torchsne.games._names import Names
from torchsne.games._tabular import TabularGame


class Samples(NamedTuple):
    """The rewards seen in each step, state and joint action. Pooled steps make a first axis of 1."""

    count: Int[Array, "steps S cells"]  # type: ignore[assignment]
    mean: Float[Array, "steps S cells players"]
    squares: Float[Array, "steps S cells players"]
    """The sum of squared deviations from the mean."""

    @classmethod
    def empty(cls, steps: int, states: int, layout: Layout) -> Self:
        shape = steps, states, layout.cells, len(layout.num_actions)
        check_size(int(np.prod(shape)), "The table of rewards", "Use fewer states, or stationary=True.")
        return cls(np.zeros(shape[:3], np.int64), np.zeros(shape), np.zeros(shape))

    def add(
        self,
        steps: Int[Array, "n"],
        states: Int[Array, "n"],
        cells: Int[Array, "n"],
        rewards: Float[Array, "n players"],
    ) -> None:
        """Merge in place, by Chan's formula, which loses no precision to large offsets."""
        flat = np.ravel_multi_index((steps % len(self.count), states, cells), self.count.shape)
        cases, first, which, new = np.unique(flat, return_index=True, return_inverse=True, return_counts=True)
        index = np.unravel_index(cases, self.count.shape)
        old = self.count[index]
        for player, column in enumerate(rewards.T):
            mean = column[first] + np.bincount(which, column - column[first][which]) / new
            shift = mean - self.mean[..., player][index]
            within = np.bincount(which, (column - mean[which]) ** 2)
            self.squares[..., player][index] += within + shift**2 * (old * new / (old + new))
            self.mean[..., player][index] += shift * (new / (old + new))
        self.count[index] += new

    def standard_errors(self) -> Float[Array, "steps S cells players"]:
        """Each variance counts one more deviation, of the player's pooled size, so few samples suffice."""
        pooled = self.squares.sum((0, 1, 2)) / max(np.maximum(self.count - 1, 0).sum(), 1)
        return np.sqrt(self.squares + pooled) / np.maximum(self.count, 1)[..., None]

    def limits(self) -> tuple[Float[Array, "players"], Float[Array, "players"]]:
        """Each player's least and greatest mean."""
        seen = self.mean[self.count > 0]
        return seen.min(0), seen.max(0)


class EstimatedGame(TabularGame):
    """A finite game whose rewards are estimated from samples, and whose transitions are unknown.

    A case with no sample is unknown. The leader expects less there than in any case seen, and a response
    counts as sure only if it is best wherever in the seen range the unknown rewards lie.
    """

    mean: Float[Tensor, "steps S players *A_B"]
    """NaN where there is no sample. The first axis has size 1 if the steps are pooled."""
    standard_error: Float[Tensor, "steps S players *A_B"]
    count: Int[Tensor, "steps S *A_B"]
    unknown: int
    """How many available cases have no sample."""

    def __init__(
        self,
        samples: Samples,
        horizon: int | None,
        names: Names,
        initial: Float[Array, "S"],
        available: Bool[Array, "steps S T"] | None = None,
        *,
        discount: float | None = None,
        caution: float = 0.0,
        doubt: float | Float[Array, "steps S cells players"] = 0.0,
    ) -> None:
        """`caution` standard errors come off the leader's rewards. The followers' may be off by `doubt`."""
        layout, (steps, states, _) = checked_layout(tuple(map(len, names.actions))), samples.count.shape
        errors, (low, high), seen = samples.standard_errors(), samples.limits(), samples.count[..., None] > 0
        means = np.where(seen, samples.mean, (low + high) / 2)
        own = means[..., 0] - caution * errors[..., 0]
        means[..., 0] = np.where(
            seen[..., 0], own, own[seen[..., 0]].min() - 1e-3 * ((high - low)[0] or abs(low[0]) or 1.0)
        )
        doubts = np.where(seen, doubt, np.where(high > low, high - low, 1.0) / 2 + np.max(doubt, initial=0))

        def by_player(array: Array) -> Array:
            return np.ascontiguousarray(np.moveaxis(array, 3, 2)).reshape(
                steps, states, -1, *layout.num_actions
            )

        masks = (
            None if available is None else layout.split(available[0] if len(available) == 1 else available)
        )
        labels: dict[str, Any] = {
            "state_names": names.states,
            "action_names": names.actions,
            "player_names": names.players,
        }
        super().__init__(
            by_player(means)[0] if horizon is None else by_player(means),
            None,
            initial,
            horizon=horizon if steps == 1 else None,
            discount=discount,
            available=masks,
            **labels,
        )
        usable = (
            np.ones((1, 1, layout.cells), np.bool_)
            if available is None
            else layout.joint(available).reshape(len(available), states, -1)
        )
        doubts = by_player(doubts)[:, :, 1:].reshape(steps, *self._table.followers.shape[1:])
        doubts = doubts * usable.reshape(*usable.shape[:2], 1, -1, layout.profiles)
        if doubts.any():
            self._table = self._table._replace(
                doubt=np.broadcast_to(doubts, self._table.followers.shape).copy()
            )
        self.mean, self.standard_error = (
            torch.from_numpy(by_player(np.where(seen, x, np.nan))) for x in (samples.mean, errors)
        )
        self.count = torch.tensor(samples.count).unflatten(2, layout.num_actions)
        self.unknown = int(((samples.count == 0) & (usable.any(0) if steps == 1 else usable)).sum())


def estimated_from(data: Dataset, names: Names, stationary: bool) -> EstimatedGame:
    layout = checked_layout(tuple(map(len, names.actions)))
    if data.rewards is None:
        raise InputError(
            "data has no rewards to estimate from. Build it as Dataset(states, actions, rewards=...)."
        )
    samples = Samples.empty(1 if stationary else data.horizon, len(names.states), layout)
    episode, step = torch.nonzero(torch.arange(data.horizon) < data.lengths[:, None]).numpy().T
    states = as_indices(data.states, "data.states", len(names.states)).numpy()
    actions = as_indices(data.actions, "data.actions", layout.num_actions).numpy()
    samples.add(
        step,
        states[episode, step],
        actions[episode, step] @ layout.strides,
        data.rewards.numpy()[episode, step],
    )
    initial = np.bincount(states[:, 0], minlength=len(names.states)) / len(data)
    return EstimatedGame(samples, data.horizon, names, initial, caution=1.0)


def estimate_game(
    data: Dataset,
    *,
    num_states: int | None = None,
    num_actions: Sequence[int] | None = None,
    stationary: bool = False,
) -> EstimatedGame:
    """The finite game that a log's rewards describe, for `train_offline`.

    Args:
        num_states, num_actions: What exists. A warning says what was inferred from the log in their place.
        stationary: The rewards are the same at every step, so pool them.
    """
    if not isinstance(data, Dataset) or data.states.ndim != 2:
        raise InputError("data must be a torchsne.Dataset of finite states, which are indices [K, H+1].")
    inferred: dict[str, object] = {}
    if num_states is None:
        num_states = inferred["num_states"] = int(as_indices(data.states, "data.states").max()) + 1
    if num_actions is None:
        num_actions = inferred["num_actions"] = tuple((data.actions.amax((0, 1)) + 1).tolist())
    if len(num_actions) != data.actions.shape[2]:
        raise InputError(
            f"num_actions is {num_actions}, but data has actions for {data.actions.shape[2]} players."
        )
    counts = tuple(check_count(count, "An entry of num_actions") for count in num_actions)
    check_size(
        check_count(num_states, "num_states") * checked_layout(counts).cells,
        "The table of rewards",
        "Number the states from 0.",
    )
    game = estimated_from(data, Names.of(num_states, counts), stationary)
    if inferred:
        told = ", ".join(f"{name}={value}" for name, value in inferred.items())
        warnings.warn(
            f"Inferred from the log: {told}. Pass them if more exist than the log shows.", stacklevel=2
        )
    return game
