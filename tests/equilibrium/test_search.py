"""Each phase of the several-follower search, with the phases that would cover for it switched off."""

import itertools

import numpy as np
import pytest

import torchsne
from tests.reference import deviation_gain, earnings
from torchsne._config import Rule
from torchsne._equilibrium import mixed
from torchsne._equilibrium.pool import KnownEquilibria
from torchsne._equilibrium.search import bimatrix, pessimistic, relaxation
from torchsne._equilibrium.stages import Stages, layout_of


def coordination_games(count):
    """Followers who like to match, so that most commitments leave them three equilibria."""
    games = np.random.default_rng(0).normal(size=(count, 3, 2, 2, 2))
    games[:, 1:] += 2 * np.eye(2)
    return games


def assert_worst(answer, game):
    assert min(earnings(answer.leader.numpy(), *game)) == pytest.approx(float(answer.value), abs=1e-5)


def test_branch_and_bound_finds_the_worst_equilibrium(monkeypatch):
    monkeypatch.setattr(bimatrix, "MAX_ACTIONS", 0)
    monkeypatch.setattr(pessimistic, "_FULL_LATTICE", 10)
    for game in coordination_games(8):
        assert_worst(torchsne.solve(*game, ties="pessimistic"), game)


@pytest.mark.filterwarnings("error")
def test_the_last_resort_finds_the_worst_equilibrium(monkeypatch):
    monkeypatch.setattr(pessimistic, "_best_commitment", lambda *_: (-np.inf, None))
    monkeypatch.setattr(mixed, "GLANCE_WORK", 0)
    for game in coordination_games(8):
        assert_worst(torchsne.solve(*game, ties="pessimistic"), game)


def test_no_nearby_commitment_beats_the_pessimistic_one(monkeypatch):
    monkeypatch.setattr(pessimistic, "_FULL_LATTICE", 10)
    for game in np.random.default_rng(1).normal(size=(25, 3, 2, 2, 2)):
        answer = torchsne.solve(*game, ties="pessimistic")
        for chance in np.clip(float(answer.leader[0]) + np.array([-1e-3, 1e-3]), 0, 1):
            assert min(earnings(np.array([chance, 1 - chance]), *game)) <= answer.value + 1e-5


def test_pessimistic_pure_followers_play_their_worst_pure_equilibrium():
    for game in coordination_games(8):
        answer = torchsne.solve(*game, ties="pessimistic", pure=True)
        own, first, second = np.einsum("a,pabc->pbc", answer.leader.numpy(), game)
        stable = (first >= first.max(0) - 1e-10) & (second >= second.max(1, keepdims=True) - 1e-10)
        assert answer.value == pytest.approx(own[stable].min())


def test_restarts_improve_on_the_first_equilibrium(monkeypatch):
    leader, first = np.random.default_rng(0).normal(size=(2, 6, 7, 7))
    first[:] = np.eye(7) / np.arange(1, 8) ** 2  # One mixed equilibrium, whatever the leader does.
    leader[0] = leader.mean((1, 2)).max() + 0.01  # The first try is the action that is best on average,
    leader[1, -1, -1] += 5  # but the followers mostly play their last actions.
    leader[1, 0, 0] -= 5
    monkeypatch.setattr(relaxation, "fits", lambda _: False)
    for name, value in (("_MOST_TERMS", 0), ("_FULL_ITERATIONS", 10), ("_MOST_RESTARTS", 12)):
        monkeypatch.setattr(mixed, name, value)
    hurried = torchsne.solve(leader, first, -first, time_limit=0)
    patient = torchsne.solve(leader, first, -first, time_limit=np.inf)
    assert hurried.value < patient.value <= patient.bound < hurried.bound
    assert deviation_gain(patient, first, -first) < 1e-7


@pytest.mark.parametrize(("ties", "pick"), [("optimistic", max), ("pessimistic", min)])
def test_known_equilibria_are_scored_afresh_under_new_payoffs(ties, pick):
    games = coordination_games(8)
    flat = games.reshape(8, 3, 2, 4)
    known = KnownEquilibria(Stages(layout_of((2, 2, 2)), flat[:, 1:].copy()), Rule(ties=ties))
    known.refresh(flat[:, 0].copy(), str)
    best = known.best(-flat[:, 0])
    for (leader, *followers), strategies, value in zip(games, best.strategies, best.value):
        assert value >= max(pick(earnings(x, -leader, *followers)) for x in np.eye(2)) - 1e-9
        if ties == "pessimistic":
            assert value == pytest.approx(min(earnings(strategies[:2], -leader, *followers)))


def test_all_extreme_equilibria_are_listed():
    """Followers who are paid for matching have one equilibrium for each set of actions."""
    _, found = bimatrix.extreme_equilibria(np.tile(np.eye(3), (1, 2, 1, 1)), 1e-10)
    sets = np.array(list(itertools.product((0, 1), repeat=3))[1:])
    expected = np.tile(sets / sets.sum(1, keepdims=True), 2)
    assert sorted(found.round(9).tolist()) == sorted(expected.round(9).tolist())
