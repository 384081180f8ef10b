"""Logs as businesses keep them: one series, states of several columns, uneven episodes, and all in shards."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchsne
from tests.io.small import MOVES, PAYOFFS, logged, table
from torchsne import Dataset, InputError, Shards, read_tables, train_offline
from torchsne._logs.tally import Tally

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

COLUMNS = {"state": ["stock", "season"], "step": "time"}
STATES = [(2, "winter"), (10, "summer"), (2, "summer")]


def payoffs():
    rows = [(*STATES[state], "ab"[action], "x", state + action, 0) for state, action in np.ndindex(3, 2)]
    return pd.DataFrame(rows, columns=["stock", "season", *list(table(PAYOFFS))[1:]])


def series(rows=200):
    log = payoffs().sample(rows, replace=True, random_state=0, ignore_index=True).iloc[:, :4]
    return log.assign(time=pd.date_range("2024-01-01", periods=rows, freq="h"))


def counts(game, data):
    with data._parts(game) as parts:
        tally = Tally.of_log(parts, game)
    return tally.counts.toarray().tolist(), tally.starts.tolist()


def test_what_was_assumed_is_said():
    log = table("state,leader_action,follower_action\nb,go,x\na,go,x\nb,go,x\n")
    with pytest.warns(UserWarning, match="one series"), pytest.warns(UserWarning, match="order of its rows"):
        assert logged(log).states.tolist() == [[1, 0, 1, 0]]
    assert logged(log.assign(episode=[2, 1, 2])).states[:, :2].tolist() == [[0, 0], [1, 1]]
    assert logged(log.assign(terminal=[1, 0, 0])).lengths.tolist() == [1, 2]
    with pytest.raises(InputError, match="no column 'step'"):
        logged(log, columns={"step": "time"})


def test_no_transition_crosses_a_gap_and_the_steps_keep_their_places():
    log = series().drop(index=[50, 51, 120])
    game, data = read_tables(payoffs(), log, horizon=24, columns=COLUMNS)
    states = np.array(
        [game.names.states.index(f"{stock}/{season}") for stock, season in series().values[:, :2]]
    )
    expected = np.zeros((24, 3, 2, 3), int)
    for row in log.index[np.isin(log.index + 1, log.index)]:
        expected[row % 24, states[row], "ab".index(log["leader_action"][row]), states[row + 1]] += 1
    assert np.array(counts(game, data)[0])[:, :3].tolist() == expected.reshape(-1, 3).tolist()
    days = np.bincount(states[log.index[log.index % 24 == 0]], minlength=3)
    assert game.initial.tolist() == (days / days.sum()).tolist()


def test_a_state_of_several_columns_goes_all_the_way_round(tmp_path, cli):
    moves = payoffs().iloc[:, :4].assign(next_stock=2, next_season="winter", probability=1)
    game, data = read_tables(payoffs(), series(), transitions=moves, discount=0.9, columns=COLUMNS)
    assert game.names.states == ("2/summer", "2/winter", "10/summer")
    train_offline(game, data).policy.save("policy.pt")
    policy = torchsne.load_policy("policy.pt")
    rows = torchsne.policy_table(policy)
    assert rows[::3].values[:, :2].tolist() == [["2", "summer"], ["2", "winter"], ["10", "summer"]]
    torch.testing.assert_close(torchsne.read_policy(rows, game).strategies, policy.strategies)

    played = torchsne.collect(game, episodes=3, steps=5)
    torchsne.write_log(played, game, "played.csv")
    assert torch.equal(torchsne.read_log("played.csv", game).states, played.states)

    payoffs().to_csv("payoffs.csv")
    series().to_csv("log.csv")
    flags = "--discount 0.9 --columns state=stock,season step=time --out out.csv"
    cli(f"offline --payoffs payoffs.csv --log log.csv {flags}")
    assert list(pd.read_csv("out.csv")) == ["stock", "season", "player", "action", "probability"]


def test_a_log_alone_may_have_several_state_columns():
    log = series().merge(payoffs())
    game = read_tables(log=log, discount=0.9, columns=COLUMNS).game
    assert game.mean[0, :, 0, 0, 0].tolist() == [2, 0, 1]


def test_a_combination_that_the_payoffs_lack():
    log = series()
    log.loc[7, ["stock", "season"]] = [10, "winter"]
    with pytest.raises(InputError, match="row 7.*stock '10' with season 'winter' is not a state"):
        read_tables(payoffs(), log, columns=COLUMNS)


def test_uneven_episodes_are_held_by_their_rows(tmp_path):
    lengths = [1100, *[1] * 1000]
    log = series(sum(lengths)).drop(columns="time").assign(episode=np.repeat(range(len(lengths)), lengths))
    game, data = read_tables(payoffs(), log, horizon=5, columns={"state": COLUMNS["state"]})
    train_offline(game, data)
    fingerprint = data._fingerprint()
    data.save(tmp_path / "data.pt")
    assert "states" not in vars(data)
    assert (tmp_path / "data.pt").stat().st_size < 100 * len(log)

    padded = Dataset(data.states, data.actions, lengths=data.lengths, followed=data.followed)
    assert (data.states.shape, fingerprint) == ((1001, 1101), padded._fingerprint())
    assert counts(game, Dataset.load(tmp_path / "data.pt")) == counts(game, padded)
    assert counts(game, data[[5, 0]]) == counts(game, padded[[5, 0]])
    assert np.array(counts(game, data)[0])[:, :3].sum() == 1099


@pytest.mark.parametrize("steps", [{"discount": 0.9}, {"horizon": 24}, {}])
@pytest.mark.parametrize("form", ["in order", "shuffled", "stores", "rows", "numbered", "one episode"])
def test_a_series_runs_across_shards(form, steps, tmp_path):
    log = series().drop(index=[50, 51, 120])
    columns = COLUMNS
    if form == "shuffled":
        log = pd.concat([log, log[:5]]).sample(frac=1, random_state=0).astype({"time": str})
    elif form == "stores":
        log = pd.concat([log.assign(episode="north"), series(90).assign(episode="south")]).sort_values("time")
    elif form == "rows":
        columns = {"state": COLUMNS["state"]}
    elif form == "numbered":
        log["time"] = log.index + 500
    elif form == "one episode":
        log = series().assign(episode=0, time=range(200))
    for part, rows in enumerate(np.array_split(np.arange(len(log)), 4)):
        log.iloc[rows].to_parquet(tmp_path / f"{part}.parquet")
    game, data = read_tables(payoffs(), log, columns=columns, **steps)
    sharded = read_tables(payoffs(), Shards(tmp_path, columns=columns), columns=columns, **steps)
    assert counts(*sharded) == counts(game, data)
    if steps:
        assert train_offline(*sharded).pessimistic_value == train_offline(game, data).pessimistic_value


def test_two_shards_that_disagree_at_one_time(tmp_path):
    series()[:100].to_parquet(tmp_path / "0.parquet")
    series()[99:].assign(stock=10, season="summer", leader_action="a").to_parquet(tmp_path / "1.parquet")
    series()[99:100].assign(stock=2).to_parquet(tmp_path / "2.parquet")
    with pytest.raises(InputError, match=r"[12].parquet, row 1: it conflicts with .*[01].parquet, row 1"):
        train_offline(*read_tables(payoffs(), Shards(tmp_path, columns=COLUMNS), horizon=2, columns=COLUMNS))


def test_shards_number_their_episodes_apart(tmp_path):
    game = torchsne.games.chain()
    for part in range(2):
        torchsne.write_log(torchsne.collect(game, episodes=3), game, tmp_path / f"{part}.parquet")
    with Shards(tmp_path)._parts(game) as parts:
        assert len(torch.cat(list(parts.map(lambda rows: rows.episodes))).unique()) == 6


def test_a_policy_fits_the_game_with_or_without_its_end_state():
    moves = table(f"{MOVES},terminal\na,go,x,b,1,0\nb,go,x,,1,1\n")
    ending = read_tables(table(PAYOFFS), transitions=moves, horizon=3, initial="a").game
    policy = torchsne.plan(read_tables(table(PAYOFFS), horizon=3, initial="a").game, myopic=True)
    assert torchsne.evaluate(ending, policy) == 11
    assert torchsne.evaluate(ending, policy, followers="pessimistic") == 11


def test_london_runs_as_one_hourly_series(outside, tmp_path):
    tables = [pd.read_csv(outside / "london" / f"{name}.csv") for name in ("payoffs", "log")]
    for frame in tables:
        frame[["load", "balance"]] = frame.pop("state").str.split("/", expand=True)
    rewards, log = tables
    times = pd.to_datetime(log.pop("episode")) + pd.to_timedelta(log.pop("step"), "h")
    log.assign(time=times.dt.strftime("%d/%m/%Y %H:%M")).sample(frac=1, random_state=0).to_csv(
        tmp_path / "log.csv"
    )
    columns = {"state": ["load", "balance"], "step": "time"}
    game, data = read_tables(rewards, tmp_path / "log.csv", discount=0.95, columns=columns)
    assert data.lengths.tolist() == [8760]
    assert [game.names.states[state] for state in data.states[0, :-1]] == list(
        log["load"] + "/" + log["balance"]
    )
    run = train_offline(game, data)
    assert run.pessimistic_value < run.estimated_value
    assert list(torchsne.policy_table(run.policy))[:2] == ["load", "balance"]


@pytest.mark.parametrize("ids", [range(3000), ["7", "007", *range(8, 3006)], [f"u{k}" for k in range(3000)]])
def test_a_large_file_reads_as_its_frame_does(ids, tmp_path):
    log = series(6000).assign(episode=np.repeat(list(ids), 2), time=[1, 2] * 3000).astype(str)
    rows = log.to_csv(index=False).splitlines()
    whole = read_tables(payoffs(), log, columns=COLUMNS).data
    for extra in ([], [""], [rows[0]], ["Total,,,,,"]):
        (tmp_path / "log.csv").write_text("\r\n".join([*rows[:99], *extra, *rows[99:]]))
        assert (
            read_tables(payoffs(), tmp_path / "log.csv", columns=COLUMNS).data._fingerprint()
            == whole._fingerprint()
        )
    (tmp_path / "log.csv").write_text(
        "\n".join([*rows[:99], "", '"' + rows[99], rows[100] + '"', *rows[101:]])
    )
    with pytest.raises(InputError, match="row 101: a quotation mark"):
        read_tables(payoffs(), tmp_path / "log.csv", columns=COLUMNS)
