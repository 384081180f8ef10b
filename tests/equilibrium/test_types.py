import itertools
import time

import numpy as np
import pytest
from scipy.optimize import linprog

from scripts.benchmarks.follower_types import mixed_integer
from tests.interrupts import ctrl_c_after
from torchsne._equilibrium.bayesian.search import solve_types
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.stages import Stages, layout_of
from torchsne._errors import SolverError


def games_of(seed, count, types, actions, responses):
    """Games with random payoffs, then as many with small whole ones, and the types' shares."""
    rng = np.random.default_rng(seed)
    shape = (2, count, types, actions, responses)
    leader, follower = np.concatenate([rng.normal(size=shape), rng.integers(-1, 2, shape)], axis=1)
    return leader.copy(), follower.copy(), rng.dirichlet(np.ones(types))


def check_play(leader, follower, shares, solution, pessimistic=False, margin=0.0):
    """The responses are best ones by the tie rule, and they pay the value."""
    n, types, actions, responses = leader.shape
    commitment = solution.strategies[:, :actions]
    played = solution.strategies[:, actions:].reshape(n, types, responses)
    assert commitment.min() >= 0
    assert commitment.sum(1) == pytest.approx(1)
    assert np.isin(played, (0, 1)).all()
    assert (played.sum(2) == 1).all()
    paid = np.einsum("ga,gkab->gkb", commitment, leader)
    own = np.einsum("ga,gkab->gkb", commitment, follower)
    lead = (own * played).sum(2, keepdims=True) - own
    assert (lead[played == 0] >= margin - 1e-9).all()
    assert (paid * played).sum(2) @ shares == pytest.approx(solution.value, abs=1e-9)
    if pessimistic:
        worst = np.where(lead < 1e-12, paid, np.inf).min(2)
        assert worst @ shares == pytest.approx(solution.value, abs=1e-9)


def harsanyi(leader, follower, shares, **options):
    """The same games against one follower, who picks a response for each type."""
    _, types, actions, responses = leader.shape
    profiles = np.array(list(itertools.product(range(responses), repeat=types)))
    paid = sum(shares[k] * leader[:, k][..., profiles[:, k]] for k in range(types))
    own = sum(follower[:, k][..., profiles[:, k]] for k in range(types))
    stages = Stages(layout_of((actions, len(profiles))), np.ascontiguousarray(own[:, None]))
    return solve_pure(np.ascontiguousarray(paid), stages, **options)


def supremum_on_a_line(leader, follower, shares):
    """The pessimistic supremum with two leader actions, from both sides of every crossing."""
    crossings = [0.0, 1.0]
    for payoffs in (*leader, *follower):
        first, second = payoffs[:, :, None] - payoffs[:, None, :]
        crosses = first * second < 0
        crossings.extend(second[crosses] / (second - first)[crosses])
    chances = np.add.outer(crossings, [-1e-9, 1e-9]).ravel().clip(0, 1)
    points = np.stack([chances, 1 - chances], 1)
    paid = np.einsum("pa,kab->pkb", points, leader)
    own = np.einsum("pa,kab->pkb", points, follower)
    return (np.where(own == own.max(2, keepdims=True), paid, np.inf).min(2) @ shares).max()


def test_a_worked_game():
    leader = np.array([[[[2, 4], [1, 3]], [[1, 2], [0, 3]]]], float)
    follower = np.array([[[[1, 0], [0, 2]], [[1, 0], [1, 2]]]], float)
    solution = solve_types(leader, follower, np.array([0.5, 0.5]))
    assert solution.value == solution.bound == pytest.approx(3)


@pytest.mark.parametrize(
    "shape", [(1, 4, 4), (2, 3, 3), (3, 3, 3), (4, 5, 2), (3, 10, 3), (3, 1, 3), (3, 3, 1)]
)
@pytest.mark.parametrize("options", [{}, {"pessimistic": True}, {"margin": 0.2}])
def test_equals_the_game_with_one_follower_who_answers_for_every_type(shape, options):
    leader, follower, shares = games_of(sum(shape), 300, *shape)
    solution = solve_types(leader, follower, shares, **options)
    expected = harsanyi(leader, follower, shares, **options)
    assert solution.value == pytest.approx(expected.value, abs=2e-4 if "pessimistic" in options else 1e-9)
    unhindered = harsanyi(leader, follower, shares, pessimistic="pessimistic" in options)
    assert solution.bound == pytest.approx(unhindered.bound, abs=1e-9)
    solved = solution.value > -np.inf
    kept = solution._make(part[solved] for part in solution)
    check_play(leader[solved], follower[solved], shares, kept, **options)


@pytest.mark.parametrize("shape", [(4, 4, 4), (14, 3, 2), (9, 2, 3)])
def test_equals_a_mixed_integer_program(shape):
    leader, follower, shares = games_of(sum(shape), 3, *shape)
    expected = [mixed_integer(*game, shares) for game in zip(leader, follower)]
    assert solve_types(leader, follower, shares).value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"pessimistic": True}, {"margin": 0.002}])
def test_cutting_the_simplex_changes_nothing(options):
    leader, follower, shares = games_of(0, 20, 25, 3, 3)
    solution = solve_types(leader, follower, shares, **options)
    # With each action listed three times, there are too many for the simplex to be cut.
    uncut = solve_types(leader.repeat(3, axis=2), follower.repeat(3, axis=2), shares, **options)
    assert solution.bound == pytest.approx(uncut.bound, abs=1e-9)
    assert solution.value == pytest.approx(uncut.value, abs=1e-4 if "pessimistic" in options else 1e-9)


