import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import torchsne
from tests.reference import commit, deviation_gain
from torchsne._equilibrium import highs, pure, simplex

# Conitzer and Sandholm, "Computing the optimal strategy to commit to", EC 2006, section 2.1.
LEADER, FOLLOWER = [[2, 4], [1, 3]], [[1, 0], [0, 1]]
tied_games = st.tuples(st.integers(1, 4), st.integers(1, 4)).flatmap(
    lambda shape: arrays(np.float64, (2, *shape), elements=st.integers(-2, 2).map(float), fill=st.nothing())
)


def test_the_textbook_game():
    answer = torchsne.solve(LEADER, FOLLOWER)
    assert answer.leader.tolist() == [0.5, 0.5]
    assert answer.followers[0].tolist() == [0, 1]
    assert answer.value == answer.bound == 3.5
    assert answer.value.dtype == torch.float64


def test_published_games(outside):
    for game in json.loads((outside / "published.json").read_text()):
        assert torchsne.solve(game["leader"], *game["followers"]).value == pytest.approx(
            game["value"], abs=1e-8
        )


@pytest.mark.parametrize("shape", [(2, 2), (4, 4), (9, 2), (2, 9), (1, 5), (5, 1), (1, 1), (7, 6)])
def test_agrees_with_scipy_on_random_tied_and_rescaled_games(shape):
    rng, count = np.random.default_rng(sum(shape)), 600 // (1 + shape[1])
    games = np.concatenate([rng.normal(size=(count, 2, *shape)), rng.integers(-2, 3, (count, 2, *shape))])
    expected, answer = [commit(*game)[0] for game in games], torchsne.solve(games[:, 0], games[:, 1])
    np.testing.assert_allclose(answer.value, expected, atol=1e-9)
    for scale, shift in ((1e-9, 0), (1e9, 0), (1, 1e6)):
        moved = torchsne.solve(games[:, 0] * scale + shift, games[:, 1])
        np.testing.assert_allclose((moved.value - shift) / scale, expected, atol=1e-9)
        np.testing.assert_allclose(moved.leader, answer.leader, atol=1e-7)
        np.testing.assert_allclose(
            torchsne.solve(games[:, 0], games[:, 1] * scale + shift).leader, answer.leader, atol=1e-7
        )


def test_a_large_nearly_zero_sum_game():
    leader, noise = np.random.default_rng(0).normal(size=(2, 30, 30))
    follower = 0.01 * noise - leader
    assert torchsne.solve(leader, follower).value == pytest.approx(commit(leader, follower)[0], abs=1e-9)


def test_payoffs_of_very_different_sizes():
    payoffs = [[0, 0, 0], [2, 2, 2], [0, 0, -20000]]
    answer = torchsne.solve(payoffs, payoffs)
    assert (answer.value, answer.leader.tolist()) == (2, [0, 1, 0])


def test_threads_give_the_same_answers():
    leader, follower = torch.randn(2, 40_000, 4, 4, generator=torch.Generator().manual_seed(0))
    alone = torchsne.solve(leader, follower)
    torch.set_num_threads(2)
    try:
        assert torch.equal(torchsne.solve(leader, follower).leader, alone.leader)
    finally:
        torch.set_num_threads(1)
    assert torch.equal(torchsne.solve(leader[-3:], follower[-3:]).value, alone.value[-3:])
    assert alone.value.dtype == torch.float32


def test_batch_axes_broadcast_and_may_be_empty():
    assert torchsne.solve(torch.rand(5, 1, 3, 2), torch.rand(4, 3, 2)).leader.shape == (5, 4, 3)
    assert torchsne.solve(torch.zeros(0, 3, 2), torch.zeros(0, 3, 2)).followers[0].shape == (0, 2)


def test_value_is_differentiable_in_the_leaders_payoffs():
    leader, follower = torch.randn(
        2, 3, 4, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(1)
    )
    assert torch.autograd.gradcheck(lambda own: torchsne.solve(own, follower).value, leader.requires_grad_())


