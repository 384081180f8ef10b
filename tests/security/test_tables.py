import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchsne
from tests.security.test_roster import shifts_of
from torchsne import InputError, games, read_targets

PAYOFFS = ["defender_uncovered", "defender_covered", "attacker_uncovered", "attacker_covered"]
HEADER = f"target,{','.join(PAYOFFS)}\n"
ROWS = "gate,-4,8,7,-5\nridge,-4,7,6,-1\nriver,-9,3,8,-5\n"
REWARDS = [[[-4, -4, -9], [8, 7, 3]], [[7, 6, 8], [-5, -1, -5]]]
BY_ATTACK = "target,covered,coverage_gate,coverage_ridge,coverage_river\n"
BY_DAY = "day,target,coverage,attacks\n"


@pytest.fixture
def read(tmp_path):
    def read(targets=HEADER + ROWS, log=None, transitions=None, resources=1, **options):
        paths = {}
        for name, text in {"targets": targets, "log": log, "transitions": transitions}.items():
            if text is not None:
                paths[name] = tmp_path / f"{name}.csv"
                paths[name].write_text(text)
        return read_targets(**paths, resources=resources, **options)

    return read


def frames_of(game):
    """The targets and the transitions of `wildlife(sites=2)`, worked out from its description."""
    rewards = game.rewards(0, range(9)).numpy()
    targets = []
    moves = []
    for state, site in np.ndindex(9, 2):
        place = {"state": game.names.states[state], "target": f"site-{site + 1}"}
        targets.append({**place, **dict(zip(PAYOFFS, rewards[state, ..., site].ravel()))})
        for covered, *grows in np.ndindex(2, 2, 2):
            herds = list(divmod(state, 3))
            herds[site] = max(herds[site] - (not covered), 0)
            following = "herds-{}{}".format(*np.minimum(np.add(herds, grows), 2))
            chance = [0.98, 0.02][grows[0]] * 0.5
            moves.append({**place, "covered": bool(covered), "next_state": following, "probability": chance})
    return pd.DataFrame(targets), pd.DataFrame(moves)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        (HEADER, None),
        ("Site,Defender Penalty,Defender Reward,Attacker Reward,Attacker Penalty\n", None),
        ("Target,DefenderUncovered,covered_defender,attacker_payoff_uncovered,Att covered\n", None),
        (
            "Zone,Loss,defender_covered,Prize,attacker_covered\n",
            {"target": "Zone", "defender_penalty": "Loss", "attacker_uncovered": "Prize"},
        ),
    ],
)
def test_the_usual_headers(read, header, columns):
    game, data = read(header + "".join(reversed(ROWS.splitlines(True))), columns=columns)
    assert game.rewards(0, [0])[0].tolist() == REWARDS
    assert (game.names.actions[1], game.horizon, data) == (("gate", "ridge", "river"), 1, None)


def test_a_total_and_a_note_are_no_targets(read):
    with pytest.warns(UserWarning, match="left out: 5, 6"):
        game, _ = read(HEADER + ROWS + "Total,-17,18,21,-11\nSource: the 2020 survey,,,,\n")
    assert game.rewards(0, [0])[0].tolist() == REWARDS


def test_a_penalty_without_its_sign_is_questioned(read):
    with pytest.warns(UserWarning, match="minus sign"):
        read(HEADER.replace("attacker_covered", "attacker_penalty") + "gate,-4,8,7,5\n")


def test_types_and_their_shares(read):
    rows = [f"{kind},{row}" for kind in ("gang,25%", "local,75%") for row in ROWS.splitlines()]
    game, _ = read(
        "type,share," + HEADER + "\n".join(rows).replace("local,75%,gate,-4,8,7", "local,75%,gate,-4,8,1")
    )
    attacker = np.array([REWARDS[1]] * 2)
    attacker[1, 0, 0] = 1
    expected = torchsne.solve_security(np.array([REWARDS[0]] * 2), attacker, resources=1, types=[0.25, 0.75])
    assert torchsne.evaluate(game, torchsne.plan(game)) == pytest.approx(expected.value.item())