def test_the_pessimistic_supremum_with_many_types():
    leader, follower, shares = games_of(1, 20, 40, 2, 3)
    solution = solve_types(leader, follower, shares, pessimistic=True)
    expected = [supremum_on_a_line(*game, shares) for game in zip(leader, follower)]
    assert solution.bound == pytest.approx(expected, abs=1e-7)
    assert (solution.bound - solution.value).max() < 2e-4
    check_play(leader, follower, shares, solution, pessimistic=True)


def test_zero_sum_types_give_the_maximin_value():
    leader, _, shares = games_of(2, 2, 30, 4, 4)
    expected = []
    for game in leader:
        rows = np.hstack([-game.transpose(0, 2, 1).reshape(-1, 4), np.eye(30).repeat(4, axis=0)])
        total = [[1] * 4 + [0] * 30]
        bounds = [(0, 1)] * 4 + [(None, None)] * 30
        expected.append(-linprog([0] * 4 + list(-shares), rows, np.zeros(120), total, [1], bounds).fun)
    for pessimistic in (False, True):
        solution = solve_types(leader, -leader, shares, pessimistic=pessimistic)
        assert solution.bound == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("options", [{}, {"pessimistic": True}, {"margin": 0.2}])
def test_nearly_opposed_interests(options):
    leader, noise, shares = games_of(9, 200, 3, 4, 3)
    follower = noise - 2 * leader
    expected = harsanyi(leader, follower, shares, **options)
    solution = solve_types(leader, follower, shares, **options)
    assert solution.value == pytest.approx(expected.value, abs=2e-4 if "pessimistic" in options else 1e-9)


def test_many_types_with_the_same_payoffs_are_one_follower_where_ties_cannot_split_them():
    rng = np.random.default_rng(10)
    leader = rng.random((3, 50, 5, 5))
    follower = rng.random((3, 1, 5, 5))
    solution = solve_types(leader, follower.repeat(50, axis=1), np.full(50, 0.02), pessimistic=True)
    expected = solve_pure(leader.mean(1), Stages(layout_of((5, 5)), follower), pessimistic=True)
    assert solution.bound == pytest.approx(expected.bound, abs=1e-9)


@pytest.mark.parametrize("pessimistic", [False, True])
@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (0.1, 1e4), (3.7, -0.3)])
def test_scale_and_offset_change_nothing(pessimistic, scale, offset):
    leader, follower, shares = games_of(3, 100, 6, 3, 3)
    plain = solve_types(leader, follower, shares, pessimistic=pessimistic)
    units = np.arange(1, 7)[:, None, None]
    moved = solve_types(
        leader * scale + offset, (follower * scale + offset) * units, shares, pessimistic=pessimistic
    )
    assert (moved.bound - offset) / scale == pytest.approx(plain.bound, abs=1e-7)
    assert (moved.value - offset) / scale == pytest.approx(plain.value, abs=1e-4)


def test_unavailable_actions_are_as_if_absent():
    leader, follower, shares = games_of(4, 20, 3, 4, 4)
    rows = np.array([True, False, True, True])
    columns = np.array([False, True, True, True])
    smaller = [np.ascontiguousarray(part[:, :, rows][..., columns]) for part in (leader, follower)]
    for part in (leader, follower):
        part[:, :, ~rows] = np.nan
        part[..., ~columns] = np.nan
    solution = solve_types(leader, follower, shares, np.tile([*rows, *columns], (40, 1)))
    kept = np.array([*rows, *columns, *columns, *columns])
    assert (solution.strategies[:, kept] == solve_types(*smaller, shares).strategies).all()
    assert not solution.strategies[:, ~kept].any()


@pytest.mark.parametrize("pessimistic", [False, True])
def test_a_type_that_never_occurs_responds_and_has_no_say(pessimistic):
    leader, follower, _ = games_of(5, 50, 4, 3, 3)
    shares = np.array([0, 0.4, 0, 0.6])
    solution = solve_types(leader, follower, shares, pessimistic=pessimistic)
    check_play(leader, follower, shares, solution, pessimistic)
    without = solve_types(
        leader[:, 1::2].copy(), follower[:, 1::2].copy(), shares[1::2].copy(), pessimistic=pessimistic
    )
    assert (solution.value == without.value).all()


@pytest.mark.parametrize("shape", [(30, 5, 5), (12, 10, 6)])
@pytest.mark.parametrize("pessimistic", [False, True])
def test_at_the_time_limit_the_answer_is_real_and_the_bound_is_true(shape, pessimistic):
    leader, follower, shares = games_of(6, 1, *shape)
    hurried = solve_types(leader, follower, shares, pessimistic=pessimistic, time_limit=0)
    exact = solve_types(leader, follower, shares, pessimistic=pessimistic)
    check_play(leader, follower, shares, hurried, pessimistic)
    assert hurried.bound[0] > exact.bound[0] + 1e-3
    assert (hurried.bound >= exact.bound - 1e-12).all()


def test_running_out_of_time_is_not_taken_for_a_margin_that_is_too_wide():
    leader, follower, shares = games_of(7, 1, 300, 12, 4)
    follower = np.random.default_rng(0).normal(size=follower.shape)
    with pytest.raises(SolverError, match="time limit"):
        solve_types(leader, follower, shares, margin=0.02, time_limit=0)


def test_an_interrupt_ends_the_search():
    leader, follower, shares = games_of(8, 1, 60, 12, 12)
    solve_types(leader, follower, shares, time_limit=0)
    began = time.monotonic()
    with ctrl_c_after(0.1):
        solve_types(leader, follower, shares, time_limit=60)
    assert time.monotonic() - began < 30
