import datetime
import itertools
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch

import torchsne
from scripts.examples import london_tariffs
from torchsne import InputError, read_tables

STATES, MOVES, ANSWERS = ("NA", "007", "Süd"), ("=guard", "-1"), ("@home", "+out")


def tables():
    rng = np.random.default_rng(0)
    payoffs = pd.DataFrame(
        itertools.product(STATES, MOVES, ANSWERS), columns=["state", "leader_action", "follower_action"]
    )
    log = payoffs.sample(90, replace=True, random_state=0, ignore_index=True)
    log.insert(0, "step", np.arange(90) % 3)
    log.insert(0, "episode", [datetime.date(2024, 1, 1 + k // 3) for k in range(90)])
    return payoffs.assign(
        leader_reward=rng.normal(size=12).round(4), follower_reward=rng.normal(size=12).round(4)
    ), log


PAYOFFS, LOG = tables()


def outcome(*sources, **options):
    run = torchsne.train_offline(*read_tables(*sources, **options))
    return run.pessimistic_value, torchsne.policy_table(run.policy).to_dict("list")


def titled(frame, path):
    rows = frame.to_csv(index=False).splitlines()
    path.write_text("\n".join(["Export, 2024", "", rows[0], ",,,,", *rows[1:5], "", *rows[5:], "", ""]))


def workbook(frame, path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("data")
    for row in (["A title"], [], list(frame), *frame.itertuples(index=False)):
        sheet.append(list(row))
    for cell in itertools.chain.from_iterable(sheet.iter_rows()):
        cell.data_type = "s" if isinstance(cell.value, str) else cell.data_type
    with open(path, "wb") as file:
        book.save(file)


def text(**options):
    return lambda frame, path: frame.to_csv(path, index=False, **options)


FORMS = {
    "clean": text(),
    "bom": text(encoding="utf-8-sig"),
    "utf-16": text(encoding="utf-16", sep="\t"),
    "utf-16 without a mark": text(encoding="utf-16-be"),
    "windows-1252": text(encoding="cp1252", lineterminator="\r\n"),
    "semicolons": text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "old line ends": text(lineterminator="\r"),
    "title and empty rows": titled,
    "headers": lambda frame, path: frame.rename(
        columns=lambda name: f" {name.replace('_', ' ').title()} "
    ).to_csv(path),
    "any order": lambda frame, path: text()(
        frame.sample(frac=1, random_state=1).iloc[:, ::-1].assign(note="x"), path
    ),
    "steps from 1": lambda frame, path: text()(
        frame.assign(step=frame["step"] + 1) if "step" in frame else frame, path
    ),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": workbook,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_result(form, tmp_path):
    for name, frame in (("payoffs", PAYOFFS), ("log", LOG)):
        FORMS[form](frame, tmp_path / name)
    assert outcome(tmp_path / "payoffs", tmp_path / "log") == outcome(PAYOFFS, LOG)


def test_the_london_tables(outside, tmp_path, cli):
    payoffs, log = london_tariffs.build(london_tariffs.read_hours(outside / "london" / "Data_features.xlsx"))
    given = [outside / "london" / name for name in ("payoffs.csv", "log.csv")]
    value = cli("offline --out policy.csv --payoffs", given[0], "--log", given[1])["pessimistic_value"]
    assert pd.read_csv("policy.csv").query("player == 'leader'").groupby(["step", "state"]).ngroups == 24 * 9
    assert "Coverage: thin" in cli("offline --payoffs", given[0], "--log", given[1], text=True)
    for write in FORMS.values():
        for name, frame in (("payoffs", payoffs), ("log", log)):
            write(frame, tmp_path / name)
        assert outcome(tmp_path / "payoffs", tmp_path / "log")[0] == value


def test_cells_land_where_their_labels_say():
    game, data = read_tables(PAYOFFS, LOG)
    (leads, follows), states = game.names.actions, game.names.states
    for state, a, b, *rewards in PAYOFFS.itertuples(index=False):
        assert (
            game.rewards(0, [states.index(state)])[0, :, leads.index(a), follows.index(b)].tolist() == rewards
        )
    assert [states[k] for k in data.states[:, :3].flatten()] == LOG["state"].tolist()
    assert not data.followed.any()


def test_other_column_names():
    payoffs, log = (frame.rename(columns={"state": "Region"}).assign(state="TX") for frame in (PAYOFFS, LOG))
    assert outcome(payoffs, log, columns={"state": "region"}) == outcome(PAYOFFS, LOG)


def test_short_episodes_are_cut_off_unless_terminal():
    log = LOG.drop([2, 5]).assign(terminal=lambda frame: np.where(frame.index == 4, "yes", ""))
    data = read_tables(PAYOFFS, log).data
    assert (data.lengths[:3].tolist(), data.terminal[:3].tolist()) == ([2, 2, 3], [False, True, False])


def test_an_action_with_no_rows_is_unavailable():
    def offered(frame):
        return frame[(frame["state"] != "NA") | (frame["leader_action"] != "-1")]

    game = read_tables(offered(PAYOFFS), horizon=1, initial="NA").game
    assert game.available(0, [game.names.states.index("NA")])[0].tolist() == [[False, True]]
    with pytest.raises(InputError, match="'-1' is unavailable in state 'NA'"):
        read_tables(offered(PAYOFFS), LOG)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".parquet"])
def test_a_policy_and_a_log_read_back_unchanged(suffix, tmp_path):
    game, data = read_tables(PAYOFFS, LOG.drop([2]))
    policy, path = torchsne.train_offline(game, data).policy, tmp_path / f"table{suffix}"
    torchsne.write_policy(policy, path)
    torch.testing.assert_close(torchsne.read_policy(path, game).strategies, policy.strategies)
    if suffix == ".csv":
        assert set(pd.read_csv(path)["action"]) == {f"'{name}" for name in MOVES + ANSWERS}
    if suffix == ".xlsx":
        assert {(cell.value, cell.data_type) for cell in openpyxl.load_workbook(path).active["D"][1:]} == {
            (name, "s") for name in MOVES + ANSWERS
        }
    torchsne.write_log(data, game, path)
    torch.testing.assert_close(vars(torchsne.read_log(path, game)), vars(data))


def test_a_game_of_several_followers_with_transitions():
    game, rows, moves = torchsne.games.market_entry(), [], []
    (leads, *answers), states = game.names.actions, game.names.states
    chances = np.zeros((4 * 27, 4))
    chances[np.repeat(range(4 * 27), np.diff(game._transitions.starts)), game._transitions.targets] = (
        game._transitions.chances
    )
    for k, (x, a, b, c) in enumerate(np.ndindex(4, 3, 3, 3)):
        case = {
            "state": states[x],
            "leader_action": leads[a],
            "one_action": answers[0][b],
            "two_action": answers[1][c],
        }
        rows.append(
            {
                **case,
                **dict(
                    zip(
                        ("leader_reward", "one_reward", "two_reward"),
                        game.rewards(0, [x])[0, :, a, b, c].tolist(),
                    )
                ),
            }
        )
        moves += [
            {**case, "next_state": state, "probability": p} for state, p in zip(states, chances[k]) if p
        ]
    read = read_tables(
        pd.DataFrame(rows), transitions=pd.DataFrame(moves), horizon=5, initial="dominant"
    ).game
    assert torchsne.evaluate(read, torchsne.plan(read)) == pytest.approx(
        torchsne.evaluate(game, torchsne.plan(game))
    )
    assert set(torchsne.policy_table(torchsne.plan(read))["player"]) == {"leader", "one", "two"}
    with pytest.raises(InputError, match="row 1, column 'probability'.*sum to"):
        read_tables(
            pd.DataFrame(rows), transitions=pd.DataFrame(moves).drop([1]), horizon=5, initial="dominant"
        )


def test_rewards_from_the_log_alone():
    log = LOG.merge(PAYOFFS)
    with pytest.warns(UserWarning, match="leader: -1, =guard"):
        assert outcome(None, log, stationary=True) == outcome(PAYOFFS, LOG)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        game = read_tables(
            log=log, stationary=True, actions={"leader": [*MOVES, "new"], "follower": ANSWERS}
        ).game
    assert game.unknown == 6


def test_exact_repeats_count_once_and_are_reported():
    with pytest.warns(UserWarning, match="3 row"):
        assert outcome(pd.concat([PAYOFFS, PAYOFFS]), pd.concat([LOG, LOG[:3]])) == outcome(PAYOFFS, LOG)


def changed(frame, row, **cells):
    frame = frame.astype(object)
    for column, value in cells.items():
        frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("payoffs", "log", "message"),
    [
        (
            PAYOFFS,
            changed(LOG, 4, state="Sud"),
            "log.csv, row 6, column 'state': 'Sud' is not .* Did you mean 'Süd'",
        ),
        (
            PAYOFFS,
            changed(LOG, 4, leader_action=""),
            "log.csv, row 6, column 'leader_action': the cell is empty",
        ),
        (PAYOFFS, changed(LOG, 4, step=1.5), "row 6, column 'step'"),
        (PAYOFFS, LOG.drop([4]), "row 6.*episode '2024-01-02' has a gap"),
        (PAYOFFS, LOG.drop([3]), "row 5.*has a gap"),
        (PAYOFFS, changed(LOG, 4, step=0, state="NA"), "row 6: it conflicts with row 5"),
        (PAYOFFS, LOG.assign(next_state="NA"), "column 'next_state'"),
        (PAYOFFS, LOG.assign(terminal=True), "row 2.*has later steps"),
        (PAYOFFS, LOG.assign(step=LOG["step"] + 2), "from 0 or 1"),
        (PAYOFFS, LOG[:0], "log.csv has a header and no rows"),
        (
            PAYOFFS,
            LOG.rename(columns={"episode": "episodes"}),
            "no column 'episode'.*Did you mean 'episodes'",
        ),
        (PAYOFFS, LOG.assign(State="x"), "two columns for 'state'"),
        (changed(PAYOFFS, 0, leader_action="=Guard"), LOG, "Are '=Guard' and '=guard' meant to be the same"),
        (PAYOFFS.drop([5]), LOG, "no row for state '007'.*half filled"),
        (
            pd.concat([PAYOFFS, changed(PAYOFFS[:1], 0, leader_reward=9)]),
            LOG,
            "row 14: it conflicts with row 2",
        ),
        (changed(PAYOFFS, 2, leader_reward="nan"), LOG, "payoffs.csv, row 4, column 'leader_reward'"),
        (changed(PAYOFFS, 2, leader_reward="1e999"), LOG, "row 4.*not a finite number"),
        (changed(PAYOFFS, 2, leader_reward="0,5"), LOG, "row 4.*decimal comma"),
        (changed(PAYOFFS, 2, leader_reward="1,250"), LOG, "row 4.*ambiguous"),
        (PAYOFFS.assign(leader_reward="1,250", follower_reward=1), LOG, "row 2.*thousands separator"),
        (PAYOFFS.drop(columns="follower_reward"), LOG, "no column 'follower_reward'"),
    ],
)
def test_bad_tables(payoffs, log, message, tmp_path):
    payoffs.to_csv(tmp_path / "payoffs.csv", index=False)
    log.to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(InputError, match=message):
        read_tables(tmp_path / "payoffs.csv", tmp_path / "log.csv")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "It is empty"),
        (
            b"leader_action,follower_action,leader_reward,follower_reward\na,b,1,5,2\n",
            "row 2: it has more cells",
        ),
        (b'leader_action,follower_action,leader_reward,follower_reward\n"a,b,1,2\n', "never closed"),
        (b"\x01\x02binary\x00rubbish\x81", "cannot be read as text"),
        (b"PAR1 cut short", "not a whole Parquet"),
        (b"PK\x03\x04 cut short", "not a whole xlsx"),
    ],
)
def test_damaged_files(content, message, tmp_path):
    (tmp_path / "payoffs").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_tables(tmp_path / "payoffs")


