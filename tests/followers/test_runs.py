"""Every model through the trainers, and through what stores, repeats and launches them."""

import functools

import numpy as np
import pandas as pd
import pytest
import torch

import torchsne
from tests.followers.common import Trembling, game_of
from torchsne import InputError, collect, evaluate, games, load_policy, plan, train_offline, train_online
from torchsne.followers import SUQR, Farsighted, FollowerModel, Logit, Rational
from torchsne.nn import MLPEncoder, RandomFourierFeatures

CASES = {
    "logit": ({}, {"follower_model": Logit(4.0)}),
    "logit, sees the action": ({}, {"follower_model": "logit:4", "sees": "action"}),
    "rational, sees the action": ({}, {"sees": "action"}),
    "types": ({"types": [0.6, 0.4]}, {}),
    "logit types": ({"types": [0.6, 0.4]}, {"follower_model": Logit(4.0)}),
    "farsighted": ({}, {"follower_model": Farsighted(0.9)}),
    "suqr": ({"resources": 1}, {"follower_model": SUQR(-4, 1, 1)}),
    "own": ({}, {"follower_model": Trembling(0.2), "sees": "action"}),
}


@pytest.mark.parametrize("name", CASES)
def test_both_trainers_come_near_the_plan_and_store_what_they_learn(name, tmp_path):
    shape, options = CASES[name]
    game = game_of(1, **shape)
    best = evaluate(game, plan(game, **options))
    online = train_online(game, 150, **options)
    offline = train_offline(game, collect(game, episodes=2000), run_dir=tmp_path, **options)
    for policy in online.policy, offline.policy, load_policy(tmp_path / "policy.pt"):
        assert evaluate(game, policy) == pytest.approx(best, abs=0.1)
    assert online.summary["optimal_value"] == pytest.approx(best)


@pytest.mark.parametrize("name", CASES)
def test_a_resumed_run_equals_an_unbroken_one(name, tmp_path):
    shape, options = CASES[name]
    game = game_of(1, **shape)
    train_online(game, 4, run_dir=tmp_path, **options)
    resumed = train_online(game, 9, run_dir=tmp_path, resume=True, **options)
    assert torch.equal(resumed.regret, train_online(game, 9, **options).regret)
    with pytest.raises(InputError, match="follower_model"):
        train_online(game, 9, run_dir=tmp_path, resume=True, **{**options, "follower_model": "logit:1"})


@pytest.mark.parametrize("name", [name for name in CASES if name != "suqr"])
def test_shards_give_what_the_whole_log_gives(name, tmp_path):
    shape, options = CASES[name]
    game = game_of(1, **shape)
    log = collect(game, episodes=200)
    for part in range(2):
        torchsne.write_log(log[part::2], game, tmp_path / f"{part}.parquet")
    whole, sharded = (train_offline(game, data, **options) for data in (log, torchsne.Shards(tmp_path)))
    assert torch.allclose(whole.policy.strategies, sharded.policy.strategies)


@pytest.mark.parametrize("name", ["logit", "farsighted", "own"])
def test_a_policy_on_continuous_states_keeps_its_followers(name, tmp_path):
    options = CASES[name][1]
    game = games.fishery(horizon=2)
    log = collect(game, episodes=40)
    features = MLPEncoder(1, game.num_actions, 4, hidden=4) if name == "logit" else game.features
    run = train_offline(game, log, features=features, run_dir=tmp_path, **options)
    own = {"follower_model": Trembling(0.2)} if name == "own" else {}
    states = log.states[:5, 0]
    answer = load_policy(tmp_path / "policy.pt", game, **own)(0, states)
    assert torch.allclose(answer.followers[0], run.policy(0, states).followers[0])
    if name == "logit":
        payoffs = torch.einsum("na,nab->nb", answer.leader, game.rewards(0, states)[:, 1].double())
        assert torch.allclose(answer.followers[0], torch.softmax(4 * payoffs, 1))
    assert np.isfinite(train_online(game, 3, features=game.features, **options).summary["recent_return"])


def test_a_stored_policy_asks_for_the_users_model(tmp_path):
    game = games.fishery(horizon=2)
    features = RandomFourierFeatures(1, game.num_actions, 4)
    run = train_offline(game, collect(game, episodes=9), features=features, **CASES["own"][1])
    run.policy.save(tmp_path / "policy.pt")
    for model in None, Logit(2):
        with pytest.raises(InputError, match=r"plans for Trembling\(tremble=0.2\)"):
            load_policy(tmp_path / "policy.pt", game, follower_model=model)
    with pytest.warns(UserWarning, match="tremble=0.3"):
        load_policy(tmp_path / "policy.pt", game, follower_model=Trembling(0.3))


