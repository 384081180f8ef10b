import copy
import json
import pickle

import numpy as np
import pytest
import scipy.stats
import torch

import torchsne
from torchsne import Dataset, Policy, TabularGame
from torchsne._train import offline


def random_game(seed=0, actions=(2, 3), states=3, types=None, **options):
    rng = np.random.default_rng(seed)
    axes = () if types is None else (len(types),)
    rewards = rng.uniform(-1, 1, (states, len(actions), *axes, *actions))
    moves = rng.dirichlet(np.ones(states), (states, *actions))
    return TabularGame(
        rewards, moves, np.full(states, 1 / states), types=types, **(options or {"horizon": 3})
    )


def security_game():
    rng = np.random.default_rng(0)
    rewards = rng.uniform(0, 1, (3, 2, 2, 4)) * np.array([[-1, 1], [1, -1]])[..., None]
    moves = rng.dirichlet(np.ones(3), (3, 2, 4))
    return torchsne.SecurityGame(rewards, moves, np.full(3, 1 / 3), resources=1.5, horizon=3)


def uniform_followers(game, policy):
    """The policy's commitments, and followers who play at random as in `collect`'s log."""

    def kept(step, states):
        play = policy(step, states)
        evenly = tuple(torch.full_like(part, 1 / part.shape[-1]) for part in play.followers)
        return torchsne.Equilibrium(play.leader, evenly, play.value, play.bound)

    return kept


def assert_holds(interval, truth, width):
    assert interval.low <= truth <= interval.high
    assert interval.low <= interval.estimate <= interval.high < interval.low + width


MASKS = [[[1, 1], [1, 0], [1, 1]], None]
GAMES = {
    "plain": (random_game, {}),
    "apart": (random_game, {"stationary": False}),
    "discounted": (lambda: random_game(horizon=4, discount=0.5), {"stationary": True}),
    "unending": (lambda: random_game(discount=0.6), {}),
    "masks": (lambda: random_game(horizon=3, available=MASKS), {}),
    "several followers": (lambda: random_game(actions=(2, 2, 2), horizon=2), {"pure": True}),
    "logit": (random_game, {"follower_model": "logit:2", "sees": "action"}),
    "farsighted": (random_game, {"follower_model": "farsighted:0.5", "margin": 0.05}),
    "security": (security_game, {}),
    "types": (lambda: random_game(types=[0.3, 0.7]), {"sees": "action"}),
    "features": (
        random_game,
        {"features": torchsne.nn.TableFeatures(np.linalg.qr(np.tri(18))[0].reshape(3, 2, 3, 18))},
    ),
}


@pytest.mark.parametrize("name", GAMES)
def test_a_long_log_pins_the_exact_values(name):
    make, options = GAMES[name]
    game = make()
    run = torchsne.train_offline(game, torchsne.collect(game, episodes=8000), level=0.999, **options)
    logged = torchsne.evaluate(game, None)
    width = 1.5 if name == "types" else 0.35
    assert_holds(run.logged_value, logged, width)
    assert_holds(run.gain, torchsne.evaluate(game, run.policy) - logged, width)
    kept = uniform_followers(game, run.policy)
    assert_holds(run.gain_as_logged, torchsne.evaluate(game, kept) - logged, width)


def test_the_logged_value_is_students_interval_of_the_returns():
    game = random_game(states=200)
    data = torchsne.collect(game, episodes=60)
    told = TabularGame(
        game.rewards(0, range(200)), None, np.bincount(data.states[:, 0], minlength=200) / 60, horizon=3
    )
    returns = data.rewards[..., 0].sum(1).numpy()
    found = torchsne.train_offline(told, data).logged_value
    low, high = scipy.stats.t.interval(0.9, 59, returns.mean(), scipy.stats.sem(returns))
    assert found.estimate == pytest.approx(returns.mean())
    assert found.high - found.low == pytest.approx(high - low, rel=0.15)


def test_ends_of_the_game_are_worth_nothing():
    lengths = np.random.default_rng(0).geometric(0.5, 4000)
    data = Dataset(
        np.zeros((4000, 5)), np.zeros((4000, 4, 2)), lengths=lengths.clip(max=4), terminal=lengths < 4
    )
    run = torchsne.train_offline(TabularGame(np.ones((1, 2, 1, 1)), None, [1.0], horizon=4), data)
    assert run.logged_value.estimate == pytest.approx(lengths.clip(max=4).mean())
    assert run.gain.low < 0 < run.gain.high < 0.1


