import itertools
import json
import math
import time

import numpy as np
import pytest
from scipy.special import softmax

from scripts.benchmarks.coverage import by_lps, usual_game
from tests.interrupts import ctrl_c_after
from torchsne._equilibrium.bayesian.search import solve_types
from torchsne._equilibrium.coverage import rational
from torchsne._equilibrium.coverage.patrols import draw_patrols
from torchsne._equilibrium.coverage.quantal import solve_quantal_coverage
from torchsne._equilibrium.coverage.rational import solve_coverage

ONE = np.ones(1)
RULES = [{}, {"pessimistic": True}, {"margin": 0.25}, {"pessimistic": True, "margin": 1.0}]


def games_of(seed, count, targets, types=1):
    """Games of every sign pattern, then tied ones, then ones where cover helps and deters."""
    rng = np.random.default_rng(seed)
    shape = (2, count, types, 2, targets)
    usual = rng.integers(0, 4, shape) * np.array([[-1, 1], [1, -1]])[:, None, None, :, None]
    defender, attacker = np.concatenate([rng.normal(size=shape), rng.integers(-1, 2, shape), usual], axis=1)
    return defender.copy(), attacker.copy()


def at(payoffs, coverage):
    return (1 - coverage) * payoffs[..., 0, :] + coverage * payoffs[..., 1, :]


def split(solution, targets, resources):
    """The coverage `[n, 1, T]`, checked to be one, and the attacks."""
    parts = solution.strategies.reshape(len(solution.value), -1, targets)
    coverage = parts[:, 0]
    assert coverage.min() >= 0
    assert coverage.max() <= 1
    for totals in (coverage.sum(1), coverage[:, ::-1].cumsum(1)[:, -1], list(map(math.fsum, coverage))):
        assert max(totals) <= resources
    return parts[:, :1], parts[:, 1:]


def check_play(defender, attacker, shares, resources, solution, pessimistic=False, margin=0.0):
    """The attacks are best ones by the tie rule, and they pay the value."""
    solved = solution.value > -np.inf
    if not solved.any():
        return
    solution = solution._make(part[solved] for part in solution)
    coverage, attacks = split(solution, defender.shape[-1], resources)
    assert np.isin(attacks, (0, 1)).all()
    assert (attacks.sum(2) == 1).all()
    paid = at(defender[solved], coverage)
    own = at(attacker[solved], coverage)
    lead = (own * attacks).sum(2, keepdims=True) - own
    assert (lead[attacks == 0] >= margin - 1e-9).all()
    assert (paid * attacks).sum(2) @ shares == pytest.approx(solution.value, abs=1e-9)
    if pessimistic:
        assert np.where(lead < 1e-12, paid, np.inf).min(2) @ shares == pytest.approx(solution.value, abs=1e-9)


def as_matrices(defender, attacker, shares, resources, **options):
    """The same games with a row for each patrol, in which one target may get a fraction of a resource."""
    chances = itertools.product({0, resources % 1, 1}, repeat=defender.shape[-1])
    patrols = np.array([patrol for patrol in chances if sum(patrol) <= resources + 1e-12], float)
    return solve_types(
        at(defender[:, :, None], patrols), at(attacker[:, :, None], patrols), shares, **options
    )


def check_against_matrices(defender, attacker, shares, resources, options):
    solution = solve_coverage(defender, attacker, shares, resources, **options)
    expected = as_matrices(defender, attacker, shares, resources, **options)
    assert solution.bound == pytest.approx(expected.bound, abs=1e-7)
    assert solution.value == pytest.approx(expected.value, abs=3e-4 if options == RULES[1] else 1e-7)
    check_play(defender, attacker, shares, resources, solution, **options)


