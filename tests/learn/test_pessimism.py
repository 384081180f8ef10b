"""The offline value on logs that are built to make it overstate."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsne
from scripts.benchmarks.hard_logs import FAMILIES, game_and_log
from torchsne import Dataset, TabularGame, evaluate, train_offline
from torchsne._bonuses import bonus_for
from torchsne._bonuses.base import Extent, Range, Situation
from torchsne._config import Training


def two_absorbing_states(horizon):
    """They pay 0 and 1. In the first, a costly action was logged 20 times in 1,020."""
    rewards = np.zeros((2, 2, 2, 1))
    rewards[1, 0], rewards[0, 0, 1] = 1, -0.05
    game = TabularGame(rewards, np.eye(2)[:, None, None], [1, 0], horizon=horizon)
    states, leader = np.repeat([0, 1], [1020, 1000]), np.array([0] * 1000 + [1] * 20 + [0, 1] * 500)
    return game, Dataset(np.stack([states, states], 1), np.stack([leader, 0 * leader], 1)[:, None])


@pytest.mark.parametrize("features", ["one-hot", "dense"])
@pytest.mark.parametrize("horizon", [10, 200, 1000])
def test_a_rarely_logged_action_is_no_way_out_of_a_poor_state(horizon, features):
    game, data = two_absorbing_states(horizon)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    module = torchsne.nn.TableFeatures(rotation.reshape(2, 2, 1, 4)) if features == "dense" else None
    run = train_offline(game, data, stationary=True, features=module)
    assert evaluate(game, run.policy) == 0
    assert run.pessimistic_value == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_value_lies_under_the_truth(family):
    held = []
    for horizon, seeds in ((10, 8), (100, 1)):
        for episodes, seed in itertools.product((30, 300), range(seeds)):
            game, data = game_and_log(family, horizon, episodes, seed)
            runs = [train_offline(game, data, stationary=pooling) for pooling in (None, True, False)]
            held += [run.pessimistic_value <= run.summary["policy_value"] + 1e-9 for run in runs]
    assert np.mean(held) >= 0.95


@given(st.floats(0, 1), st.integers(1, 500), st.integers(2, 1000), st.booleans())
def test_fewer_visits_never_make_a_case_look_better(outcome, visits, horizon, valuing):
    bonus = bonus_for(Training(), Situation(-1.0, 4, True, horizon, False, 100))
    bonus = bonus.cautious() if valuing else bonus
    frame = bonus.frame(Extent(Range(0.0, 1.0), Range(0.0, 1.0), 5, 1.0))
    counts = np.array([0, visits, visits + 1, 10 * visits + 1], float)
    moments = np.outer(counts / (counts + 1), [outcome - frame.centre, (outcome - frame.centre) ** 2])
    u = 1 / (counts + 1)
    (later,), _ = bonus.apply(moments, u, u, np.arange(4)[None], frame)
    assert later[0] == pytest.approx(0, abs=1e-12)
    assert (np.diff([*later, outcome]) >= -1e-12).all()


@pytest.mark.parametrize("one_hot", [True, False])
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_the_compiled_bonus_is_its_formula(sign, one_hot):
    rng = np.random.default_rng(0)
    bonus = bonus_for(Training(), Situation(sign, 4, one_hot, 7, False, 100))
    frame = bonus.frame(Extent(Range(-3.0, 2.0), Range(-2.0, 1.0), 5, 1.0))
    moments, u, rows = rng.normal(size=(60, 2)), rng.random(60) ** 4 * 1.2, rng.permutation(60).reshape(10, 6)
    on_tensors = bonus.formula(torch.tensor(moments[rows]), torch.tensor(u[rows]), frame)
    np.testing.assert_allclose(bonus.apply(moments, u, u, rows, frame), np.stack(on_tensors), atol=1e-9)


@pytest.mark.parametrize("stationary", [None, True, False])
def test_a_household_that_bought_kleebler_is_not_overvalued(outside, stationary):
    folder = outside / "cracker"
    game, data = torchsne.read_tables(folder / "payoffs.csv", folder / "log.csv", initial="kleebler")
    if stationary is False:  # Few households make many trips.
        data = Dataset(data.states[:, :11], data.actions[:, :10], lengths=data.lengths.clamp(max=10))
    assert train_offline(game, data, stationary=stationary).pessimistic_value <= 1e-9


def test_the_value_counts_on_the_worst_response_that_the_log_leaves_open():
    """The first response looks best and pays 5. The second was never seen, and may be better still."""
    data = Dataset(np.zeros((4, 1)), [[[0, 0]], [[0, 2]]] * 2, rewards=[[[5, 1]], [[1, 0]]] * 2)
    game = torchsne.estimate_game(data, num_states=1, num_actions=(1, 3))
    usual, span = (train_offline(game, data, bonus=bonus) for bonus in ("bernstein", "span"))
    assert usual.pessimistic_value == pytest.approx(span.pessimistic_value)
