import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.special import gammaln

import torchsne
from tests.reference import curves, events, random_arrays, random_game
from torchsne import Dataset, TabularGame, collect, evaluate, games, plan, train_offline
from torchsne._learn.confidence import _worst_means


def trap():
    """Action 1 pays more at once and leads to a state that costs far more."""
    rewards, transitions = np.zeros((2, 2, 2, 1)), np.zeros((2, 2, 1, 2))
    rewards[0, 0, :, 0], rewards[1, 0] = (0.5, 0.9), -1
    transitions[0, 0, 0, 0] = transitions[0, 1, 0, 1] = transitions[1, :, 0, 1] = 1
    return TabularGame(rewards, transitions, [1, 0], horizon=4, action_names=(("safe", "greedy"), ("wait",)))


@pytest.mark.parametrize("bonus", ["bernstein", "span"])
def test_an_action_that_the_log_never_shows_is_reported_and_avoided(bonus):
    run = train_offline(trap(), Dataset(np.zeros((50, 5)), np.zeros((50, 4, 2))), bonus=bonus)
    assert evaluate(trap(), run.policy) == pytest.approx(2.4)
    assert run.coverage.unlogged_actions == (("leader", "greedy"),)
    np.testing.assert_allclose(run.coverage.width, [51**-0.5] * 3 + [0])


def test_thin_cases_are_named(tmp_path):
    run = train_offline(trap(), Dataset(np.zeros((2, 5)), np.zeros((2, 4, 2))), run_dir=tmp_path)
    assert run.coverage.thin[0] == (0, "0", ("safe", "wait"), 1.0, 2)
    assert curves(tmp_path)["coverage/thin_share"] == [(0, 1), (1, 1), (2, 1), (3, 0)]
    assert set(events(tmp_path).Tags()["images"]) == {"coverage/log", "policy/commitment"}


@pytest.mark.parametrize("ties", ["optimistic", "pessimistic"])
@pytest.mark.parametrize("name", ["linear", "taxation", "market_entry"])
def test_suboptimality_falls_with_the_log(name, ties):
    game = getattr(games, name)()
    runs = [
        train_offline(game, collect(game, episodes=k), features=game.features, ties=ties)
        for k in (10, 10_000)
    ]
    few, many = (run.summary["optimal_value"] - run.summary["policy_value"] for run in runs)
    assert many <= min(few / 3, 0.02)


def test_both_lower_bounds_hold_and_tighten():
    gaps = {}
    for seed in range(12):
        game = random_game(seed, 4, (2, 2), 2 + seed % 4)
        for episodes in (1, 50, 5000):
            data = collect(game, plan(game), episodes=episodes, randomness=0.5, seed=seed)
            run = train_offline(game, data, confidence=0.95)
            gaps.setdefault(episodes, []).append(
                evaluate(game, run.policy) - np.array([run.pessimistic_value, run.lower_bound])
            )
    assert np.min(list(gaps.values())) > -1e-12
    assert (np.mean(gaps[5000], 0) < np.mean(gaps[50], 0) / 3).all()


def test_the_worst_mean_in_a_ball_matches_a_general_optimiser():
    counts, values = np.array([12.0, 5, 3]), np.array([0.3, 1.0, 0.1, -0.5])
    mixture = (gammaln(counts + 0.25) - gammaln(0.25)).sum() - gammaln(21)
    constraints = [
        {"type": "eq", "fun": lambda p: p.sum() - 1},
        {"type": "ineq", "fun": lambda p: counts @ np.log(p[:3]) - mixture + 3},
    ]
    found = scipy.optimize.minimize(
        lambda p: p @ values, [0.6, 0.25, 0.14, 0.01], bounds=[(1e-9, 1)] * 4, constraints=constraints
    )
    ours = _worst_means(np.array([0, 3]), np.arange(3), counts, np.array([0]), values, -0.5, 3.0)
    assert ours[0] == pytest.approx(found.fun, abs=1e-5)


def test_the_true_transitions_are_not_used():
    rewards, transitions, initial = random_arrays(0)
    data = collect(TabularGame(rewards, transitions, initial), episodes=100)
    runs = [train_offline(TabularGame(rewards, given, initial), data) for given in (transitions, None)]
    assert runs[0].pessimistic_value == runs[1].pessimistic_value


def test_pooling_does_not_invent_a_last_transition():
    states, actions = np.array([[0, 0, 0, 1]] * 20), np.array([[[0, 0], [0, 0], [1, 0], [0, 0]]] * 20)
    run = train_offline(trap(), Dataset(states, actions), stationary=True, beta=0)
    low, high = run.policy.values[1].min(), run.policy.values[1].max()
    assert run.policy.values[0, 1] == pytest.approx(-1 + (low + high) / 2)


