import numpy as np
import pandas as pd
import pytest
import torch

import torchsne
from torchsne import InputError, Shards, collect, games, train_offline


def write_shards(game, folder, episodes=120, size=25):
    data = collect(game, episodes=episodes)
    for first in range(0, episodes, size):
        torchsne.write_log(data[first : first + size], game, folder / f"part-{first:04}.parquet")
    return data


@pytest.mark.parametrize("stationary", [False, True])
@pytest.mark.parametrize("name", ["chain", "linear", "fishery"])
def test_shards_equal_the_log_in_memory(name, stationary, tmp_path):
    game = getattr(games, name)(horizon=4)
    data, features = write_shards(game, tmp_path), game.features and game.features.requires_grad_(False)
    whole, parts = (
        train_offline(game, log, features=features, stationary=stationary) for log in (data, Shards(tmp_path))
    )
    assert parts.pessimistic_value == pytest.approx(whole.pessimistic_value, abs=1e-9)
    torch.testing.assert_close(parts.policy.state_dict(), whole.policy.state_dict(), atol=1e-9, rtol=0)
    torch.testing.assert_close(parts.coverage.width, whole.coverage.width, atol=1e-9, rtol=0)
    assert parts.summary["episodes"] == 120


def test_episodes_may_be_split_only_if_rows_name_their_next_state(tmp_path):
    game = games.chain()
    data = write_shards(game, tmp_path, size=120)
    rows = pd.read_parquet(tmp_path / "part-0000.parquet").sample(frac=1, random_state=0)
    rows["step"] += 1
    for k, part in enumerate((rows[:500], rows[500:], rows[:0])):
        part.to_parquet(tmp_path / f"part-{k:04}.parquet")
    assert (
        train_offline(game, Shards(tmp_path)).pessimistic_value == train_offline(game, data).pessimistic_value
    )
    rows[:500].drop(columns="next_state").to_parquet(tmp_path / "part-0000.parquet")
    with pytest.raises(InputError, match="part-0000.parquet.*each episode in one shard"):
        train_offline(game, Shards(tmp_path))


def test_the_command_takes_a_folder(cli, tmp_path):
    write_shards(games.chain(states=2), tmp_path / "log")
    whole = pd.concat(
        pd.read_parquet(path).assign(
            episode=lambda frame, path=path: path.name + frame["episode"].astype(str)
        )
        for path in (tmp_path / "log").iterdir()
    )
    whole.to_csv("log.csv")
    whole.drop(columns=["episode", "step", "next_state"]).drop_duplicates().to_csv("payoffs.csv")
    results = [
        cli(f"offline --payoffs payoffs.csv --log {log}")["pessimistic_value"] for log in ("log", "log.csv")
    ]
    np.testing.assert_allclose(*results)


def test_bad_shards(tmp_path):
    with pytest.raises(InputError, match="no Parquet file"):
        Shards(tmp_path)
    game = games.fishery()
    write_shards(game, tmp_path)
    with pytest.raises(InputError, match="requires_grad_"):
        train_offline(game, Shards(tmp_path), features=game.features)
    shard = tmp_path / "part-0050.parquet"
    shard.write_bytes(shard.read_bytes()[:-30])
    with pytest.raises(InputError, match="part-0050.parquet"):
        Shards(tmp_path)
