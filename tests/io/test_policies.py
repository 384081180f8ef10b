"""Discounts, types and commitments in tables, and policy tables of every stage."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchsne
from tests.io.small import LOG, MOVES, PAYOFFS, logged, optimum, saved, table
from torchsne import InputError, evaluate, plan, policy_table, read_policy, read_tables

SERIES = f"{LOG}\n0,0,a,go,x\n0,1,b,go,x\n0,2,b,go,x\n0,3,b,go,x\n"
STAGE = "leader_action,follower_action,leader_reward,follower_reward\nU,L,2,1\nU,R,4,0\nD,L,1,0\nD,R,3,1\n"


def typed():
    leader = np.array([[[2, 4], [1, 3]], [[1, 2], [0, 3]]])
    follower = np.array([[[1, 0], [0, 2]], [[1, 0], [1, 2]]])
    rows = [
        (["calm", "rash"][k], 0.5, "DU"[a], "LR"[b], leader[k, a, b], follower[k, a, b])
        for k, a, b in np.ndindex(2, 2, 2)
    ]
    return pd.DataFrame(rows, columns=["type", "share", *table(STAGE)])


def guarded():
    rewards = [[[[-4, -2, -1], [0, 0, 0]], [[3, 2, 2], [0, 0, 0]]]]
    return torchsne.SecurityGame(
        rewards, [[[[1.0]]]], [1.0], resources=2, horizon=2, target_names=["gate", "lake", "wood"]
    )


def test_a_discount_makes_the_game_unending_unless_something_gives_a_horizon():
    moves = table(f"{MOVES}\na,go,x,b,1\nb,go,x,b,1\n")
    game = read_tables(table(PAYOFFS), transitions=moves, discount=0.5, initial="a").game
    assert (game.horizon, optimum(game)) == (None, pytest.approx(11))
    game = read_tables(table(PAYOFFS), transitions=moves, discount=0.5, horizon=2, initial="a").game
    assert optimum(game) == pytest.approx(6)
    stepwise = pd.concat([moves.assign(step=step) for step in range(3)])
    assert read_tables(table(PAYOFFS), transitions=stepwise, discount=0.5, initial="a").game.horizon == 3


def test_one_series_starts_anywhere():
    game, data = read_tables(table(PAYOFFS), table(SERIES), discount=0.9)
    assert (game.horizon, game.initial.tolist()) == (None, [0.25, 0.75])
    assert torchsne.train_offline(game, data).policy.horizon is None
    with pytest.warns(UserWarning, match="inferred"):
        alone = read_tables(log=table(SERIES).assign(leader_reward=1, follower_reward=0), discount=0.9).game
    assert (alone.horizon, alone.count.flatten().tolist()) == (None, [1, 3])


@pytest.mark.parametrize(("discount", "message"), [(1, "no horizon"), (1.5, "from 0 to 1"), (-1, "from 0")])
def test_bad_discounts(discount, message):
    with pytest.raises(InputError, match=message):
        read_tables(table(PAYOFFS), table(SERIES), discount=discount)


def test_types_give_the_known_value(cli):
    game = read_tables(typed().iloc[::-1]).game
    assert (game.names.types, optimum(game)) == (("calm", "rash"), pytest.approx(3))
    once = typed().assign(share=["50%", "", "", "", "", "1/2", "", ""])
    assert optimum(read_tables(once).game) == pytest.approx(3)
    typed().to_csv("types.csv")
    assert cli("solve types.csv")["value"] == pytest.approx(3)


def test_a_column_that_is_merely_called_type_changes_nothing():
    for extra in ({"type": list("abcd")}, {"type": list("aabb"), "share": ["big", "small", "", 7]}):
        assert optimum(read_tables(table(STAGE).assign(**extra)).game) == pytest.approx(3.5)


@pytest.mark.parametrize(
    ("payoffs", "message"),
    [
        (typed().assign(share=0.4), "sum to 0.8"),
        (typed().assign(share=[-0.5] * 4 + [1.5] * 4), "row 0.*not a probability"),
        (typed().assign(share=[0.5] * 7 + [0.6]), "row 7.*another share in row 4"),
        (typed().drop(columns="share"), "add a share column"),
        (typed()[:-1], "no row for type 'rash'"),
    ],
)
def test_bad_types(payoffs, message):
    with pytest.raises(InputError, match=message):
        read_tables(payoffs)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("compact", [False, True])
def test_every_stage_is_written_and_read_back(suffix, compact, tmp_path):
    unending = read_tables(table(STAGE), discount=0.5).game
    for game in (read_tables(typed(), horizon=2).game, guarded(), unending, torchsne.games.chain()):
        policy = plan(game)
        policy.save(tmp_path / "policy.pt")
        stored = torchsne.load_policy(tmp_path / "policy.pt")
        torchsne.write_policy(stored, tmp_path / f"policy.{suffix}", compact=compact)
        read = read_policy(tmp_path / f"policy.{suffix}", game)
        torch.testing.assert_close(read.strategies, policy.strategies, atol=1e-9, rtol=0)
    assert "step" not in policy_table(plan(unending))


def test_a_coverage_sums_to_the_resources():
    rows = policy_table(plan(guarded()), compact=True)
    assert rows.groupby("player", observed=True)["probability"].sum().tolist() == pytest.approx([2, 1])
    with pytest.raises(InputError, match="'defender'.*sum to 2.7.*at most the resources"):
        read_policy(rows[:3].assign(probability=0.9), guarded())


def test_shared_steps_show_once(cli):
    leader = np.array([[[1, 0], [1, 0]]] * 3 + [[[0, 1], [1, 0]]])
    rows = policy_table(torchsne.Policy.from_strategies(leader, np.ones((4, 2, 1))), compact=True)
    assert rows[["state", "step"]][::3].values.tolist() == [["0", "0 to 2"], ["0", "3"], ["1", "0 to 3"]]
    table(STAGE).to_csv("stage.csv")
    cli("plan --payoffs stage.csv --horizon 5 --out policy.csv --compact")
    assert len(pd.read_csv("policy.csv")) == 4


def test_a_typed_policy_is_answered():
    game = read_tables(table(STAGE), horizon=2).game
    for up, value in [(0.4, 6.8), (0.5, 7.0), (0.6, 3.2)]:
        with pytest.warns(UserWarning, match="followers best-respond"):
            policy = read_policy(table(f"action,probability\nU,{up}\nD,{1 - up}\n"), game)
        assert evaluate(game, policy) == pytest.approx(value)
    with pytest.raises(InputError, match="row 1: it conflicts with row 0"):
        read_policy(table("step,action,probability\nall,U,1\n1,U,0.5\n"), game)


def test_a_log_gives_the_commitments(tmp_path):
    game = torchsne.games.chain()
    for played in (game, guarded()):
        data = torchsne.collect(played, plan(played), episodes=3)
        torchsne.write_log(data, played, tmp_path / "log.csv", commitments=True)
        torch.testing.assert_close(
            torchsne.read_log(tmp_path / "log.csv", played).commitments, data.commitments
        )
    torchsne.write_log(torchsne.collect(game, plan(game), episodes=3), game, tmp_path / "log.csv")
    assert "commitment" not in (tmp_path / "log.csv").read_text()

    text = f"{LOG},Commitment U,commitment_D,commitment_fee\n0,0,only,U,L,25%,75%,x\n0,1,only,D,L,,1,y\n"
    assert logged(saved(tmp_path, text), STAGE).commitments.tolist() == [[[0.75, 0.25], [1, 0]]]
    with pytest.raises(InputError, match="row 2: the commitment sums to 0.5"):
        logged(saved(tmp_path, text.replace("75%", "25%")), STAGE)


@pytest.mark.filterwarnings("ignore:.*only the leader's rows")
def test_pure_play_needs_no_probabilities():
    payoffs = pd.concat([table(STAGE).assign(state=state) for state in "abc"])
    game = read_tables(payoffs, horizon=2, initial="a").game
    for header in ("state,action", "state,leader_action"):
        policy = read_policy(table(f"{header}\na,U\nb,D\nc,U\n"), game)
        assert policy(1, [0, 1]).leader.tolist() == [[0, 1], [1, 0]]
    for text, message in [
        ("state,action\na,U\na,D\nb,D\nc,U\n", "each row counts as 1"),
        ("state,action,chance\na,U,0.5\nb,D,1\nc,U,1\n", "no column 'probability'"),
        ("state,action\na,U\n", "no row for 'leader' in state 'b'. Rows are missing for 'c' too"),
        ("step,state,action\nall,a,U\nall,b,U\n0,c,U\n", "state 'c' at step 1"),
    ]:
        with pytest.raises(InputError, match=message):
            read_policy(table(text), game)
    with pytest.raises(InputError, match="no column 'probability'"):
        read_policy(table("action\ngate\n"), guarded())


def test_hints_at_swapped_tables_and_at_states_in_several_columns():
    with pytest.raises(InputError, match="--payoffs and --log swapped"):
        read_tables(table(SERIES), table(PAYOFFS))
    payoffs = table(PAYOFFS).rename(columns={"state": "season"}).assign(stock="low")
    for columns in ({}, {"state": "stock"}):
        with pytest.raises(InputError, match="state=A,B"):
            read_tables(payoffs, columns=columns)
    with pytest.raises(InputError, match="state=A,B"):
        logged(SERIES.replace("state", "season"))


def test_an_empty_file_gets_no_advice_on_column_names(tmp_path):
    with pytest.raises(InputError, match="It is empty. Check that it is the right file"):
        read_policy(saved(tmp_path, ""), guarded())
