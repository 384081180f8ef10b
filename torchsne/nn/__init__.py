"""Torch modules: the regression head, feature maps and the differentiable equilibrium layer."""

from torchsne.nn._encoder import MLPEncoder
from torchsne.nn._features import OneHotFeatures, PolynomialFeatures, RandomFourierFeatures, TableFeatures
from torchsne.nn._head import LSVIHead
from torchsne.nn._layer import StackelbergLayer

__all__ = [
    "LSVIHead",
    "MLPEncoder",
    "OneHotFeatures",
    "PolynomialFeatures",
    "RandomFourierFeatures",
    "StackelbergLayer",
    "TableFeatures",
]
