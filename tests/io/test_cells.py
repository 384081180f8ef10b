"""Numbers and labels as people and spreadsheets spell them, and rows that are not data."""

import decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchsne
from tests.io.small import LOG, MOVES, PAYOFFS, leader_rewards, logged, moving, optimum, saved, table
from torchsne import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def paying(*cells):
    actions = range(len(cells))
    return pd.DataFrame(
        {"leader_action": actions, "follower_action": "x", "leader_reward": cells, "follower_reward": 0}
    )


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["($1,250.50)", "$0.00", "$(3.00)", " $ -   ", "-$2", "$-2"], [-1250.5, 0, -3, 0, -2, -2]),
        (["1.250,50 €", "-3,00\xa0€", "(2,50 €)", "1.250 €", "4,- €"], [1250.5, -3, -2.5, 1250, 4]),
        (["£1,250", "£900"], [1250, 900]),
        (["USD 1,250.50", "3.5 USD"], [1250.5, 3.5]),
        (["R$ 1.250,50", "-R$ 2,00"], [1250.5, -2]),
        (["CHF 1'250.50", "CHF 5.–"], [1250.5, 5]),
        (["₹1,25,000.50"], [125000.5]),
        (["Rs.250", "Rs. 2.50"], [250, 2.5]),
        (["1\u202f250,50 zł"], [1250.5]),
        (
            ["1,250.50-", "–3", "−4", "+.5", "(1,250)", "-", "'7", "1E-2"],
            [-1250.5, -3, -4, 0.5, -1250, 0, 7, 0.01],
        ),
        (["－１２．５"], [-12.5]),
        (["1,250,000", "1,250"], [1250000, 1250]),
        (["(12.5%)", "50 %"], [-0.125, 0.5]),
        ([decimal.Decimal("1.250"), "2,5"], [1.25, 2.5]),
    ],
)
def test_money_and_other_numbers(cells, values):
    assert leader_rewards(paying(*cells)) == values


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["$5", "3", "€4"], "row 2.*another currency"),
        (["1.250 €"], "thousands separator"),
        (["(1,250)"], "thousands separator"),
        *(
            ([text], "not a number")
            for text in ["(-5)", "--5", "(5", "5k", "$5M", "5 CR", "-", "1/2", "$5%", "1,2,3"]
        ),
        (["#DIV/0!"], "spreadsheet's error"),
    ],
)
def test_what_is_not_surely_one_number_is_refused(cells, message):
    with pytest.raises(InputError, match=message):
        leader_rewards(paying(*cells))


@given(
    st.integers(-(10**11), 10**11),
    st.sampled_from([",.", ".,", " ,", "'."]),
    st.sampled_from(["{}", "${}", "{} €", "kr {}", "{} PLN"]),
    st.sampled_from(["-{}", "({})", "{}-"]),
)
def test_any_amount_in_any_style(cents, marks, currency, negative):
    text = currency.format(f"{abs(cents) / 100:,.2f}".translate(str.maketrans(",.", marks)))
    assert leader_rewards(paying(negative.format(text) if cents < 0 else text)) == [cents / 100]


def test_letter_case_is_matched_where_one_label_fits():
    with pytest.warns(UserWarning, match="'B' as 'b'") as heard:
        assert logged(f"{LOG}\n0,0,B,go,x\n").states[0, 0] == 1
    assert heard[0].filename.endswith("small.py")
    with pytest.warns(UserWarning, match="'[AB]'"):
        assert optimum(moving(f"{MOVES}\na,go,x,B,1\nb,go,x,b,1\n", initial="A")) == 11
    two = PAYOFFS.replace("a,go", "Low,go").replace("b,go", "low,go")
    assert logged(f"{LOG}\n0,0,low,go,x\n", two).states[0, 0] == 1
    with pytest.raises(InputError, match="'LOW' is not a state"):
        logged(f"{LOG}\n0,0,LOW,go,x\n", two)


def alone(rows):
    log = table(f"{LOG},next_state,leader_reward,follower_reward\n{rows}")
    return torchsne.read_tables(None, log, actions={"leader": ["go"], "follower": ["x"]})


def test_a_log_alone_keeps_letter_cases_apart_and_says_so():
    with pytest.warns(UserWarning, match="only in letter case"):
        assert alone("0,0,a,go,x,,1,1\n0,1,A,go,x,,1,1\n").game.num_states == 2


@pytest.mark.parametrize(("listed", "written"), [("2", "2.0"), ("2.0", "2"), ("2", '"2,0"')])
def test_whole_numbers_written_as_floats(listed, written):
    payoffs = PAYOFFS.replace("a,go", "1,go").replace("b,go", f"{listed},go")
    data = logged(f"{LOG},next_state\n7,0.0,1,go,x,{written}\n7.0,1.0,{written},go,x,\n", payoffs)
    assert data.states[:, :2].tolist() == [[0, 1]]


def test_floats_make_no_new_states_in_a_log_alone():
    assert alone("0,0,1,go,x,2.0,1,1\n0,1,2,go,x,3.0,1,1\n").game.names.states == ("1", "2", "3")


