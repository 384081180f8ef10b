"""Encoders as torch users have them: compiled, reparametrised, under autocast, with their own optimiser."""

import functools

import pytest
import torch
from torch import nn

from torchsne import InputError, collect, games, load_policy, train_offline, train_online
from torchsne._learn import decision
from torchsne._learn import encoder as training
from torchsne._learn.soap import Soap
from torchsne.nn import MLPEncoder

GAME = games.fishery(horizon=2)
STATES = torch.linspace(0, 1, 7, dtype=torch.float64)[:, None]

pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm.* is deprecated")


@pytest.fixture(autouse=True)
def short_fits(monkeypatch):
    monkeypatch.setattr(training, "_CHECK_EVERY", 3)
    monkeypatch.setattr(training, "_REPLAN_EVERY", 3)
    monkeypatch.setattr(decision, "_ITERATIONS", 3)


def small():
    return MLPEncoder(1, (3, 3), 4, hidden=8)


def offline(features, **options):
    return train_offline(GAME, collect(GAME, episodes=60), features=features, **options).policy


def assert_same(first, second):
    torch.testing.assert_close(first.q_values(0, STATES), second.q_values(0, STATES), rtol=0, atol=1e-6)


def test_a_compiled_encoder_is_like_the_plain_one(tmp_path):
    def never(graph, inputs):
        raise AssertionError("Nothing should be compiled.")

    inner = small()
    policy = offline(torch.compile(inner, backend=never))
    plain = offline(small())
    assert inner.spread.item() != 1
    torch.testing.assert_close(policy.state_dict(), plain.state_dict(), rtol=0, atol=0)
    policy.save(tmp_path / "policy.pt")
    for features in (None, small(), torch.compile(small(), backend=never)):
        assert_same(load_policy(tmp_path / "policy.pt", GAME, features=features), plain)


@pytest.mark.parametrize("home", [nn.utils, nn.utils.parametrizations], ids=["hook", "parametrisation"])
@pytest.mark.parametrize("name", ["weight_norm", "spectral_norm"])
def test_a_normalised_encoder_trains_resumes_saves_and_loads(home, name, tmp_path):
    def make():
        module = small()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            getattr(home, name)(module.first)
            getattr(home, name)(module.rest[-1])
        return module

    module = make()
    unbroken = train_online(GAME, 65, features=module)
    assert not any(map(torch.equal, module.first.parameters(), make().first.parameters()))
    train_online(GAME, 40, features=make(), run_dir=tmp_path)
    resumed = train_online(GAME, 65, features=make(), run_dir=tmp_path, resume=True)
    assert torch.equal(resumed.returns, unbroken.returns)
    for features in (None, make()):
        assert_same(load_policy(tmp_path / "policy.pt", GAME, features=features), unbroken.policy)


def test_autocast_loses_nothing():
    plain = offline(small(), feature_loss="decision")
    with torch.autocast("cpu", dtype=torch.bfloat16):
        policy = offline(small(), feature_loss="decision")
        q = policy.q_values(0, STATES)
        value = policy(0, STATES).value
    assert torch.equal(q, plain.q_values(0, STATES))
    assert torch.equal(value, plain(0, STATES).value)


def test_an_optimiser_by_name_by_class_or_as_a_partial():
    def weights(**options):
        return offline(small(), **options).features.first.weight

    by_name = weights(optimizer="SGD")
    assert torch.equal(weights(optimizer=torch.optim.SGD), by_name)
    assert not torch.equal(weights(optimizer=functools.partial(torch.optim.SGD, momentum=0.9)), by_name)
    assert not torch.equal(weights(), by_name)


def test_the_learning_rate_is_the_peak_of_the_schedule(monkeypatch):
    monkeypatch.setattr(training, "_CHECK_EVERY", 10)
    monkeypatch.setattr(training, "_WARM_UP", 2)
    rates = []

    class Watched(torch.optim.SGD):
        def step(self):
            rates.append(self.param_groups[0]["lr"])

    offline(small(), optimizer=Watched, learning_rate=0.3)
    assert 0.27 < max(rates) <= 0.3
    assert max(rates[0], rates[-1]) <= 0.15


def test_a_run_resumes_with_the_same_optimiser_only(tmp_path):
    partial = functools.partial(torch.optim.SGD, momentum=0.9)
    train_online(GAME, 3, features=small(), optimizer=partial, run_dir=tmp_path)
    run = train_online(GAME, 33, features=small(), optimizer=partial, run_dir=tmp_path, resume=True)
    assert len(run.returns) == 33
    with pytest.raises(InputError, match="optimizer was"):
        train_online(GAME, 35, features=small(), optimizer="rmsprop", run_dir=tmp_path, resume=True)


@pytest.mark.parametrize(
    ("optimizer", "words"),
    [
        (torch.optim.SGD(small().parameters()), "instance of SGD.*Give the class"),
        ("adamm", "adam"),
        (3, "Give a name"),
        (lambda: None, "could not be built"),
        (lambda parameters, lr: None, "must give a torch.optim.Optimizer"),
    ],
)
def test_a_bad_optimiser_is_refused_before_any_work(optimizer, words, tmp_path):
    with pytest.raises(InputError, match=words):
        train_online(GAME, 1, features=small(), optimizer=optimizer, run_dir=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_soap_solves_a_badly_conditioned_regression_that_adam_does_not():
    generator = torch.Generator().manual_seed(0)
    rotation = torch.linalg.qr(torch.randn(8, 8, generator=generator)).Q
    inputs = torch.randn(200, 8, generator=generator) * torch.logspace(0, -2, 8) @ rotation
    truth = torch.randn(8, 12, generator=generator)

    def error(kind):
        weights = torch.zeros_like(truth, requires_grad=True)
        optimiser = kind([weights], lr=0.1)
        for _ in range(150):
            optimiser.zero_grad()
            (inputs @ (weights - truth)).square().mean().backward()
            optimiser.step()
        return (weights - truth).norm() / truth.norm()

    assert error(Soap) < 0.05
    assert error(torch.optim.Adam) > 0.2


@pytest.mark.parametrize("shape", [(), (3,), (300, 2), (2, 3, 2, 2)])
def test_soap_takes_a_parameter_of_any_shape(shape):
    weights = torch.ones(shape, requires_grad=True)
    optimiser = Soap([weights, torch.ones(2, requires_grad=True)], lr=0.01)
    weights.sum().backward()
    optimiser.step()
    assert weights.mean() < 1
