import io
import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image

import torchsne
from tests.reference import events
from torchsne._logs.rows import InMemory, Rows
from torchsne._runs.choices import Choices, Span
from torchsne._runs.heat import BLUES, REDS, as_png
from torchsne._runs.pictures import commitment_maps, coverage_maps
from torchsne._runs.record import Record
from torchsne._runs.regions import in_regions
from torchsne._runs.regret import regret_figure


def table(commitments, **more):
    steps, states, actions = commitments.shape
    periods = [Span(step, step) for step in range(steps)]
    return Choices(commitments, periods, [*map(str, range(states))], [*map(str, range(actions))], **more)


def colours(maps):
    """Those in the panels, above the keys."""
    pixels = np.array(Image.open(io.BytesIO(as_png(maps))))[:-70]
    return {tuple(colour) for colour in np.unique(pixels.reshape(-1, 3)[::7], axis=0)}


def test_steps_that_agree_are_drawn_once():
    assert commitment_maps(table(np.eye(2)[[0, 0, 0, 1, 0, 0]][:, None])).columns == ["0–2", "3", "4–5"]
    same = commitment_maps(table(np.tile([[0.5, 0.5], [1.0, 0.0]], (9, 1, 1))))
    assert [panel.values.tolist() for panel in same.panels] == [[[0.5, 0.5], [1, 0]]]
    assert set(BLUES) <= colours(same)


def test_pooled_steps_are_drawn_once_and_one_thin_state_in_many_shows():
    thin = np.zeros((3, 10_000))
    thin[:, 4_321] = 0.5
    choices = table(np.ones((3, 10_000, 1)), visits=np.full(thin.shape, 2.0), thin=thin)
    assert coverage_maps(choices, pooled=False).panels[0].values.shape == (10_000, 3)
    pooled = coverage_maps(choices, pooled=True)
    assert pooled.panels[0].values.tolist() == [[6]] * 10_000
    assert REDS[-1] in colours(pooled)


def test_one_seed_is_not_titled_as_an_interval():
    assert "interval" not in regret_figure({"a": np.ones((1, 9)), "b": np.ones((1, 9))}).axes[0].get_title()
    assert "95% interval" in regret_figure({"a": np.ones((2, 9))}).axes[0].get_title()


def test_regions_follow_the_coordinate_that_the_policy_uses():
    def policy(step, states):
        leader = torch.eye(3)[(states[:, 1, 2] > 0).long()]
        return torchsne.Equilibrium(leader, (), None, None)

    states = torch.randn(900, 2, 4, generator=torch.Generator().manual_seed(0))
    zeros = torch.zeros(900, dtype=torch.long)
    rows = Rows(zeros, states, torch.full((900, 2), 2), states, zeros)
    found = in_regions(torchsne.games.fishery(), policy, InMemory(lambda: [rows, rows]), logged=True)
    assert all("s[6]" in label for label in found.states)
    assert found.commitments[0, [0, -1]].tolist() == [[1, 0, 0], [0, 1, 0]]
    assert found.visits.sum() == 1_800
    assert found.visits[0, 0] == 2 * (states[:, 1, 2] < float(found.states[0].split("<")[1])).sum()
    assert (found.logged_play[0] == [0, 0, 1]).all()


@pytest.mark.parametrize(("mode", "more"), [("online", []), ("offline", ["coverage/log"])])
def test_continuous_states_are_drawn_and_reported(cli, tmp_path, mode, more):
    cli(f"{mode} --game fishery --horizon 2 --episodes 12 --run-dir run")
    assert events("run").Tags()["images"] == ["policy/commitment", *more]
    assert "commitment" in cli("plot run")
    label = Record(tmp_path / "run").choices.states[-1]
    assert label in (tmp_path / cli("report run")["report"]).read_text(encoding="utf-8")


def test_a_run_imports_no_matplotlib(tmp_path):
    code = """
import sys, torchsne
torchsne.train_online(torchsne.games.chain(), 1, run_dir=sys.argv[1])
print("matplotlib" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True) == "False\n"
