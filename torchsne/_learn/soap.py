"""The encoder's default optimiser."""

from collections.abc import Iterable
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

_MOMENTUM = 0.9
_MEMORY = 0.95  # Of the squared gradients, and of their products.
_EPSILON = 1e-8
_LONGEST_AXIS = 256  # A longer one is left as it is, since its eigenvectors would cost too much.
_ROTATE_EVERY = 20
_EARLY_ROTATIONS = 1, 3, 6, 11  # At first the eigenvectors change quickly.


class _Axis:
    """The eigenvectors of the running mean of G·Gᵀ, where G is a gradient with this axis first."""

    def __init__(self, gradient: Float[Tensor, "size other"]) -> None:
        self._products = gradient @ gradient.T if len(gradient) <= _LONGEST_AXIS else None
        self._basis: Tensor | None = None

    def note(self, gradient: Float[Tensor, "size other"], rotate: bool) -> None:
        if self._products is None:
            return
        self._products.addmm_(gradient, gradient.T, beta=_MEMORY, alpha=1 - _MEMORY)
        if rotate:
            self._basis = torch.linalg.eigh(self._products.cpu().double()).eigenvectors.to(gradient)

    def into(self, matrix: Float[Tensor, "size other"]) -> Float[Tensor, "size other"]:
        return matrix if self._basis is None else self._basis.T @ matrix

    def out_of(self, matrix: Float[Tensor, "size other"]) -> Float[Tensor, "size other"]:
        return matrix if self._basis is None else self._basis @ matrix


class _Moments:
    """One parameter's running means."""

    def __init__(self, gradient: Float[Tensor, "rows columns"]) -> None:
        self._steps = 0
        self._rows = _Axis(gradient)
        self._columns = _Axis(gradient.T)
        self._mean = torch.zeros_like(gradient)
        self._square = torch.zeros_like(gradient)  # In the rotated coordinates.

    def _rotated(self, matrix: Float[Tensor, "rows columns"]) -> Float[Tensor, "rows columns"]:
        return self._columns.into(self._rows.into(matrix).T).T

    def direction(self, gradient: Float[Tensor, "rows columns"]) -> Float[Tensor, "rows columns"]:
        """Take in a gradient, and give the step against which to move."""
        self._steps += 1
        rotate = self._steps in _EARLY_ROTATIONS or self._steps % _ROTATE_EVERY == 0
        self._rows.note(gradient, rotate)
        self._columns.note(gradient.T, rotate)
        self._mean.lerp_(gradient, 1 - _MOMENTUM)
        self._square.lerp_(self._rotated(gradient).square(), 1 - _MEMORY)

        mean = self._rotated(self._mean) / (1 - _MOMENTUM**self._steps)
        size = (self._square / (1 - _MEMORY**self._steps)).sqrt() + _EPSILON
        return self._rows.out_of(self._columns.out_of((mean / size).T).T)


class Soap(torch.optim.Optimizer):
    """Adam in the eigenvectors of each weight matrix's gradients: SOAP (Vyas and others, 2024).

    A small network that must fit a sharp function is badly conditioned, and the rotation undoes much of that.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is None or parameter.numel() == 0:
                    continue
                gradient = torch.atleast_2d(parameter.grad.to_dense()).flatten(1)
                gradient = gradient.to(torch.promote_types(gradient.dtype, torch.float32))
                state = self.state[parameter]
                if not state:
                    state["moments"] = _Moments(gradient)
                direction = state["moments"].direction(gradient)
                parameter.sub_(direction.reshape(parameter.shape), alpha=group["lr"])