@given(tied_games)
def test_a_pessimistic_commitment_earns_its_value_against_the_worst_response(game):
    wary, hopeful = torchsne.solve(*game, ties="pessimistic"), torchsne.solve(*game)
    own, theirs = wary.leader.numpy() @ game
    assert own[theirs >= theirs.max() - 1e-11].min() == pytest.approx(float(wary.value), abs=1e-9)
    assert wary.bound - 1e-3 <= wary.value <= wary.bound + 1e-12 <= hopeful.value + 1e-9
    assert deviation_gain(hopeful, game[1]) < 1e-9
    grid = np.random.default_rng(0).multinomial(60, np.ones(game.shape[1]) / game.shape[1], 500) / 60
    own, theirs = np.vstack([grid, np.eye(game.shape[1])]) @ game
    assert (
        np.where(theirs >= theirs.max(1, keepdims=True) - 1e-11, own, np.inf).min(1).max()
        <= wary.bound + 1e-9
    )


def test_the_pessimistic_supremum_is_the_bound():
    answer = torchsne.solve(LEADER, FOLLOWER, ties="pessimistic")
    assert answer.bound == 3.5
    assert 3.5 - 1e-5 < answer.value < 3.5


def test_a_margin_keeps_the_response_strictly_best():
    for leader, follower in np.random.default_rng(2).normal(size=(30, 2, 3, 3)):
        assert torchsne.solve(leader, follower, margin=0.05).value == pytest.approx(
            commit(leader, follower, 0.05)[0]
        )
    with pytest.raises(torchsne.InputError, match="Lower the margin"):
        torchsne.solve(LEADER, FOLLOWER, margin=2)


def test_unavailable_actions_are_as_if_absent():
    leader, follower = np.random.default_rng(3).normal(size=(2, 40, 4, 3))
    leader[:, 1] = np.nan
    masked = torchsne.solve(leader, follower, available=([1, 0, 1, 1], [True, True, False]))
    smaller = torchsne.solve(leader[:, [0, 2, 3], :2], follower[:, [0, 2, 3], :2])
    np.testing.assert_allclose(masked.value, smaller.value)
    assert not masked.leader[:, 1].any()


def test_highs_takes_over_where_the_kernel_fails(monkeypatch):
    leader, follower = np.random.default_rng(4).normal(size=(2, 20, 4, 4))
    expected = torchsne.solve(leader, follower).value
    monkeypatch.setattr(pure, "_solve_games", pure._solve_games.py_func)
    monkeypatch.setattr(pure, "dual_simplex", lambda *_: (simplex.FAILED, np.inf))
    np.testing.assert_allclose(torchsne.solve(leader, follower).value, expected, atol=1e-9)


def test_a_failure_of_highs_is_an_error(monkeypatch):
    import highspy

    monkeypatch.setattr(highspy.Highs, "getModelStatus", lambda _: highspy.HighsModelStatus.kSolveError)
    with pytest.raises(torchsne.SolverError, match="kSolveError"):
        highs.maximise(np.ones(2), np.ones((2, 1)), np.zeros(2), np.zeros(1))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([[0, np.nan]], [[0, 0]]), {}, r"leader has nan at index \[0, 1\]"),
        (([[0, 0]], [[np.inf, 0]]), {}, r"followers\[0\] has inf at index \[0, 0\]"),
        (([[0, 0]], [[0, 0, 0]]), {}, r"followers\[0\] has shape \(1, 3\)"),
        (([[0, 0], [1]], FOLLOWER), {}, "leader must be"),
        ((LEADER,), {}, "each follower's"),
        ((LEADER, FOLLOWER), {"ties": "strong"}, "'optimistic' or 'pessimistic'"),
        ((LEADER, FOLLOWER), {"available": ([0, 0], None)}, "leaves no action"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(torchsne.InputError, match=message):
        torchsne.solve(*arguments, **options)


def test_a_difference_of_rounding_error_is_a_tie():
    assert torchsne.solve([[1, 2]], [[1.0, 1 + 1e-15]], ties="pessimistic").value == 1
