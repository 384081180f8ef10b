"""Dates and numbers in the spellings that spreadsheets write, against the values that they were made from."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.io.small import PAYOFFS, leader_rewards, saved, table
from torchsne import InputError, read_tables
from torchsne._io.column import Column
from torchsne._io.dates import readings_of

SPELLINGS = {
    "%Y-%m-%d %H:%M:%S": None,
    "%Y-%m-%dT%H:%M": None,
    "%Y%m%dT%H%M%S": None,
    "%Y/%m/%d %H:%M": None,
    "%d/%m/%Y %H:%M": "day-first",
    "%d.%m.%y %H:%M:%S": "day-first",
    "%m/%d/%Y %I:%M %p": "month-first",
    "%m/%d/%y, %I:%M:%S\u202f%p": "month-first",
    "%y-%m-%d %H:%M": "year-first",
    "%d-%b-%y %H:%M": None,
    "%b %d, %Y %I:%M%p": None,
    "%A, %d %B %Y at %H:%M": None,
    "%a %d/%m/%Y %Hh%M": "day-first",
    "%Y年%m月%d日 %H:%M": None,
}
MINUTES = st.datetimes(datetime.datetime(1970, 1, 1), datetime.datetime(2068, 1, 1)).map(
    lambda moment: moment.replace(second=0, microsecond=0)
)


def series(times, seed=0):
    states = np.random.default_rng(seed).choice(["a", "b"], len(times))
    return pd.DataFrame({"step": times, "state": states, "leader_action": "go", "follower_action": "x"})


def read(log, **options):
    """The states of each unbroken run, and all that was said."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        data = read_tables(table(PAYOFFS), log, discount=0.9, **options).data
    runs = ["".join("ab"[state] for state in row[:length]) for row, length in zip(data.states, data.lengths)]
    return runs, " ".join(str(warning.message) for warning in heard)


@given(st.lists(MINUTES, min_size=1, max_size=5), st.sampled_from(list(SPELLINGS)))
def test_every_spelling_gives_back_the_moment(moments, spelling):
    column = Column("log", "step", pd.Series([moment.strftime(spelling) for moment in moments], dtype=object))
    (reading,) = readings_of(column, SPELLINGS[spelling]).values()
    assert reading.wall.view("datetime64[us]").tolist() == moments


@given(MINUTES, st.integers(-12 * 4, 14 * 4), st.sampled_from(["%Y-%m-%d %H:%M%z", "%d %b %Y %I:%M %p %z"]))
def test_an_offset_gives_the_moment_in_utc(moment, quarters, spelling):
    offset = datetime.timedelta(minutes=15 * quarters)
    aware = moment.replace(tzinfo=datetime.timezone(offset))
    column = Column("log", "step", pd.Series([aware.strftime(spelling), aware.isoformat()]))
    (reading,) = readings_of(column, None).values()
    assert reading.utc.view("datetime64[us]").tolist() == [moment - offset] * 2


@given(st.integers(-(10**10), 10**10), st.sampled_from([",.", ".,", " ,", "'."]), st.sampled_from(["", "€"]))
def test_every_spelling_gives_back_the_number(cents, marks, currency):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks)) + currency
    assert leader_rewards(table(PAYOFFS).assign(leader_reward=text), initial="a") == [cents / 100] * 2


@given(
    MINUTES,
    st.sampled_from(["15min", "h", "D", "B", "W", "2W", "MS", "ME", "BME", "QS", "YE"]),
    st.sampled_from([None, "Europe/London", "America/New_York"]),
    st.sets(st.integers(1, 58), max_size=4),
)
def test_a_regular_series_is_cut_at_its_gaps_and_nowhere_else(start, pace, zone, missing):
    times = pd.date_range(start.replace(hour=12), periods=60, freq=pace, tz=zone)
    log = series(times)
    expected = "".join(" " if row in missing else state for row, state in enumerate(log["state"])).split()
    runs, said = read(log.drop(index=list(missing)).sample(frac=1, random_state=0))
    assert runs == expected
    assert (f"{len(expected) - 1} gap(s)" in said) == bool(missing)


