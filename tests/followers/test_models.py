import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import softmax

import torchsne
from tests.followers.common import (
    HORIZON,
    STATES,
    Trembling,
    arrays,
    feedback,
    game_of,
    induction,
    logit,
    mixed_policy,
    trembling,
)
from torchsne import InputError, collect, evaluate, plan, solve, solve_security, train_online
from torchsne.followers import SUQR, Farsighted, Logit, Rational

MODELS = {
    "rational": (Rational(), trembling(0.0)),
    "logit": (Logit(4.0), logit(4.0)),
    "own": (Trembling(0.2), trembling(0.2)),
}
CASES = list(itertools.product(MODELS, ["commitment", "action"], [None, [0.6, 0.4]]))


@pytest.mark.parametrize(("name", "sees", "types"), CASES)
def test_plan_and_evaluate_equal_a_backward_induction_on_a_grid(name, sees, types):
    model, respond = MODELS[name]
    game, tables = game_of(1, types=types), arrays(1, types=types)
    policy = plan(game, follower_model=model, sees=sees)
    best = induction(*tables, respond, sees, types)
    assert evaluate(game, policy) == pytest.approx(best, abs=1e-3)
    assert evaluate(game, policy, follower_model=model, sees=sees) == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize(("name", "sees", "types"), CASES)
def test_a_mixed_policy_is_answered_afresh(name, sees, types):
    model, respond = MODELS[name]
    game, tables = game_of(2, types=types), arrays(2, types=types)
    policy, commitments = mixed_policy(0)
    expected = induction(*tables, respond, sees, types, commitments)
    assert evaluate(game, policy, follower_model=model, sees=sees) == pytest.approx(expected)
    sampled = evaluate(game, policy, follower_model=model, sees=sees, episodes=2000)
    assert abs(sampled - expected) < 4 * sampled.standard_error


@pytest.mark.parametrize("sees", ["commitment", "action"])
def test_collected_followers_answer_what_they_see(sees):
    policy, commitments = mixed_policy(0)
    log = collect(game_of(3), policy, episodes=12_000, follower_model="logit:3", sees=sees)
    leader, follower = log.actions[log.states[:, 0] == 0, 0].T
    mix, payoffs = commitments[0, 0], arrays(3)[0][0, 1]
    expected = mix[:, None] * softmax(3 * (payoffs if sees == "action" else mix @ payoffs), -1)
    assert np.bincount(3 * leader + follower, minlength=6) / len(leader) == pytest.approx(
        expected.ravel(), abs=0.03
    )


@pytest.mark.parametrize("sees", ["commitment", "action"])
@pytest.mark.parametrize("kind", ["plain", "types", "masks", "several"])
def test_logit_gradients_equal_finite_differences(sees, kind):
    shape = {"types": (2, 2, 3, 3), "several": (3, 2, 2, 2)}.get(kind, (2, 3, 3))
    payoffs = torch.tensor(np.random.default_rng(5).uniform(-1, 1, shape), requires_grad=True)
    rationality = torch.tensor(4.0, dtype=torch.float64, requires_grad=True)
    options = {"types": {"types": [0.6, 0.4]}, "masks": {"available": [[1, 1, 0], [1, 0, 1]]}}.get(kind, {})

    def solved(payoffs, rationality):
        answer = solve(*payoffs, follower_model=Logit(rationality), sees=sees, **options)
        return answer.value, answer.leader, answer.followers[0]

    assert torch.autograd.gradcheck(solved, (payoffs, rationality), eps=1e-4, atol=2e-3)


def test_types_with_both_tie_rules():
    leader = [[[2, 4], [1, 3]], [[1, 2], [0, 3]]]
    follower = [[[1, 0], [0, 2]], [[1, 0], [1, 2]]]
    assert solve(leader, follower, types=[0.5, 0.5]).value == pytest.approx(3)
    # The second type is always indifferent, and the first always takes its first action.
    leader, follower = [[[1, 0], [2, 0]], [[6, 0], [1, 1]]], [[[1, 0], [1, 0]], [[0, 0], [0, 0]]]
    game = torchsne.TabularGame([[leader, follower]], np.ones((1, 2, 2, 1)), [1], horizon=2, types=[0.5, 0.5])
    for ties, value in ("optimistic", 3.5), ("pessimistic", 1.5):
        assert solve(leader, follower, types=[0.5, 0.5], ties=ties).value == pytest.approx(value)
        assert evaluate(game, plan(game, ties=ties), followers=ties) == pytest.approx(2 * value)
    assert evaluate(game, plan(game), followers="pessimistic") == pytest.approx(1)


