"""Large logs, shards and sweeps. It starts no Ray. Run: python -m scripts.benchmarks.large"""

import functools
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
from scripts.benchmarks.common import duration, in_new_process, peak_megabytes, seconds, table, take_no_flags
from torchsne._io import shards

GAME = torchsne.games.patrol(horizon=10)
FILE_ROWS = (10**6, 10**7)
SHARD_ROWS = 500_000
SHARD_COUNTS = (1, 4, 40)
SERIES_ROWS = 10**7


def write_tables(folder: Path) -> None:
    """The game's payoffs, and a Parquet log of each size."""
    states = GAME.names.states
    leads, responses = GAME.names.actions
    rewards = GAME.rewards(0, range(len(states))).numpy()
    rows = [
        (states[state], leads[lead], responses[response], *rewards[state, :, lead, response])
        for state, lead, response in np.ndindex(len(states), *GAME.num_actions)
    ]
    columns = ["state", "leader_action", "follower_action", "leader_reward", "follower_reward"]
    pd.DataFrame(rows, columns=columns).to_csv(folder / "payoffs.csv")

    data = torchsne.collect(GAME, episodes=max(FILE_ROWS) // GAME.horizon)
    for count in (SHARD_ROWS, *FILE_ROWS):
        torchsne.write_log(data[: count // GAME.horizon], GAME, folder / f"{count}.parquet")


def fit(folder: Path, log: Path) -> tuple[float, float]:
    """Seconds, and the peak memory. A small run first loads the kernels."""
    torchsne.train_offline(GAME, torchsne.collect(GAME, episodes=2))
    source = torchsne.Shards(log) if log.is_dir() else log
    took = seconds(lambda: torchsne.train_offline(*torchsne.read_tables(folder / "payoffs.csv", source)), 1)
    return took, peak_megabytes()


def copied_shards(folder: Path, count: int) -> Path:
    """A new folder that holds so many copies of one shard."""
    copies = folder / str(count)
    copies.mkdir()
    for number in range(count):
        shutil.copy(folder / f"{SHARD_ROWS}.parquet", copies / f"{number}.parquet")
    return copies


def measure_logs(folder: Path) -> None:
    in_new_process(write_tables, folder)
    logs = {f"one file, {count:,} rows": folder / f"{count}.parquet" for count in FILE_ROWS}
    for count in SHARD_COUNTS:
        logs[f"{count} shard(s) of {SHARD_ROWS:,} rows"] = copied_shards(folder, count)
    rows = []
    for title, log in logs.items():
        took, peak = in_new_process(fit, folder, log)
        rows.append([title, duration(took), f"{peak:.0f} MB"])
    table(["Parquet log", "read and fit", "peak memory"], rows)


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
    sent = []
    returned = []
    real = shards._on_shard

    def measured(reader: Any, function: Callable[[Any], Any], path: Path) -> Any:
        sent.append(len(cloudpickle.dumps((reader, function, path))))
        result = real(reader, function, path)
        returned.append(len(pickle.dumps(result)))
        return result

    shards._on_shard = measured
    try:
        torchsne.train_offline(game, torchsne.Shards(folder), **options)
    finally:
        shards._on_shard = real
    return [len(sent), f"{sum(sent):,}", f"{sum(returned):,}"]


def measure_traffic(folder: Path) -> None:
    """It reads the single shard that `measure_logs` wrote."""
    fishery = torchsne.games.fishery()
    data = torchsne.collect(fishery, episodes=5000)
    torchsne.write_log(data, fishery, folder / "fishery" / "0.parquet")
    frozen = fishery.features.requires_grad_(False)
    rows = [
        ["`patrol`, H=10, one-hot", *traffic(GAME, folder / "1")],
        ["`fishery`, H=10, a frozen encoder", *traffic(fishery, folder / "fishery", features=frozen)],
    ]
    table(["game", "passes", "bytes of the tasks, sent once", "bytes returned for each shard"], rows)


def measure_sweep(folder: Path) -> None:
    sweep = functools.partial(
        torchsne.sweep, torchsne.games.riverswim, seeds=24, episodes=6000, progress=False
    )
    one = seconds(lambda: sweep(run_dir=folder / "sweep1", workers=1), 1)
    two = seconds(lambda: sweep(run_dir=folder / "sweep2", workers=2), 1)
    row = ["24 seeds of `riverswim`, 6,000 episodes", duration(one), duration(two), f"{one / two:.2f} times"]
    table(["sweep", "1 worker", "2 workers", "throughput"], [row])


def main() -> None:
    take_no_flags(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        for measure in (measure_series, measure_logs, measure_traffic, measure_sweep):
            measure(Path(scratch))


if __name__ == "__main__":
    main()
