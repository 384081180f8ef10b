import copy
import signal

import numpy as np
import pytest
import torch

import torchsne
from scripts.examples import subsidy
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.solve import as_payoffs
from torchsne.nn import StackelbergLayer, _layer


def games(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("shape", [(2, 3, 4, 3), (3, 3), (0, 2, 2), (4, 1, 3), (4, 3, 1)])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e6, 0), (1e-6, 0), (1, -100)])
def test_agrees_with_solve(shape, scale, shift):
    leader, follower = games(2, *shape) * scale + shift
    ours, exact = StackelbergLayer()(leader, follower), torchsne.solve(leader, follower)
    torch.testing.assert_close(ours.value, exact.value, atol=1e-6 * scale, rtol=0)
    torch.testing.assert_close(ours.leader, exact.leader, atol=1e-6, rtol=0)


@pytest.mark.parametrize("smoothing", [0.0, 0.3])
def test_gradcheck(smoothing):
    leader = games(3, 3, 3)
    follower = 0.3 * games(3, 3, 3, seed=1) - leader

    def outputs(leader, follower):
        answer = StackelbergLayer(smoothing)(leader, follower)
        return answer.leader, answer.value

    assert ((outputs(leader, follower)[0] > 0.01).sum(1) > 1).any()
    assert torch.autograd.gradcheck(
        outputs, (leader.requires_grad_(), follower.requires_grad_()), eps=1e-5, atol=1e-3
    )


def test_smoothing_with_no_binding_constraint_is_a_softmax():
    leader = games(4, 1)
    torch.testing.assert_close(
        StackelbergLayer(0.5)(leader, leader).leader, (leader[:, 0] / 0.5).softmax(0), atol=1e-6, rtol=0
    )


def test_a_tiny_upstream_gradient_survives():
    leader, follower = games(2, 3, 3).requires_grad_()
    first = StackelbergLayer(0.5)(leader, follower).leader[0]
    (large,), (small,) = (
        torch.autograd.grad(size * first, leader, retain_graph=True) for size in (1.0, 1e-12)
    )
    assert large.abs().max() > 1e-3
    torch.testing.assert_close(small * 1e12, large)


def test_it_is_a_real_module():
    layer, (leader, follower) = StackelbergLayer(0.1), games(2, 5, 3, 2).float()
    answer, twin = layer(leader.requires_grad_(), follower), copy.deepcopy(layer)
    twin.load_state_dict(layer.state_dict())
    with torch.no_grad():
        torch.testing.assert_close(twin(leader, follower).leader, answer.leader)
    assert answer.value.dtype == torch.float32


def test_several_followers_play_pure_profiles():
    payoffs = games(3, 5, 4, 2, 2)
    torch.testing.assert_close(StackelbergLayer()(*payoffs).value, torchsne.solve(*payoffs, pure=True).value)
    pennies = torch.tensor([[[1.0, -1], [-1, 1]]])
    with pytest.raises(torchsne.InputError, match="pure ones only"):
        StackelbergLayer()(pennies, pennies, -pennies)


def test_a_wrong_answer_of_the_solver_is_an_error(monkeypatch):
    monkeypatch.setattr(_layer, "_compiled", lambda *_: lambda c, *_, **__: (0 * c,))
    with pytest.raises(torchsne.SolverError, match="cvxpylayers could not solve"):
        StackelbergLayer()(*games(2, 3, 3))


def test_a_feasible_answer_that_is_not_the_best_is_an_error(monkeypatch):
    monkeypatch.setattr(_layer, "_compiled", lambda *_: lambda c, *_, **__: (0 * c + 0.5,))
    with pytest.raises(torchsne.SolverError, match="cvxpylayers could not solve"):
        StackelbergLayer()([[1.0], [2.0]], [[0.0], [0.0]])


def test_the_trainers_reach_the_same_values_on_it():
    game = torchsne.games.chain(states=3, horizon=3)
    data = torchsne.collect(game, episodes=50)
    ours, exact = (torchsne.train_offline(game, data, solver=solver) for solver in ("cvxpylayers", "simplex"))
    assert ours.pessimistic_value == pytest.approx(exact.pessimistic_value, abs=1e-6)
    ours, exact = (torchsne.train_online(game, 3, solver=solver) for solver in ("cvxpylayers", "simplex"))
    np.testing.assert_allclose(ours.policy.values, exact.policy.values, atol=1e-6)


@pytest.fixture
def lowered(monkeypatch):
    """Makes cvxpylayers return its answers moved a little toward the uniform mix, and lists its calls."""
    from cvxpylayers.torch import CvxpyLayer

    calls = []
    forward = CvxpyLayer.forward

    def spy(self, *parameters, **options):
        calls.append(options["solver_args"]["solve_method"])
        x, *duals = forward(self, *parameters, **options)
        return x + 1e-7 * (1 / x.shape[1] - x), *duals

    monkeypatch.setattr(CvxpyLayer, "forward", spy)
    return calls


def test_the_trainers_take_their_values_from_cvxpylayers(lowered):
    game = torchsne.games.chain(states=3, horizon=3)
    data = torchsne.collect(game, episodes=50)
    exact = torchsne.train_offline(game, data).policy.values
    assert not lowered
    ours = torchsne.train_offline(game, data, solver="cvxpylayers").policy.values
    assert 1e-9 < (ours - exact).abs().max() < 1e-5
    lowered.clear()
    torchsne.train_online(game, 3, solver="cvxpylayers")
    assert lowered


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_only_the_default_back_end_runs_cvxpylayers(lowered, smoothing):
    StackelbergLayer(smoothing, "native")(*games(2, 3, 3))
    assert not lowered
    StackelbergLayer(smoothing)(*games(2, 3, 3))
    assert lowered == ["Clarabel"]  # SCS would catch Ctrl-C.


def test_ctrl_c_during_a_solve_gets_through(monkeypatch):
    import clarabel

    monkeypatch.setattr(clarabel, "DefaultSolver", lambda *_: signal.default_int_handler(signal.SIGINT, None))
    with pytest.raises(KeyboardInterrupt):
        StackelbergLayer(0.1)(*games(2, 3, 3))


@pytest.mark.parametrize("shape", [(4, 3), (3, 3, 2)])
def test_confirming_respects_masks(shape):
    players = len(shape)
    payoffs = games(players, 30, *shape)
    payoffs[2:] = payoffs[1]
    masks = [(games(30, size, seed=size) > 0) | (torch.arange(size) == 1) for size in shape]
    checked = as_payoffs(payoffs[0], list(payoffs[1:]), masks)
    exact = solve_pure(checked.leader, checked.stages)
    confirmed = _layer.confirm_on_layer(checked.leader, checked.stages, exact._replace(value=np.zeros(30)))
    np.testing.assert_allclose(confirmed.value, exact.value, atol=1e-7)


def test_the_subsidy_example_matches_the_grid():
    assert subsidy.descend() == pytest.approx(subsidy.search(), abs=2e-3)
