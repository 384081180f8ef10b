"""From the arrays and sparse matrices that users give to checked transitions."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int

from torchsne._arrays import SUM_TOLERANCE, Array, Data, as_array, as_tensor
from torchsne._equilibrium.stages import Layout
from torchsne._errors import InputError
from torchsne._labelled import in_order, is_labelled
from torchsne.games._transitions import Transitions


class _Entries(NamedTuple):
    """The entries that are not 0, in the order of their rows. A row runs over all axes but the last."""

    rows: Int[Array, "entries"]
    targets: Int[Array, "entries"]
    chances: Float[Array, "entries"]
    shape: tuple[int, ...]
    """As given."""


def _is_sparse(data: Any) -> bool:
    return hasattr(data, "tocoo") or (isinstance(data, torch.Tensor) and data.layout != torch.strided)


def without_repeats(tensor: torch.Tensor, axes: range) -> torch.Tensor:
    """Cut the axes that `expand` or `broadcast_to` made down to size 1."""
    for axis in axes:
        if tensor.stride(axis) == 0 and tensor.shape[axis] > 1:
            tensor = tensor.narrow(axis, 0, 1)
    return tensor


def _dense_entries(data: Data) -> _Entries:
    tensor = as_tensor(data, "transitions")
    tensor = without_repeats(tensor, range(tensor.ndim - 1))
    if tensor.ndim < 2 or tensor.numel() == 0:
        raise InputError(f"transitions has shape {tuple(tensor.shape)}. It must be [H, S, A, *B, S].")
    matrix = as_array(tensor).reshape(-1, tensor.shape[-1])
    rows, targets = np.nonzero(matrix)
    return _Entries(rows, targets, matrix[rows, targets], tuple(tensor.shape))


def _sparse_entries(data: Data) -> _Entries:
    import scipy.sparse

    if isinstance(data, torch.Tensor):
        data = data.detach().cpu().to_sparse_coo().coalesce()
        if data.dense_dim():
            return _dense_entries(data.to_dense())
        values = as_array(data.values())
        index = tuple(data.indices().numpy())
    else:
        data = data.tocoo()
        values = data.data.astype(np.float64)
        index = data.coords
    shape = tuple(data.shape)
    rows = np.ravel_multi_index(index[:-1], shape[:-1])
    ordered = scipy.sparse.csr_array((values, (rows, index[-1])), (math.prod(shape[:-1]), shape[-1])).tocoo()
    return _Entries(ordered.row.astype(np.int64), ordered.col, ordered.data, shape)


def _listed_entries(steps: Sequence[Data], rows_a_step: int) -> _Entries:
    """A list of sparse arrays, which is one for each step."""
    parts = [_entries(part, rows_a_step) for part in steps]
    shapes = sorted({part.shape for part in parts})
    if len(shapes) > 1:
        raise InputError(f"The steps of transitions have different shapes: {shapes}.")
    (shape,) = shapes
    if len(shape) == 2 and shape[0] != rows_a_step:
        raise InputError(
            f"transitions is a list of {len(parts)} sparse matrices of shape {shape}. A list has one "
            f"matrix for each step, with a row for each state and joint action: {rows_a_step} rows, state "
            "first. From one matrix for each action, build that as "
            "scipy.sparse.hstack(matrices).reshape(-1, S)."
        )
    size = math.prod(shape[:-1])
    return _Entries(
        np.concatenate([part.rows + step * size for step, part in enumerate(parts)]),
        np.concatenate([part.targets for part in parts]),
        np.concatenate([part.chances for part in parts]),
        (len(parts) * size, shape[1]) if len(shape) == 2 else (len(parts), *shape),
    )


def _entries(data: Data, rows_a_step: int) -> _Entries:
    if isinstance(data, list | tuple) and any(_is_sparse(part) for part in data):
        return _listed_entries(data, rows_a_step)
    return _sparse_entries(data) if _is_sparse(data) else _dense_entries(data)


def _case_shape(given: tuple[int, ...], full: tuple[int, ...]) -> tuple[int, ...]:
    """The axes that the rows run over, with or without the step axis of `full`, which is (H, S, A, *B)."""
    states = full[1]
    shape = given[:-1]
    if len(given) == 2 and given[0] % math.prod(full[1:]) == 0:
        shape = (given[0] // math.prod(full[1:]), *full[1:])
    fits = len(shape) in (len(full), len(full) - 1)
    fits = fits and all(size in (1, wanted) for size, wanted in zip(shape[::-1], full[::-1]))
    if given[-1] != states or not fits:
        raise InputError(
            f"transitions has shape {given}, but rewards and initial call for {(*full, states)}, or for "
            f"{(*full[1:], states)} if every step is the same."
        )
    return shape


def can_fit(data: Data, full: tuple[int, ...]) -> bool:
    """Whether these may be the transitions of a game whose cases are (H, S, A, *B)."""
    try:
        _case_shape(_entries(data, math.prod(full[1:])).shape, full)
    except InputError:
        return False
    return True


def _checked_chances(entries: _Entries, used: Bool[Array, "rows"], shape: tuple[int, ...]) -> Array:
    """The entries' chances, freed of rounding error in their sums. They are 0 in rows that are not used."""

    def index(row: Any) -> list[int]:
        return [int(i) for i in np.unravel_index(row, shape)]

    chances = np.where(used[entries.rows], entries.chances, 0.0)
    wrong = np.flatnonzero(~(np.isfinite(chances) & (chances >= 0)))
    if wrong.size:
        place = [*index(entries.rows[wrong[0]]), int(entries.targets[wrong[0]])]
        raise InputError(
            f"transitions has {chances[wrong[0]]} at index {place}. Use probabilities from 0 to 1."
        )
    totals = np.bincount(entries.rows, chances, len(used))
    wrong = np.flatnonzero(used & (np.abs(totals - 1) > SUM_TOLERANCE))
    if wrong.size:
        raise InputError(
            f"The probabilities in transitions at index {index(wrong[0])} sum to {totals[wrong[0]]:.6g}. "
            "They must sum to 1."
        )
    return chances / np.where(used, totals, 1.0)[entries.rows]


def as_transitions(
    data: Data,
    horizon: int,
    states: Sequence[str],
    layout: Layout,
    available: Bool[Array, "steps S actions"] | None,
) -> Transitions:
    """Check dense or sparse transitions. Rows of unavailable actions may hold anything."""
    if is_labelled(data) and data.ndim == 2:
        data = in_order(data.T, [states], "transitions", "state_names").T
    full = (horizon, len(states), *layout.num_actions)
    entries = _entries(data, len(states) * layout.cells)
    shape = _case_shape(entries.shape, full)
    axes = shape if len(shape) == len(full) else (1, *shape)
    used = np.ones(axes, np.bool_)
    if available is not None:
        shared_axes = tuple(axis for axis, size in enumerate(axes) if size == 1)
        used &= layout.joint(available).reshape(-1, *full[1:]).any(shared_axes, keepdims=True)
    chances = _checked_chances(entries, used.ravel(), shape)
    kept = chances > 0

    rows_a_state = math.prod(axes[2:])
    rows_a_step = axes[1] * rows_a_state
    return Transitions(
        starts=np.append(0, np.bincount(entries.rows[kept], minlength=used.size).cumsum()),
        targets=entries.targets[kept].astype(np.int64),
        chances=chances[kept],
        step_row=np.arange(horizon) * (rows_a_step if axes[0] > 1 else 0),
        state_rows=rows_a_state if axes[1] > 1 else 0,
        cell_row=np.broadcast_to(np.arange(rows_a_state).reshape(axes[2:]), full[2:]).flatten(),
    )
