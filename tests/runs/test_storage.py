import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchsne
from torchsne import Dataset, InputError, games, load_policy, nn

STORED = Path(__file__).with_name("format_1")
"""Written by the first release with format 1. These files never change."""


def test_format_1_policies_and_datasets():
    assert torchsne.evaluate(
        games.chain(states=2, horizon=3), load_policy(STORED / "run" / "policy.pt")
    ) == pytest.approx(1.5956)
    expected = json.loads((STORED / "expected.json").read_text())
    learned = load_policy(STORED / "learned.pt", games.fishery(horizon=2))
    assert learned(0, [[0.3], [0.8]]).value.tolist() == pytest.approx(expected["learned_values"])
    data = Dataset.load(STORED / "dataset.pt")
    assert (data.states.tolist(), data.rewards.shape) == (expected["states"], (2, 3, 2))


def test_a_format_1_run_goes_on(tmp_path):
    shutil.copytree(STORED / "run", tmp_path / "run")
    run = torchsne.train_online(games.chain(states=2, horizon=3), 30, run_dir=tmp_path / "run", resume=True)
    assert run.regret[:20].sum() == pytest.approx(
        json.loads((STORED / "run" / "summary.json").read_text())["regret"]
    )
    assert len(run.regret) == 30


def test_a_finite_policy_acts_in_a_new_process_with_nothing_else(tmp_path):
    policy = torchsne.plan(games.patrol())
    policy.save(tmp_path / "policy.pt")
    code = "import torchsne; print(torchsne.load_policy('policy.pt')(2, [5]).leader.tolist())"
    assert (
        json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path))
        == policy(2, [5]).leader.tolist()
    )


@pytest.mark.parametrize("kind", [nn.MLPEncoder, nn.PolynomialFeatures, nn.RandomFourierFeatures])
def test_a_learned_policy_brings_its_built_in_features(kind, tmp_path):
    game, states = games.fishery(horizon=2), torch.linspace(0, 1, 7)[:, None]
    policy = torchsne.train_offline(
        game, torchsne.collect(game, episodes=20), features=kind(1, (1, 3), 4)
    ).policy
    policy.save(tmp_path / "policy.pt")
    assert torch.equal(load_policy(tmp_path / "policy.pt", game)(0, states).value, policy(0, states).value)
    with pytest.raises(InputError, match="Pass the game"):
        load_policy(tmp_path / "policy.pt")


def test_files_that_are_not_right(tmp_path):
    path, whole = tmp_path / "file.pt", (STORED / "run" / "policy.pt").read_bytes()
    flipped = whole.replace(b"harvest", b"harvezt")
    for content in (b"", b"hello", whole[: len(whole) // 2], flipped):
        path.write_bytes(content)
        with pytest.raises(InputError, match="truncated or damaged"):
            load_policy(path)
    for content, message in (
        ({"weights": 1}, "not a torchsne file"),
        (Path(), "not a torchsne file"),
        ({"format": "torchsne", "version": 99}, "Upgrade"),
    ):
        torch.save(content, path)
        with pytest.raises(InputError, match=message):
            load_policy(path)
    with pytest.raises(InputError, match="holds a dataset"):
        load_policy(STORED / "dataset.pt")
