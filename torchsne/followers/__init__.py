"""Follower models: how the followers answer a commitment, and so what the leader should commit to."""

import importlib
from typing import Any

from torchsne._equilibrium.stages import Stages
from torchsne.followers._base import FollowerModel
from torchsne.followers._farsighted import Farsighted
from torchsne.followers._logit import Logit
from torchsne.followers._rational import Rational
from torchsne.followers._suqr import SUQR

_FITTING = "Fit", "fit"
"""These read games and logs, which lie in higher layers, so they load on first use."""
__all__ = ["SUQR", "Farsighted", "Fit", "FollowerModel", "Logit", "Rational", "Stages", "fit"]  # noqa: F822


def __getattr__(name: str) -> Any:
    if name not in _FITTING:
        raise AttributeError(f"module 'torchsne.followers' has no attribute {name!r}")
    return getattr(importlib.import_module("torchsne._fitting"), name)


def __dir__() -> list[str]:
    return list(__all__)
