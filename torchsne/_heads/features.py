"""The checked calls through which the learners reach a feature module."""

import contextlib
import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from torchsne._arrays import Array, as_array, check_finite
from torchsne._equilibrium.stages import Layout
from torchsne._errors import InputError
from torchsne.nn import MLPEncoder
from torchsne.nn._modules import uncompiled

CHUNK = 2048
"""The most states whose features are computed at once."""


def as_device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).cpu().to(name).device
    except Exception as error:  # Each back end has exceptions of its own.
        reason = str(error).splitlines()[0][:200]
        raise InputError(f"device is {name!r}, which torch cannot use here ({reason}). Use 'cpu'.") from None


def feature_cells(shape: tuple[int, ...], layout: Layout) -> Int[Array, "cells"]:
    """For each joint action, its place on feature axes of this shape, where a size of 1 broadcasts."""
    return np.broadcast_to(np.arange(np.prod(shape)).reshape(shape), layout.num_actions).flatten()


class FeatureMap:
    """A user's module, on its device. A module with parameters has its features cut to norm 1."""

    def __init__(self, module: nn.Module, layout: Layout, device: str | None = None) -> None:
        if not isinstance(module, nn.Module):
            raise InputError(
                f"features is a {type(module).__name__}. Pass a torch.nn.Module from states to "
                "[n, A, *B, d]; torchsne.nn.TableFeatures(table) makes one from an array."
            )
        module = uncompiled(module)
        self.module = module if device is None else module.to(as_device(device))
        self.layout = layout
        first = next(itertools.chain(module.parameters(), module.buffers()), torch.empty(0, device=device))
        self.device = first.device
        self._dtype = next((p.dtype for p in module.parameters() if p.is_floating_point()), None)
        self._shape: tuple[int, ...] = ()
        self.state_type = torch.float64
        """The dtype of the last states seen."""
        self.name = f"{type(module).__name__}.forward"

    @property
    def trainable(self) -> bool:
        return any(parameter.requires_grad for parameter in self.module.parameters())

    @property
    def dim(self) -> int:
        """d, once features have been computed."""
        return self._shape[-1]

    @property
    def cells(self) -> Int[Array, "cells"]:
        return feature_cells(self._shape[:-1], self.layout)

    @contextlib.contextmanager
    def mode(self, training: bool, gradients: bool | None = None) -> Iterator[None]:
        """Training or evaluation, with no autocast, whose error the regression would amplify."""
        before = [(part, part.training) for part in self.module.modules()]
        self.module.train(training)
        try:
            with (
                torch.set_grad_enabled(training if gradients is None else gradients),
                torch.autocast(self.device.type, enabled=False),
            ):
                yield
        finally:
            for part, was in before:
                part.training = was

    def _check_shape(self, result: object, states: int) -> None:
        counts = self.layout.num_actions
        shape = tuple(result.shape) if isinstance(result, Tensor) else ()
        fits = len(shape) == len(counts) + 2 and all(n in (1, size) for n, size in zip(shape[1:], counts))
        if not fits or shape[0] != states or shape[-1] == 0 or self._shape not in ((), shape[1:]):
            wanted = ", ".join(map(str, [states, *(self._shape or [*counts, "d"])]))
            raise InputError(
                f"The features from {self.name} have shape {shape or type(result).__name__}. They must be a "
                f"tensor of shape ({wanted}), where an action axis may have size 1."
            )
        self._shape = shape[1:]

    def raw(self, states: Tensor, cells: Int[Tensor, "n"] | None = None) -> Float[Tensor, "n *C d"]:
        """The features with their action axes flattened, or at `cells`. Only the shape is checked."""
        self.state_type = states.dtype
        states = states.to(self.device)
        if self._dtype and states.is_floating_point() and not isinstance(self.module, MLPEncoder):
            states = states.to(self._dtype)
        try:
            result = self.module(states)
        except RuntimeError as error:
            raise InputError(
                f"{self.name} failed on states of shape {tuple(states.shape)} and type {states.dtype}: "
                f"{error}. Make the features accept them."
            ) from error
        self._check_shape(result, len(states))
        result = result.flatten(1, -2)
        if cells is not None:
            result = result[torch.arange(len(cells)), cells]
        result = result.double()
        if self._dtype:
            result = result / torch.linalg.vector_norm(result, dim=-1, keepdim=True).clamp(min=1)
        return result

    def rows(self, states: int) -> Int[Array, "states cells"]:
        """Which of these states' features, laid end to end, belongs to each state and cell."""
        return np.arange(states)[:, None] * math.prod(self._shape[:-1]) + self.cells

    def __call__(self, states: Tensor) -> Float[Tensor, "n C d"]:
        with self.mode(training=False):
            result = self.raw(states)
        if not result.sum().isfinite():
            check_finite(as_array(result).reshape(-1, *self._shape), f"The features from {self.name}")
        return result

    def tables(self, states: Tensor) -> Float[Array, "n C d"]:
        """The features of many states, written in place so that they are never held twice."""
        opening = as_array(self(states[:CHUNK]))
        tables = np.empty((len(states), *opening.shape[1:]))
        tables[:CHUNK] = opening
        for first in range(CHUNK, len(states), CHUNK):
            part = slice(first, first + CHUNK)
            tables[part] = as_array(self(states[part]))
        return tables
