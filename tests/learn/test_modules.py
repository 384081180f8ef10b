"""Learned policies as torch modules."""

import copy

import numpy as np
import pytest
import torch

import torchsne
from tests.reference import random_game
from torchsne import collect, games, solve, train_offline, train_online
from torchsne.nn import LSVIHead, MLPEncoder, PolynomialFeatures

STOCKS = torch.linspace(0.1, 0.9, 5, dtype=torch.float64)[:, None]
KINDS = {
    "one-hot": lambda: (games.patrol(horizon=3), None, torch.arange(8)),
    "dense": lambda: (games.linear(horizon=3), games.linear(horizon=3).features, torch.arange(20)),
    "finite encoder": lambda: (random_game(0), MLPEncoder(1, (3, 2), 4, hidden=4), torch.arange(4)),
    "vector": lambda: (games.fishery(horizon=3), PolynomialFeatures(1, (1, 3), low=0, high=1), STOCKS),
    "encoder": lambda: (games.fishery(horizon=3), MLPEncoder(1, (3, 3), 4, hidden=4), STOCKS),
}


def learn(kind, trainer, seed=0, **options):
    game, features, states = KINDS[kind]()
    if trainer == "online":
        return game, train_online(game, 25, features=features, seed=seed, **options).policy, states
    data = collect(game, episodes=60, seed=seed)
    return game, train_offline(game, data, features=features, **options).policy, states


@pytest.fixture(scope="module", params=[(k, t) for k in KINDS for t in ("online", "offline")], ids=" ".join)
def learned(request):
    return learn(*request.param)


def test_solving_the_q_values_gives_the_policy(learned):
    game, policy, states = learned
    for step in range(3):
        answer = solve(policy.q_values(step, states).detach(), game.rewards(step, states)[:, 1])
        torch.testing.assert_close(answer.value, policy(step, states).value, atol=1e-6, rtol=0)


def test_the_heads_are_modules_whose_hooks_fire(learned):
    _, policy, states = learned
    policy = copy.deepcopy(policy)
    heads = [module for module in policy.modules() if isinstance(module, LSVIHead)]
    assert len(heads) == 3 and "heads.0.gram" in policy.state_dict()
    before = policy.q_values(1, states)
    heads[1].register_forward_hook(lambda module, inputs, outputs: (outputs[0] * 0, outputs[1]))
    assert not torch.equal(policy.q_values(1, states), before)


def test_moving_and_storing(learned, tmp_path):
    game, policy, states = learned
    single = copy.deepcopy(policy).float()
    assert single.q_values(0, states).dtype == single.heads[0].gram.dtype == torch.float32
    torch.testing.assert_close(
        single.q_values(0, states).double(), policy.q_values(0, states), atol=1e-3, rtol=0
    )
    policy.save(tmp_path / "policy.pt")
    loaded = torchsne.load_policy(tmp_path / "policy.pt", None if game.num_states else game)
    torch.testing.assert_close(loaded.q_values(0, states), policy.q_values(0, states))


@pytest.mark.parametrize("kind", ["one-hot", "vector"])
def test_a_state_dict_carries_the_whole_policy(kind):
    _, source, states = learn(kind, "offline", beta=0.3)
    _, target, _ = learn(kind, "online", seed=1)
    target.load_state_dict(source.state_dict())
    assert torch.equal(target.q_values(0, states), source.q_values(0, states))
    assert torch.equal(target(0, states).value, source(0, states).value)


def test_a_planned_policy_takes_a_learned_ones_state_dict():
    game, source, _ = learn("one-hot", "online")
    target = torchsne.plan(game)
    target.load_state_dict(source.state_dict())
    assert torch.equal(target.strategies, source.strategies)


@pytest.mark.parametrize("trainer", ["online", "offline"])
@pytest.mark.parametrize("kind", ["finite encoder", "encoder"])
def test_q_values_are_differentiable_down_to_the_encoder(kind, trainer):
    _, policy, states = learn(kind, trainer)
    weight = policy.double().features.first.weight
    (slope,) = torch.autograd.grad(policy.q_values(0, states).sum(), weight)

    def total(nudge):
        with torch.no_grad():
            weight[0, 0] += nudge
            return policy.q_values(0, states).sum().item()

    assert slope[0, 0] != 0
    assert slope[0, 0].item() == pytest.approx((total(1e-6) - total(-2e-6)) / 2e-6, rel=1e-4)


def test_a_counting_head_holds_the_logs_counts():
    game = games.chain(states=2, horizon=3)
    run = train_offline(game, collect(game, episodes=40), stationary=False)
    np.testing.assert_allclose(run.policy.heads[1].gram, run.coverage.counts[1].flatten(), atol=1e-9)


def test_a_heads_state_dict_carries_its_ridge_and_still_adds():
    state = LSVIHead(1, ridge=10).fit(torch.ones(1, 1), torch.ones(1)).state_dict()
    head = LSVIHead(1)
    head.load_state_dict(state)
    assert head.weight == pytest.approx(1 / 11)
    head.load_state_dict({key: 2 * tensor for key, tensor in state.items()})
    assert head.weight == pytest.approx(2 / 12)
