import numpy as np
import pytest
import scipy.sparse
import torch

import torchsne
from tests.reference import commit, random_arrays, random_game
from torchsne import InputError, TabularGame, evaluate, games, plan


def test_riverswims_known_optimum():
    assert evaluate(games.riverswim(), plan(games.riverswim())) == pytest.approx(3.397264, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_planning_is_backward_induction(seed):
    (rewards, transitions, initial), values = random_arrays(seed), np.zeros(4)
    for h in (2, 1, 0):
        values = np.array(
            [commit(rewards[h, x, 0] + transitions[h, x] @ values, rewards[h, x, 1])[0] for x in range(4)]
        )
    game = TabularGame(rewards, transitions, initial)
    np.testing.assert_allclose(plan(game)(0, range(4)).value, values)
    assert evaluate(game, plan(game)) == pytest.approx(initial @ values)


def test_monte_carlo_agrees_with_the_exact_value():
    game = random_game(0, 4, (2, 2, 2))
    for player in range(3):
        estimate = evaluate(game, plan(game), player=player, episodes=5000)
        assert abs(estimate - evaluate(game, plan(game), player=player)) < 4 * estimate.standard_error < 0.1


def test_stationary_and_sparse_arrays_make_the_same_game():
    rewards, transitions, initial = (part[0] if part.ndim > 1 else part for part in random_arrays(1))
    expected = plan(TabularGame(np.stack([rewards] * 5), np.stack([transitions] * 5), initial)).values
    matrix = scipy.sparse.csr_array(transitions.reshape(-1, 4))
    for form in (
        transitions,
        transitions.tolist(),
        matrix,
        [matrix] * 5,
        torch.tensor(transitions).to_sparse(),
    ):
        torch.testing.assert_close(plan(TabularGame(rewards, form, initial, horizon=5)).values, expected)
    long = TabularGame(
        *(np.broadcast_to(part, (10**6, *part.shape)) for part in (rewards, transitions)), initial
    )
    assert long._transitions.chances.size == transitions.size


@pytest.mark.parametrize("length", [{"horizon": 3}, {"discount": 0.9}, {"horizon": 3, "discount": 0.9}])
def test_a_shape_that_can_be_read_two_ways_is_read_by_the_number_of_players(length):
    arrays = np.zeros((3, 3, 2, 2, 2)), None, [1, 0, 0]
    with pytest.raises(InputError, match="fits both.*player_names"):
        TabularGame(*arrays, **length)
    by_step = TabularGame(*arrays, **length, player_names=["state", "firm"])
    assert (by_step.horizon, by_step.num_actions) == (3, (2, 2))
    alike = TabularGame(*arrays, **length, player_names=["state", "firm", "rival"])
    assert (alike.horizon, alike.num_actions) == (length.get("horizon"), (2, 2, 2))


@pytest.mark.parametrize(("cases", "horizon"), [((3, 3, 2, 2), 3), ((3, 2, 2), 3), ((3, 2, 2, 2), None)])
def test_or_else_by_the_transitions(cases, horizon):
    transitions = np.full((*cases, 3), 1 / 3)
    for form in (transitions, scipy.sparse.csr_array(transitions.reshape(-1, 3))):
        assert TabularGame(np.zeros((3, 3, 2, 2, 2)), form, [1, 0, 0], discount=0.9).horizon == horizon


def test_three_discounted_steps_of_three_states_in_every_kind_of_game():
    initial = [1, 0, 0]
    data = torchsne.collect(games.chain(states=3, horizon=3), episodes=5)
    built = [
        torchsne.estimate_game(data, num_states=3, num_actions=(2, 2), horizon=3, discount=0.9),
        torchsne.SecurityGame(np.zeros((3, 3, 2, 2, 4)), None, initial, resources=1, discount=0.9),
        TabularGame(np.zeros((3, 3, 2, 1, 2, 2)), None, initial, types=[1.0], discount=0.9),
    ]
    assert [(game.horizon, len(game.num_actions)) for game in built] == [(3, 2)] * 3


def test_collected_episodes_follow_the_policy_and_the_transitions():
    rewards, transitions, _ = random_arrays(2)
    game = TabularGame(rewards, transitions, [0, 1, 0, 0], reward_noise=0.5)
    data = torchsne.collect(game, lambda step, states: torch.tensor([[2, 1]] * len(states)), episodes=20_000)
    np.testing.assert_allclose(
        np.bincount(data.states[:, 1], minlength=4) / 20_000, transitions[0, 1, 2, 1], atol=0.015
    )
    np.testing.assert_allclose(data.rewards[:, 0].mean(0), rewards[0, 1, :, 2, 1], atol=0.015)
    np.testing.assert_allclose(data.rewards[:, 0].std(0), 0.5, atol=0.015)


def test_sampled_actions_follow_the_commitment():
    policy = plan(games.patrol())
    actions = policy.sample(0, [0] * 20_000, torch.Generator().manual_seed(0))
    np.testing.assert_allclose(
        np.bincount(actions[:, 0], minlength=4) / 20_000, policy(0, 0).leader, atol=0.015
    )


def test_mixing_matters_on_patrol():
    game, policy = games.patrol(), plan(games.patrol())
    answer = [policy(step, range(8)) for step in range(8)]
    likeliest = torch.eye(4)[torch.stack([each.leader.argmax(1) for each in answer])]
    fixed = torchsne.Policy.from_strategies(likeliest, torch.stack([each.followers[0] for each in answer]))
    assert evaluate(game, fixed, followers="optimistic") < evaluate(game, policy) - 0.5


def test_entrants_mix_and_the_tie_rules_differ():
    game = games.market_entry()
    hopeful, wary = plan(game), plan(game, ties="pessimistic")
    assert 0.05 < hopeful(0, range(4)).followers[0].amax(1).min() < 0.95
    assert evaluate(game, wary, followers="pessimistic") == pytest.approx(evaluate(game, wary))
    assert evaluate(game, wary) < evaluate(game, hopeful) - 0.1


def test_an_optimistic_plan_fails_against_a_contrary_follower():
    game = TabularGame([[[[[2, 4], [1, 3]], [[1, 0], [0, 1]]]]], np.ones((1, 1, 2, 2, 1)), [1])
    assert evaluate(game, plan(game), followers="pessimistic") == 1.5
    assert evaluate(game, plan(game, ties="pessimistic"), followers="pessimistic") == pytest.approx(
        3.5, abs=1e-5
    )


def test_the_fisherys_grid_matches_its_simulator():
    game, grid = games.fishery(), games.fishery().reference(301)
    policy = plan(grid)
    played = evaluate(game, lambda step, states: policy(step, (states[:, 0] * 300).round().long()))
    assert played == pytest.approx(evaluate(grid, policy), abs=4 * played.standard_error + 0.01)


def test_unavailable_actions_are_never_played():
    game = random_game(3, available=([[1, 0, 1]] * 4, None))
    assert not (torchsne.collect(game, episodes=200).actions[..., 0] == 1).any()
    assert not torchsne.train_online(game, 50).policy.strategies[..., 1].any()
    with pytest.raises(InputError, match="doesn't offer"):
        torchsne.train_offline(game, torchsne.collect(random_game(3), episodes=20))


@pytest.mark.parametrize(
    ("part", "damage", "message"),
    [
        (0, lambda x: x * np.nan, "rewards has nan at index"),
        (0, lambda x: x[:, :3], "rewards has shape"),
        (1, lambda x: x * 0.9, r"transitions at index \[0, 0, 0, 0\] sum to 0.9"),
        (1, lambda x: x[..., :3], "transitions has shape"),
        (1, lambda x: -x, "Use probabilities"),
        (2, lambda x: 2 * x, "initial sum to 2"),
    ],
)
def test_bad_arrays(part, damage, message):
    arrays = list(random_arrays(0))
    arrays[part] = damage(arrays[part])
    with pytest.raises(InputError, match=message):
        TabularGame(*arrays)


@pytest.mark.parametrize(
    ("states", "actions", "message"),
    [
        (np.zeros((0, 4)), np.zeros((0, 3, 2)), "actions is empty"),
        (np.zeros((2, 9)), np.zeros((2, 3, 2)), "states has shape"),
        (np.zeros((2, 4)), np.full((2, 3, 2), 2), r"data.actions has 2 at index \[0, 0, 1\]"),
        (np.full((2, 4), 4), np.zeros((2, 3, 2)), "data.states has 4"),
        (np.full((2, 4), np.nan), np.zeros((2, 3, 2)), "states has nan"),
    ],
)
def test_bad_logs(states, actions, message):
    with pytest.raises(InputError, match=message):
        torchsne.train_offline(random_game(0), torchsne.Dataset(states, actions))


def test_masked_cells_do_not_widen_a_tie():
    rewards = np.array([[[[[2, 4, 0], [1, 3, 0]], 1e6 + np.eye(2, 3)]]])
    game = TabularGame(rewards, np.ones((1, 1, 1, 1)), [1], available=(None, [1, 1, 0]))
    assert evaluate(game, plan(game, ties="pessimistic"), followers="pessimistic") == pytest.approx(
        3.5, abs=1e-4
    )