def test_states_and_transitions_give_the_built_in_game():
    known = games.wildlife(sites=2, discount=0.9)
    targets, moves = frames_of(known)
    game, _ = read_targets(targets, transitions=moves, resources=1, discount=0.9, initial="herds-22")
    expected = torchsne.evaluate(known, torchsne.plan(known))
    assert torchsne.evaluate(game, torchsne.plan(game)) == pytest.approx(expected)
    with pytest.raises(InputError, match="no row for an attack on 'site-1', uncovered, in state 'herds-00'"):
        read_targets(targets, transitions=moves[4:], resources=1, horizon=2)
    with pytest.raises(InputError, match="how far to plan"):
        read_targets(targets, transitions=moves, resources=1)
    with pytest.raises(InputError, match="nothing says how they follow"):
        read_targets(targets, resources=1, horizon=5)


def test_both_forms_of_log_give_the_same_attacks(read):
    by_attack = read(log=BY_ATTACK + "gate,no,0.2,0.3,0.5\ngate,no,0.2,0.3,0.5\nriver,yes,0,0,1\n").data
    days = "1,gate,0.2,2,0\n1,ridge,0.3,0,1\n1,river,0.5,0,0\n2,river,1,1,1\n2,gate,0,0,0\n2,ridge,0,0,0\n"
    by_day = read(log=BY_DAY.replace("\n", ",covered\n") + days).data
    for data in (by_attack, by_day):
        assert data.actions[:, 0].tolist() == [[0, 0], [0, 0], [1, 2]]
        assert data.commitments[:, 0].tolist() == [[0.2, 0.3, 0.5], [0.2, 0.3, 0.5], [0, 0, 1]]


@pytest.mark.filterwarnings("ignore:.*one series")
def test_a_series_with_dates_shows_the_moves():
    targets, _ = frames_of(games.wildlife(sites=2))
    log = pd.DataFrame({"Date": ["02/01/2024", "01/01/2024"], "state": ["herds-12", "herds-22"]})
    log = log.assign(target="site-1", covered=["yes", "no"])
    data = read_targets(
        targets, log, resources=1, discount=0.9, columns={"step": "Date"}, dates="day-first"
    ).data
    assert data.states[0, :2].tolist() == [8, 5]
    assert data.actions[0].tolist() == [[0, 0], [1, 0]]


def test_unlogged_cover_is_filled_in_at_its_rate(read):
    with pytest.warns(UserWarning, match="no column 'covered'"):
        data = read(log=BY_DAY + "1,gate,0.2,10\n1,ridge,0.3,20\n1,river,0.5,0\n").data
    covered, targets = data.actions[:, 0].T
    assert [int(covered[targets == target].sum()) for target in range(2)] == [2, 6]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"resources": -1}, "resources is -1"),
        ({"targets": HEADER + ROWS + "gate,-4,8,7,-5\n"}, "row 5.*'gate' is repeated.*row 2"),
        ({"targets": HEADER + ROWS + "hill,-4,,7,-5\n"}, "row 5, column 'defender_covered'.*empty"),
        ({"targets": HEADER + ROWS + "north hill,,,,\n"}, "row 5, column 'defender_uncovered'.*empty"),
        ({"targets": HEADER + ROWS + ",-4,8,7,-5\n"}, "row 5, column 'target'.*empty"),
        ({"targets": HEADER.replace("attacker_c", "x_") + ROWS}, "no column 'attacker_covered'"),
        (
            {"targets": HEADER.replace("\n", ",attacker_reward\n") + "a,1,1,1,1,1\n"},
            "two columns for 'attacker_unc",
        ),
        (
            {"targets": f"state,{HEADER}dry,a,0,0,0,0\ndry,b,0,0,0,0\nwet,a,0,0,0,0\n"},
            "row 3.*'b' has no row in state 'wet'",
        ),
        ({"columns": {"taget": "Zone"}}, "Did you mean 'target'"),
        ({"log": BY_ATTACK + "gate,1,1,0,0\nrivr,1,1,0,0\n"}, "row 3.*'rivr' is not a known target.*'river'"),
        ({"log": BY_ATTACK + "gate,1,1,0,0\ngate,1,0,1.2,0\n"}, "row 3, column 'coverage_ridge'.*0 to 1"),
        ({"log": BY_ATTACK + "gate,perhaps,1,0,0\n"}, "row 2, column 'covered'"),
        ({"log": "target,covered,coverage\ngate,1,0.5\ngate,1,-0.1\n"}, "row 3, column 'coverage'.*0 to 1"),
        ({"log": BY_DAY + "1,gate,0.2,1\n1,hill,0.3,0\n"}, "row 3.*'hill' is not a known target"),
        ({"log": BY_DAY + "1,gate,0.2,1\n1,ridge,-0.3,0\n"}, "row 3, column 'coverage'.*0 to 1"),
        ({"log": BY_DAY + "1,gate,0.2,1\n1,ridge,0.3,0\n"}, "row 2.*no row for the target 'river'"),
        ({"log": BY_DAY + "1,gate,0.2,1\n1,gate,0.3,0\n"}, "row 3.*'gate' is repeated"),
        ({"log": BY_DAY + "1,gate,0.2,1.5\n"}, "row 2.*not a count"),
        ({"log": "target\ngate\n"}, "neither the coverage nor 'covered'"),
    ],
)
def test_bad_input_names_the_row(read, tables, message):
    with pytest.raises(InputError, match=message):
        read(**tables)


