import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchsne
from tests.io.small import MOVES, PAYOFFS, moving, optimum, table
from torchsne import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def from_a(*outcomes):
    """Transitions whose value over two steps is 2 + 9 · the chance of b."""
    return "\n".join([MOVES, *(f"a,go,x,{outcome}" for outcome in outcomes), "b,go,x,b,1"])


@pytest.mark.parametrize(
    ("to_a", "to_b", "chance"),
    [
        ("0.33", "0.66", 2 / 3),
        ("33%", "66%", 2 / 3),
        ("0.334", "0.667", 667 / 1001),
        ("0.0333", "0.967", 9670 / 10003),
    ],
)
def test_rounded_probabilities_are_rescaled(to_a, to_b, chance):
    with pytest.warns(UserWarning, match="rescaled"):
        assert optimum(moving(from_a(f"a,{to_a}", f"b,{to_b}"))) == pytest.approx(2 + 9 * chance)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_rounded_probabilities_that_are_stored_as_floats(dtype):
    with pytest.warns(UserWarning, match="rescaled"):
        game = moving(table(from_a("a,0.33", "b,0.66")).astype({"probability": dtype}))
    assert optimum(game) == pytest.approx(8)


@pytest.mark.parametrize(
    "outcomes",
    [("a,0.5", "b,0.4"), ("a,0.33", "b,0.65"), ("a,0.500", "b,0.490"), ("b,0.99",), ("a,0.5", "b,0.4975")],
)
def test_a_sum_that_rounding_does_not_explain_is_refused(outcomes):
    with pytest.raises(InputError, match="must sum to 1"):
        moving(from_a(*outcomes))


def test_many_rows_do_not_excuse_a_large_gap():
    with pytest.raises(InputError, match="sum to 0.9"):
        moving(from_a(*["b,0.03"] * 30))


@pytest.mark.parametrize(
    ("outcomes", "chance"),
    [
        (("a,0.5", "b,0.25", "b,0.25"), 0.5),
        (("a,0.5", "b,0.2", "b,0.3"), 0.5),
        (("a,0.75", "b,0.25", "b,0.25"), 0.25),
        (("a,1/3", "b,1/3", "b,1/3"), 2 / 3),
    ],
)
def test_a_next_state_that_is_listed_twice(outcomes, chance):
    assert optimum(moving(from_a(*outcomes))) == pytest.approx(2 + 9 * chance)


def test_rows_that_neither_add_up_nor_repeat_conflict():
    with pytest.raises(InputError, match=r"rows \(0, 1, 2\), one conflicts"):
        moving(from_a("a,0.5", "b,0.5", "b,0.4"))
    with pytest.raises(InputError, match="-0.5 is not a probability"):
        moving(from_a("a,-0.5", "b,0.75", "b,0.75"))


def test_a_rounded_first_state():
    with pytest.warns(UserWarning, match="initial: 1 set"):
        game = moving(from_a("a,1"), initial={"a": 0.33, "b": 0.66})
    np.testing.assert_allclose(game.initial, [1 / 3, 2 / 3])
    with pytest.raises(InputError, match="sum to 0.9"):
        moving(from_a("a,1"), initial={"a": 0.5, "b": 0.4})


@given(st.lists(st.integers(1, 1000), min_size=2, max_size=9), st.integers(2, 7))
def test_any_rounded_policy_is_read(weights, places):
    mix = np.array(weights) / sum(weights)
    game = torchsne.TabularGame(np.zeros((1, 2, len(mix), 1)), None, [1], horizon=1)
    rows = torchsne.policy_table(torchsne.Policy.from_strategies([[mix]], [[[1.0]]])).round(places)
    rounded = mix.round(places)
    with warnings.catch_warnings(action="ignore"):
        policy = torchsne.read_policy(rows, game)
    np.testing.assert_allclose(policy(0, [0]).leader[0], rounded / rounded.sum())


def test_bad_policy_tables():
    game = torchsne.read_tables(table(PAYOFFS), horizon=1, initial="a").game
    rows = torchsne.policy_table(torchsne.Policy.from_strategies(np.ones((1, 2, 1)), np.ones((1, 2, 1))))
    rows = rows.assign(state=list("aabb"), action=["go", "x"] * 2)
    assert torchsne.read_policy(pd.concat([rows, rows]), game).strategies.tolist() == [[[1, 1], [1, 1]]]
    for wrong, message in [
        (rows.assign(probability=[1, 1, 0.9, 1]), "'leader' in state 'b' at step 0.*sum to 0.9"),
        (rows[:3], "no row for 'follower' in state 'b'"),
        (rows[1::2], "no rows for 'leader'"),
        (rows.assign(step=[0, 0, 0, 1]), "past the game's horizon"),
    ]:
        with pytest.raises(InputError, match=message):
            torchsne.read_policy(wrong, game)
