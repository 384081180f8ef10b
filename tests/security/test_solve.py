import itertools
import json

import numpy as np
import pandas as pd
import pytest
import torch

import torchsne
from scripts.benchmarks.coverage import by_lps, usual_game
from torchsne import InputError, solve_security
from torchsne.followers import SUQR, Logit

RULES = [{}, {"ties": "pessimistic"}, {"margin": 0.1}]


def patrols_of(targets, resources):
    """Every way to spend the resources, with any fraction on one target."""
    chances = itertools.product({0, resources % 1, 1}, repeat=targets)
    return np.array([patrol for patrol in chances if sum(patrol) <= resources], float)


def as_matrix(payoffs, patrols):
    return (1 - patrols) * payoffs[..., None, 0, :] + patrols * payoffs[..., None, 1, :]


@pytest.mark.parametrize("resources", [0, 1, 1.5, 9])
def test_a_batch_equals_an_lp_for_each_target(resources):
    rng = np.random.default_rng(0)
    defender = rng.integers(-2, 3, (3, 1, 2, 4))
    attacker = np.stack([rng.integers(-2, 3, (2, 4)), rng.normal(size=(2, 4))])
    answer = solve_security(defender, attacker, resources=resources)
    expected = [[by_lps(own[0], other, resources) for other in attacker] for own in defender]
    np.testing.assert_allclose(answer.value, expected, atol=1e-9)
    np.testing.assert_allclose(answer.bound, expected, atol=1e-9)
    assert answer.leader.shape == answer.followers[0].shape == (3, 2, 4)
    assert answer.leader.sum(-1).max() <= resources


@pytest.mark.parametrize("resources", [0, 1.5, 9])
@pytest.mark.parametrize("options", RULES)
def test_equals_the_matrix_form(options, resources):
    defender, attacker = np.random.default_rng(1).normal(size=(2, 8, 2, 3))
    attacker[:, 0] = [0, 1, 2]  # So that some attack allows the margin.
    patrols = patrols_of(3, resources)
    expected = torchsne.solve(as_matrix(defender, patrols), as_matrix(attacker, patrols), **options)
    answer = solve_security(defender, attacker, resources=resources, **options)
    np.testing.assert_allclose(answer.value, expected.value, atol=1e-4)


def test_the_tie_rule_decides_between_equal_targets():
    game = [[-1, -5], [-1, -5]], [[1, 1], [1, 1]]
    assert solve_security(*game, resources=1).value == -1
    assert solve_security(*game, resources=1, ties="pessimistic").value == -5
    with pytest.raises(InputError, match="margin"):
        solve_security(*game, resources=1, margin=0.1)


def test_two_types_beside_a_grid():
    defender, attacker = (payoffs[0] for payoffs in usual_game(2, types=2))
    shares = np.array([0.3, 0.7])
    coverages = np.array([pair for pair in np.ndindex(401, 401) if sum(pair) <= 400]) / 400
    attacked = as_matrix(attacker, coverages).argmax(2, keepdims=True)
    on_grid = (shares @ np.take_along_axis(as_matrix(defender, coverages), attacked, 2)[..., 0]).max()
    answer = solve_security(defender, attacker, resources=1, types=shares)
    assert on_grid - 1e-9 <= answer.value <= on_grid + 0.1
    assert answer.followers[0].shape == (2, 2)


def test_frames_are_matched_by_their_labels():
    defender = pd.DataFrame({"uncovered": [-4.0, -2], "covered": [0.0, 0]}, index=["gate", "river"])
    attacker = pd.DataFrame({"river": [0.0, 1], "gate": [0.0, 3]}, index=["Covered", "Uncovered"])
    assert solve_security(defender, attacker, resources=1).leader.tolist() == [0.75, 0.25]
    with pytest.raises(InputError, match="same labels"):
        solve_security(defender, attacker.rename(columns={"gate": "ridge"}), resources=1)


@pytest.mark.parametrize(
    ("defender", "resources", "message"),
    [
        (np.zeros((2, 3)), -1, "resources is -1"),
        (np.zeros((2, 3)), np.nan, "resources is nan"),
        (np.zeros((3, 2)), 1, "uncovered, then covered"),
        (np.array([[0, np.nan], [0, 0]]), 1, r"defender .*\[0, 1\]"),
    ],
)
def test_bad_input(defender, resources, message):
    with pytest.raises(InputError, match=message):
        solve_security(defender, np.zeros(defender.shape), resources=resources)


def test_the_value_has_its_gradient():
    defender, attacker = (torch.tensor(payoffs[0, 0], requires_grad=True) for payoffs in usual_game(3))
    rationality = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)

    def against_logit(own, other, sharpness):
        return solve_security(own, other, resources=1, follower_model=Logit(sharpness)).value

    assert torch.autograd.gradcheck(against_logit, (defender, attacker, rationality), eps=1e-4, atol=1e-4)
    assert torch.autograd.gradcheck(
        lambda own: solve_security(own, attacker.detach(), resources=1).value, defender
    )


def test_any_other_gradient_is_an_error():
    defender, attacker = (torch.tensor(payoffs[0, 0], requires_grad=True) for payoffs in usual_game(3))
    with pytest.raises(InputError, match="only in the defender's"):
        solve_security(defender, attacker, resources=1).value.backward()
    with pytest.raises(InputError, match="only for the value"):
        solve_security(defender, attacker, resources=1, follower_model="logit:1").leader[0].backward()
    with pytest.raises(InputError, match="cannot differentiate"):
        solve_security(defender, attacker, resources=1, follower_model=SUQR(-4, 0.5, 0.5))


def test_every_published_answer(outside):
    for game in json.loads((outside / "security.json").read_text())["games"]:
        for published in game["answers"]:
            model = None if published["rationality"] is None else Logit(published["rationality"])
            payoffs = game["defender"], game["attacker"]
            answer = solve_security(*payoffs, resources=game["resources"], follower_model=model)
            assert answer.value.item() == pytest.approx(published["value"], abs=1e-6)
            assert answer.bound.item() == pytest.approx(published["value"], abs=1e-6)
            assert answer.leader.tolist() == pytest.approx(published["published_coverage"], abs=0.011)


def test_a_matrix_game_that_is_too_large_mentions_coverage():
    rows = torch.zeros(1).expand(501_942, 38)  # Five rangers on 38 sites.
    with pytest.raises(InputError, match="solve_security"):
        torchsne.solve(rows, rows)
    with pytest.raises(InputError, match="solve_security"):
        torchsne.TabularGame(rows.expand(1, 2, -1, -1), None, [1.0], horizon=1)
    with pytest.raises(InputError, match="SecurityGame"):
        torchsne.TabularGame(rows[:142_506, :30].expand(200, 2, -1, -1), None, np.eye(200)[0], horizon=1)
    pairs = {"leader_action": range(5000), "follower_action": range(5000)}
    with pytest.raises(InputError, match="read_targets"):
        torchsne.read_tables(pd.DataFrame({**pairs, "leader_reward": 0, "follower_reward": 0}))