@pytest.mark.parametrize(("suffix", "reader"), [("csv", pd.read_csv), ("xlsx", pd.read_excel)])
def test_from_a_spreadsheet_to_a_roster(cli, suffix, reader):
    Path("targets.csv").write_text(HEADER + ROWS)
    figures = cli(
        f"security --targets targets.csv --resources 1.5 --days 1500 --seed 0 --out roster.{suffix}"
    )
    expected = torchsne.solve_security(*REWARDS, resources=1.5)
    assert figures["value"] == figures["bound"] == pytest.approx(expected.value.item())
    coverage = reader(f"roster-coverage.{suffix}")
    np.testing.assert_allclose(coverage.coverage, expected.leader)
    shifts = shifts_of(reader(f"roster.{suffix}"), coverage.target)
    np.testing.assert_allclose(shifts.sum(1), 1.5)
    np.testing.assert_allclose(shifts.mean(0), expected.leader, atol=0.05)


def test_the_command_refuses_before_it_writes(cli):
    Path("targets.csv").write_text(HEADER + ROWS)
    command = "security --targets targets.csv --out roster.csv --resources"
    assert "resources is -1" in cli(f"{command} -1", fails=True)
    assert "overwrite --targets" in cli(f"{command} 1 --coverage targets.csv", fails=True)
    assert "Give --log" in cli(f"{command} 1 --follower-model fitted", fails=True)
    assert [path.name for path in Path().iterdir()] == ["targets.csv"]


def test_the_command_fits_a_log_and_gives_a_verdict(cli, read):
    game, _ = read()
    torchsne.write_log(torchsne.collect(game, episodes=3000, follower_model="logit:0.8"), game, "log.csv")
    command = "security --targets targets.csv --resources 1 --log log.csv --follower-model fitted"
    figures = cli(command)
    assert float(figures["fit"]["model"].removeprefix("logit:")) == pytest.approx(0.8, abs=0.1)
    text = cli(command, text=True)
    assert figures["verdict"]["text"] in text.replace("\n", " ")
    assert re.search(r"proven bound.*patrol_1", text, re.DOTALL)


def test_a_log_may_have_had_more_patrols(cli, read):
    game, _ = read(resources=2)
    torchsne.write_log(torchsne.collect(game, episodes=300, follower_model="logit:0.8"), game, "log.csv")
    with pytest.warns(UserWarning, match="add up to 2, and the resources are 1"):
        read_targets("targets.csv", "log.csv", resources=1)
    figures = cli("security --targets targets.csv --resources 1 --log log.csv --follower-model fitted")
    assert sum(row["coverage"] for row in figures["coverage"]) == pytest.approx(1)


def test_the_command_learns_the_moves_from_a_log(cli):
    game = games.wildlife(sites=2, horizon=5)
    frames_of(game)[0].to_csv("targets.csv", index=False)
    cli("collect --game wildlife --game-args sites=2 --horizon 5 --episodes 1000 --out log.csv")
    figures = cli("security --targets targets.csv --resources 1 --log log.csv --days 2")
    assert figures["value"] == pytest.approx(torchsne.evaluate(game, torchsne.plan(game)), abs=0.1)
    assert len(figures["roster"]) == 2 * 9