@pytest.mark.parametrize(
    "times",
    [
        ["2023-11", "2023-12", "2024-01", "2024-02", "2024-03"],
        ["Nov-23", "Dec-23", "Jan-24", "Feb-24", "Mar-24"],
        ["11.2023", "12.2023", "01.2024", "02.2024", "03.2024"],
        ["Okt 2023", "Dez 2023", "Februar 2024", "April 2024", "Juni 2024"],
        [202311, 202312, 202401, 202402, 202403],
        [20240227, 20240228, 20240229, 20240301, 20240302],
        ["2023-Q3", "2023Q4", "Q1 2024", "Q2-24", "2024 Q3"],
        ["2020-W52", "2020-W53", "2021-W01", "Week 2 2021", "2021W03"],
        pd.period_range("2024-01-01", periods=5, freq="W"),
        pd.timedelta_range("0h", periods=5, freq="h"),
        pd.date_range("2024-10-26 23:00", periods=5, freq="h", tz="Europe/London").astype("category"),
        [2019, 2020, 2021, 2022, 2023],
        ["45292,9167", "45292,9583", "45293", "45293,0417", "45293,0833"],
        [1704067200, 1704070800, 1704074400, 1704078000, 1704081600],
        ["9 AM", "10 AM", "11 AM", "12 PM", "1 PM"],
        [
            "2024-01-01 22:00",
            "2024-01-01 23:00:04",
            "2024-01-01 24:00",
            "2024-01-02 00:59",
            "2024-01-02 2:00",
        ],
        ["01/02/2024", "02/02/2024", "03/02/2024", "04/02/2024", "05/02/2024"],
    ],
)
def test_periods(times):
    log = series(times, seed=1)
    assert read(log[::-1])[0] == ["".join(log["state"])]


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_files_store_times_in_their_own_ways(suffix, tmp_path):
    log = series(pd.date_range("2024-02-27", periods=3000 if suffix == "csv" else 100, freq="h"))
    getattr(log[::-1], "to_excel" if suffix == "xlsx" else f"to_{suffix}")(tmp_path / f"log.{suffix}")
    assert read(tmp_path / f"log.{suffix}")[0] == ["".join(log["state"])]


@pytest.mark.parametrize("zone", ["Europe/London", "Europe/Berlin", "America/Chicago", "Australia/Sydney"])
def test_clock_changes_are_no_gaps(zone):
    times = pd.date_range("2023-03-01", "2023-11-30", freq="h", tz=zone)
    whole = ["".join(series(times)["state"])]
    assert read(series(times.astype(str)).sample(frac=1, random_state=0))[0] == whole
    local = series(times.tz_localize(None))
    runs, said = read(local)
    assert runs == whole
    assert "clock change" in said
    assert read(local, timezone=zone)[0] == whole
    runs, said = read(local.sample(frac=1, random_state=0))
    assert len(runs) == 4
    assert "hour that came twice" in said


def test_a_missing_hour_is_a_gap_where_the_clocks_do_not_change():
    log = series(pd.date_range("2023-03-01", "2023-11-30", freq="h"))
    assert len(read(log[log["step"] != "2023-03-26 01:00"])[0]) == 2
    assert len(read(log[log["step"] != "2023-03-26 01:00"][:1000], timezone="UTC")[0]) == 2


def test_day_and_month_are_asked_for_where_they_matter(tmp_path, cli):
    log = series(["01/01/2024", "02/01/2024", "03/01/2024", "01/02/2024"])
    with pytest.raises(InputError, match="row 1.*either way round.*--dates day-first"):
        read(log)
    assert list(map(len, read(log, dates="day-first")[0])) == [3, 1]
    log.to_csv("log.csv")
    saved(tmp_path, PAYOFFS, "payoffs.csv")
    assert cli("offline --payoffs payoffs.csv --log log.csv --discount 0.5 --dates day-first")["discount"]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["13/01/2024", "01/14/2024"], "row 1.*the other way round"),
        ([datetime.datetime(2024, 12, 1), "13/01/2024"], "row 1.*swapped day and month"),
        (["2024-02-28", "2024-02-30"], "row 1.*not a date"),
        (["2024-01-01 10:00", "2024-01-01 25:00"], "row 1.*not a time"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], "row 1.*no time zone"),
        (["2024-01-01", ""], "row 1.*the cell is empty"),
        (
            ["2024-01-01", "2024-01-02", "2024-01-02", "2 Jan 2024"],
            "row 3: it conflicts with row 2.*same time",
        ),
        (pd.to_datetime(np.random.default_rng(0).integers(0, 10**6, 200), unit="s"), "no regular step"),
    ],
)
def test_bad_times(times, message):
    with pytest.raises(InputError, match=message):
        read(series(times))
