import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import func

import torchsne
from tests.nn.reference_layer import errors, random_games
from torchsne._equilibrium import smoothed
from torchsne.nn import StackelbergLayer

BACKENDS = ["cvxpylayers", "native"]


def outputs(layer):
    def run(*payoffs):
        answer = layer(*payoffs)
        return torch.cat([answer.leader, answer.value[..., None]], -1)

    return run


@pytest.mark.parametrize("smoothing", [0, 0.01, 0.1])
@pytest.mark.parametrize("shape", [(4, 4), (10, 10), (4, 3, 2)])
def test_gradients_match_finite_differences_of_scipy(shape, smoothing):
    layers = [StackelbergLayer(smoothing, backend) for backend in BACKENDS]
    assert errors(layers, random_games(24, shape, seed=0)).max() < 1e-4


@pytest.mark.parametrize("smoothing", [0, 0.05])
@pytest.mark.parametrize("shape", [(3, 3), (3, 2, 2)])
def test_every_mode_and_order_matches_finite_differences(shape, smoothing):
    payoffs = torch.tensor(random_games(6, shape, seed=2), requires_grad=True).unbind()
    run = outputs(StackelbergLayer(smoothing, "native"))
    options = {"fast_mode": True, "check_batched_grad": True}
    assert torch.autograd.gradcheck(run, payoffs, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(run, payoffs, check_fwd_over_rev=True, **options)


@pytest.mark.parametrize("backend", BACKENDS)
def test_transforms_give_the_known_derivatives(backend):
    """The value is 3 + d / (a + d), where the follower's payoffs are diag(a, d)."""

    def value(diagonal):
        return StackelbergLayer(0, backend)([[2.0, 4], [1, 3]], torch.diag(diagonal)).value

    at = torch.ones(2, dtype=torch.float64)
    hessian = torch.tensor([[0.25, 0], [0, -0.25]], dtype=torch.float64)
    torch.testing.assert_close(torch.autograd.functional.hessian(value, at), hessian)
    torch.testing.assert_close(func.hessian(value)(at), hessian)
    torch.testing.assert_close(func.jacrev(func.jacfwd(value))(at), hessian)
    assert torch.autograd.functional.jvp(value, at, torch.tensor([1.0, 0]).double())[1] == pytest.approx(
        -0.25
    )
    slopes = func.vmap(func.grad(value))(torch.stack([at, 2 * at]))
    torch.testing.assert_close(slopes, torch.tensor([[-0.25, 0.25], [-0.125, 0.125]]).double())
    with pytest.raises(NotImplementedError, match="forward mode over forward mode"):
        func.jacfwd(func.jacfwd(value))(at)


def test_vmap_lines_up_batch_axes():
    leader, follower = torch.tensor(random_games(3, (3, 3), seed=0))
    run = outputs(StackelbergLayer(0.1, "native"))
    mapped = func.vmap(run, (2, None))(leader.movedim(0, 2), follower)
    torch.testing.assert_close(mapped, run(leader[:, None], follower))
    with pytest.raises(torchsne.InputError, match="Inside vmap"):
        func.vmap(run)(leader[0], follower[0])


@pytest.mark.parametrize("smoothing", [0, 1e-9, 0.01, 1])
def test_tied_games_get_one_finite_answer(smoothing):
    payoffs = torch.tensor(np.random.default_rng(0).integers(-1, 2, (2, 80, 4, 5)) * 0.1 + 0.7)
    payoffs.requires_grad_()
    found = []
    for backend in BACKENDS:
        answer = StackelbergLayer(smoothing, backend)(*payoffs)
        found.append((answer.leader, torch.autograd.grad(answer.value.sum(), payoffs)[0]))
    torch.testing.assert_close(found[0], found[1], atol=1e-5, rtol=1e-5)
    earned = torch.einsum("ga,gab->gb", answer.leader, payoffs[1])
    assert ((earned * answer.followers[0]).sum(1) >= earned.amax(1) - 1e-11).all()
    assert (answer.value >= answer.bound - smoothing * np.log(4) - 1e-11).all()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "rows", [[[0, 0, -1], [0, 0, -1]], [[0, 0, -1], [0, 0, 0]], [[0, 0, -1], [1, 1, -5]]]
)
def test_a_region_with_no_interior_is_a_softmax_on_its_face(backend, rows):
    column = torch.tensor([1.0, 1.1, 2.0], dtype=torch.float64)
    follower = -torch.tensor([[0, 0, 0], *rows]).T.double()

    def commitment(column):
        leader = torch.stack([column, column - 9, column - 9], 1)
        return StackelbergLayer(0.1, backend)(leader, follower).leader

    def face(column):
        return torch.nn.functional.pad((column[:2] / 0.1).softmax(0), (0, 1))

    jacobian = torch.autograd.functional.jacobian
    torch.testing.assert_close(commitment(column), face(column))
    torch.testing.assert_close(jacobian(commitment, column), jacobian(face, column))