def test_an_ended_episode_earns_nothing_more_and_a_cut_one_says_nothing():
    game = TabularGame(np.ones((1, 2, 1, 1)), None, [1], horizon=2)
    states, actions, lengths = np.zeros((2000, 2)), np.zeros((2000, 2, 2)), [1, 2] * 1000
    cut = train_offline(game, Dataset(states, actions, lengths=lengths, followed=[0] * 2000), beta=0)
    ended = train_offline(game, Dataset(states, actions, lengths=lengths, terminal=[1, 0] * 1000), beta=0)
    assert (cut.pessimistic_value, ended.pessimistic_value) == pytest.approx((2, 1.5))


def test_rewards_are_estimated_from_the_log():
    game = random_game(4, 3, (2, 2), reward_noise=0.2)
    data = collect(game, episodes=30_000)
    with pytest.warns(UserWarning, match=r"num_actions=\(2, 2\)"):
        estimate = torchsne.estimate_game(data, num_states=3)
    truth = torch.stack([game.rewards(step, range(3)) for step in range(3)])
    assert 0.7 < ((estimate.mean - truth) / estimate.standard_error).std() < 1.3
    assert evaluate(game, train_offline(estimate, data).policy) > evaluate(game, plan(game)) - 0.05


def test_an_unseen_reward_never_attracts_the_leader():
    data = Dataset(
        np.zeros((9, 1)), [[[0, 0]], [[0, 1]], [[1, 0]]] * 3, rewards=[[[-5, 1]], [[-6, 0]], [[-7, 1]]] * 3
    )
    estimate = torchsne.estimate_game(data, num_states=1, num_actions=(3, 2))
    run = train_offline(estimate, data)
    assert (run.pessimistic_value, run.policy(0, 0).leader.tolist()) == (-5, [1, 0, 0])
    assert run.summary["unknown_rewards"] == 3
    assert estimate.mean[0, 0, :, 2].isnan().all()
    assert not run.unsure


def test_a_response_that_the_log_leaves_open_is_reported():
    data = Dataset(np.zeros((2, 1)), [[[0, 0]], [[1, 1]]], rewards=[[[5, 0]], [[1, 1]]])
    run = train_offline(torchsne.estimate_game(data, num_states=1, num_actions=(2, 3)), data)
    assert run.pessimistic_value <= 1
    with pytest.raises(torchsne.InputError, match="known rewards"):
        train_offline(torchsne.estimate_game(data, num_states=1, num_actions=(2, 3)), data, confidence=0.9)


@pytest.mark.parametrize(("horizon", "reward", "cut"), [(2, 1.0, 0.0), (3, -1.0, 0.5)])
def test_ends_and_cut_offs_do_not_bias_the_chance_of_ending(horizon, reward, cut):
    rng, game = (
        np.random.default_rng(0),
        TabularGame(np.full((1, 2, 1, 1), reward), None, [1], horizon=horizon),
    )
    ends, cuts = rng.geometric(0.5, 50_000), np.minimum(rng.geometric(cut or 1e-9, 50_000), horizon)
    shape, truth = (50_000, horizon + (not cut)), reward * (2 - 0.5 ** (horizon - 1))
    data = Dataset(
        np.zeros(shape), np.zeros((50_000, horizon, 2)), lengths=np.minimum(ends, cuts), terminal=ends <= cuts
    )
    assert train_offline(game, data, stationary=not cut, beta=0).pessimistic_value == pytest.approx(
        truth, abs=0.02
    )
    if cut:
        with pytest.raises(torchsne.InputError, match="next_state"):
            train_offline(game, data, confidence=0.99)
    else:
        assert train_offline(game, data, stationary=True, confidence=0.99).lower_bound < truth


@pytest.mark.parametrize("episodes", [1, 3, 10])
def test_a_lucky_small_log_does_not_lift_the_value(episodes):
    rewards, transitions = np.zeros((2, 2, 1, 1)), np.broadcast_to([0.15, 0.85], (2, 1, 1, 2))
    rewards[1, 0] = 1
    game = TabularGame(rewards, transitions, [1, 0], horizon=2)
    assert (
        train_offline(game, Dataset([[0, 1]] * episodes, np.zeros((episodes, 2, 2)))).pessimistic_value < 0.85
    )


def test_a_margin_with_estimated_rewards_spares_unseen_states():
    game = games.chain(states=3, horizon=4, reward_noise=0.01)
    data = collect(game, episodes=3000)
    run = train_offline(torchsne.estimate_game(data, num_states=3, num_actions=(2, 2)), data, margin=0.05)
    assert (
        evaluate(game, run.policy, followers="pessimistic") > evaluate(game, plan(game, margin=0.05)) - 0.05
    )