@pytest.mark.parametrize(
    ("targets", "resources", "margin"), [(3, 1, 0), (5, 1.7, 0), (6, 4, 0.3), (14, 3, 0)]
)
def test_equals_an_lp_for_each_target(targets, resources, margin):
    defender, attacker = games_of(targets, 40 // targets, targets)
    expected = [by_lps(*game, resources, margin) for game in zip(defender[:, 0], attacker[:, 0])]
    solution = solve_coverage(defender, attacker, ONE, resources, margin=margin)
    assert solution.value == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("options", RULES)
@pytest.mark.parametrize("targets", [1, 2, 3, 5])
def test_equals_the_matrix_form(targets, options):
    for resources in (0, 0.3, 1, 1.5, 2, 7):
        check_against_matrices(*games_of(targets, 200, targets), ONE, resources, options)


@pytest.mark.parametrize("options", RULES[:3])
@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (0.1, 1e4), (3.7, -0.3)])
def test_scale_and_offset_change_nothing(scale, offset, options):
    defender, attacker = games_of(0, 300, 6)
    plain = solve_coverage(defender, attacker, ONE, 2, **options)
    scaled = {**options, "margin": options.get("margin", 0) * scale}
    moved = solve_coverage(defender * scale + offset, attacker * scale + offset, ONE, 2, **scaled)
    assert (moved.bound - offset) / scale == pytest.approx(plain.bound, abs=1e-6)
    assert (moved.value - offset) / scale == pytest.approx(plain.value, abs=2e-4)


@pytest.mark.parametrize("options", RULES[:3])
def test_many_targets(options):
    defender, attacker = usual_game(50_000)
    solution = solve_coverage(defender, attacker, ONE, 5000.1, **options)
    assert solution.value[0] > solution.bound[0] - (1 if "margin" in options else 1e-3)
    check_play(defender, attacker, ONE, 5000.1, solution, **options)


def test_spare_resources_go_to_the_next_most_tempting_targets():
    defender = np.array([[[[-1.0, -1, -1, -1, 1], [0, 0, 0, 0, -1]]]])
    attacker = np.array([[[[9.0, 4, 3, 1, 2], [8, 0, 0, 0, 0]]]])
    assert solve_coverage(defender, attacker, ONE, 1 + 5 / 6).strategies[0, :5] == pytest.approx(
        [1, 1 / 2, 1 / 3, 0, 0]
    )
    assert solve_coverage(defender, attacker, ONE, 99).strategies[0, :5].tolist() == [1, 1, 1, 1, 0]


@pytest.mark.parametrize("options", RULES[:3])
@pytest.mark.parametrize("on_highs", [False, True])
def test_types_equal_the_matrix_form(on_highs, options, monkeypatch):
    if on_highs:
        monkeypatch.setattr(rational, "_corners", lambda *_: None)
    for resources in (0, 1, 1.5):
        games = games_of(1, 3 if on_highs else 60, 4, types=3)
        check_against_matrices(*games, np.array([0.5, 0.2, 0.3]), resources, options)


@pytest.mark.parametrize("solve", [solve_coverage, solve_quantal_coverage])
def test_a_type_that_never_occurs_attacks_and_has_no_say(solve):
    defender, attacker = games_of(2, 10, 4, types=2)
    solution = solve(defender, attacker, np.array([0.0, 1.0]), 1.5)
    alone = solve(defender[:, 1:].copy(), attacker[:, 1:].copy(), ONE, 1.5)
    assert solution.value == pytest.approx(alone.value, abs=1e-6)
    assert split(solution, 4, 1.5)[1].sum(2) == pytest.approx(1)


@pytest.mark.parametrize("pessimistic", [False, True])
def test_types_at_the_time_limit(pessimistic):
    defender, attacker = usual_game(20, types=2)
    shares = np.array([0.5, 0.5])
    hurried = solve_coverage(defender, attacker, shares, 5, pessimistic=pessimistic, time_limit=0)
    exact = solve_coverage(defender, attacker, shares, 5, pessimistic=pessimistic)
    check_play(defender, attacker, shares, 5, hurried, pessimistic)
    assert exact.bound - exact.value < 1e-3
    assert hurried.value <= exact.bound <= hurried.bound + 1e-9


def test_an_interrupt_ends_the_search_over_types():
    game = (*usual_game(60, types=20), np.full(20, 0.05), 12)
    solve_coverage(*game, time_limit=0)
    began = time.monotonic()
    with ctrl_c_after(0.3):
        solve_coverage(*game, time_limit=120)
    assert time.monotonic() - began < 60


def test_published_games(outside):
    for game in json.loads((outside / "security.json").read_text())["games"]:
        defender = np.array([[game["defender"]]], float)
        attacker = np.array([[game["attacker"]]], float)
        for answer in game["answers"]:
            if answer["rationality"] is None:
                solution = solve_coverage(defender, attacker, ONE, game["resources"])
            else:
                solution = solve_quantal_coverage(
                    defender, answer["rationality"] * attacker, ONE, game["resources"]
                )
            assert solution.value[0] == pytest.approx(answer["value"], abs=1e-6)
            assert solution.strategies[0, : defender.shape[-1]] == pytest.approx(
                answer["published_coverage"], abs=0.011
            )