def test_one_unbroken_series_is_enough():
    game = random_game(discount=0.9)
    run = torchsne.train_offline(game, torchsne.collect(game, episodes=1, steps=4000), level=0.99)
    assert_holds(run.gain, torchsne.evaluate(game, run.policy) - torchsne.evaluate(game, None), 1.5)


@pytest.mark.parametrize(
    "features", [None, torchsne.nn.TableFeatures(np.linalg.qr(np.tri(4))[0].reshape(2, 2, 1, 4))]
)
def test_what_was_never_logged_shows_no_gain(features):
    rewards = np.zeros((2, 2, 2, 1))
    rewards[0, 0, 1] = 1  # A bait, after which the trap costs 5 a step.
    rewards[1, 0] = -5
    game = TabularGame(rewards, None, [1.0, 0.0], horizon=4, action_names=[["stay", "bait"], ["wait"]])
    data = Dataset(np.zeros((500, 5)), np.zeros((500, 4, 2)))
    found = torchsne.compare(game, data, lambda step, states: [[1, 0]] * len(states), features=features)
    assert found.gain.low <= -14 and found.gain_as_logged.low <= -14
    assert found.verdict.kind == "none"
    assert found.verdict.text.startswith("No gain shown") and "bait / wait in state 0" in found.verdict.text


def test_a_policy_that_chases_the_logs_luck_shows_no_gain():
    shown = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        rewards = np.broadcast_to(rng.uniform(-1, 1, (5, 1, 1, 1)), (5, 2, 8, 1)).copy()
        game = TabularGame(rewards, rng.dirichlet(np.ones(5), (5, 1, 1)), np.full(5, 0.2), horizon=5)
        run = torchsne.train_offline(
            game, torchsne.collect(game, episodes=200, seed=seed), beta=0, stationary=True
        )
        assert run.estimated_value > run.logged_value.estimate
        shown += run.gain.low > 0
    assert shown <= 1


def test_luck_is_found_where_the_payoffs_go_with_the_next_value():
    """Actions come in two grades, which the payoffs show. Within a grade only luck tells them apart."""
    rng = np.random.default_rng(0)
    states = 12
    is_costly = np.arange(8) < 4
    is_good = np.arange(states) % 2 == 1
    rewards = np.zeros((states, 2, 8, 1))
    rewards[:, 0, :, 0] = is_good[:, None] - 2.0 * is_costly
    to_good = np.where(is_costly, 0.9, 0.3)[:, None, None]
    moves = np.broadcast_to(np.where(is_good, to_good, 1 - to_good) / (states / 2), (states, 8, 1, states))
    game = TabularGame(rewards, moves.copy(), rng.dirichlet(np.full(states, 50)), horizon=10)
    run = torchsne.train_offline(game, torchsne.collect(game, episodes=200), beta=0, stationary=True)
    truth = torchsne.evaluate(game, run.policy) - torchsne.evaluate(game, None)
    flattery = run.estimated_value - run.logged_value.estimate - truth
    assert run.gain.low < truth < run.gain.high
    assert abs(run.gain.estimate - truth) < flattery / 2


def test_estimated_rewards_and_fitted_followers_widen_the_gain():
    def width(interval):
        return interval.high - interval.low

    game = random_game(horizon=3, reward_noise=2.0)
    data = torchsne.collect(game, episodes=300, follower_model="logit:1", sees="action")
    policy = torchsne.plan(game, sees="action")
    fit = torchsne.followers.fit(game, data, sees="action")
    exact = torchsne.compare(game, data, policy, follower_model=fit.model, sees="action")
    fitted = torchsne.compare(game, data, policy, follower_model="fitted", sees="action")
    assert fitted.gain.estimate == exact.gain.estimate and fitted.gain != exact.gain
    assert fitted.gain == torchsne.compare(game, data, policy, follower_model=fit).gain
    assert width(fitted.gain) > width(exact.gain)
    estimated = torchsne.estimate_game(data, num_states=3, num_actions=(2, 3), stationary=True)
    assert width(torchsne.compare(estimated, data, policy).logged_value) > 2 * width(exact.logged_value)