def test_the_other_commands_work_on_wildlife(cli):
    game = games.wildlife(sites=2, discount=0.8)
    flags = "--game wildlife --game-args sites=2 --discount 0.8"
    best = cli(f"plan {flags} --out policy.csv")["value"]
    assert cli(f"evaluate {flags} --policy policy.csv")["value"] == pytest.approx(best)
    cli(f"collect {flags} --policy policy.csv --randomness 0.5 --episodes 100 --out log.csv")
    logged = torchsne.collect(game, torchsne.plan(game), randomness=0.5, episodes=100)
    read_back = torchsne.read_log("log.csv", game)
    assert torch.equal(read_back.actions, logged.actions)
    torch.testing.assert_close(read_back.commitments, logged.commitments)
    assert cli(f"offline {flags} --log log.csv")["policy_value"] == pytest.approx(best, abs=0.1)
    assert cli(f"online {flags} --episodes 30")["optimal_value"] == pytest.approx(best)


@pytest.mark.filterwarnings("ignore:.*no column 'covered'")
def test_the_figures_for_people_in_the_docs(outside):
    study = json.loads((outside / "security.json").read_text())
    tables = []
    for game in study["games"]:
        targets = pd.DataFrame(dict(zip(PAYOFFS, [*game["defender"], *game["attacker"]]))).rename_axis(
            "target"
        )
        days = [
            pd.DataFrame({"day": day, "target": targets.index, **choice})
            for day, choice in enumerate(study["choices"])
            if choice["game"] == game["name"]
        ]
        if days:
            tables.append(read_targets(targets, pd.concat(days), resources=game["resources"]))
    logit, suqr = (torchsne.followers.fit(*zip(*tables), model=model) for model in ("logit", "suqr"))
    assert logit.choices == 875
    assert [round(fitted.log_likelihood) for fitted in (logit, suqr)] == [-1707, -1364]
    assert round(logit.held_out["uniform"]) == -1799
    assert logit.rationality == pytest.approx(0.413, abs=0.0005)
    assert list(vars(suqr.model).values()) == pytest.approx([-3.91, 0.47, 0.44], abs=0.005)


def test_losses_typed_as_positive_numbers_are_questioned(cli, read):
    with pytest.warns(UserWarning, match="'defender_uncovered' has no negative.*row 2.*minus sign"):
        read(f"{HEADER}gate,4,0,7,-5\nridge,3,0,6,-1\n")
    with pytest.warns(UserWarning, match="'attacker_covered' has no negative.*row 3.*rather be caught"):
        read(f"{HEADER}gate,-4,0,7,5\nridge,-3,0,6,8\n")
    Path("sizes.csv").write_text(f"{HEADER}gate,4,0,7,5\nridge,3,0,6,1\n")
    with warnings.catch_warnings(action="ignore"):
        assert "the roster is empty" in cli("security --targets sizes.csv --resources 1", text=True)
    with warnings.catch_warnings(action="error"):
        read(f"{HEADER}gate,1,4,7,5\nridge,0,3,6,1\n")


def test_a_tie_that_the_value_counts_on_is_told(cli):
    Path("targets.csv").write_text(f"{HEADER}gate,-4,0,3,0\nriver,-2,0,1,0\n")
    command = "security --targets targets.csv --resources 1"
    assert re.search(r"the value is -1\.5\. --margin", " ".join(cli(command, text=True).split()))
    for options in ("--margin 0.1", "--follower-model logit:1"):
        assert "indifferent" not in cli(f"{command} {options}", text=True)
    Path("targets.csv").write_text(
        f"{HEADER}gate,-3,0,3,0\nriver,-1,0,1,0\n"
    )  # Either attack costs the same.
    assert "indifferent" not in cli(command, text=True)


def test_swapped_tables_are_told(read):
    with pytest.raises(InputError, match="--targets and --log swapped"):
        read(f"{BY_DAY}1,gate,1,1\n", HEADER + ROWS)
