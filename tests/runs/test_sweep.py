import copy
import os
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

import torchsne
from tests.reference import curves
from torchsne import InputError, games, sweep
from torchsne._runs.seeds import summarise
from torchsne._runs.workers import on_processes


def test_a_sweep_equals_its_runs_and_does_only_what_is_missing(cli, tmp_path):
    command = "sweep --game linear --episodes 40 --seeds 2 --grid beta=0.1,1 --run-dir all"
    game, first = games.linear(), cli(command)
    direct = [
        torchsne.train_online(game, 40, features=game.features, beta=beta, seed=seed)
        for beta in (0.1, 1)
        for seed in (0, 1)
    ]
    assert first["regret"] == [run.summary["regret"] for run in direct]
    np.testing.assert_allclose(pd.read_csv("all/results.csv")["regret"], first["regret"])
    assert first["summary"][1]["mean"] == pytest.approx(np.mean(first["regret"][2:]))
    kept = tmp_path / "all" / "beta=0.1__seed=0"
    written = (kept / "policy.pt").stat().st_mtime_ns
    shutil.rmtree("all/beta=1.0__seed=1")
    assert cli(command) == first
    assert (kept / "policy.pt").stat().st_mtime_ns == written
    assert len(curves(kept)["eval/regret"]) == 40
    assert "episodes was 40" in cli(command.replace("40", "50"), fails=True)
    assert (tmp_path / cli("plot all")["regret"]).read_bytes().startswith(b"\x89PNG")


def test_a_failed_trial_is_reported_and_the_rest_go_on(tmp_path):
    with pytest.warns(UserWarning, match="1 of 2 trials failed"):
        result = sweep(
            games.chain,
            run_dir=tmp_path,
            seeds=[7],
            grid={"margin": [5, 0]},
            trainer="offline",
            episodes=20,
            workers=1,
        )
    assert "Lower the margin" in result.failed["margin=5.0__seed=7"]
    assert result.results["pessimistic_value"].notna().tolist() == [False, True]
    assert result.summary["margin"].tolist() == [0]


def test_a_process_that_dies_fails_its_own_item_only():
    with on_processes(2) as pool:
        results = dict(
            pool(lambda k: os._exit(1) if k == 1 else (k, os.environ["OMP_NUM_THREADS"]), range(4), False)
        )
    assert "died" in str(results.pop(1))
    assert results == {k: (k, "1") for k in (0, 2, 3)}


def test_the_interquartile_mean_and_the_intervals():
    assert summarise(np.array([-50.0, 0, 1, 2, 3, 4, 5, 1000]))["iqm"] == 2.5
    values = np.random.default_rng(0).normal(size=400)
    found = summarise(values)
    assert found["mean_high"] - found["mean_low"] == pytest.approx(2 * 1.96 * values.std() / 20, rel=0.1)


def test_bad_input(tmp_path, monkeypatch):
    for options, message in (
        ({"grid": {"betta": [1]}}, "Did you mean 'beta'"),
        ({"grid": {"beta": 1}}, "a list"),
        ({"seeds": 0}, "seeds is 0"),
    ):
        with pytest.raises(InputError, match=message):
            sweep(games.chain(), run_dir=tmp_path, **options)
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(ImportError, match=r"\[ray\]"):
        sweep(games.chain(), run_dir=tmp_path, ray=True)
    assert not list(tmp_path.iterdir())


def test_a_sweep_that_fits_the_followers_does_not_go_on_with_other_commitments(tmp_path):
    game = games.patrol(horizon=2)
    log = torchsne.collect(game, torchsne.plan(game), episodes=60, follower_model="logit:3", randomness=0.5)
    other = copy.deepcopy(log)
    other.commitments.copy_(log.commitments.flip(0))
    options = {"trainer": "offline", "follower_model": "fitted", "seeds": 1, "workers": 1}
    sweep(game, data=log, run_dir=tmp_path / "sweep", **options)
    with pytest.raises(InputError, match="commitments was"):
        sweep(game, data=other, run_dir=tmp_path / "sweep", **options)
