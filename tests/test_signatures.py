"""The public functions show their options, which agree with the settings, the flags and the docstrings."""

import dataclasses
import doctest
import inspect

import pytest

import torchsne
from torchsne import _config
from torchsne._cli.flags import COMMANDS

PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (torchsne, torchsne.nn, torchsne.games, torchsne.followers)
    for name in package.__all__
    if not inspect.ismodule(getattr(package, name))
}
SETTINGS = {
    "solve": _config.Following,
    "plan": _config.Following,
    "train_online": _config.Training,
    "OnlineLearner": _config.Training,
    "train_offline": _config.Offline,
    "explore": _config.Exploring,
    "explore_then_commit": _config.Commit,
}


def defaults(kind):
    return {field.name: field.default for field in dataclasses.fields(kind)}


@pytest.mark.parametrize("name", SETTINGS)
def test_every_setting_is_a_keyword_with_the_same_default(name):
    parameters, wanted = inspect.signature(getattr(torchsne, name)).parameters, defaults(SETTINGS[name])
    if name == "explore_then_commit":  # Its followers are always rational.
        del wanted["follower_model"], wanted["sees"]
    assert {key: parameters[key].default for key in wanted} == wanted
    assert all(parameters[key].kind is inspect.Parameter.KEYWORD_ONLY for key in wanted)


@pytest.mark.parametrize("command", _config.TRAINERS)
def test_every_setting_is_a_flag_with_the_same_default(command):
    assert defaults(_config.TRAINERS[command]).items() <= defaults(COMMANDS[command]).items()


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if inspect.isfunction(value)])
def test_a_function_names_and_describes_its_options(name):
    for parameter in inspect.signature(PUBLIC[name]).parameters.values():
        assert parameter.kind is not parameter.VAR_KEYWORD
        assert parameter.name in PUBLIC[name].__doc__
    assert ">>>" in PUBLIC[name].__doc__


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstrings_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed == 0