def best_on_a_grid(defender, utilities, shares, resources):
    points = np.array(list(itertools.product(np.linspace(0, 1, 16), repeat=defender.shape[-1])))
    points *= np.minimum(1, resources / np.maximum(points.sum(1, keepdims=True), 1e-9))
    chances = softmax(at(utilities[:, :, None], points), axis=-1)
    return (shares @ (chances * at(defender[:, :, None], points)).sum(-1)).max(1)


def check_chances(defender, utilities, shares, resources, solution):
    coverage, attacks = split(solution, defender.shape[-1], resources)
    assert attacks == pytest.approx(softmax(at(utilities, coverage), axis=-1), abs=1e-8)
    assert (attacks * at(defender, coverage)).sum(2) @ shares == pytest.approx(solution.value, abs=1e-12)


@pytest.mark.parametrize("rationality", [0, 1e-7, 1, 8, 1e3, 1e6])
@pytest.mark.parametrize("resources", [0, 0.6, 1.4, 5])
def test_a_quantal_attacker_beside_a_grid(rationality, resources):
    defender, attacker = games_of(3, 25, 3)
    utilities = rationality * attacker
    solution = solve_quantal_coverage(defender, utilities, ONE, resources)
    check_chances(defender, utilities, ONE, resources, solution)
    best = best_on_a_grid(defender, utilities, ONE, resources)
    assert (solution.bound >= best - 1e-9).all()
    assert (solution.value >= best - 1e-4).all()
    assert (solution.bound - solution.value)[50:].max() < 1e-8


def test_a_sharp_quantal_attacker_is_nearly_rational():
    defender, attacker = usual_game(300)
    solution = solve_quantal_coverage(defender, 1e5 * attacker, ONE, 40)
    assert solution.value == pytest.approx(solve_coverage(defender, attacker, ONE, 40).value, abs=1e-3)
    assert solution.bound - solution.value < 1e-8


def test_a_quantal_answer_ignores_scale_and_offset():
    defender, utilities = usual_game(30)
    plain = solve_quantal_coverage(defender, utilities, ONE, 7)
    moved = solve_quantal_coverage(1e-8 * (defender + 50), utilities - 1e4, ONE, 7)
    assert moved.strategies == pytest.approx(plain.strategies, abs=1e-6)


@pytest.mark.parametrize("rationality", [0, 1, 5, 1e4])
def test_quantal_types_beside_a_grid(rationality):
    defender, attacker = games_of(4, 20, 3, types=2)
    shares = np.array([0.3, 0.7])
    solution = solve_quantal_coverage(defender, rationality * attacker, shares, 1.2)
    check_chances(defender, rationality * attacker, shares, 1.2, solution)
    best = best_on_a_grid(defender, rationality * attacker, shares, 1.2)
    assert (solution.bound >= best - 1e-9).all()
    assert np.mean(solution.value >= best - 1e-3) >= 0.9


@pytest.mark.parametrize("coverage", [[0.1] * 30, [1, 0, 0.25, 0.75, 0.3, 1], [0, 0], [1, 1], [0.4]])
def test_patrols_have_the_coverage_as_their_marginals(coverage):
    patrols = draw_patrols(np.tile(np.array(coverage, float), (20_000, 1)), np.random.default_rng(0))
    total = round(sum(coverage), 9)
    assert set(patrols.sum(1)) == {math.floor(total), math.ceil(total)}
    errors = np.sqrt(np.multiply(coverage, np.subtract(1, coverage)) / len(patrols))
    assert (np.abs(patrols.mean(0) - coverage) <= 4.5 * errors).all()


@pytest.mark.parametrize("uniform", [0.0, 1 - 2**-53])
def test_rounding_error_never_adds_a_patrol(uniform):
    class Extreme:
        def random(self, shape):
            return np.full(shape, uniform)

    assert draw_patrols(np.full((1, 30), 0.1 + 1e-15), Extreme()).sum() == 3


def test_one_target_of_a_patrol_does_not_give_away_the_others():
    patrols = draw_patrols(np.full((6000, 4), 0.5), np.random.default_rng(1))
    kinds, counts = np.unique(patrols, axis=0, return_counts=True)
    assert len(kinds) == 6
    assert counts.min() > 850