def test_a_users_model_resumes_whatever_it_holds_and_a_change_is_noticed(tmp_path):
    def holding(last):
        model = Trembling(0.2)
        model.helper, model.table = lambda x: x, np.append(np.zeros(5000), last)
        return {"follower_model": model, "sees": "action", "run_dir": tmp_path}

    first = holding(0)
    train_online(game_of(0), 2, **first)
    assert train_online(game_of(0), 3, resume=True, **holding(0)).summary["episodes"] == 3
    with pytest.raises(InputError, match="follower_model"):
        train_online(game_of(0), 4, resume=True, **holding(1))


def test_a_users_model_trains_with_the_default_search():
    game = game_of(1)
    run = train_offline(game, collect(game, episodes=2000), follower_model=Trembling(0.2))
    best = evaluate(game, plan(game, follower_model=Trembling(0.2)))
    assert evaluate(game, run.policy, follower_model=Trembling(0.2)) == pytest.approx(best, abs=0.05)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({}, "has no respond"),
        ({"respond": lambda self, q, stages, x: None}, "respond is None"),
        ({"respond": lambda self, q, stages, x: np.ones((len(q), 1))}, "respond has shape"),
        ({"respond": lambda self, q, stages, x: np.ones((len(q), 3))}, "respond.*sum"),
        ({"respond": lambda self, q, stages, x: np.full((len(q), 3), np.nan)}, "respond"),
        ({"respond": lambda self, q, stages, x: np.full((len(q), 3), 1 / 3)}, "unavailable"),
        ({"commit": lambda self, q, stages: np.ones((1, 2))}, r"commit.*self\.answer"),
        ({"commit": lambda self, q, stages: self.answer(q, stages, [[1, 1]])}, "commits to.*sum to 1"),
        ({"commit": lambda self, q, stages: self.answer(q, stages, [1, 0])}, "commitments of shape"),
    ],
)
def test_bad_results_of_a_users_model_are_named(methods, message):
    model = type("Mine", (Trembling,), methods)(0.1) if methods else FollowerModel()
    with pytest.raises(InputError, match=message):
        torchsne.solve(np.eye(2, 3), np.eye(2, 3), follower_model=model, available=[None, [1, 1, 0]])


def test_a_sweep_takes_models_and_names_in_a_grid(tmp_path):
    game = game_of(1)
    models = [Logit(4), "farsighted:0.5", Rational(), Rational(ties="pessimistic"), Trembling(0.2)]
    options = {"run_dir": tmp_path, "seeds": 1, "episodes": 5, "workers": 1, "sees": "action"}
    results = torchsne.sweep(game, grid={"follower_model": models}, **options).results
    names = [
        "logit:4.0",
        "farsighted:0.5",
        "rational",
        "rational(ties=pessimistic)",
        "Trembling(tremble=0.2)",
    ]
    assert results["follower_model"].tolist() == names
    regrets = [
        train_online(game, 5, follower_model=model, sees="action").summary["regret"] for model in models
    ]
    assert results["regret"].tolist() == pytest.approx(regrets)
    with pytest.raises(InputError, match="SUQR"):
        torchsne.sweep(game, grid={"follower_model": ["suqr:1:1:1", "logit:1"]}, **options)


@pytest.mark.parametrize(("model", "sees"), [("logit:2", "action"), ("farsighted:0.9", "commitment")])
def test_the_command_line_gives_what_python_gives(cli, model, sees):
    game, flags = games.patrol(), f"--game patrol --follower-model {model} --sees {sees}"
    options = {"follower_model": model, "sees": sees}
    run = train_online(game, 10, **options)
    assert cli(f"online {flags} --episodes 10 --out policy.pt")["regret"] == run.summary["regret"]
    value = cli(f"evaluate {flags} --policy policy.pt")["value"]
    assert value == pytest.approx(evaluate(game, run.policy, **options))
    cli(f"collect {flags} --episodes 100 --out log.pt")
    learned = train_offline(game, torchsne.Dataset.load("log.pt"), **options)
    assert cli(f"offline {flags} --log log.pt")["estimated_value"] == pytest.approx(learned.estimated_value)
    assert "logit:RATIONALITY" in cli("online --game patrol --follower-model logit", fails=True)


@pytest.mark.parametrize(
    "holding",
    [
        lambda number: pd.DataFrame({"tremble": [number]}),
        lambda number: pd.Series([0.5], [number]),
        lambda number: {number},
        lambda number: np.array([str(number)]),
        lambda number: functools.partial(max, number),
        lambda number: functools.partial(max, default=number),
    ],
)
def test_a_models_name_tells_what_its_attributes_hold(holding):
    first, same, other = (Trembling(holding(number))._name for number in (1, 1, 2))
    assert first == same != other
