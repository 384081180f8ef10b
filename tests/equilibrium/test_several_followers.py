import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import torchsne
from tests.interrupts import ctrl_c_after
from tests.reference import deviation_gain, earnings
from torchsne._equilibrium import mixed

PENNIES = np.array([[[1.0, -1], [-1, 1]]] * 2)
GRID = np.column_stack([np.linspace(0, 1, 201), np.linspace(1, 0, 201)])


def test_followers_who_play_matching_pennies():
    leader = np.arange(8.0).reshape(2, 2, 2)
    for ties in ("optimistic", "pessimistic"):
        answer = torchsne.solve(leader, PENNIES, -PENNIES, ties=ties)
        assert answer.value == pytest.approx(5.5)
        np.testing.assert_allclose(answer.followers, 0.5)
    with pytest.raises(torchsne.InputError, match="no pure equilibrium"):
        torchsne.solve(leader, PENNIES, -PENNIES, pure=True)


@pytest.mark.parametrize("seed", range(25))
def test_both_tie_rules_against_a_grid(seed):
    game = np.random.default_rng(seed).normal(size=(3, 2, 2, 2))
    outcomes = [earnings(x, *game) for x in GRID]
    for ties, pick in (("optimistic", max), ("pessimistic", min)):
        answer = torchsne.solve(*game, ties=ties)
        assert answer.bound + 1e-9 >= answer.value >= max(map(pick, outcomes)) - 1e-5
        assert deviation_gain(answer, *game[1:]) < 1e-7
        assert pick(earnings(answer.leader.numpy(), *game)) == pytest.approx(float(answer.value), abs=1e-6)


@given(arrays(np.float64, (3, 2, 2, 2), elements=st.integers(-1, 2).map(float), fill=st.nothing()))
def test_tied_games(game):
    wary, hopeful = torchsne.solve(*game, ties="pessimistic"), torchsne.solve(*game)
    assert min(earnings(wary.leader.numpy(), *game)) == pytest.approx(float(wary.value), abs=1e-7)
    assert wary.value <= hopeful.value + 1e-7
    assert hopeful.value >= max(max(earnings(x, *game)) for x in GRID[::5]) - 1e-6


@pytest.mark.parametrize("shape", [(3, 3, 3), (2, 3, 2), (2, 2, 2, 2), (3, 1, 4)])
def test_scip_alone_finds_the_same_values(shape, monkeypatch):
    games = np.random.default_rng(0).normal(size=(len(shape), 6, *shape))
    ours, search = torchsne.solve(*games), mixed.improve
    monkeypatch.setattr(mixed, "improve", lambda *given, **named: search(*given[:3], named.get("nodes", 1)))
    theirs = torchsne.solve(*games)
    np.testing.assert_allclose(ours.value, theirs.value, atol=1e-5)
    np.testing.assert_allclose(ours.value, ours.bound, atol=1e-5)
    assert (torchsne.solve(*games, ties="pessimistic").value <= ours.value + 1e-7).all()


def test_with_no_time_there_is_still_an_equilibrium_and_a_true_bound():
    leader, first = np.random.default_rng(1).normal(size=(2, 3, 4, 4))
    hurried, full = torchsne.solve(leader, first, -first, time_limit=0), torchsne.solve(leader, first, -first)
    assert deviation_gain(hurried, first, -first) < 1e-7
    assert hurried.value - 1e-7 <= full.value <= hurried.bound + 1e-7


@pytest.mark.parametrize("ties", ["optimistic", "pessimistic"])
def test_a_margin_holds_for_every_follower(ties):
    leader, first, second = np.random.default_rng(5).normal(size=(3, 4, 2, 2))
    answer = torchsne.solve(leader, first, second, margin=0.1, ties=ties)
    x, y, z = (part.numpy() for part in (answer.leader, *answer.followers))
    for mix, payoffs in (
        (y, np.einsum("a,abc,c->b", x, first, z)),
        (z, np.einsum("a,abc,b->c", x, second, y)),
    ):
        assert (2 * mix - 1) @ payoffs >= 0.1 - 1e-9


def test_unavailable_actions_are_as_if_absent():
    game = np.random.default_rng(2).normal(size=(3, 10, 3, 3, 2))
    masked = torchsne.solve(*game, available=([0, 1, 1], [1, 0, 1], None))
    np.testing.assert_allclose(masked.value, torchsne.solve(*game[:, :, 1:, ::2]).value, atol=1e-7)


def test_a_game_that_is_too_large_is_refused_with_the_options():
    game = np.random.default_rng(0).normal(size=(3, 50, 40, 40))
    with pytest.raises(torchsne.InputError, match="80,000 joint actions.*pure=True"):
        torchsne.solve(*game)
    assert deviation_gain(torchsne.solve(*game, pure=True), *game[1:]) < 1e-9


def test_ctrl_c_interrupts_a_long_solve():
    leader, first = np.random.default_rng(0).normal(size=(2, 10, 12, 12))
    torchsne.solve(leader[:2, :2, :2], first[:2, :2, :2], -first[:2, :2, :2])
    with ctrl_c_after(1.0):
        torchsne.solve(leader, first, -first, time_limit=120)
