"""One trial of a sweep, as it runs on a worker."""

import dataclasses
import tempfile
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchsne._config import Offline
from torchsne._explore.commit import explore_then_commit
from torchsne._io.shards import Shards
from torchsne._logs.dataset import Dataset
from torchsne._train.offline import random_log, train_offline
from torchsne._train.online import train_online
from torchsne.games._base import Game


@dataclasses.dataclass(frozen=True)
class Job:
    """What the trials share."""

    trainer: str
    game: Game | Callable[[], Game]
    features: nn.Module | Callable[[Game], nn.Module | None] | None
    data: Dataset | Shards | None

    def build(self) -> tuple[Game, nn.Module | None]:
        with torch.random.fork_rng([]):  # A factory may draw first weights from the global generator.
            torch.default_generator.manual_seed(0)
            game = self.game() if callable(self.game) and not isinstance(self.game, Game) else self.game
            makes = callable(self.features) and not isinstance(self.features, nn.Module)
            return game, self.features(game) if makes else self.features  # type: ignore[misc, return-value]

    def __call__(self, trial: tuple[str, Mapping[str, Any]]) -> dict[str, bytes]:
        """Train, and return the run folder's files, as the driver may share no disk with this process."""
        (name, settings), (game, features) = trial, self.build()
        torch.set_num_threads(1)
        with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # What they say is in the summary.
            folder, settings = Path(scratch, name), dict(settings)
            episodes = settings.pop("episodes")
            if self.trainer == "offline":
                data = random_log(game, episodes, Offline(**settings)) if self.data is None else self.data
                train_offline(game, data, features=features, run_dir=folder, **settings)
            else:
                train: Callable[..., object] = train_online
                if self.trainer == "explore":
                    train = explore_then_commit
                    del settings["follower_model"], settings["sees"]
                train(game, episodes, features=features, run_dir=folder, progress=False, **settings)
            return {
                str(path.relative_to(folder)): path.read_bytes()
                for path in folder.rglob("*")
                if path.is_file()
            }
