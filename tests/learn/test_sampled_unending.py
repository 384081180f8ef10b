"""Unending games whose states cannot be listed."""

import numpy as np
import pytest
import torch

import torchsne
from torchsne import collect, load_policy, train_offline, train_online
from torchsne._learn import encoder as training
from torchsne.nn import MLPEncoder, PolynomialFeatures

DISCOUNT = 0.8
KEPT = 0.7
PUSH = 0.3
COST = 0.4
STATES = torch.tensor([[0.3], [0.6]], dtype=torch.float64)
# The value is linear in the stock, and investing always pays, though never at once.
SLOPE = 1 / (1 - DISCOUNT * KEPT)
VALUES = SLOPE * STATES[:, 0] + (DISCOUNT * SLOPE * PUSH - COST) / (1 - DISCOUNT)


class Investing(torchsne.Game):
    num_actions = (2, 1)

    def __init__(self):
        super().__init__(discount=DISCOUNT)

    def initial_states(self, n, generator):
        return torch.rand(n, 1, generator=generator, dtype=torch.float64)

    def rewards(self, step, states):
        return (states - torch.tensor([0, COST]))[:, None, :, None].expand(-1, 2, 2, 1)

    def next_states(self, step, states, actions, generator):
        noise = 0.05 * torch.randn(states.shape, generator=generator, dtype=torch.float64)
        return KEPT * states + PUSH * actions[:, :1] + noise


FEATURES = {
    "linear": lambda: PolynomialFeatures(1, (2, 1), 1, low=0, high=1),
    "learned": lambda: MLPEncoder(1, (2, 1), 6, hidden=16),
}


@pytest.fixture(scope="module")
def series():
    return collect(Investing(), episodes=1, steps=1500)


@pytest.mark.parametrize("kind", FEATURES)
def test_one_long_series_gives_the_closed_form(kind, series):
    policy = train_offline(Investing(), series, features=FEATURES[kind](), beta=0).policy
    assert policy(0, STATES).leader[:, 1].tolist() == [1, 1]
    np.testing.assert_allclose(policy(0, STATES).value, VALUES, rtol=0.05)


def test_the_pessimistic_value_lies_under_the_closed_form(series):
    policy = train_offline(Investing(), series, features=FEATURES["linear"]()).policy
    assert (policy(0, STATES).value < VALUES).all()
    assert (policy(0, STATES).value > VALUES / 2).all()


@pytest.mark.parametrize("kind", FEATURES)
def test_an_online_run_learns_and_resumes(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(training, "_CHECK_EVERY", 15)
    monkeypatch.setattr(training, "_REPLAN_EVERY", 15)
    unbroken = train_online(Investing(), 36, features=FEATURES[kind]())
    assert unbroken.policy(0, STATES).leader[:, 1].tolist() == [1, 1]
    train_online(Investing(), 34, features=FEATURES[kind](), run_dir=tmp_path)
    resumed = train_online(Investing(), 36, features=FEATURES[kind](), run_dir=tmp_path, resume=True)
    assert torch.equal(resumed.returns, unbroken.returns)
    loaded = load_policy(tmp_path / "policy.pt", Investing())
    torch.testing.assert_close(loaded(0, STATES).value, unbroken.policy(0, STATES).value)
