"""What the first release wrote opens whole, and its runs go on as they would have."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import torchsne
from tests.runs import released
from torchsne import games, nn

STORED = Path(__file__).with_name("format_1") / "more"
EXPECTED = json.loads((STORED / "expected.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore:.*missing or cut short")


@pytest.fixture
def copy_of(tmp_path):
    return lambda name: shutil.copytree(STORED / name, tmp_path / name)


@pytest.fixture
def state_dicts():
    return torch.load(STORED / "state_dicts.pt", weights_only=True)


@pytest.mark.parametrize("name", released.ONLINE)
def test_a_seeded_run_gives_what_it_gave(name):
    run = released.online(name, released.END, stationary=False)
    assert run.returns.tolist() == pytest.approx(EXPECTED[name])


@pytest.mark.parametrize("name", released.ONLINE)
def test_an_online_run_goes_on_with_its_stored_settings(name, copy_of):
    folder = copy_of(name)
    released.online(name, released.END - 5, run_dir=folder, resume=True)
    run = released.online(name, released.END, run_dir=folder, resume=True)
    assert run.returns.tolist() == pytest.approx(EXPECTED[name])
    assert run.summary["pooled_share"] == (name == "pooled")


def test_a_run_with_an_encoder_goes_on(copy_of):
    run = released.with_encoder(released.END + 5, run_dir=copy_of("encoder"), resume=True)
    assert run.returns[: released.END].tolist() == EXPECTED["encoder"]


@pytest.mark.parametrize("name", released.OFFLINE)
def test_an_offline_run_is_done_again_as_stored(name, copy_of):
    game = released.OFFLINE[name]()[0]
    old = torchsne.load_policy(STORED / name / "policy.pt", game)
    run = released.offline(name, run_dir=copy_of(name), resume=True)
    assert run.pessimistic_value == pytest.approx(EXPECTED[name])
    states = range(3) if game.num_states else released.STATES
    torch.testing.assert_close(old(0, states).value, run.policy(0, states).value)


@pytest.mark.parametrize("resume", [False, True])
@pytest.mark.parametrize("name", released.EXPLORING)
def test_exploring_gives_what_it_gave(name, resume, copy_of):
    options = {"run_dir": copy_of(name), "resume": True} if resume else {}
    summary = released.EXPLORING[name](**options).summary
    figures = {key: value for key, value in EXPECTED[name].items() if isinstance(value, float)}
    assert {key: summary[key] for key in figures} == pytest.approx(figures)


def test_a_sweep_gets_more_seeds_with_its_stored_settings(copy_of):
    folder = copy_of("sweep")
    assert len(released.swept(folder, 2).results) == 2
    assert json.loads((folder / "seed=1" / "config.json").read_text())["settings"]["stationary"] is False


def test_a_policy_keeps_the_bonus_that_it_was_learned_with(tmp_path):
    game = games.fishery(horizon=3)
    torchsne.load_policy(STORED / "pessimistic.pt", game).save(tmp_path / "again.pt")
    policy = torchsne.load_policy(tmp_path / "again.pt", game)
    assert policy(0, released.STATES).value.tolist() == pytest.approx(EXPECTED["pessimistic"])


def test_a_learned_policys_state_dict(state_dicts):
    policy = released.pessimistic_policy()
    policy.load_state_dict(state_dicts["learned"])
    assert policy(0, released.STATES).value.tolist() == pytest.approx(EXPECTED["pessimistic"])


def test_a_finite_policys_state_dict(state_dicts):
    policy = released.online("counts", 1).policy
    policy.load_state_dict(state_dicts["table"])
    assert torch.equal(policy.strategies, state_dicts["table"]["strategies"])
    with pytest.raises(torchsne.InputError, match="without its heads"):
        policy.q_values(0, [0])


def test_the_state_dicts_of_a_head_and_an_encoder(state_dicts):
    head = nn.LSVIHead(2, ridge=3)
    head.load_state_dict(state_dicts["head"])
    assert head.weight.tolist() == pytest.approx([1, 2])
    encoder = nn.MLPEncoder(1, (3, 3), 4, hidden=4, seed=1)
    encoder.load_state_dict(state_dicts["encoder"])
    assert torch.equal(encoder(released.STATES), released.small_encoder()(released.STATES))


def test_a_learners_state_dict(state_dicts):
    learner = torchsne.OnlineLearner(released.ONLINE["counts"]()[0], released.END - released.STOP)
    learner.load_state_dict(state_dicts["learner"])
    assert learner.fit().returns.tolist() == pytest.approx(EXPECTED["counts"])
