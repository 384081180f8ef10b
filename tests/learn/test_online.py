import numpy as np
import pytest
import torch

import torchsne
from tests.reference import curves, events, random_arrays, random_game
from torchsne import InputError, OnlineLearner, games, train_online


@pytest.mark.parametrize(("name", "most"), [("linear", 90), ("chain", 406), ("riverswim", 623)])
def test_regret_with_the_defaults(name, most):
    game = getattr(games, name)()
    regrets = [train_online(game, 2000, features=game.features, seed=seed).regret for seed in range(4)]
    assert np.mean([regret.sum() for regret in regrets]) <= most
    assert min(regret.min() for regret in regrets) > -1e-9


@pytest.mark.parametrize(("name", "most"), [("chain", 132), ("riverswim", 39)])
def test_pooling_the_steps(name, most):
    assert train_online(getattr(games, name)(), 1000, stationary=True).regret.sum() <= most


@pytest.mark.parametrize("bonus", ["bernstein", "span", "random"])
def test_the_rewards_unit_and_offset_do_not_matter(bonus):
    rewards, *rest = random_arrays(0)
    plain, pounds = (
        train_online(torchsne.TabularGame(r, *rest), 200, bonus=bonus)
        for r in (rewards, 1000 * rewards + 5e4)
    )
    np.testing.assert_allclose(pounds.regret / 1000, plain.regret, atol=1e-7)


@pytest.mark.parametrize("ties", ["optimistic", "pessimistic"])
@pytest.mark.parametrize("name", ["taxation", "market_entry"])
def test_regret_flattens_with_several_followers(name, ties, tmp_path):
    game = getattr(games, name)()
    run = train_online(game, 1200, features=game.features, ties=ties, run_dir=tmp_path)
    assert run.regret[800:].sum() < run.regret[:400].sum() / 3
    assert run.summary["policy_value"] > run.summary["optimal_value"] - 0.05
    found = curves(tmp_path)
    assert max(value for _, value in found["rollout/follower_incentive"]) < 1e-7
    assert len(found["train/open_gap"]) == 1200


def test_the_learner_sees_samples_only():
    rewards, transitions, initial = random_arrays(1)
    known = torchsne.TabularGame(rewards, transitions, initial)

    class Hidden(torchsne.Game):
        horizon, num_actions, num_states = 3, (3, 2), 4
        initial_states, rewards, next_states = known.initial_states, known.rewards, known.next_states

    class Misreported(torchsne.TabularGame):
        initial_states, next_states = known.initial_states, known.next_states

    blind, misled = (
        train_online(Hidden(), 300),
        train_online(Misreported(rewards, transitions[..., ::-1], initial), 300),
    )
    assert blind.regret is None
    assert torch.equal(blind.policy.strategies, misled.policy.strategies)
    assert torchsne.evaluate(known, blind.policy) > torchsne.evaluate(known, torchsne.plan(known)) - 0.05


def test_fitting_again_and_iterating_continue_the_run():
    game = games.patrol()
    whole, learner = train_online(game, 90, seed=3), OnlineLearner(game, 30, seed=3)
    learner.fit()
    assert [progress.regret for progress in learner] == whole.regret[30:60].tolist()
    copy = OnlineLearner(game, 30, seed=3)
    copy.load_state_dict(learner.state_dict())
    assert torch.equal(learner.fit().regret, whole.regret)
    assert torch.equal(copy.fit().regret, whole.regret)
    assert not torch.equal(train_online(game, 90, seed=4).regret, whole.regret)


def test_a_callback_stops_the_run():
    assert len(train_online(games.chain(), 100, callback=lambda progress: progress.episode < 7).regret) == 7
    assert len(train_online(games.chain(), 20, callback=lambda progress: None).regret) == 20


def test_tensorboard_finds_the_curves(tmp_path):
    run, found = train_online(games.patrol(), 60, run_dir=tmp_path), curves(tmp_path)
    steps, values = zip(*found["eval/cumulative_regret"])
    assert steps == tuple(range(1, 61))
    np.testing.assert_allclose(values, run.regret.cumsum(0), rtol=1e-6)
    assert {"eval/regret", "rollout/leader_return", "train/value", "train/bonus", "train/log_det"} <= set(
        found
    )
    assert max(value for _, value in found["rollout/follower_incentive"]) < 1e-9
    read = events(tmp_path)
    assert read.Scalars("time/episodes_per_second")[-1].value > 0
    assert read.Tags()["images"] == ["policy/commitment"]
    assert b"stationary" in read.PluginTagToContent("hparams")["_hparams_/session_start_info"]


def test_nothing_is_written_and_nothing_global_changes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = torch.random.get_rng_state()
    assert train_online(random_game(0, 2, (2, 2), 1), 3).regret.abs().max() < 1e-12
    train_online(games.fishery(horizon=2), 34, features=torchsne.nn.MLPEncoder(1, (3, 3)))
    assert torch.equal(before, torch.random.get_rng_state())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"episodes": 0}, "episodes is 0"),
        ({"beta": -1}, "beta is -1"),
        ({"bonsu": "span"}, "Did you mean 'bonus'"),
        ({"device": "abacus"}, "device is 'abacus'"),
        ({"resume": True}, "run_dir"),
        ({"features": np.zeros(3)}, "TableFeatures"),
        ({"features": torchsne.nn.TableFeatures(np.ones((6, 3, 2, 4)))}, "TableFeatures.forward have shape"),
        ({"features": torchsne.nn.OneHotFeatures(5, (2, 2))}, "one-hot for 5 states"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(InputError, match=message):
        train_online(games.chain(), **options)


def test_an_untried_action_is_tried_however_good_the_others_look():
    rewards, transitions = np.zeros((2, 2, 2, 2, 1)), np.zeros((2, 2, 1, 2))
    rewards[0, 0, 0, 0], rewards[1, 1, 0] = 0.98, 1
    transitions[:, :, 0] = np.eye(2)
    assert train_online(torchsne.TabularGame(rewards, transitions, [1, 0]), 300).regret[-100:].mean() < 0.005


def test_a_margin_holds_online_with_several_followers():
    game = random_game(2, 1, (4, 2, 2), 1)
    assert train_online(game, 5, ties="pessimistic", margin=0.3).regret.min() > -1e-3