def test_a_small_table_that_implies_a_huge_grid_is_refused():
    labels = np.arange(3000)
    frame = pd.DataFrame(dict.fromkeys(PAYOFFS, labels))
    with pytest.raises(InputError, match="the limit is"):
        read_tables(frame)


def test_a_point_in_a_semicolon_file_may_separate_thousands(tmp_path):
    (path := tmp_path / "payoffs.csv").write_text(
        "leader_action;B-Corp Action;leader_reward;b corp reward\na;x;1.250;0\nb;x;900;0"
    )
    with pytest.raises(InputError, match="row 2.*thousands separator"):
        read_tables(path)
    game = read_tables(path, decimal=",").game
    assert (game.rewards(0, [0]).max(), game.names.players) == (1250, ("leader", "B-Corp"))


@pytest.mark.parametrize(
    ("payoffs", "log", "message"),
    [
        (PAYOFFS.assign(rival_action="x"), LOG, "add rival_reward"),
        (PAYOFFS, LOG.assign(done=0), "terminal=done"),
        (PAYOFFS, pd.concat([LOG, changed(LOG[:1], 0, step=3)]), "sets the horizon"),
    ],
)
def test_what_may_be_a_mistake_gets_a_warning(payoffs, log, message):
    with pytest.warns(UserWarning, match=message):
        read_tables(payoffs, log)


def test_a_policy_is_not_applied_to_other_names_and_erases_no_workbook(tmp_path):
    game, other = (
        read_tables(
            frame, transitions=frame.assign(next_state="NA", probability=1), horizon=1, initial="NA"
        ).game
        for frame in (PAYOFFS, PAYOFFS.replace("007", "z"))
    )
    with pytest.raises(InputError, match="'007' where the game has 'NA'"):
        torchsne.evaluate(other, torchsne.plan(game))
    workbook(PAYOFFS, tmp_path / "mine.xlsx")
    with pytest.raises(InputError, match="would erase"):
        torchsne.write_policy(torchsne.plan(game), tmp_path / "mine.xlsx")
