"""Time limits, Ctrl-C, and games of several followers that are too large to solve exactly."""

import itertools
import time
from concurrent.futures import CancelledError

import numpy as np
import pytest
import torch
from numba.core.compiler_lock import global_compiler_lock
from scipy.optimize import linprog

import torchsne
from tests.interrupts import ctrl_c_after
from tests.reference import deviation_gain
from torchsne._equilibrium import mixed, scip
from torchsne._equilibrium.deadline import Deadline
from torchsne._equilibrium.search import correlated, relaxation
from torchsne._equilibrium.search.games import UnitGame
from torchsne._equilibrium.search.tracing import trace
from torchsne._equilibrium.stages import Solution, Stages, layout_of


def hard_game(shape, seed=0):
    """The leader is paid minus the followers' sum, so the correlated-equilibrium LP is slow and loose."""
    game = np.random.default_rng(seed).normal(size=(len(shape), *shape))
    game[0] = -game[1:].sum(0)
    return game


def unit(game):
    flat = game.reshape(*game.shape[:2], -1).astype(float)
    return UnitGame.of(flat[:1], Stages(layout_of(game.shape[1:]), flat[None, 1:]), 0)


def correlated_value(game):
    """The leader's best correlated equilibrium of a unit game, by SciPy."""
    shape = game.layout.num_actions
    rows = []
    for i, payoffs in enumerate(game.followers.reshape(-1, *shape), start=1):
        for own, other in itertools.permutations(range(shape[i]), 2):
            gain = np.zeros(shape)
            np.moveaxis(gain, i, 0)[own] = payoffs.take(other, i) - payoffs.take(own, i)
            rows.append(gain.ravel())
    return -linprog(-game.leader.ravel(), rows, np.zeros(len(rows)), np.ones((1, len(rows[0]))), [1]).fun


def test_compile_time_is_left_out_of_a_deadline():
    deadline = Deadline(0.3)
    with global_compiler_lock:
        time.sleep(0.35)
        assert not deadline.passed()
    assert not deadline.passed()
    time.sleep(0.35)
    assert deadline.passed()


def test_a_deadline_stops_its_work_and_hears_a_cancellation():
    def until_stopped(stop):
        return any(time.sleep(0.01) or stop[0] for _ in range(1000))

    assert Deadline(0.05).run(until_stopped)
    with pytest.raises(CancelledError):
        Deadline(cancelled=np.ones(1, bool)).share(0.5).run(until_stopped)


def test_a_root_lp_that_is_cut_short_leaves_a_true_bound():
    game = unit(hard_game((2, 8, 8)))
    bounds = []
    for work in (3e4, 3e5, np.inf):
        solution = Solution(np.zeros((1, 18)), np.full(1, -np.inf), np.ones(1))
        mixed.improve(*game.as_batch(), solution, 1, work=work)
        bounds.append(solution.bound[0])
    assert 1 > bounds[0] > bounds[1] > bounds[2] == pytest.approx(correlated_value(game))


def test_nodes_with_no_room_for_all_their_constraints_keep_true_bounds(monkeypatch):
    games = np.random.default_rng(0).normal(size=(3, 30, 3, 3, 3))
    exact = torchsne.solve(*games).value.numpy()
    monkeypatch.setattr(relaxation, "room_for_rows", lambda layout: relaxation.root_rows(layout) + 1)
    cramped = torchsne.solve(*games, time_limit=0)
    assert (cramped.value.numpy() <= exact + 1e-6).all()
    assert (cramped.bound.numpy() >= exact - 1e-6).all()


@pytest.mark.parametrize("shape", [(2, 6, 6), (2, 3, 4, 2)])
def test_the_dual_bound_approaches_the_correlated_value_from_above(shape, monkeypatch):
    game = unit(hard_game(shape))
    exact = correlated_value(game)
    assert exact - 1e-9 <= correlated.relax(game, 150, Deadline()).bound < exact + 2e-3
    monkeypatch.setattr(correlated, "_MOST_PRICED", 0)
    assert exact - 1e-9 <= correlated.relax(game, 30, Deadline()).bound < 0.95


@pytest.mark.parametrize("shape", [(2, 12, 12), (1, 2, 400), (2, 3, 1, 5), (2, 3, 3, 3, 3), (1, *[2] * 7)])
@pytest.mark.parametrize("tied", [False, True])
def test_tracing_ends_at_an_equilibrium(shape, tied):
    rng = np.random.default_rng(len(shape))
    game = rng.integers(0, 2, (len(shape), *shape)) if tied else rng.normal(size=(len(shape), *shape))
    game[-1] = -game[1:-1].sum(0)
    commitment = rng.dirichlet(np.ones(shape[0]))
    found = trace(unit(game), commitment, rng.lognormal(size=sum(shape[1:])), Deadline())
    leader, *followers = torch.from_numpy(found).split(shape)
    np.testing.assert_array_equal(leader, commitment)
    np.testing.assert_allclose([mix.sum() for mix in followers], 1)
    assert found.min() >= 0
    assert deviation_gain(torchsne.Equilibrium(leader, followers, None, None), *game[1:]) < 1e-9


