import itertools
import warnings

import numpy as np
import pytest
import torch

import torchsne
from tests.reference import curves, random_arrays, random_game
from torchsne import InputError, collect, evaluate, explore, explore_then_commit, games, plan

pytestmark = pytest.mark.filterwarnings("ignore:.*episodes support an accuracy")


@pytest.mark.parametrize("method", ["shared", "paper"])
def test_exploration_reaches_the_top_of_the_chain(method, tmp_path):
    game = games.chain(reward_noise=0.1)
    found, uniform = explore(game, 12_000, method=method, run_dir=tmp_path), collect(game, episodes=100_000)
    ours, theirs = ((data.states[:, :-1] == 5).any(1).double().mean() for data in (found.data, uniform))
    assert ours > (20 if method == "shared" else 10) * theirs
    assert set(found.unreached) == {(step, str(state)) for step in range(10) for state in range(step + 1, 6)}
    assert (
        found.estimate.count.sum()
        == len(found.data) * 10
        == len(torchsne.Dataset.load(tmp_path / "dataset.pt")) * 10
    )
    assert curves(tmp_path)["coverage/cases_seen"][-1][1] == 1
    assert curves(tmp_path)["eval/value_error"][-1] == (12_000, pytest.approx(found.summary["value_error"]))


@pytest.mark.parametrize("name", ["chain", "linear"])
def test_the_value_error_falls_like_one_over_root_k(name):
    game = getattr(games, name)(reward_noise=0.3)
    few, many = (explore(game, episodes).summary["value_error"] for episodes in (4_000, 64_000))
    assert -0.75 < np.log(many / few) / np.log(16) < -0.35


def test_the_reported_error_is_the_largest_over_all_policies():
    rewards, transitions, initial = random_arrays(0, 2, (2, 1, 2), 2)
    found = explore(torchsne.TabularGame(rewards, transitions, initial, reward_noise=0.5), 400)
    errors, moves, worst = (
        (found.estimate.mean.numpy() - rewards).reshape(2, 2, 3, 4),
        transitions.reshape(2, 2, 4, 2),
        0,
    )
    for first, second in np.reshape(list(itertools.product(range(4), repeat=4)), (-1, 2, 2)):
        values = errors[0, [0, 1], :, first] + moves[0, [0, 1], first] @ errors[1, [0, 1], :, second]
        worst = max(worst, np.abs(initial @ values).max())
    assert found.summary["value_error"] == pytest.approx(worst)
    assert worst / 3 < found.summary["likely_value_error"] < 3 * worst


@pytest.mark.parametrize("seed", range(8))
def test_both_inequalities_of_the_theorem(seed):
    game = random_game(seed, 3, (2, 2), 2, reward_noise=0.1)
    run = explore_then_commit(game, 4_000, accuracy=0.2, seed=seed)
    lower, upper = run.gap
    assert evaluate(game, run.policy, followers="optimistic") >= evaluate(game, plan(game)) - lower - 0.2
    shortfall = 0.0  # A myopic follower is judged a step at a time.
    for step in range(2):
        answer = run.policy(step, range(3))
        own = torch.einsum("sa,sab->sb", answer.leader, game.rewards(step, range(3))[:, 1])
        shortfall += (own.amax(1) - (own * answer.followers[0]).sum(1)).max()
    assert shortfall <= 0.2
    assert 0 <= lower <= upper


def test_the_gap_bounds_enclose_a_grid_search():
    leader, follower = np.array([[2.0, 4], [1, 3]]), np.eye(2)
    game = torchsne.TabularGame([[[leader, follower]]], np.ones((1, 1, 2, 2, 1)), [1])
    own, theirs = (np.linspace([0, 1], [1, 0], 1001) @ payoffs for payoffs in (leader, follower))
    near, exact = (
        np.where(theirs >= theirs.max(1, keepdims=True) - room, own, 0).max(1) for room in (0.1, 0)
    )
    assert explore_then_commit(game, 100, accuracy=0.1).gap == pytest.approx(
        [(near - exact)[near >= 3.4].max()] * 2
    )


@pytest.mark.parametrize("seed", range(8))
def test_with_the_margin_rule_the_true_follower_does_as_planned(seed):
    game = random_game(seed, 3, (2, 2), 2, reward_noise=0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run = explore_then_commit(game, 4_000, response="margin", seed=seed)
    doubted = {(case.step, int(case.state)) for case in run.unsure}
    for step, state in set(itertools.product(range(2), range(3))) - doubted:
        answer = run.policy(step, state)
        assert (answer.leader @ game.rewards(step, [state])[0, 1]).argmax() == answer.followers[0].argmax()
    assert len(doubted) < 3


@pytest.mark.parametrize("options", [{}, {"method": "paper"}, {"ties": "pessimistic"}, {"stationary": True}])
def test_the_learner_never_reads_the_true_means(options):
    real = games.chain(states=3, horizon=5, reward_noise=0.05)

    class Sealed(torchsne.Game):
        horizon, num_actions, num_states, episodes = 5, (2, 2), 3, 0
        next_states, sample_rewards = real.next_states, real.sample_rewards

        def initial_states(self, n, generator):
            self.episodes += n
            return real.initial_states(n, generator)

        def rewards(self, step, states):
            raise AssertionError("The true means were read.")

    game = Sealed()
    run = explore_then_commit(game, 3_000, **options)
    assert (game.episodes, run.gap) == (3_000, None)
    assert evaluate(real, run.policy) > evaluate(real, plan(real)) - 0.1


def test_several_followers():
    game = games.market_entry(horizon=2, reward_noise=0.01)
    assert evaluate(game, explore_then_commit(game, 4_000).policy) > evaluate(game, plan(game)) - 0.1


def test_it_says_whether_the_budget_reached_the_accuracy():
    with pytest.warns(UserWarning, match="not the 0.01 asked for"):
        assert not explore_then_commit(games.chain(reward_noise=0.5), 500, accuracy=0.01).summary[
            "accuracy_reached"
        ]
    assert explore_then_commit(random_game(0, reward_noise=0.01), 3_000, accuracy=0.1).accuracy < 0.1


def test_masks_are_respected():
    game = random_game(0, available=(torch.tensor([[1, 0, 1]] * 4), None))
    for method in ("shared", "paper"):
        run = explore_then_commit(game, 600, method=method)
        assert run.estimate.count[:, :, 1].sum() == run.policy.strategies[..., 1].sum() == 0


def test_bad_input():
    with pytest.raises(InputError, match="needs finite states"):
        explore_then_commit(games.fishery(), 1000)
    with pytest.raises(InputError, match="at least 61"):
        explore_then_commit(games.chain(), 5)


@pytest.mark.filterwarnings("ignore:In state")
@pytest.mark.parametrize("options", [{"ties": "pessimistic"}, {"ties": "pessimistic", "response": "margin"}])
@pytest.mark.parametrize(
    "rewards",
    [
        [[[10, -10], [1, 1]], np.zeros((2, 2))],
        [[[[10, 0], [0, -10]], np.ones((2, 2))], *[[np.eye(2)] * 2] * 2],
    ],
    ids=["an indifferent follower", "two strict equilibria"],
)
def test_where_the_response_is_open_the_leader_plays_safe(rewards, options):
    game = torchsne.TabularGame([[rewards]], np.ones((1,) * (len(rewards) + 2)), [1], reward_noise=0.02)
    for seed in range(4):
        assert explore_then_commit(game, 400, seed=seed, **options).summary["policy_value"] > 0.95
