"""Torch modules: the regression head, feature maps, and the differentiable layer and planner."""

from torchsne.nn._encoder import MLPEncoder
from torchsne.nn._features import OneHotFeatures, PolynomialFeatures, RandomFourierFeatures, TableFeatures
from torchsne.nn._head import LSVIHead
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
