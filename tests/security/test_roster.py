import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsne
from torchsne import InputError, games, roster


def shifts_of(days, targets):
    """The share of each row's day for which each target is covered."""
    shifts = np.zeros((len(days), len(targets)))
    for place, target in enumerate(targets):
        shifts[:, place] = (days.filter(like="patrol_") == target).sum(axis=1)
        if "part_time" in days:
            shifts[:, place] += (days.part_time == target) * days.part_time_share
    return shifts


@given(
    st.lists(st.sampled_from([0, 1, 0.5, 0.1, 1 / 3, 0.999]), min_size=1, max_size=6),
    st.sampled_from([0, 0.3, 1, 7]),
)
def test_no_day_passes_the_resources_and_the_shares_are_the_coverage(coverage, spare):
    resources = sum(coverage) + spare
    shifts = shifts_of(roster(coverage, 4000, resources=resources, seed=0), [*map(str, range(len(coverage)))])
    assert shifts.max() <= 1
    assert shifts.sum(1).max() <= resources + 1e-9
    error = np.sqrt(np.multiply(coverage, np.subtract(1, coverage)) / 4000)
    assert (np.abs(shifts.mean(0) - coverage) <= 4.5 * error + 1e-9).all()


def test_whole_resources_need_no_part_time_even_in_single_precision():
    days = roster(torch.full((10,), 0.3), 200)
    assert days.columns.tolist() == ["day", "patrol_1", "patrol_2", "patrol_3"]
    assert days.notna().all(axis=None)
    assert days.day.tolist() == list(range(1, 201))


def test_only_a_seed_makes_the_draw_repeat():
    def draw(**seed):
        np.random.seed(0)  # noqa: NPY002
        torch.manual_seed(0)
        return roster(pd.Series(0.25, list("abcd")), 100, **seed)

    assert draw(seed=1).equals(draw(seed=1))
    assert not draw().equals(draw())
    assert set(draw().patrol_1) == set("abcd")


def test_a_policy_gives_each_day_and_state_its_own_coverage():
    game = games.wildlife(sites=2, horizon=2)
    policy = torchsne.plan(game, follower_model="logit:3")
    days = roster(policy, 6000, seed=0)
    shares = shifts_of(days, game.names.actions[1]).reshape(3000, 2, 9, 2).mean(0)
    assert days.state[:9].tolist() == list(game.names.states)
    for step in range(2):
        np.testing.assert_allclose(shares[step], policy(step, range(9)).leader, atol=0.04)
    assert np.abs(shares[0] - shares[1]).max() > 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"coverage": [0.5, 1.2]}, "1.2 at index 1"),
        ({"coverage": [0.5, np.nan]}, "nan at index 1"),
        ({"coverage": [[0.5]]}, "shape"),
        ({"resources": 0.9}, "more than resources"),
        ({"resources": -1}, "resources is -1"),
        ({"days": 0}, "days is 0"),
        ({"targets": ["a", "a"]}, "2 different labels"),
        ({"coverage": torchsne.Policy.from_strategies([[1.0]], [[1.0]])}, "security game"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        roster(**{"coverage": [0.5, 0.5], "days": 3, **arguments})
