"""Arrays, policies and subclasses that could be misread."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import torchsne
from tests.reference import random_arrays
from torchsne import InputError, Policy, TabularGame, evaluate, games, plan, solve

LEADER = pd.DataFrame([[2, 4], [1, 3]], ["up", "down"], ["left", "right"])
FOLLOWER = pd.DataFrame([[1, 0], [0, 1]], ["up", "down"], ["left", "right"])


def rebuilt(policy, change):
    return Policy.from_strategies(*map(change, policy.strategies.split(list(policy.num_actions), -1)))


ROUNDINGS = {
    "float32": lambda policy, game: policy.float(),
    "half": lambda policy, game: policy.half(),
    "built from float32": lambda policy, game: rebuilt(policy, torch.Tensor.float),
    "built from 7 decimals": lambda policy, game: rebuilt(policy, lambda part: part.round(decimals=7)),
    "a function": lambda policy, game: policy.float().forward,
    **{
        f"{places} decimals": lambda policy, game, places=places: torchsne.read_policy(
            torchsne.policy_table(policy).round({"probability": places}), game
        )
        for places in (4, 6, 9)
    },
}


@pytest.mark.filterwarnings("ignore:.*rescaled")
@pytest.mark.parametrize("ties", ["optimistic", "pessimistic"])
@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_a_rounded_commitment_keeps_its_ties(rounding, ties):
    game = games.patrol()
    exact = evaluate(game, plan(game), followers=ties)
    rounded = evaluate(game, ROUNDINGS[rounding](plan(game), game), followers=ties)
    assert rounded == pytest.approx(exact, abs=2e-3)


def test_rounding_survives_saving_and_several_followers(tmp_path):
    game = TabularGame(*random_arrays(5, 4, (3, 2, 2)))
    exact = plan(game, pure=True)
    rebuilt(exact, torch.Tensor.float).save(tmp_path / "policy.pt")
    rounded = evaluate(game, torchsne.load_policy(tmp_path / "policy.pt"), followers="optimistic")
    assert rounded == pytest.approx(evaluate(game, exact, followers="optimistic"), abs=1e-5)


@pytest.mark.parametrize(("up", "value"), [(0.5, 3.5), (0.501, 1.501), (0.5 + 1e-9 / 3, 1.5)])
def test_a_commitment_beside_a_tie_is_not_tied(up, value):
    game = TabularGame([[LEADER, FOLLOWER]], [[[[1.0]]]], [1], horizon=1)
    policy = Policy.from_strategies([[[up, 1 - up]]], [[[1, 0]]])
    assert evaluate(game, policy, followers="optimistic") == pytest.approx(value)


class Frozen(TabularGame):
    def next_states(self, step, states, actions, generator):
        return states


class LastStart(TabularGame):
    def initial_states(self, n, generator):
        return torch.ones(n)


class Counted(TabularGame):
    calls = 0

    def next_states(self, step, states, actions, generator):
        self.calls += 1
        return super().next_states(step, states, actions, generator)


@pytest.mark.parametrize(("kind", "value"), [(Frozen, 0), (LastStart, 4), (Counted, 3)])
def test_a_subclass_is_valued_as_it_moves(kind, value):
    game = kind(
        np.array([[0.0, 0], [1, 0]])[..., None, None], np.eye(2)[[1, 1]][:, None, None], [1, 0], horizon=4
    )
    assert evaluate(game, Policy.from_strategies(torch.ones(4, 2, 1), torch.ones(4, 2, 1))) == value
    if kind is Counted:
        assert (evaluate(game, plan(game)), game.calls) == (value, 0)
    else:
        assert torchsne.train_online(game, 2).regret is None
        with pytest.raises(InputError, match=f"{kind.__name__} overrides"):
            plan(game)


def test_one_sparse_matrix_for_each_action_is_refused_with_a_remedy_that_works():
    rewards, transitions, initial = (
        part[0] if part.ndim > 1 else part for part in random_arrays(0, 4, (3, 1))
    )
    matrices = [scipy.sparse.csr_matrix(transitions[:, action, 0]) for action in range(3)]
    with pytest.raises(InputError, match=r"hstack\(matrices\).reshape\(-1, S\)"):
        TabularGame(rewards, matrices, initial, horizon=3)
    mended = TabularGame(rewards, scipy.sparse.hstack(matrices).reshape(-1, 4), initial, horizon=3)
    torch.testing.assert_close(
        plan(mended).values, plan(TabularGame(rewards, transitions, initial, horizon=3)).values
    )


@pytest.mark.parametrize("follower", [FOLLOWER[["right", "left"]], FOLLOWER[::-1], pd.DataFrame(np.eye(2))])
def test_frames_are_matched_by_their_labels(follower):
    assert solve(LEADER, follower).value == 3.5
    game = TabularGame([[LEADER, follower]], [[[[1.0]]]], [1], horizon=1)
    assert evaluate(game, plan(game)) == 3.5


def test_frames_with_other_labels_are_refused():
    with pytest.raises(InputError, match="same labels"):
        solve(LEADER, FOLLOWER.T)


def test_a_labelled_first_state_follows_the_names():
    initial = pd.Series({"high": 1.0, "low": 0.0})
    game = TabularGame(np.zeros((2, 2, 1, 1)), None, initial, horizon=1, state_names=["low", "high"])
    assert game.initial.tolist() == [0, 1]


def test_masked_entries_are_not_read_as_numbers():
    with pytest.raises(InputError, match="masked"):
        solve(np.ma.masked_equal([[2, 4], [1, 3]], 4), np.eye(2))


@pytest.mark.parametrize("name", ["beta", "margin", "seed", "epsilon"])
@pytest.mark.parametrize("truth", [True, np.True_])
def test_a_truth_value_is_no_number(name, truth):
    with pytest.raises(InputError, match=name):
        torchsne.train_online(games.chain(), 1, **{name: truth})


def test_solve_gives_no_partial_gradient():
    subsidy = torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
    paid = subsidy * torch.tensor([[0.0, 1], [0, 1]])
    answer = solve(torch.tensor(LEADER.to_numpy()) - paid, torch.eye(2) + paid)
    with pytest.raises(InputError, match="StackelbergLayer"):
        answer.value.backward()


@pytest.mark.parametrize(("up", "value"), [(0.667, 1.667), (0.6667, 3.6667)])
def test_three_decimals_are_meant_and_four_are_rounded(up, value):
    tied_at_two_thirds = TabularGame([[LEADER, np.diag([1, 2])]], [[[[1.0]]]], [1], horizon=1)
    policy = Policy.from_strategies([[[up, 1 - up]]], [[[1, 0]]])
    assert evaluate(tied_at_two_thirds, policy, followers="optimistic") == pytest.approx(value)
