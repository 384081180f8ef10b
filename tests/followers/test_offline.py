"""Fitted followers, and the check of any model, through the offline trainer."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsne
from tests.followers.common import game_of
from torchsne import collect, evaluate, plan, train_offline
from torchsne.followers import Farsighted, fit

SCRIPT = Path(__file__).parents[2] / "scripts" / "examples" / "cracker_prices.py"


@pytest.mark.parametrize(
    ("shape", "truth", "model"), [({}, "logit:3", "logit"), ({"resources": 1}, "suqr:-4:1:1", "suqr")]
)
def test_fitted_by_name_is_the_fit(shape, truth, model):
    game = game_of(1, **shape)
    log = collect(game, plan(game), episodes=300, randomness=0.5, follower_model=truth)
    by_name = train_offline(game, log, follower_model=f"fitted:{model}".removesuffix(":logit"))
    by_hand = train_offline(game, log, follower_model=fit(game, log, model=model))
    assert torch.equal(by_name.policy.strategies, by_hand.policy.strategies)
    assert not by_name.summary["followers"]["fits_badly"]


def test_a_run_against_farsighted_followers_says_what_real_ones_would_leave():
    game, patient = game_of(1), Farsighted(0.9)
    run = train_offline(game, collect(game, episodes=200), follower_model=patient)
    assert run.summary["answered_value"] == pytest.approx(evaluate(game, run.policy, follower_model=patient))


@pytest.mark.filterwarnings("ignore:Only one of the")
@pytest.mark.parametrize("built", [False, True])
def test_fitted_prices_for_crackers_earn_near_the_best(built, outside, cli, tmp_path, monkeypatch):
    folder = tmp_path / "cracker" if built else outside / "cracker"
    if built:
        monkeypatch.setattr(sys, "argv", ["script", str(outside / "cracker" / "Cracker.csv")])
        runpy.run_path(str(SCRIPT), run_name="__main__")
    tables = "--payoffs", folder / "payoffs.csv", "--log", folder / "log.csv"
    rational = cli("offline --sees action --run-dir rational", *tables)["followers"]
    assert rational["agreement"] == pytest.approx(0.77, abs=0.02)
    assert "--follower-model fitted" in rational["text"]
    fitted = cli("offline --follower-model fitted --sees action --out prices.pt", *tables)
    assert not fitted["followers"]["fits_badly"]

    game, log = torchsne.read_tables(*tables[1::2])
    bought_last = np.broadcast_to(np.eye(4), (4, 4, 4, 4))
    first = np.bincount(log.states[:, 0]) / len(log)
    market = torchsne.TabularGame(game.rewards(0, torch.arange(4)), bought_last, first, horizon=game.horizon)
    earned = evaluate(market, torchsne.load_policy("prices.pt"), follower_model="logit:1", sees="action")
    assert earned / game.horizon >= 34
