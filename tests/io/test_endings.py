import pandas as pd
import pytest
import torch

import torchsne
from tests.io.small import LOG, MOVES, PAYOFFS, logged, moving, optimum, table
from torchsne import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ENDING = f"{MOVES},terminal\na,go,x,b,1,false\nb,go,x,b,1,true\n"


@pytest.mark.parametrize("flag", ["terminals", "Terminated", "terminations", "is_terminal", "isTerminal"])
def test_an_end_flag_by_another_name(flag):
    log = f"{LOG},next_state,{flag}\n0,0,a,go,x,b,0\n0,1,b,go,x,b,1.0\n1,0,a,go,x,b,0\n"
    assert logged(log).terminal.tolist() == [True, False]
    assert optimum(moving(ENDING.replace("terminal", flag), horizon=5)) == 11


@pytest.mark.parametrize("flag", ["done", "dones"])
def test_done_ends_the_game_unless_it_was_truncated(flag):
    with pytest.warns(UserWarning, match="read as the game's end"):
        assert logged(f"{LOG},{flag}\n0,0,a,go,x,1\n").terminal.tolist() == [True]
    for cut in ("truncated", "timeouts", "TimeLimit.truncated"):
        log = f"{LOG},next_state,{flag},{cut}\n0,0,a,go,x,b,1,0\n1,0,a,go,x,b,1,1\n"
        for columns in (None, {"terminal": flag}):
            data = logged(log, columns=columns)
            assert data.terminal.tolist() == [True, False]
            assert data.followed.tolist() == [False, True]


def test_terminated_outranks_done_and_truncated():
    log = f"{LOG},done,terminated,truncated\n0,0,a,go,x,1,1,1\n1,0,a,go,x,1,0,1\n2,0,a,go,x,1,0,0\n"
    assert logged(log).terminal.tolist() == [True, False, False]
    assert not logged(f"{LOG},truncated\n0,0,a,go,x,1\n").terminal.any()


def test_doubtful_flags():
    with pytest.raises(InputError, match="'terminated' and 'terminals' differ"):
        logged(f"{LOG},terminated,terminals\n0,0,a,go,x,1,0\n")
    with pytest.warns(UserWarning, match="'done' is not read"):
        assert not logged(f"{LOG},done\n0,0,a,go,x,by Ann\n").terminal.any()


@pytest.mark.parametrize("after", ["b", "", "game over"])
def test_a_chance_of_ending_in_the_transitions(after):
    moves = f"{MOVES},terminal\na,go,x,b,1,0\nb,go,x,b,0.5,0\nb,go,x,{after},0.5,1\n"
    assert optimum(moving(moves, horizon=4)) == pytest.approx(1 + 10 + 5 + 2.5)


def test_ends_with_steps_one_state_and_unavailable_actions():
    payoffs = f"{PAYOFFS}a,stop,x,3,0\n"
    rows = ["0,a,go,x,b,1,0", "0,a,stop,x,b,1,1", "0,b,go,x,b,1,1", "1,a,go,x,a,1,0", "1,a,stop,x,a,1,0"]
    moves = "\n".join([f"step,{MOVES},terminal", *rows, "1,b,go,x,b,1,0"])
    assert optimum(moving(moves, payoffs=payoffs)) == 11
    assert optimum(moving(moves, payoffs=payoffs, initial="b")) == 10
    alone = PAYOFFS.replace("b,go,x,10,0\n", "")
    halves = f"{MOVES},terminal\na,go,x,a,0.5,0\na,go,x,a,0.5,1\n"
    assert optimum(moving(halves, horizon=3, payoffs=alone, initial=None)) == 1.75


def test_no_state_is_added_where_the_ends_already_rest():
    payoffs = PAYOFFS.replace("10,0", "0,0")
    assert moving(ENDING.replace("false", "true"), payoffs=payoffs).names.states == ("a", "b")
    leaves = f"{MOVES},terminal\na,go,x,b,1,1\nb,go,x,a,1,0\n"
    assert optimum(moving(leaves, horizon=3, payoffs=payoffs)) == 1


def test_logs_and_policies_line_up_with_a_game_that_ends(tmp_path):
    game = moving(ENDING, horizon=4)
    torchsne.write_log(torchsne.collect(game, episodes=200), game, tmp_path / "log.csv")
    assert set(pd.read_csv(tmp_path / "log.csv")["state"]) == {"a", "b"}
    plain, data = torchsne.read_tables(table(PAYOFFS), tmp_path / "log.csv", horizon=4)
    assert data.terminal.all()
    assert (data.lengths == 2).all()
    learned = torchsne.policy_table(torchsne.train_offline(plain, data).policy)
    assert torchsne.evaluate(game, torchsne.read_policy(learned, game)) == 11

    both = torchsne.read_tables(table(PAYOFFS), tmp_path / "log.csv", transitions=table(ENDING), horizon=4)
    assert torchsne.evaluate(both.game, torchsne.train_offline(*both).policy) == 11
    planned = torchsne.plan(game)
    rows = torchsne.policy_table(planned)
    torch.testing.assert_close(torchsne.read_policy(rows, game).strategies, planned.strategies)
    assert torchsne.read_policy(rows, plain).strategies.shape == (4, 2, 2)
