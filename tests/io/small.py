"""Tiny tables whose right values can be worked out by hand."""

import io

import pandas as pd

import torchsne

LOG = "episode,step,state,leader_action,follower_action"
MOVES = "state,leader_action,follower_action,next_state,probability"
PAYOFFS = "state,leader_action,follower_action,leader_reward,follower_reward\na,go,x,1,0\nb,go,x,10,0\n"


def table(text):
    return pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)


def saved(folder, text, name="table.csv"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def logged(log, payoffs=PAYOFFS, **options):
    """The dataset of a log, which is text or any source."""
    return torchsne.read_tables(table(payoffs), table(log) if isinstance(log, str) else log, **options).data


def moving(moves, horizon=2, payoffs=PAYOFFS, initial="a"):
    moves = table(moves) if isinstance(moves, str) else moves
    return torchsne.read_tables(table(payoffs), transitions=moves, horizon=horizon, initial=initial).game


def optimum(game):
    return torchsne.evaluate(game, torchsne.plan(game))


def leader_rewards(payoffs, **options):
    game = torchsne.read_tables(payoffs, horizon=1, **options).game
    return game.rewards(0, list(range(game.num_states)))[:, 0].flatten().tolist()
