import json
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from torchsne._cli.main import main

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
torch.set_num_threads(1)


@pytest.fixture
def outside():
    """The folder of outside data, which is no part of the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside data is absent")
    return folder


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Runs a command in a scratch folder. Gives its JSON, or its error message if `fails`."""
    monkeypatch.chdir(tmp_path)

    def run(command, *paths, fails=False, text=False):
        capfd.readouterr()
        try:
            code = main([*command.split(), *map(str, paths), *([] if text else ["--json"])])
        except SystemExit as stop:
            code = stop.code
        out, err = capfd.readouterr()
        assert (code != 0) == fails, err
        assert "Traceback" not in err
        return err if fails else out if text else json.loads(out)

    return run