@pytest.mark.parametrize("smoothing", [1e-5, 1e-300])
def test_entries_that_underflow_leave_the_gradient_of_the_vertex(smoothing):
    payoffs = torch.tensor(random_games(20, (5, 5), seed=3), requires_grad=True)
    tiny, none = (outputs(StackelbergLayer(each, "native"))(*payoffs) for each in (smoothing, 0))
    gradients = [torch.autograd.grad(found.square().sum(), payoffs)[0] for found in (tiny, none)]
    torch.testing.assert_close(*gradients, atol=1e-6, rtol=1e-6)


def test_an_indifferent_leader_stays_on_its_binding_constraint():
    """The follower plays the first column only at the commitment (1/2, 1/2), where the duals are zero."""
    leader = torch.tensor([[1.0, 0, 0], [1, 0, 0]], dtype=torch.float64)
    follower = torch.tensor([[0.0, 1, -1], [0, -1, 1]], dtype=torch.float64)
    tilt = torch.tensor([[0.0, 1, -1], [0, 0, 0]], dtype=torch.float64)  # It keeps the region a point.

    def chance(t):
        return StackelbergLayer(0, "native")(leader, follower + t * tilt).leader[0]

    assert torch.autograd.gradcheck(chance, torch.zeros((), dtype=torch.float64, requires_grad=True))


def test_a_search_that_does_not_converge_is_an_error(monkeypatch):
    solve = smoothed._solve_games

    def cut_short(programs, smoothing, guesses, start, end, stop, *results):
        solve(programs, smoothing, guesses, start, end, np.ones(1, bool), *results)

    monkeypatch.setattr(smoothed, "_solve_games", cut_short)
    with pytest.raises(torchsne.SolverError, match="did not converge"):
        StackelbergLayer(0.1, "native")(*random_games(2, (3, 3), seed=0))


def test_a_batch_that_is_split_gives_the_same():
    payoffs = torch.tensor(random_games(3000, (10, 10), seed=0), requires_grad=True)
    run = outputs(StackelbergLayer(0.1, "native"))
    whole, end = run(*payoffs)[-5:], run(*payoffs[:, -5:])
    torch.testing.assert_close(*(torch.autograd.grad(part.square().sum(), payoffs) for part in (whole, end)))


def test_autocast_and_compile_change_nothing():
    payoffs = torch.tensor(random_games(4, (3, 3), seed=0)).float().requires_grad_()
    run = outputs(StackelbergLayer(0.1, "native"))
    plain = run(*payoffs)
    with torch.autocast("cpu"):
        cast = run(*payoffs)
    for other in (cast, torch.compile(run, backend="aot_eager")(payoffs[0], payoffs[1])):
        torch.testing.assert_close(other, plain)
        gradients = [
            torch.autograd.grad(y.square().sum(), payoffs, retain_graph=True) for y in (other, plain)
        ]
        torch.testing.assert_close(*gradients)


def test_copies_keep_the_back_end_and_old_pickles_get_the_default():
    layer = StackelbergLayer(0.1, "native")
    assert copy.deepcopy(layer).backend == pickle.loads(pickle.dumps(layer)).backend == "native"
    del layer.__dict__["backend"]
    assert repr(pickle.loads(pickle.dumps(layer))) == "StackelbergLayer(smoothing=0.1, backend='cvxpylayers')"


@pytest.mark.parametrize("arguments", [(-1,), (float("nan"),), ("native",), (0.1, "nativ"), (0.1, None)])
def test_bad_settings_are_refused(arguments):
    with pytest.raises(torchsne.InputError):
        StackelbergLayer(*arguments)


def test_the_native_back_end_imports_no_cvxpy():
    code = """
import sys, torch, torchsne
payoffs = torch.eye(2, requires_grad=True)
torchsne.nn.StackelbergLayer(0.1, "native")(payoffs, -payoffs).value.backward()
assert not {"cvxpy", "cvxpylayers", "diffcp"} & {*sys.modules}
"""
    subprocess.run([sys.executable, "-c", code], check=True)
