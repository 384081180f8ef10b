"""Large logs, shards and sweeps. It starts no Ray. Run: python -m scripts.benchmarks.large"""

import pickle
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

import torchsne
from scripts.benchmarks.common import duration, in_new_process, peak_megabytes, seconds, table
from torchsne._io import shards

GAME = torchsne.games.patrol(horizon=10)
SHARD_ROWS = 500_000


def write_tables(folder: Path) -> None:
    states, (leads, follows) = GAME.names.states, GAME.names.actions
    rewards = GAME.rewards(0, range(8)).numpy()
    rows = [(states[x], leads[a], follows[b], *rewards[x, :, a, b]) for x, a, b in np.ndindex(8, 4, 4)]
    pd.DataFrame(
        rows, columns=["state", "leader_action", "follower_action", "leader_reward", "follower_reward"]
    ).to_csv(folder / "payoffs.csv")
    data = torchsne.collect(GAME, episodes=10**6)
    for count in (SHARD_ROWS, 10**6, 10**7):
        torchsne.write_log(data[: count // 10], GAME, folder / f"{count}.parquet")


def fit(folder: Path, log: Path) -> tuple[float, float]:
    torchsne.train_offline(GAME, torchsne.collect(GAME, episodes=2))
    source = torchsne.Shards(log) if log.is_dir() else log
    return seconds(
        lambda: torchsne.train_offline(*torchsne.read_tables(folder / "payoffs.csv", source)), 1
    ), peak_megabytes()


def traffic(game: torchsne.Game, folder: Path, **options: Any) -> list[Any]:
    """The passes over one shard, and the pickled bytes of their tasks and results."""
    sent, returned, real = [], [], shards._on_shard

    def measured(reader: Any, function: Callable[[Any], Any], path: Path) -> Any:
        sent.append(len(cloudpickle.dumps((reader, function, path))))
        returned.append(len(pickle.dumps(result := real(reader, function, path))))
        return result

    shards._on_shard = measured
    try:
        torchsne.train_offline(game, torchsne.Shards(folder), **options)
    finally:
        shards._on_shard = real
    return [len(sent), f"{sum(sent):,}", f"{sum(returned):,}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        in_new_process(write_tables, folder)
        logs = {f"one file, {count:,} rows": folder / f"{count}.parquet" for count in (10**6, 10**7)}
        for count in (1, 4, 40):
            (folder / str(count)).mkdir()
            for k in range(count):
                shutil.copy(folder / f"{SHARD_ROWS}.parquet", folder / str(count) / f"{k}.parquet")
            logs[f"{count} shard(s) of {SHARD_ROWS:,} rows"] = folder / str(count)
        measures = ((title, in_new_process(fit, folder, log)) for title, log in logs.items())
        table(
            ["Parquet log", "read and fit", "peak memory"],
            ([title, duration(took), f"{peak:.0f} MB"] for title, (took, peak) in measures),
        )

        fishery = torchsne.games.fishery()
        torchsne.write_log(
            torchsne.collect(fishery, episodes=5000), fishery, folder / "fishery" / "0.parquet"
        )
        rows = [
            ["`patrol`, H=10, one-hot", *traffic(GAME, folder / "1")],
            [
                "`fishery`, H=10, a frozen encoder",
                *traffic(fishery, folder / "fishery", features=fishery.features.requires_grad_(False)),
            ],
        ]
        table(["game", "passes", "bytes of the tasks, sent once", "bytes returned for each shard"], rows)

        options = {"seeds": 24, "episodes": 6000, "progress": False}
        took = [
            seconds(
                lambda n=n: torchsne.sweep(
                    torchsne.games.riverswim, run_dir=folder / f"sweep{n}", workers=n, **options
                ),
                1,
            )
            for n in (1, 2)
        ]
        table(
            ["sweep", "1 worker", "2 workers", "throughput"],
            [
                [
                    "24 seeds of `riverswim`, 6,000 episodes",
                    *map(duration, took),
                    f"{took[0] / took[1]:.2f} times",
                ]
            ],
        )