def test_states_that_cannot_be_listed():
    game = torchsne.games.fishery(horizon=3)
    data = torchsne.collect(game, episodes=300)
    run = torchsne.train_offline(game, data, features=game.features, level=0.99)
    logged = torchsne.evaluate(game, None)
    assert run.logged_value.estimate == pytest.approx(float(data.rewards[..., 0].sum(1).mean()), rel=1e-3)
    assert_holds(run.gain, torchsne.evaluate(game, run.policy) - logged, 0.3 * logged)
    kept = uniform_followers(game, run.policy)
    assert_holds(run.gain_as_logged, torchsne.evaluate(game, kept) - logged, 0.4 * logged)
    assert torchsne.compare(game, data, run.policy, 0.99).gain == pytest.approx(run.gain)


def test_the_intervals_wait_until_they_are_asked_for(monkeypatch):
    calls = []
    compared = offline.compared
    monkeypatch.setattr(offline, "compared", lambda *arguments: calls.append(1) or compared(*arguments))
    game = random_game()
    data = torchsne.collect(game, episodes=50)
    run = torchsne.train_offline(game, data)
    assert run.summary["episodes"] == 50 and "gain" in run.summary and run.summary.get("other") is None
    assert not calls
    assert json.loads(json.dumps(run.summary))["gain"] == run.gain._asdict() == {**run.summary}["gain"]
    assert len(calls) == 1
    assert pickle.loads(pickle.dumps(torchsne.train_offline(game, data))).gain == run.gain
    assert copy.deepcopy(torchsne.train_offline(game, data).summary) == run.summary
    assert torchsne.compare(game, data, run.policy).gain == run.gain


def test_the_level_sets_the_width():
    game = random_game()
    data = torchsne.collect(game, episodes=50)
    policy = Policy.from_strategies(np.full((3, 3, 2), 1 / 2), np.full((3, 3, 3), 1 / 3))
    narrow, wide = (torchsne.compare(game, data, policy, level=level).gain for level in (0.5, 0.99))
    assert wide.low < narrow.low < narrow.high < wide.high and wide.low < 0 < wide.high
    with pytest.raises(torchsne.InputError, match="level is 90"):
        torchsne.compare(game, data, policy, level=90)


def test_a_fitted_run_is_stored_and_resumed(tmp_path):
    game = torchsne.games.fishery(horizon=2)
    data = torchsne.collect(game, episodes=200, follower_model="logit:20", sees="action")
    options = {"features": game.features.requires_grad_(False), "follower_model": "fitted", "sees": "action"}
    run = torchsne.train_offline(game, data, run_dir=tmp_path, **options)
    again = torchsne.train_offline(game, data, run_dir=tmp_path, resume=True, **options)
    assert abs(run.fit.rationality - 20) < 4 * run.fit.standard_error
    assert again.gain == run.gain and (tmp_path / "report.html").is_file()
    stored = torchsne.load_policy(tmp_path / "policy.pt", game)
    states = data.states[:5, 0]
    assert torch.allclose(stored(0, states).followers[0], run.policy(0, states).followers[0])


def test_london_shows_no_gain_with_households_as_logged(outside):
    run = torchsne.train_offline(
        *torchsne.read_tables(outside / "london/payoffs.csv", outside / "london/log.csv")
    )
    assert run.logged_value.estimate == pytest.approx(-101.4, abs=0.05)
    assert run.gain_as_logged.low < 0 < run.gain_as_logged.high
    assert run.verdict.kind != "better" and run.summary["followers"]["fits_badly"]


def test_crackers_show_a_gain_with_fitted_households(outside):
    game, data = torchsne.read_tables(
        outside / "cracker/payoffs.csv", outside / "cracker/log.csv", horizon=76
    )
    run = torchsne.train_offline(game, data, follower_model="fitted", sees="action")
    assert run.verdict.kind == "better"
    assert run.logged_value.low < 76 * 29.3 < run.logged_value.high
    assert run.gain.low < 76 * (35.1 - 29.3) < run.gain.high
