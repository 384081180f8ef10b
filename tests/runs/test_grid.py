import dataclasses
import inspect

import pytest

import torchsne
from tests.report.pages import Page
from torchsne import InputError, games, sweep
from torchsne._config import TRAINERS
from torchsne._report import write_report
from torchsne._runs.folder import SUMMARY, write_json
from torchsne._sweep.grid import trials_of
from torchsne._sweep.statistics import over_seeds, write_results
from torchsne.followers import Logit, Rational


def test_sweep_names_every_option_of_the_trainers_with_its_default():
    parameters = inspect.signature(sweep).parameters
    for kind in TRAINERS.values():
        for field in dataclasses.fields(kind):
            assert field.name == "seed" or parameters[field.name].default == field.default


def test_each_model_has_one_name():
    models = [None, "rational", Rational(margin=0.1), "logit:2", Logit(2.0)]
    trials = trials_of("online", 1, {"follower_model": models}, {"episodes": 1})
    assert [trial.labels["follower_model"] for trial in trials] == [
        "rational",
        "rational(margin=0.1)",
        "logit:2.0",
    ]


def test_a_figure_does_not_replace_the_setting_of_its_name(tmp_path):
    trials = trials_of("explore", 2, {"accuracy": [0.5], "episodes": [100]}, {})
    for trial, reached in zip(trials, (0.3, 0.4)):
        summary = {"accuracy": reached, "episodes": 100, "policy_value": 1.0}
        write_json(tmp_path / trial.name / SUMMARY, summary)
    results = write_results(tmp_path, trials, {})
    assert over_seeds(results, ["accuracy"])[["accuracy", "seeds"]].values.tolist() == [[0.5, 2]]
    assert results.filter(like="reported").to_dict("list") == {"reported_accuracy": [0.3, 0.4]}


def test_what_is_refused_before_any_work(tmp_path):
    for options, message in (
        ({"confidence": 0.9}, "no setting 'confidence'"),
        ({"grid": {"beta": iter([1, 2])}}, "Give a list"),
        ({"betta": 1}, "Did you mean 'beta'"),
        ({"grid": {"follower_model": ["rational", "logt:2"]}}, "Did you mean 'logit'"),
        ({"grid": {"optimizer": [lambda *_: 0, lambda *_: 1]}}, "share a folder"),
    ):
        with pytest.raises(InputError, match=message):
            sweep(games.chain(), run_dir=tmp_path, **options)
    assert not list(tmp_path.iterdir())


def test_follower_models_in_an_unending_security_game(tmp_path):
    rewards = [[[[-4, -2], [0, 0]], [[3, 1], [0, 0]]]]
    game = torchsne.SecurityGame(rewards, [[[[1.0]]]], [1.0], resources=1, discount=0.5)
    data = torchsne.collect(game, episodes=50, follower_model=Logit(1.0))
    models = ["rational", Logit(1.0), "fitted"]
    options = dict(run_dir=tmp_path, trainer="offline", data=data, seeds=1, workers=1)
    result = sweep(game, grid={"follower_model": models}, **options)
    direct = [torchsne.train_offline(game, data, follower_model=model) for model in models]
    assert result.results["gain_low"].tolist() == [run.gain.low for run in direct]
    assert result.summary["follower_model"].tolist() == ["rational", "logit:1.0", "fitted"]
    assert "follower_model=logit:1.0" in Page(write_report(tmp_path)).text
    again = sweep(game, grid={"follower_model": ["logit:1"]}, **options)
    assert again.results["trial"][0] == result.results["trial"][1]
