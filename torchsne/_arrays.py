"""Turning what users pass into checked tensors and arrays."""

import hashlib
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Generator, Tensor

from torchsne._errors import InputError
from torchsne._labelled import aligned_inside

Array: TypeAlias = np.ndarray
Data: TypeAlias = Any
"""A tensor, a NumPy array or nested lists of numbers."""

MAX_CELLS = 2**30
"""The most entries of any one dense table that the package allocates: 8 GiB of float64."""


def as_tensor(data: Data, name: str) -> Tensor:
    """`data` as a real tensor. Lists of floats become float64."""
    if not isinstance(data, Tensor):
        if np.ma.is_masked(data):
            raise InputError(f"{name} has masked entries. Fill them, and say with available= what exists.")
        data = aligned_inside(data, name)
        try:
            array = np.asarray(data)
            if array.dtype.kind in "US":
                raise TypeError("it holds text; a label's index is its place in the game's `names`")
            if array.dtype.kind == "u" and array.itemsize > 1:
                array = array.astype(np.int64)
            shape = array.shape
            if not array.flags.writeable or any(stride < 0 for stride in array.strides):
                # A broadcast axis stays one: only the distinct entries are copied.
                array = np.array(
                    array[tuple(slice(None if stride else 1) for stride in array.strides)], order="C"
                )
            data = torch.from_numpy(array).expand(shape)
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"{name} must be a tensor, an array or nested lists of numbers with rows of equal "
                f"length ({error})."
            ) from None
    if data.is_complex():
        raise InputError(f"{name} must be real, but it is {data.dtype}.")
    return data


def as_array(data: Data, name: str = "data") -> Array:
    """`data` as a contiguous float64 array on the CPU. It may share memory with `data`."""
    return as_tensor(data, name).detach().to("cpu", torch.float64).contiguous().numpy()


def first_index(mask: Array | np.bool_) -> list[int]:
    """The index of the first true entry."""
    return [int(i) for i in np.unravel_index(int(mask.argmax()), mask.shape)]


_LARGE = 2**16


def check_finite(array: Array, name: str) -> None:
    # A sum is finite only if its terms are, and torch adds a large array on all its threads.
    if array.size > _LARGE and as_tensor(array, name).sum().isfinite():
        return
    finite = np.isfinite(array)
    if not finite.all():
        index = first_index(~finite)
        raise InputError(
            f"{name} has {array[tuple(index)]} at index {index}. Every entry must be a finite number."
        )


def as_indices(data: Data, name: str, sizes: int | tuple[int, ...] | None = None) -> Tensor:
    """`data` as int64 on the CPU, each entry from 0 to below `sizes`, which runs along the last axis."""
    tensor = as_tensor(data, name).detach().cpu()
    if tensor.is_floating_point():
        broken = ~torch.isfinite(tensor) | (tensor != tensor.round())
        if broken.any():
            index = first_index(broken.numpy())
            raise InputError(f"{name} has {tensor[tuple(index)]} at index {index}. Use whole numbers.")
    tensor = tensor.long()
    if sizes is not None:
        array = tensor.numpy()
        outside = (array < 0) | (array >= np.asarray(sizes))
        if outside.any():
            index = first_index(outside)
            size = sizes if isinstance(sizes, int) else sizes[index[-1]]
            raise InputError(
                f"{name} has {array[tuple(index)]} at index {index}, which is out of range. "
                f"Use 0 to {size - 1}."
            )
    return tensor


def as_distribution(data: Data, name: str) -> Array:
    """Probabilities along the last axis, checked, and freed of rounding error in their sum."""
    array = as_array(data, name)
    check_finite(array, name)
    if (array < 0).any():
        raise InputError(f"{name} has a negative probability at index {first_index(array < 0)}.")
    total = array.sum(-1)
    coarse = isinstance(data, Tensor) and data.is_floating_point()
    check_sums(total, name, max(SUM_TOLERANCE, torch.finfo(data.dtype).eps) if coarse else SUM_TOLERANCE)
    return array / total[..., None]


SUM_TOLERANCE = 1e-5
"""How far from 1 a sum of probabilities may be. Float32 and six printed decimals pass."""


def check_sums(total: Array, name: str, tolerance: float = SUM_TOLERANCE) -> None:
    wrong = np.abs(total - 1) > tolerance
    if wrong.any():
        index = first_index(wrong)
        where = f" at index {index}" if index else ""
        raise InputError(
            f"The probabilities in {name}{where} sum to {total[tuple(index)]:.6g}. They must sum to 1."
        )


def check_size(cells: int, what: str, remedy: str, limit: int = MAX_CELLS) -> None:
    """Refuse an allocation before making it."""
    if cells > limit:
        raise InputError(f"{what} would have {cells:,} entries; the limit is {limit:,}. {remedy}")


def uniform(generator: Generator | None, *shape: int) -> Array:
    """Draws from [0, 1)."""
    return torch.rand(shape, generator=generator, dtype=torch.float64).numpy()


def digest(arrays: Iterable[Data | None]) -> str:
    """A short fingerprint of the arrays' contents."""
    total = hashlib.sha256()
    for array in arrays:
        if array is not None:
            tensor = as_tensor(array, "data").detach().cpu()
            plain = tensor.double() if tensor.is_floating_point() else tensor
            total.update(plain.contiguous().numpy().data)
    return total.hexdigest()[:12]
