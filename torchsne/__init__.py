"""Stackelberg-Nash equilibria of Markov games with myopic followers, learned online or from a log.

The names load on first use, so that importing the package and `torchsne --help` are quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

_HOMES = {
    "_errors": ("InputError", "SolverError"),
    "_equilibrium.solve": ("Equilibrium",),
    "_solve": ("solve", "solve_security"),
    "games._base": ("Game",),
    "games._tabular": ("TabularGame",),
    "games._security": ("SecurityGame",),
    "_logs.dataset": ("Dataset",),
    "_play.policy": ("Policy",),
    "_play.planning": ("plan",),
    "_play.evaluating": ("evaluate",),
    "_play.collecting": ("collect",),
    "_runs.loop": ("Progress",),
    "_train.online": ("OnlineLearner", "OnlineRun", "train_online"),
    "_train.offline": ("OfflineRun", "train_offline"),
    "_evaluation.comparing": ("compare",),
    "_evaluation.results": ("Comparison", "Interval", "Verdict"),
    "_learn.coverage": ("Case", "Coverage"),
    "_logs.estimates": ("EstimatedGame", "estimate_game"),
    "_learn.loading": ("load_policy",),
    "_explore.explore": ("Exploration", "explore"),
    "_explore.commit": ("CommitRun", "explore_then_commit"),
    "_io.tables": ("read_tables",),
    "_io.policy_reading": ("read_policy",),
    "_io.policy_table": ("policy_table", "write_policy"),
    "_io.nfg": ("read_nfg",),
    "_io.log": ("read_log",),
    "_io.log_writing": ("write_log",),
    "_io.shards": ("Shards",),
    "_security.tables": ("read_targets",),
    "_security.roster": ("roster",),
    "_interop.adapters": ("from_pettingzoo", "to_pettingzoo"),
    "_sweep.sweep": ("SweepResult", "sweep"),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
_PACKAGES = "followers", "games", "nn"
__all__ = sorted([*_HOME_OF, *_PACKAGES])

if TYPE_CHECKING:
    from torchsne import followers as followers
    from torchsne import games as games
    from torchsne import nn as nn
    from torchsne._equilibrium.solve import Equilibrium as Equilibrium
    from torchsne._errors import InputError as InputError
    from torchsne._errors import SolverError as SolverError
    from torchsne._evaluation.comparing import compare as compare
    from torchsne._evaluation.results import Comparison as Comparison
    from torchsne._evaluation.results import Interval as Interval
    from torchsne._evaluation.results import Verdict as Verdict
    from torchsne._explore.commit import CommitRun as CommitRun
    from torchsne._explore.commit import explore_then_commit as explore_then_commit
    from torchsne._explore.explore import Exploration as Exploration
    from torchsne._explore.explore import explore as explore
    from torchsne._interop.adapters import from_pettingzoo as from_pettingzoo
    from torchsne._interop.adapters import to_pettingzoo as to_pettingzoo
    from torchsne._io.log import read_log as read_log
    from torchsne._io.log_writing import write_log as write_log
    from torchsne._io.nfg import read_nfg as read_nfg
    from torchsne._io.policy_reading import read_policy as read_policy
    from torchsne._io.policy_table import policy_table as policy_table
    from torchsne._io.policy_table import write_policy as write_policy
    from torchsne._io.shards import Shards as Shards
    from torchsne._io.tables import read_tables as read_tables
    from torchsne._learn.coverage import Case as Case
    from torchsne._learn.coverage import Coverage as Coverage
    from torchsne._learn.loading import load_policy as load_policy
    from torchsne._logs.dataset import Dataset as Dataset
    from torchsne._logs.estimates import EstimatedGame as EstimatedGame
    from torchsne._logs.estimates import estimate_game as estimate_game
    from torchsne._play.collecting import collect as collect
    from torchsne._play.evaluating import evaluate as evaluate
    from torchsne._play.planning import plan as plan
    from torchsne._play.policy import Policy as Policy
    from torchsne._runs.loop import Progress as Progress
    from torchsne._security.roster import roster as roster
    from torchsne._security.tables import read_targets as read_targets
    from torchsne._solve import solve as solve
    from torchsne._solve import solve_security as solve_security
    from torchsne._sweep.sweep import SweepResult as SweepResult
    from torchsne._sweep.sweep import sweep as sweep
    from torchsne._train.offline import OfflineRun as OfflineRun
    from torchsne._train.offline import train_offline as train_offline
    from torchsne._train.online import OnlineLearner as OnlineLearner
    from torchsne._train.online import OnlineRun as OnlineRun
    from torchsne._train.online import train_online as train_online
    from torchsne.games._base import Game as Game
    from torchsne.games._security import SecurityGame as SecurityGame
    from torchsne.games._tabular import TabularGame as TabularGame


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"torchsne.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'torchsne' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"torchsne.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
