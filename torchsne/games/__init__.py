"""The built-in games. Each function builds a fresh one."""

from torchsne.games._fishery import fishery
from torchsne.games._one_follower import chain, linear, patrol, riverswim
from torchsne.games._several_followers import market_entry, taxation
from torchsne.games._wildlife import wildlife

__all__ = ["chain", "fishery", "linear", "market_entry", "patrol", "riverswim", "taxation", "wildlife"]
