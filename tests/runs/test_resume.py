import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchsne
from tests.reference import curves, random_game
from torchsne import InputError, games, train_online
from torchsne._runs import loop
from torchsne.nn import MLPEncoder


def assert_same(first, second):
    assert curves(first) == curves(second)
    assert (first / "summary.json").read_text() == (second / "summary.json").read_text()
    name = "policy.pt" if (first / "policy.pt").exists() else "dataset.pt"
    assert (first / name).read_bytes() == (second / name).read_bytes()


def online(make, episodes, features=lambda game: game.features, **settings):
    def train(**options):
        game = make()
        return train_online(game, episodes, features=features(game), **settings, **options)

    return train


TRAINERS = {
    "counts": online(games.chain, 90, bonus="random"),
    "dense": online(games.linear, 90, bonus="paper"),
    "several followers": online(lambda: games.market_entry(horizon=2), 90, ties="pessimistic"),
    "encoder": online(lambda: games.fishery(horizon=2), 135),
    "encoder, finite": online(lambda: random_game(0), 66, lambda game: MLPEncoder(1, (3, 2))),
    "explore": lambda **options: torchsne.explore(
        games.chain(reward_noise=0.1), 900, method="paper", **options
    ),
    "commit": lambda **options: torchsne.explore_then_commit(
        random_game(0, reward_noise=0.01), 900, accuracy=1, **options
    ),
}


@pytest.mark.parametrize("name", TRAINERS)
def test_a_crashed_run_resumes_to_the_unbroken_result(name, tmp_path, monkeypatch):
    TRAINERS[name](run_dir=tmp_path / "unbroken")
    monkeypatch.setattr(loop, "CHECKPOINT_EPISODES", 21)
    save, writes = torch.save, []

    def failing(content, file):
        writes.append(content["kind"])
        if writes.count("checkpoint") == (3 if name != "commit" else 11) and content["kind"] == "checkpoint":
            file.write(b"half")
            raise OSError("No space left on device")
        save(content, file)

    monkeypatch.setattr(torch, "save", failing)
    crashes = 0
    while not (tmp_path / "broken" / "summary.json").exists():
        writes.clear()
        try:
            TRAINERS[name](run_dir=tmp_path / "broken", resume=crashes > 0)
        except OSError:
            crashes += 1
    assert crashes > 0
    assert_same(tmp_path / "unbroken", tmp_path / "broken")


def test_sigkill_at_random_moments(tmp_path):
    command = [
        sys.executable,
        Path(__file__).with_name("killed.py"),
        "online",
        "--game",
        "linear",
        "--episodes",
        "1500",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert_same(tmp_path / "unbroken", tmp_path / "killed")


def test_ctrl_c_writes_a_checkpoint_and_a_run_can_be_extended(tmp_path):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        train_online(
            games.chain(),
            50,
            run_dir=tmp_path / "a",
            callback=lambda now: signal.raise_signal(signal.SIGINT) if now.episode == 17 else None,
        )
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert (
        len(torch.load(tmp_path / "a" / "checkpoint.pt", weights_only=True)["content"]["state"]["regret"])
        == 17
    )
    for episodes in (50, 50, 80):
        train_online(games.chain(), episodes, run_dir=tmp_path / "a", resume=True)
    train_online(games.chain(), 80, run_dir=tmp_path / "b")
    assert_same(tmp_path / "a", tmp_path / "b")


def test_nothing_is_overwritten_and_changes_are_refused_by_name(tmp_path):
    train_online(games.chain(), 20, run_dir=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for game, options, message in (
        (games.chain(), {}, "already holds a run"),
        (games.chain(), {"resume": True, "beta": 0.1, "seed": 2}, "seed was 0 and is now 2; beta was None"),
        (games.chain(reward_noise=1), {"resume": True}, "game was"),
        (games.chain(), {"resume": True, "episodes": 10}, "has played 20"),
    ):
        with pytest.raises(InputError, match=message):
            train_online(game, **{"episodes": 20, **options}, run_dir=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_offline_run_can_be_repeated(tmp_path):
    data = torchsne.collect(games.chain(), episodes=30)
    for name, resume in (("a", False), ("b", False), ("b", True)):
        torchsne.train_offline(games.chain(), data, run_dir=tmp_path / name, resume=resume)
    assert_same(tmp_path / "a", tmp_path / "b")
    with pytest.raises(InputError, match="data was"):
        torchsne.train_offline(games.chain(), data[1:], run_dir=tmp_path / "a", resume=True)
