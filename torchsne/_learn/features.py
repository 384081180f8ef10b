"""The checked calls through which the learners reach a feature module."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from torchsne._arrays import Array, as_array, check_finite
from torchsne._config import Training
from torchsne._equilibrium.stages import Layout
from torchsne._errors import InputError
from torchsne.games._base import Game, layout_for
from torchsne.nn import MLPEncoder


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
        self.module, self.layout = module if device is None else module.to(as_device(device)), layout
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
    def mode(self, training: bool) -> Iterator[None]:
        before = [(part, part.training) for part in self.module.modules()]
        self.module.train(training)
        try:
            with torch.set_grad_enabled(training):
                yield
        finally:
            for part, was in before:
                part.training = was

    def raw(self, states: Tensor, cells: Int[Tensor, "n"] | None = None) -> Float[Tensor, "n *C d"]:
        """The features with their action axes flattened, or at `cells`. Only the shape is checked."""
        states, self.state_type = states.to(self.device), states.dtype
        if self._dtype and states.is_floating_point() and not isinstance(self.module, MLPEncoder):
            states = states.to(self._dtype)
        try:
            result, counts = self.module(states), self.layout.num_actions
        except RuntimeError as error:
            raise InputError(
                f"{self.name} failed on states of shape {tuple(states.shape)} and type {states.dtype}: "
                f"{error}. Make the features accept them."
            ) from error
        shape = tuple(result.shape) if isinstance(result, Tensor) else ()
        fits = len(shape) == len(counts) + 2 and all(n in (1, size) for n, size in zip(shape[1:], counts))
        if not fits or shape[0] != len(states) or shape[-1] == 0 or self._shape not in ((), shape[1:]):
            wanted = ", ".join(
                map(str, [len(states), *self._shape] if self._shape else [len(states), *counts, "d"])
            )
            raise InputError(
                f"The features from {self.name} have shape {shape or type(result).__name__}. They must be a "
                f"tensor of shape ({wanted}), where an action axis may have size 1."
            )
        self._shape = shape[1:]
        result = result.flatten(1, -2)
        result = (result if cells is None else result[torch.arange(len(cells)), cells]).double()
        if self._dtype:
            result = result / torch.linalg.vector_norm(result, dim=-1, keepdim=True).clamp(min=1)
        return result

    def __call__(self, states: Tensor) -> Float[Tensor, "n C d"]:
        with self.mode(training=False):
            result = self.raw(states)
        if not result.sum().isfinite():
            check_finite(as_array(result).reshape(-1, *self._shape), f"The features from {self.name}")
        return result


def feature_map(game: Game, features: nn.Module | None, settings: Training) -> FeatureMap | None:
    """The features of a run, checked against its game and settings. None is one-hot."""
    layout = layout_for(game)
    if settings.device is not None:
        as_device(settings.device)
    if features is None and game.num_states is None:
        own = " This game suggests some: features=game.features." if game.features is not None else ""
        raise InputError(
            f"{type(game).__name__} has no num_states, so features=None, which means one-hot, cannot work. "
            "Pass features, such as torchsne.nn.MLPEncoder; the command line takes them from the game's "
            f"attribute `features`. Or set num_states, if the states are indices.{own}"
        )
    mapping = None if features is None else FeatureMap(features, layout, settings.device)
    if settings.feature_loss == "decision" and not (mapping and mapping.trainable):
        raise InputError("feature_loss='decision' needs features with trainable parameters. Pass an encoder.")
    return mapping
