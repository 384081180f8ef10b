"""Large logs, shards and sweeps. It starts no Ray. Run: python -m scripts.benchmarks.large"""

import itertools
import pickle
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

import torchsne
from scripts.benchmarks.common import duration, in_new_process, peak_megabytes, seconds, table
from torchsne._io import shards

GAME = torchsne.games.patrol(horizon=10)
SHARD_ROWS = 500_000
SERIES_ROWS = 10**7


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


def write_series(folder: Path) -> None:
    """One hourly series with two state columns, in the shape of the London log."""
    labels = {
        "load": ["slack", "normal", "peak"],
        "balance": ["behind", "even", "ahead"],
        "leader_action": ["low", "standard", "high"],
        "follower_action": ["cut", "usual", "raise"],
    }
    rng = np.random.default_rng(0)
    payoffs = pd.DataFrame(itertools.product(*labels.values()), columns=list(labels))
    payoffs[["leader_reward", "follower_reward"]] = rng.normal(size=(len(payoffs), 2))
    payoffs.to_csv(folder / "series-payoffs.csv")

    hours = np.datetime64("2013-01-01T00", "h") + np.arange(SERIES_ROWS)
    columns = {
        name: pa.array(texts).take(rng.integers(3, size=SERIES_ROWS)) for name, texts in labels.items()
    }
    log = pa.table({"time": hours.astype("datetime64[s]"), **columns})
    pq.write_table(log, folder / "series.parquet")
    pyarrow.csv.write_csv(log, folder / "series.csv", pyarrow.csv.WriteOptions(quoting_style="none"))
    (folder / "series").mkdir()
    for first in range(0, SERIES_ROWS, SHARD_ROWS):
        pq.write_table(log[first : first + SHARD_ROWS], folder / "series" / f"{first:08}.parquet")


def fit_series(folder: Path, log: Path) -> tuple[float, float]:
    """CPU seconds, and the peak memory."""
    columns = {"state": ["load", "balance"], "step": "time"}
    began = time.process_time()
    source = torchsne.Shards(log, columns=columns) if log.is_dir() else log
    tables = torchsne.read_tables(folder / "series-payoffs.csv", source, discount=0.95, columns=columns)
    torchsne.train_offline(*tables)
    return time.process_time() - began, peak_megabytes()


def measure_series(folder: Path) -> None:
    in_new_process(write_series, folder)
    rows = []
    for title, name in {"Parquet": "series.parquet", "CSV": "series.csv", "shards": "series"}.items():
        took, peak = in_new_process(fit_series, folder, folder / name)
        rows.append([title, duration(took), f"{peak:.0f} MB"])
    table([f"one series of {SERIES_ROWS:,} timestamps", "read and fit", "peak memory"], rows)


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
        measure_series(folder)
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
