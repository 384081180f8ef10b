"""Discounted and unending games, against published values and plain value iteration."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torchsne
from tests.reference import commit, random_arrays
from torchsne import InputError, SolverError, TabularGame, collect, evaluate, plan
from torchsne.followers import Farsighted, Logit, Rational


def decision_process(rewards, transitions, discount, **options):
    """A game whose follower has one action."""
    rewards, states = np.array(rewards, float), len(rewards)
    both = np.stack([rewards, np.zeros_like(rewards)], 1)[..., None]
    moves = transitions if scipy.sparse.issparse(transitions) else np.array(transitions)[:, :, None]
    return TabularGame(both, moves, np.eye(1, states)[0], discount=discount, **options)


def unending(seed, discount=0.9, states=4, actions=(3, 2)):
    rewards, transitions, initial = random_arrays(seed, states, actions)
    return TabularGame(rewards[0], transitions[0], initial, discount=discount), rewards[0], transitions[0]


def test_putermans_two_states():
    moves = [[[0.5, 0.5], [0, 1]], [[0, 1], [0, 1]]]
    game = decision_process([[5, 10], [-1, 0]], moves, 0.95, available=([[1, 1], [1, 0]], None))
    assert plan(game)(0, [0, 1]).value.tolist() == pytest.approx([-8.571429, -20], abs=1e-6)


def test_the_mdp_toolboxs_forest():
    wait, cut = [[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3
    game = decision_process([[0, 0], [0, 1], [4, 2]], np.stack([wait, cut], 1), 0.9)
    assert plan(game)(7, range(3)).value.tolist() == pytest.approx([26.244, 29.484, 33.484], abs=1e-6)


def test_value_iteration_with_scipy_gives_the_same():
    (game, rewards, transitions), values = unending(0, 0.5, 3), np.zeros(3)
    for _ in range(30):
        values = np.array([commit(r[0] + 0.5 * p @ values, r[1])[0] for r, p in zip(rewards, transitions)])
    np.testing.assert_allclose(plan(game)(0, range(3)).value, values, atol=1e-8)


@pytest.mark.parametrize("sees", ["commitment", "action"])
@pytest.mark.parametrize(
    "model", [Rational(), Rational(ties="pessimistic"), Rational(margin=0.01), Logit(4.0)], ids=repr
)
@pytest.mark.parametrize("seed", range(3))
def test_every_model_matches_plain_value_iteration(seed, model, sees):
    (game, rewards, transitions), values = unending(seed, 0.8), np.zeros(4)
    for _ in range(110):
        q = rewards[:, 0] + 0.8 * transitions @ values
        values = torchsne.solve(q, rewards[:, 1], follower_model=model, sees=sees).value.numpy()
    policy = plan(game, follower_model=model, sees=sees)
    np.testing.assert_allclose(policy(0, range(4)).value, values, atol=1e-7)
    for afresh in ({}, {"follower_model": model, "sees": sees}):
        assert evaluate(game, policy, **afresh) == pytest.approx(game.initial.numpy() @ values, abs=1e-7)


@pytest.mark.parametrize("ties", ["optimistic", "pessimistic"])
def test_two_followers_match_a_long_horizon(ties):
    game, rewards, transitions = unending(1, 0.5, 3, (2, 2, 2))
    long = TabularGame(rewards[None], transitions, game.initial, horizon=25, discount=0.5)
    assert evaluate(game, plan(game, ties=ties)) == pytest.approx(
        evaluate(long, plan(long, ties=ties)), abs=1e-5
    )


def test_far_sighted_play_is_the_limit_of_long_games_or_an_error():
    settled = 0
    for seed in range(12):
        game, rewards, transitions = unending(seed, 0.8)
        model = Farsighted(0.8)
        long = plan(
            TabularGame(rewards, transitions, game.initial, horizon=150, discount=0.8), follower_model=model
        )
        converges = torch.allclose(long.values[0], long.values[1], atol=1e-9)
        try:
            policy = plan(game, follower_model=model)
        except SolverError as error:
            assert not converges and "can cycle" in str(error)
            continue
        assert evaluate(game, policy, follower_model=model) == pytest.approx(evaluate(game, policy), abs=1e-6)
        if converges:
            settled += 1
            np.testing.assert_allclose(policy.values[0], long.values[0], atol=1e-6)
    assert settled >= 6


@pytest.mark.parametrize("discount", [0, 0.5, 0.99, 0.99999])
@pytest.mark.parametrize("shape", ["cycle", "absorbing", "line"])
def test_the_error_bound_holds_on_chains_that_mix_slowly_or_never(shape, discount):
    states, rng = 30, np.random.default_rng(0)
    here = np.arange(states)
    targets = {
        "cycle": [(here + 1) % states, (here + 2) % states],
        "absorbing": [here, here // 2],
        "line": [np.minimum(here + 1, states - 1), np.maximum(here - 1, 0)],
    }[shape]
    moves = np.eye(states)[np.transpose(targets)]
    rewards = rng.uniform(-1, 1, (states, 2))
    policy = plan(decision_process(rewards, scipy.sparse.csr_array(moves.reshape(-1, states)), discount))
    chosen = policy(0, here).leader.argmax(1).numpy()
    exact = np.linalg.solve(np.eye(states) - discount * moves[here, chosen], rewards[here, chosen])
    scale = np.abs(exact).max()
    assert np.abs(policy.values[0].numpy() - exact).max() <= 1e-8 * scale
    assert ((rewards + discount * moves @ exact).max(1) - exact).max() <= 1e-8 * scale


def test_with_a_horizon_the_steps_are_discounted():
    game = TabularGame(np.ones((1, 2, 1, 1)), [[[[1.0]]]], [1], horizon=3, discount=0.5)
    assert evaluate(game, plan(game)) == evaluate(game, plan(game), episodes=2) == 1.75
    assert torchsne.train_online(game, 1).returns.tolist() == [1.75]


@pytest.mark.parametrize(("horizon", "steps"), [(3, 1.75), (None, 2)])
def test_the_bound_covers_what_a_margin_costs_at_later_steps(horizon, steps):
    game = TabularGame([[[[2, 4], [1, 3]], np.eye(2)]], [[[[1.0]]]], [1], horizon=horizon, discount=0.5)
    answer = plan(game, margin=0.2)(0, 0)
    assert (answer.value.item(), answer.bound.item()) == pytest.approx((3.4 * steps, 3.5 * steps))


def test_monte_carlo_agrees_for_each_player():
    game = unending(2, 0.7)[0]
    for player in (0, 1):
        sampled = evaluate(game, plan(game), player=player, episodes=2000)
        assert abs(sampled - evaluate(game, plan(game), player=player)) < 4 * sampled.standard_error < 0.2


@pytest.mark.parametrize("seed", range(4))
def test_one_series_of_20000_rows_loses_under_a_hundredth_a_step(seed):
    game = unending(seed, 0.95, 6)[0]
    moves = np.cumsum(unending(seed, 0.95, 6)[2], -1)
    rng, states = np.random.default_rng(seed), [0]
    actions = rng.integers((3, 2), size=(20_000, 2))
    for (a, b), draw in zip(actions, rng.random(20_000)):
        states.append(min(int(np.searchsorted(moves[states[-1], a, b], draw)), 5))
    run = torchsne.train_offline(game, torchsne.Dataset([states[:-1]], actions[None]), confidence=0.9)
    truth = evaluate(game, run.policy)
    assert (evaluate(game, plan(game)) - truth) * 0.05 < 0.01
    assert truth - 2 < run.pessimistic_value < truth and run.lower_bound < truth


def test_a_series_that_is_cut_off_has_not_ended():
    game = TabularGame(np.ones((1, 2, 1, 1)), None, [1], discount=0.9)
    states, actions = np.zeros((500, 2)), np.zeros((500, 2, 2))
    cut = torchsne.train_offline(game, torchsne.Dataset(states, actions))
    ended = torchsne.train_offline(game, torchsne.Dataset(states, actions, terminal=[1] * 500), beta=0)
    assert (cut.pessimistic_value, ended.pessimistic_value) == pytest.approx((10, 1 / 0.55), abs=1e-2)


@pytest.mark.parametrize("bonus", ["bernstein", "span", "random"])
def test_online_regret_flattens_and_a_run_resumes(bonus, tmp_path):
    wait = np.eye(6)[[0, 0, 1, 2, 3, 4]]
    climb = 0.6 * np.eye(6)[[1, 2, 3, 4, 5, 5]] + 0.4 * wait
    rewards = np.zeros((6, 2))
    rewards[0, 0], rewards[5, 1] = 0.02, 1
    game = decision_process(rewards, np.stack([wait, climb], 1), 0.9)
    whole = torchsne.train_online(game, 120, bonus=bonus)
    assert whole.regret.min() > -1e-7 and whole.regret[60:].sum() < whole.regret[:60].sum() / 5
    torchsne.train_online(game, 7, bonus=bonus, run_dir=tmp_path)
    resumed = torchsne.train_online(game, 120, bonus=bonus, run_dir=tmp_path, resume=True)
    assert torch.equal(resumed.regret, whole.regret)
    assert torchsne.load_policy(tmp_path / "policy.pt").horizon is None


def test_a_log_that_is_longer_than_the_horizon_is_used_whole():
    game, rewards, transitions = unending(3)
    data = collect(game, episodes=2, steps=300)
    short = TabularGame(rewards, transitions, game.initial, horizon=4)
    assert torchsne.train_offline(short, data).coverage.counts.sum((1, 2, 3)).tolist() == [150] * 4


@pytest.mark.parametrize(
    ("discount", "message"),
    [(1.2, "from 0 to 1"), (-0.1, "from 0 to 1"), (True, "from 0"), (1, "no horizon")],
)
def test_bad_discounts(discount, message):
    with pytest.raises(InputError, match=message):
        unending(0, discount)


def test_what_cannot_converge_or_is_not_covered_is_an_error():
    with pytest.raises(SolverError, match="double precision"):
        plan(unending(0, 1 - 1e-12)[0])
    with pytest.raises(InputError, match="finite horizons"):
        torchsne.train_online(unending(0)[0], bonus="paper")
    with pytest.raises(InputError, match="under 1"):
        plan(unending(0)[0], follower_model=Farsighted(1))


def test_an_attribute_of_ones_own_is_not_taken_for_the_discount():
    class Sale(TabularGame):
        discount = 0.2

    game = Sale(np.ones((1, 2, 1, 1)), [[[[1.0]]]], [1], horizon=3)
    with pytest.warns(UserWarning, match="does not discount the steps"):
        assert evaluate(game, plan(game)) == 3
