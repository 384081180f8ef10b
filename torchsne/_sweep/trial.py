"""One trial of a sweep, as it runs on a worker."""

import dataclasses
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from torch import nn

from torchsne._config import Offline
from torchsne._explore.commit import explore_then_commit
from torchsne._io.shards import Shards
from torchsne._logs.dataset import Dataset
from torchsne._sweep.grid import Trial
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
        game = self.game
        features = self.features
        with torch.random.fork_rng([]):  # A factory may draw first weights from the global generator.
            torch.default_generator.manual_seed(0)
            if not isinstance(game, Game) and callable(game):
                game = game()
            if not isinstance(features, nn.Module) and callable(features):
                features = features(game)
        return game, features

    def _train(self, trial: Trial, folder: Path) -> None:
        game, features = self.build()
        options = {**vars(trial.settings), "features": features, "run_dir": folder}
        if isinstance(trial.settings, Offline):
            data = random_log(game, trial.episodes, trial.settings) if self.data is None else self.data
            train_offline(game, data, **options)
        elif self.trainer == "explore":
            del options["follower_model"], options["sees"]  # It has rational followers only.
            explore_then_commit(game, trial.episodes, progress=False, **options)
        else:
            train_online(game, trial.episodes, progress=False, **options)

    def __call__(self, trial: Trial) -> dict[str, bytes]:
        """Train, and return the run folder's files, as the driver may share no disk with this process."""
        torch.set_num_threads(1)
        with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # What they say is in the summary.
            folder = Path(scratch, trial.name)
            self._train(trial, folder)
            files = [path for path in folder.rglob("*") if path.is_file()]
            return {str(path.relative_to(folder)): path.read_bytes() for path in files}
