"""Follower models: how the followers answer a commitment, and so what the leader should commit to."""

from torchsne._equilibrium.stages import Stages
from torchsne.followers._base import FollowerModel
from torchsne.followers._farsighted import Farsighted
from torchsne.followers._logit import Logit
from torchsne.followers._rational import Rational

__all__ = ["Farsighted", "FollowerModel", "Logit", "Rational", "Stages"]
