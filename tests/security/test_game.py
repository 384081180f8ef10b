import numpy as np
import pytest
import scipy.sparse
import torch

import torchsne
from tests.security.test_solve import RULES, as_matrix, patrols_of
from torchsne import SecurityGame, games
from torchsne.nn import OneHotFeatures, TableFeatures

STATES = 3
TARGETS = 3


def arrays(seed, *types):
    rng = np.random.default_rng(seed)
    rewards = rng.normal(size=(STATES, 2, *types, 2, TARGETS))
    rewards[:, 1, ..., 0, :] = [0, 1, 2]  # So that some attack allows the margin.
    return rewards, rng.dirichlet(np.full(STATES, 0.3), (STATES, 2, TARGETS)), np.eye(STATES)[0]


def both_forms(seed, resources, **options):
    rewards, transitions, initial = arrays(seed, *np.shape(options.get("types", 0)))
    patrols = patrols_of(TARGETS, resources)
    moves = np.moveaxis(as_matrix(np.moveaxis(transitions, -1, 0), patrols), 0, -1)
    matrix = torchsne.TabularGame(as_matrix(rewards, patrols), moves, initial, **options)
    return SecurityGame(rewards, transitions, initial, resources=resources, **options), matrix


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("span", [{"horizon": 4}, {"discount": 0.8}, {"horizon": 3, "types": [0.4, 0.6]}])
def test_planning_equals_the_matrix_form(span, rule):
    for seed, resources in enumerate([0, 1, 1.5, 2]):
        game, matrix = both_forms(seed, resources, **span)
        policy = torchsne.plan(game, **rule)
        expected = torchsne.plan(matrix, **rule)
        np.testing.assert_allclose(policy.values, expected.values, atol=1e-4)
        assert torchsne.evaluate(game, policy) == pytest.approx(torchsne.evaluate(matrix, expected), abs=1e-4)


def test_evaluating_against_another_attacker_equals_the_matrix_form():
    game, matrix = both_forms(0, 1, horizon=3)
    policy = torchsne.plan(matrix)
    patrols = torch.tensor(patrols_of(TARGETS, 1))

    def as_coverage(step, states):
        answer = policy(step, states)
        return torchsne.Equilibrium(answer.leader @ patrols, answer.followers, answer.value, answer.bound)

    for player in (0, 1):
        options = {"follower_model": "logit:2", "player": player}
        expected = torchsne.evaluate(matrix, policy, **options)
        assert torchsne.evaluate(game, as_coverage, **options) == pytest.approx(expected)


def test_sparse_transitions_change_nothing():
    rewards, transitions, initial = arrays(0)
    forms = transitions, scipy.sparse.csr_array(transitions.reshape(-1, STATES))
    dense, sparse = (
        torchsne.plan(SecurityGame(rewards, form, initial, resources=1, horizon=3)) for form in forms
    )
    assert torch.equal(dense.strategies, sparse.strategies)


def test_collected_episodes_earn_the_value_and_record_the_coverage():
    game = games.wildlife(sites=2, horizon=4)
    policy = torchsne.plan(game, follower_model="logit:3")
    log = torchsne.collect(game, policy, episodes=4000)
    returns = log.rewards[..., 0].sum(1)
    assert returns.mean() == pytest.approx(
        torchsne.evaluate(game, policy), abs=4 * returns.std().item() / 4000**0.5
    )
    assert torch.equal(log.commitments[:, 1], policy(1, log.states[:, 1]).leader)


@pytest.mark.parametrize("span", [{"horizon": 8}, {"discount": 0.8}])
def test_both_trainers_close_most_of_the_myopic_gap(span):
    game = games.wildlife(sites=2, resources=0.5, **span)
    best = torchsne.evaluate(game, torchsne.plan(game))
    gap = best - torchsne.evaluate(game, torchsne.plan(game, myopic=True))
    online = torchsne.train_online(game, 300)
    offline = torchsne.train_offline(game, torchsne.collect(game, episodes=1000))
    for run in (online, offline):
        assert best - torchsne.evaluate(game, run.policy) < gap / 4
    assert online.regret[-100:].mean() < online.regret[:100].mean()


def test_features_that_spell_out_one_hot_give_its_policy():
    game = SecurityGame(*arrays(0), resources=1, horizon=3)
    log = torchsne.collect(game, episodes=3000)
    spelled = TableFeatures(OneHotFeatures(STATES, (2, TARGETS))(torch.arange(STATES)))
    plain, featured = (
        torchsne.train_offline(game, log, features=part, beta=0).policy for part in (None, spelled)
    )
    np.testing.assert_allclose(featured.values, plain.values, atol=0.02)


def test_a_run_resumes_and_its_policy_loads(tmp_path):
    game = SecurityGame(*arrays(0, 2), resources=1.5, horizon=3, types=[0.4, 0.6])
    whole = torchsne.train_online(game, 10)
    torchsne.train_online(game, 4, run_dir=tmp_path)
    resumed = torchsne.train_online(game, 10, run_dir=tmp_path, resume=True)
    assert torch.equal(resumed.regret, whole.regret)
    loaded = torchsne.load_policy(tmp_path / "policy.pt")
    assert torch.equal(loaded(0, [0, 1]).leader, whole.policy(0, [0, 1]).leader)
    assert torchsne.evaluate(game, loaded) == torchsne.evaluate(game, whole.policy)