@pytest.mark.parametrize("seed", range(3))
def test_farsighted_equals_a_backward_induction(seed):
    game = game_of(seed)
    policy = plan(game, follower_model=Farsighted(1.0))
    ours, theirs = feedback(*arrays(seed), 1.0)
    assert evaluate(game, policy, follower_model=Farsighted(1.0)) == pytest.approx(ours)
    assert evaluate(game, policy, player=1) == pytest.approx(theirs)
    halfway = plan(game, follower_model="farsighted:0.5")
    assert evaluate(game, halfway) == pytest.approx(feedback(*arrays(seed), 0.5)[0])


def test_farsighted_with_no_discount_is_rational():
    game = game_of(0)
    assert torch.equal(plan(game, follower_model=Farsighted(0)).strategies, plan(game).strategies)
    assert torch.equal(
        train_online(game, 20, follower_model=Farsighted(0)).regret, train_online(game, 20).regret
    )


def test_a_farsighted_follower_answers_a_myopic_plan_by_its_own_future():
    rewards, transitions, initial = arrays(4)
    policy, commitments = mixed_policy(1)
    ours, theirs = np.zeros((2, STATES))
    for step in reversed(range(HORIZON)):
        leader = np.einsum("sa,sab->sb", commitments[step], rewards[:, 0] + transitions @ ours)
        follower = np.einsum("sa,sab->sb", commitments[step], rewards[:, 1] + 0.9 * transitions @ theirs)
        ours, theirs = leader[range(STATES), follower.argmax(1)], follower.max(1)
    assert evaluate(game_of(4), policy, follower_model=Farsighted(0.9)) == pytest.approx(initial @ ours)


def test_a_run_against_farsighted_followers_says_what_real_ones_would_leave():
    game, patient = game_of(1), Farsighted(0.9)
    run = train_online(game, 200, follower_model=patient)
    assert run.summary["answered_value"] == pytest.approx(evaluate(game, run.policy, follower_model=patient))
    assert "may answer otherwise" in run.summary["caveat"]
    assert "caveat" not in train_online(game, 2).summary


@pytest.mark.parametrize("types", [None, [0.3, 0.7]])
def test_suqr_equals_a_search_by_scipy(types):
    rng = np.random.default_rng(0)
    shape = (len(types or [1]), 2, 4)
    defender, attacker = np.sort(rng.uniform(-5, 5, shape), 1), -np.sort(rng.uniform(-5, 5, shape), 1)

    def earned(cover):
        attacks = softmax(-6 * cover + 0.4 * attacker[:, 0] + 0.2 * attacker[:, 1], -1)
        return (types or [1]) @ (attacks * ((1 - cover) * defender[:, 0] + cover * defender[:, 1])).sum(1)

    budget = {"type": "ineq", "fun": lambda cover: 1.5 - cover.sum()}
    starts = rng.dirichlet(np.ones(4), 5)
    best = max(
        -minimize(lambda x: -earned(x), x, bounds=[(0, 1)] * 4, constraints=budget).fun for x in starts
    )
    answer = solve_security(defender, attacker, resources=1.5, types=types, follower_model="suqr:-6:0.4:0.2")
    assert answer.value.item() == pytest.approx(earned(answer.leader.numpy().ravel()))
    assert answer.value.item() == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"follower_model": "logit:-1"}, "rationality"),
        ({"follower_model": "logit:nan"}, "rationality"),
        ({"follower_model": "logit"}, "logit:RATIONALITY"),
        ({"follower_model": "logti:2"}, "Did you mean 'logit'"),
        ({"follower_model": "farsighted:1.5"}, "discount"),
        ({"follower_model": "suqr:1:2"}, "suqr:COVERAGE:REWARD:PENALTY"),
        ({"follower_model": "suqr:1:inf:0"}, "weight on reward"),
        ({"follower_model": SUQR(-1, 1, 1)}, "SUQR.*matrix"),
        ({"follower_model": "fitted"}, "needs a log"),
        ({"follower_model": Logit}, "an instance"),
        ({"follower_model": 2.0}, "Pass a model"),
        ({"follower_model": "logit:2", "margin": 0.1}, "margin.*Logit"),
        ({"follower_model": Rational(margin=0.2), "margin": 0.1}, "only once"),
        ({"sees": "price"}, "'commitment' or 'action'"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        solve([[1, 0]], [[1, 0]], **options)
    with pytest.raises(InputError, match=message):
        train_online(game_of(0), run_dir=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(("shares", "message"), [([0.5, 0.6], "sum to 1.1"), ([1.5, -0.5], "negative")])
def test_bad_shares_are_refused(shares, message):
    with pytest.raises(InputError, match=message):
        game_of(0, types=shares)
