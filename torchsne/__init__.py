"""Stackelberg-Nash equilibria of Markov games with myopic followers, learned online or from a log.

The names load on first use, so that importing the package and `torchsne --help` are quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "_errors": ("InputError", "SolverError"),
    "_equilibrium.solve": ("Equilibrium", "solve"),
    "games._base": ("Game",),
    "games._tabular": ("TabularGame",),
    "_play.dataset": ("Dataset",),
    "_play.policy": ("Policy",),
    "_play.planning": ("evaluate", "plan"),
    "_play.rollouts": ("collect",),
    "_learn.online": ("OnlineLearner", "train_online"),
    "_learn.offline": ("train_offline",),
    "_learn.estimates": ("estimate_game",),
    "_learn.policies": ("load_policy",),
    "_explore.explore": ("explore",),
    "_explore.commit": ("explore_then_commit",),
    "_io.tables": ("read_tables",),
    "_io.policy_table": ("policy_table", "read_policy", "write_policy"),
    "_io.nfg": ("read_nfg",),
    "_io.log": ("read_log",),
    "_io.log_writing": ("write_log",),
    "_io.shards": ("Shards",),
    "_sweep.sweep": ("sweep",),
    "_interop.adapters": ("from_pettingzoo", "to_pettingzoo"),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted([*_HOME_OF, "games", "nn"])

if TYPE_CHECKING:
    from torchsne import games as games
    from torchsne import nn as nn
    from torchsne._equilibrium.solve import Equilibrium as Equilibrium
    from torchsne._equilibrium.solve import solve as solve
    from torchsne._errors import InputError as InputError
    from torchsne._errors import SolverError as SolverError
    from torchsne._explore.commit import explore_then_commit as explore_then_commit
    from torchsne._explore.explore import explore as explore
    from torchsne._interop.adapters import from_pettingzoo as from_pettingzoo
    from torchsne._interop.adapters import to_pettingzoo as to_pettingzoo
    from torchsne._io.log import read_log as read_log
    from torchsne._io.log_writing import write_log as write_log
    from torchsne._io.nfg import read_nfg as read_nfg
    from torchsne._io.policy_table import policy_table as policy_table
    from torchsne._io.policy_table import read_policy as read_policy
    from torchsne._io.policy_table import write_policy as write_policy
    from torchsne._io.shards import Shards as Shards
    from torchsne._io.tables import read_tables as read_tables
    from torchsne._learn.estimates import estimate_game as estimate_game
    from torchsne._learn.offline import train_offline as train_offline
    from torchsne._learn.online import OnlineLearner as OnlineLearner
    from torchsne._learn.online import train_online as train_online
    from torchsne._learn.policies import load_policy as load_policy
    from torchsne._play.dataset import Dataset as Dataset
    from torchsne._play.planning import evaluate as evaluate
    from torchsne._play.planning import plan as plan
    from torchsne._play.policy import Policy as Policy
    from torchsne._play.rollouts import collect as collect
    from torchsne._sweep.sweep import sweep as sweep
    from torchsne.games._base import Game as Game
    from torchsne.games._tabular import TabularGame as TabularGame


def __getattr__(name: str) -> Any:
    if name in ("games", "nn"):
        return importlib.import_module(f"torchsne.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'torchsne' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"torchsne.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
