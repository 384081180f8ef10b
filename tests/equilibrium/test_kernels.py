"""The parts of the one-follower solver that random games don't reach, or that HiGHS would cover for."""

import numpy as np
import pytest
from scipy.optimize import linprog

import torchsne
from tests.reference import commit
from torchsne._equilibrium import pivots, pure, simplex, strict
from torchsne._equilibrium.stages import Stages, layout_of


def programs(count=150, n=6, m=7):
    """Random and degenerate LPs, some of them infeasible."""
    rng = np.random.default_rng(0)
    both = np.concatenate([rng.normal(size=(count, n, 1 + m)), rng.integers(-1, 2, (count, n, 1 + m))])
    return both[..., 0].copy(), both[..., 1:].copy()


def optimum(c, rows):
    result = linprog(-c, -rows.T, np.zeros(rows.shape[1]), np.ones((1, len(c))), [1])
    return -result.fun if result.status == 0 else -np.inf


@pytest.mark.parametrize("bland", [False, True])
def test_the_simplex_needs_no_help_and_its_duals_are_certificates(bland, monkeypatch):
    for name in ("negative_row", "violated_constraint", "entering_column"):
        rule = getattr(pivots, name)
        monkeypatch.setattr(pivots, name, lambda *given, rule=rule: rule(*given[:-1], bland))
    statuses = set()
    for c, rows in zip(*programs(60)):
        f, labels, tableau = simplex.workspace.py_func(*rows.shape)
        with np.errstate(all="ignore"):
            status, value = simplex.dual_simplex.py_func(
                c, rows, *rows.shape, -np.inf, 0.0, f, labels, tableau
            )
        statuses.add(status)
        assert value == pytest.approx(optimum(c, rows), abs=1e-9)
        if status == simplex.OPTIMAL:
            assert (c + rows @ f[simplex.DUAL, : rows.shape[1]]).max() == pytest.approx(value, abs=1e-9)
    assert statuses == {simplex.OPTIMAL, simplex.INFEASIBLE}


@pytest.mark.parametrize("field", ["cost", "level", "tableau"])
def test_a_corrupted_pivot_never_passes_the_check(field, monkeypatch):
    exchange = pivots.exchange

    def corrupted(lp, basis, *rest):
        result = exchange(lp, basis, *rest)
        getattr(basis, field)[:2] *= 0.5
        return result

    monkeypatch.setattr(pivots, "exchange", corrupted)
    failures = 0
    for c, rows in zip(*programs(20)):
        space = simplex.workspace.py_func(*rows.shape)
        with np.errstate(all="ignore"):
            status, value = simplex.dual_simplex.py_func(c, rows, *rows.shape, -np.inf, 0.0, *space)
        failures += status == simplex.FAILED
        assert status == simplex.FAILED or value == pytest.approx(optimum(c, rows), abs=1e-8)
    assert failures


def test_highs_takes_over_under_pessimistic_ties(monkeypatch):
    leader, follower = np.random.default_rng(4).normal(size=(2, 10, 4, 4))
    expected = torchsne.solve(leader, follower, ties="pessimistic")
    monkeypatch.setattr(pure, "solve_strictly", strict.solve_strictly.py_func)
    monkeypatch.setattr(strict, "dual_simplex", lambda *_: (simplex.FAILED, np.inf))
    rescued = torchsne.solve(leader, follower, ties="pessimistic")
    np.testing.assert_allclose(rescued.value, expected.value, atol=1e-8)
    np.testing.assert_allclose(rescued.bound, expected.bound, atol=1e-8)


def test_highs_takes_over_in_a_batch_of_programs(monkeypatch):
    c, rows = programs(5)
    c *= 7
    expected = simplex.maximise_each(c, rows)[0]
    monkeypatch.setattr(simplex, "_maximise_each", lambda c, rows, value, *_: value.fill(np.inf))
    value, _, dual = simplex.maximise_each(c, rows)
    np.testing.assert_allclose(value, expected, atol=1e-9)
    certified = (c + np.einsum("knm,km->kn", rows, dual)).max(1)
    np.testing.assert_allclose(certified[value > -np.inf], value[value > -np.inf], atol=1e-8)


def test_a_follower_with_hundreds_of_actions():
    leader, follower = np.random.default_rng(0).normal(size=(2, 20, 1, 700))
    best = np.take_along_axis(leader, follower.argmax(2, keepdims=True), 2)
    np.testing.assert_allclose(torchsne.solve(leader, follower).value, best.ravel())


def test_a_follower_with_one_action_leaves_the_first_best_available_action():
    leader = [[1.0], [9], [3], [3]]
    answer = torchsne.solve(leader, np.zeros((4, 1)), available=([1, 0, 1, 1], None))
    assert (answer.leader.tolist(), answer.followers[0].tolist()) == ([0, 0, 1, 0], [1])
    assert answer.value == answer.bound == 3
    assert torchsne.solve([[-1.0], [9]], [[0], [0]], available=([1, 0], None)).value == -1


def test_ties_go_to_the_first_response_and_the_first_action():
    answer = torchsne.solve(np.ones((3, 3)), np.ones((3, 3)))
    assert answer.leader.tolist() == answer.followers[0].tolist() == [1, 0, 0]


def test_an_even_doubt_is_a_margin_of_twice_its_size():
    leader, follower = np.random.default_rng(1).normal(size=(2, 15, 3, 3))
    stages = Stages(layout_of((3, 3)), follower[:, None], None, np.full((15, 1, 3, 3), 0.1))
    expected = [commit(*game, margin=0.2)[0] for game in zip(leader, follower)]
    np.testing.assert_allclose(pure.solve_pure(leader, stages).value, expected)


def test_a_thin_region_is_reached_with_a_smaller_margin():
    follower = [[1, 5e-8, -1], [-1, 5e-8, 1]]
    assert torchsne.solve([[0, 1, 0], [0, 1, 0]], follower, ties="pessimistic").value == pytest.approx(1)


def test_of_two_identical_responses_the_pessimist_gets_the_worse():
    answer = torchsne.solve([[4, 0], [0, 2]], [[1, 1], [3, 3]], ties="pessimistic")
    assert answer.value == answer.bound == pytest.approx(4 / 3)
