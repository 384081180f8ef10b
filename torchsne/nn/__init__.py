"""Torch modules: the regression head, feature maps, and the differentiable layer and planner."""

import importlib
from typing import TYPE_CHECKING, Any

from torchsne.nn._encoder import MLPEncoder
from torchsne.nn._features import OneHotFeatures, PolynomialFeatures, RandomFourierFeatures, TableFeatures
from torchsne.nn._head import LSVIHead

if TYPE_CHECKING:
    from torchsne.nn._layer import StackelbergLayer
    from torchsne.nn._planner import StackelbergPlanner

__all__ = [
    "LSVIHead",
    "MLPEncoder",
    "OneHotFeatures",
    "PolynomialFeatures",
    "RandomFourierFeatures",
    "StackelbergLayer",
    "StackelbergPlanner",
    "TableFeatures",
]
_LATE = {"StackelbergLayer": "_layer", "StackelbergPlanner": "_planner"}
"""These load on first use, since a trainer seldom needs them."""


def __getattr__(name: str) -> Any:
    if name not in _LATE:
        raise AttributeError(f"module 'torchsne.nn' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchsne.nn.{_LATE[name]}"), name)


def __dir__() -> list[str]:
    return __all__