@pytest.mark.filterwarnings("ignore:.*worst equilibrium")
@pytest.mark.parametrize("ties", ["optimistic", "pessimistic"])
@pytest.mark.parametrize("shape", [(2, 32, 32), (2, 100, 100), (3, 19, 19, 19), (2, 10, 10, 10, 10)])
def test_a_large_game_gives_a_true_equilibrium_at_the_time_limit(shape, ties):
    game = hard_game(shape)
    answer = torchsne.solve(*game, ties=ties, time_limit=0.2)
    earned = game[0]
    for mix in (answer.leader, *answer.followers):
        earned = np.tensordot(mix.numpy(), earned, 1)
    assert answer.value == pytest.approx(earned)
    assert answer.value <= answer.bound <= game[0].max() + 1e-9
    assert deviation_gain(answer, *game[1:]) < 1e-7


def test_the_bound_of_a_large_game_covers_a_hidden_mixed_equilibrium():
    game = np.random.default_rng(0).uniform(-1, 1, (3, 2, 100, 100))
    game[1, :, 2:, :2] = game[
        2, :, :2, 2:
    ] = -1  # Matching pennies on the first two actions pays the leader 5.
    game[0, :, :2, :2] = 5
    game[1, :, :2, :2] = np.eye(2)
    game[2, :, :2, :2] = 1 - np.eye(2)
    assert torchsne.solve(*game, time_limit=0.2).bound >= 5 - 1e-9


def test_an_unproven_worst_equilibrium_is_reported():
    game = hard_game((2, 20, 20))
    game[2] = -game[1]  # No pure equilibrium.
    with pytest.warns(RuntimeWarning, match="could not be proven in time.*proven to earn at least"):
        wary = torchsne.solve(*game, ties="pessimistic", time_limit=0)
    assert deviation_gain(wary, *game[1:]) < 1e-7


def test_pessimistic_ties_with_more_leader_actions_than_the_search_keeps():
    game = np.random.default_rng(0).normal(size=(3, 600, 2, 2))
    game[:, -1] = -9
    game[:, -1, 0, :] += [[0], [1], [0]]
    game[:, -1, :, 0] += [[0], [0], [1]]
    game[0, -1] = [[8, -20], [-20, -20]]  # The best action is the worst on average.
    assert torchsne.solve(*game, ties="pessimistic").leader[-1] == 1


def test_scip_stops_on_ctrl_c_and_at_its_deadline():
    game = unit(hard_game((3, 7, 7)))
    problem = game.leader, game.followers, game.layout
    with ctrl_c_after(0.5):
        scip.solve(*problem, Deadline())
    assert scip.solve(*problem, Deadline(0)) == (None, np.inf)
    assert scip.solve(*problem, Deadline(0.3))[1] >= mixed.first_pass(*game.as_batch(), 1e7, Deadline()).value


def test_threads_give_the_same_answers_and_stop_on_ctrl_c():
    games = np.random.default_rng(0).normal(size=(3, 400, 3, 3, 3))
    wary = np.random.default_rng(0).normal(size=(3, 6, 2, 2, 2))
    alone = torchsne.solve(*games, time_limit=0)
    wary_alone = torchsne.solve(*wary, ties="pessimistic")
    hard = np.stack([hard_game((2, 32, 32), seed) for seed in range(3)], 1)
    torch.set_num_threads(2)
    try:
        assert torch.equal(torchsne.solve(*games, time_limit=0).leader, alone.leader)
        assert torch.equal(torchsne.solve(*wary, ties="pessimistic").leader, wary_alone.leader)
        with ctrl_c_after(0.5):
            torchsne.solve(*hard, time_limit=np.inf)
    finally:
        torch.set_num_threads(1)


def test_each_game_of_a_batch_may_have_its_own_actions():
    rng = np.random.default_rng(0)
    games = rng.normal(size=(3, 12, 2, 3, 3)) * rng.lognormal(size=(12, 1, 1, 1))
    masks = 1 - np.eye(3)[rng.integers(3, size=12)]
    together = torchsne.solve(*games, available=(None, masks, None))
    for g, mask in enumerate(masks > 0):
        alone = torchsne.solve(*games[:, g][:, :, mask])
        assert together.value[g] == pytest.approx(alone.value)
        np.testing.assert_allclose(together.followers[0][g, mask], alone.followers[0])
