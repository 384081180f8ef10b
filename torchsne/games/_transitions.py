"""Known transitions, kept sparse, and the kernels that average, sample and propagate through them."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from jaxtyping import Bool, Float, Int

from torchsne._arrays import SUM_TOLERANCE, Array, Data, as_array, as_tensor
from torchsne._equilibrium.stages import Layout
from torchsne._errors import InputError
from torchsne._jit import inner, kernel


class Transitions(NamedTuple):
    """One CSR matrix with a row for each step, state and joint action. Equal rows are stored once."""

    starts: Int[Array, "rows+1"]
    targets: Int[Array, "entries"]
    chances: Float[Array, "entries"]
    step_row: Int[Array, "H"]
    """The row of (step, state, cell) is step_row[step] + state * state_rows + cell_row[cell]."""
    state_rows: int
    cell_row: Int[Array, "cells"]


def _is_sparse(data: Any) -> bool:
    return scipy.sparse.issparse(data) or (isinstance(data, torch.Tensor) and data.layout != torch.strided)


def without_repeats(tensor: torch.Tensor, axes: range) -> torch.Tensor:
    """Cut the axes that `expand` or `broadcast_to` made down to size 1."""
    for axis in axes:
        if tensor.stride(axis) == 0 and tensor.shape[axis] > 1:
            tensor = tensor.narrow(axis, 0, 1)
    return tensor


def _matrix(data: Data) -> tuple[Any, tuple[int, ...]]:
    """`data` as a CSR matrix whose rows run over all axes but the last, and its shape."""
    if isinstance(data, list | tuple) and len(data) and _is_sparse(data[0]):
        parts, shapes = zip(*map(_matrix, data))
        if len(set(shapes)) > 1:
            raise InputError(f"The steps of transitions have different shapes: {sorted(set(shapes))}.")
        return scipy.sparse.vstack(parts, "csr"), shapes[0] if len(shapes[0]) == 2 else (
            len(data),
            *shapes[0],
        )
    if not _is_sparse(data):
        tensor = as_tensor(data, "transitions")
        tensor = without_repeats(tensor, range(tensor.ndim - 1))
        if tensor.ndim < 2 or tensor.numel() == 0:
            raise InputError(f"transitions has shape {tuple(tensor.shape)}. It must be [H, S, A, *B, S].")
        return scipy.sparse.csr_array(as_array(tensor).reshape(-1, tensor.shape[-1])), tuple(tensor.shape)
    if isinstance(data, torch.Tensor):
        data = data.detach().cpu().to_sparse_coo().coalesce()
        if data.dense_dim():
            return _matrix(data.to_dense())
        values, index = as_array(data.values()), tuple(data.indices().numpy())
    else:
        data = data.tocoo()
        values, index = data.data.astype(np.float64), data.coords
    shape = tuple(data.shape)
    rows = np.ravel_multi_index(index[:-1], shape[:-1])
    return scipy.sparse.csr_array((values, (rows, index[-1])), (math.prod(shape[:-1]), shape[-1])), shape


def as_transitions(
    data: Data, horizon: int, states: int, layout: Layout, available: Bool[Array, "steps S T"] | None
) -> Transitions:
    """Check dense or sparse transitions. Rows of unavailable actions may hold anything."""
    matrix, given = _matrix(data)
    full, shape = (horizon, states, *layout.num_actions), given[:-1]
    if len(given) == 2 and matrix.shape[0] % (states * layout.cells) == 0:
        shape = (matrix.shape[0] // (states * layout.cells), *full[1:])
    axes = (1,) * (len(shape) == len(full) - 1) + shape
    if (
        given[-1] != states
        or len(axes) != len(full)
        or any(n not in (1, size) for n, size in zip(axes, full))
    ):
        raise InputError(
            f"transitions has shape {given}, but rewards and initial call for {(*full, states)}, or for "
            f"{(*full[1:], states)} if every step is the same."
        )
    used = np.ones(axes, np.bool_)
    if available is not None:
        cells = layout.joint(available).reshape(-1, *full[1:])
        used &= cells.any(tuple(k for k, n in enumerate(axes) if n == 1), keepdims=True)
    owner = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    chances = np.where(used.ravel()[owner], matrix.data, 0.0)

    def index(row: Any) -> list[int]:
        return [int(i) for i in np.unravel_index(row, shape)]

    if (wrong := np.flatnonzero(~(np.isfinite(chances) & (chances >= 0)))).size:
        place = [*index(owner[wrong[0]]), int(matrix.indices[wrong[0]])]
        raise InputError(
            f"transitions has {chances[wrong[0]]} at index {place}. Use probabilities from 0 to 1."
        )
    total = np.bincount(owner, chances, matrix.shape[0])
    if (wrong := np.flatnonzero(used.ravel() & (np.abs(total - 1) > SUM_TOLERANCE))).size:
        raise InputError(
            f"The probabilities in transitions at index {index(wrong[0])} sum to {total[wrong[0]]:.6g}. "
            "They must sum to 1."
        )
    kept, state_rows = chances > 0, math.prod(axes[2:])
    return Transitions(
        np.append(0, np.bincount(owner[kept], minlength=len(total)).cumsum()),
        matrix.indices[kept].astype(np.int64),
        chances[kept] / total[owner[kept]],
        np.arange(horizon) * (axes[0] > 1) * axes[1] * state_rows,
        state_rows * (axes[1] > 1),
        np.broadcast_to(np.arange(state_rows).reshape(axes[2:]), full[2:]).flatten(),
    )


@inner
def _entries(p: Transitions, step: int, state: int, cell: int) -> tuple[int, int]:
    row = p.step_row[step] + state * p.state_rows + p.cell_row[cell]
    return p.starts[row], p.starts[row + 1]


@inner
def _mean(p: Transitions, step: int, state: int, cell: int, values: Float[Array, "S"]) -> float:
    first, last = _entries(p, step, state, cell)
    total = 0.0
    for k in range(first, last):
        total += p.chances[k] * values[p.targets[k]]
    return total


@kernel
def expected(p: Transitions, step: int, values: Float[Array, "S"]) -> Float[Array, "S cells"]:
    """The mean of `values` at the next state."""
    means = np.empty((len(values), len(p.cell_row)))
    for state in range(len(values)):
        for cell in range(len(p.cell_row)):
            means[state, cell] = _mean(p, step, state, cell, values)
    return means


@kernel
def policy_values(
    p: Transitions,
    rewards: Float[Array, "steps S A J"],
    strategies: Float[Array, "H S T"],
    slots: Int[Array, "J N"],
) -> Float[Array, "H+1 S"]:
    """The expected sum of `rewards` from each step and state on."""
    (horizon, states, _), (steps, _, actions, profiles) = strategies.shape, rewards.shape
    values = np.zeros((horizon + 1, states))
    for step in range(horizon - 1, -1, -1):
        later = values[step + 1]
        for state in range(states):
            for j in range(profiles):
                chance = 1.0
                for i in range(slots.shape[1]):
                    chance *= strategies[step, state, slots[j, i]]
                for a in range(actions if chance > 0 else 0):
                    if strategies[step, state, a] > 0:
                        q = rewards[step % steps, state, a, j] + _mean(
                            p, step, state, a * profiles + j, later
                        )
                        values[step, state] += chance * strategies[step, state, a] * q
    return values


@inner
def _pick(chances: Float[Array, "n"], first: int, last: int, draw: float) -> int:
    """The entry between `first` and `last` that a uniform draw selects. It never has probability 0."""
    choice = first
    for k in range(first, last):
        if chances[k] > 0:
            choice, draw = k, draw - chances[k]
            if draw < 0:
                break
    return choice


@kernel
def sample(
    p: Transitions, step: int, states: Int[Array, "n"], cells: Int[Array, "n"], draws: Float[Array, "n"]
) -> Int[Array, "n"]:
    following = np.empty(len(states), np.int64)
    for k in range(len(states)):
        first, last = _entries(p, step, states[k], cells[k])
        following[k] = p.targets[_pick(p.chances, first, last, draws[k])] if first < last else -1
    return following


@kernel
def sample_episode(
    p: Transitions,
    initial: Float[Array, "S"],
    strategies: Float[Array, "H S T"],
    offsets: Int[Array, "2+N"],
    strides: Int[Array, "1+N"],
    draws: Float[Array, "H 3+N"],
) -> tuple[Int[Array, "H+1"], Int[Array, "H 1+N"]]:
    horizon, players = len(strategies), len(strides)
    states, actions = np.empty(horizon + 1, np.int64), np.empty((horizon, players), np.int64)
    states[0] = _pick(initial, 0, len(initial), draws[0, -1])
    for step in range(horizon):
        cell, mix = 0, strategies[step, states[step]]
        for i in range(players):
            actions[step, i] = _pick(mix, offsets[i], offsets[i + 1], draws[step, i]) - offsets[i]
            cell += actions[step, i] * strides[i]
        first, last = _entries(p, step, states[step], cell)
        states[step + 1] = p.targets[_pick(p.chances, first, last, draws[step, players])]
    return states, actions
