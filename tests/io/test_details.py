"""Small rules of the readers, each of which a plausible slip would break in silence."""

import openpyxl
import pandas as pd
import pytest

import torchsne
from tests.io.small import LOG, MOVES, PAYOFFS, leader_rewards, logged, moving, optimum, saved, table
from torchsne import InputError, Shards

STEPWISE = "step,state,leader_action,follower_action,leader_reward,follower_reward\n0,a,go,x,1,0\n"


def test_utf8_with_one_bad_byte_is_not_read_as_windows_1252(tmp_path):
    (tmp_path / "payoffs.csv").write_bytes(PAYOFFS.replace("a,go", "Süd,go").encode() + b"c\xe9,go,x,1,0")
    with pytest.raises(InputError, match="line 4 is not valid utf-8"):
        leader_rewards(tmp_path / "payoffs.csv")


def test_an_accent_is_one_label_however_it_is_composed():
    payoffs = table(PAYOFFS.replace("a,go", "a,\u00e9").replace("b,go", "b,e\u0301"))
    assert torchsne.read_tables(payoffs, horizon=1, initial="a").game.names.actions[0] == ("\u00e9",)


def test_the_places_of_a_probability():
    assert optimum(moving(f'{MOVES}\na,go,x,b,"1,000"\nb,go,x,b,"1,000"')) == 11
    for to_a, to_b in [("33.3%", "66.0%"), ("0.9", "0.05")]:
        with pytest.raises(InputError, match="must sum to 1"):
            moving(f"{MOVES}\na,go,x,a,{to_a}\na,go,x,b,{to_b}\nb,go,x,b,1")


def test_rows_are_numbered_from_the_top_of_the_file(tmp_path):
    with pytest.raises(InputError, match="row 5, column 'state'"):
        logged(saved(tmp_path, f"A title\n\n{LOG}\n0,0,a,go,x\n0,1,c,go,x\n"))


def test_each_table_finds_its_sheet_and_keeps_leading_zeros(tmp_path):
    book = openpyxl.Workbook()
    book.active.append([*LOG.split(","), "leader_reward", "follower_reward"])
    book.active.append([0, 0, 7, "go", "x", 99, 99])
    book.active["C2"].number_format = "000"
    prices = book.create_sheet("prices")
    for line in PAYOFFS.replace("a,go", "007,go").split():
        prices.append(line.split(","))
    book.save(tmp_path / "book.xlsx")
    assert leader_rewards(tmp_path / "book.xlsx", log=tmp_path / "book.xlsx") == [1, 10]


def test_a_null_partition_and_a_named_index(tmp_path):
    log = table(f"{LOG}\n0,0,a,go,x\n0,1,b,go,x\n").assign(next_state=["b", None])
    log.to_parquet(tmp_path, partition_cols=["next_state"], index=False)
    for source in (tmp_path, log.set_index(["episode", "step"])):
        data = logged(source)
        assert data.lengths.tolist() == [2]
        assert not data.followed.any()


def test_a_row_with_an_action_is_no_total():
    with pytest.raises(InputError, match="row 2.*the cell is empty"):
        leader_rewards(table(f"{PAYOFFS}Total,go,,11,0"))


def test_tables_that_disagree():
    later = f"{STEPWISE}0,a,stop,x,1,0\n1,a,go,x,1,0\n"
    assert len(logged(f"{LOG}\n0,0,a,stop,x\n0,1,a,go,x\n", later)) == 1
    with pytest.raises(InputError, match="row 1.*'stop' is unavailable"):
        logged(f"{LOG}\n0,0,a,go,x\n0,1,a,stop,x\n", later)
    with pytest.raises(InputError, match="horizon has 3, The payoffs DataFrame has 2"):
        torchsne.read_tables(table(later), horizon=3)
    with pytest.raises(InputError, match="no rows for step 0, state 'b'"):
        torchsne.read_tables(table(f"{STEPWISE}1,b,go,x,1,0\n"))
    moves = f"{MOVES}\na,go,x,a,1\na,stop,x,a,1\nb,go,x,a,1\nb,stop,x,a,1"
    with pytest.raises(InputError, match="row 3.*no payoffs for these actions"):
        moving(moves, payoffs=f"{PAYOFFS}a,stop,x,1,0\n")


def test_changed_shards_are_told_apart_for_resuming(tmp_path):
    log = table(f"{LOG}\n0,0,a,go,x\n")
    log.to_parquet(tmp_path / "0.parquet")
    before = Shards(tmp_path)._fingerprint()
    pd.concat([log, log.assign(episode="1")]).to_parquet(tmp_path / "0.parquet")
    assert Shards(tmp_path)._fingerprint() != before