def test_a_next_state_that_r_wrote_as_na():
    with pytest.warns(UserWarning, match="'NA' in 'next_state' is read as an empty cell"):
        game, data = alone("0,0,a,go,x,NA,1,1\n")
    assert game.names.states == ("a",)
    assert not data.followed.any()
    assert alone("0,0,NA,go,x,NA,1,1\n").data.followed.all()


def test_labels_that_only_look_like_numbers_stay_apart():
    payoffs = PAYOFFS.replace("a,go", "1.1,go").replace("b,go", "1.10,go")
    assert logged(f"{LOG}\n1.1,0,1.10,go,x\n1.10,0,1.1,go,x\n", payoffs).states[:, 0].tolist() == [1, 0]
    with pytest.raises(InputError, match="'7' is not a state"):
        logged(f"{LOG}\n0,0,7,go,x\n", PAYOFFS.replace("a,go", "007,go"))


@pytest.mark.parametrize("ids", [np.array([2**60, 2**60 + 1], float), ["1.15292E+18"] * 2])
def test_ids_that_lost_their_digits_are_refused(ids):
    with pytest.raises(InputError, match="lost its last digits"):
        logged(table(f"{LOG}\n0,0,a,go,x\n1,0,a,go,x\n").assign(episode=ids))


@pytest.mark.parametrize("error", ["#N/A", "#REF!", "#DIV/0!", "#NAME?", "#WERT!", "Err:502", "#####"])
def test_error_cells_are_not_labels(error):
    for row in (f"0,0,{error},go,x,,1,1", f"{error},0,a,go,x,,1,1", f"0,0,a,go,x,{error},1,1"):
        with pytest.raises(InputError, match="row 0.*spreadsheet's error"):
            alone(row)
    with pytest.raises(InputError, match="row 1, column 'leader_action'.*spreadsheet's error"):
        leader_rewards(table(PAYOFFS.replace("b,go", f"b,{error}")))


def test_a_hash_alone_makes_no_error():
    assert alone("0,0,#1,go,x,#sale!,1,1").game.names.states == ("#1", "#sale!")


@pytest.mark.parametrize(
    "footer",
    ["Total,,,11,0", "\nGrand Total:,,,11,0", ",,Sum,11,0", ",,,11,0", "Average,,,5.5,0\nSource: our books"],
)
def test_totals_and_notes_under_a_table(footer, tmp_path):
    with pytest.warns(UserWarning, match="a total or a note"):
        assert leader_rewards(saved(tmp_path, PAYOFFS + footer), initial="a") == [1, 10]


def test_totals_in_logs_and_transitions():
    with pytest.warns(UserWarning, match="left out: 1"):
        assert len(logged(f"{LOG}\n0,0,a,go,x\nTotal,1,,,\n")) == 1
    with pytest.warns(UserWarning, match="left out: 1, 3"):
        assert optimum(moving(f"{MOVES}\na,go,x,b,1\na Total,,,,1\nb,go,x,b,1\nTotal,,,,2\n")) == 11


@pytest.mark.parametrize("row", [",,,12,0", "c,,,11,0", "total war,,,3,0", "total war", "c,go,,1,0"])
def test_a_broken_row_is_not_taken_for_a_total(row, tmp_path):
    payoffs = PAYOFFS.replace("a,go", "total war,go")
    assert leader_rewards(saved(tmp_path, payoffs), initial="b") == [10, 1]
    with pytest.raises(InputError, match="row 4.*the cell is empty"):
        leader_rewards(saved(tmp_path, payoffs + row), initial="b")


def test_a_row_of_units_under_the_header():
    with pytest.warns(UserWarning, match="units.*left out: 0"):
        assert leader_rewards(table(PAYOFFS.replace("\na,", "\n-,-,-,EUR,EUR\na,")), initial="a") == [1, 10]
    with pytest.raises(InputError, match="row 0.*not a number"):
        leader_rewards(table(PAYOFFS.replace("1,0", "n/a,n/a")), initial="a")


def test_payoffs_that_spell_a_label_two_ways_are_questioned():
    with pytest.warns(UserWarning, match="'Go' and 'go' differ only"):
        leader_rewards(table(PAYOFFS.replace("b,go", "b,Go")), initial="a")


def test_files_joined_end_to_end(tmp_path):
    assert len(logged(saved(tmp_path, f"{LOG}\n0,0,a,go,x\n{LOG}\n1,0,a,go,x\n"))) == 2


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"step": ["day", "hour"], "episode": []}, "to the list"),
        ({"state": ["state", "season"]}, "no column 'season', which is part of state"),
        (["state"], "Give a mapping"),
        ({"episode": "id", "step": "id"}, "both 'episode' and 'step'"),
        ({"stat": "x"}, "Did you mean 'state'"),
    ],
)
def test_bad_column_maps(columns, message):
    with pytest.raises(InputError, match=message):
        logged(f"{LOG}\n0,0,a,go,x\n", columns=columns)
