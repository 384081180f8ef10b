import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import torchsne
from tests.report.pages import MARKUP, Page, shop, stored_run
from torchsne._report import write_report
from torchsne._report.charts import Quantity, whiskers
from torchsne._report.wording import number, percent
from torchsne._runs.folder import read_json, write_json

RELEASED = Path(__file__).parents[1] / "runs" / "format_1"


def trained(folder, game, **options):
    run = torchsne.train_offline(game, torchsne.collect(game, episodes=200), run_dir=folder, **options)
    return run, Page(folder / "report.html")


def test_an_offline_run_has_every_part(tmp_path):
    run, page = trained(tmp_path, shop(horizon=4), level=0.8)
    heading, _, figures = run.verdict.text.partition(", by ")
    assert figures in page.parts["verdict"] and page.parts["verdict"].count(heading) == 1
    assert "in one episode of 4 steps" in page.text
    assert "80% interval" in page.text
    for interval in (run.gain, run.gain_as_logged):
        assert f"{number(interval.low, True)} to {number(interval.high, True)}" in page.text
    assert run.summary["followers"]["text"] in page.parts["followers"]
    assert all(line in page.parts["assumptions"] for line in run.summary["assumptions"])
    assert "seed 0" in page.parts["command"]
    assert "missing" not in " ".join(page.parts[name] for name in page.parts if name)


def test_a_fitted_model_is_rounded_and_sentences_stand_apart(tmp_path):
    page = trained(
        tmp_path, torchsne.games.patrol(), follower_model="logit:0.961390498813937", stationary=True
    )[1]
    assert "logit:0.961" in page.parts["followers"] and "0.9613" not in page.text
    assert "where the model expects" in page.parts["followers"]
    assert "all steps. States come first" in page.parts["changes"]


def test_steps_that_agree_share_a_line_with_the_logged_frequencies(tmp_path):
    game = shop(horizon=4)
    data = torchsne.collect(game, episodes=200)
    torchsne.train_offline(game, data, run_dir=tmp_path)
    changes = Page(tmp_path / "report.html").parts["changes"]
    high = data.actions[..., 0][data.states[:, :4] == 1].double()
    assert changes.count("every step") == 2
    assert f"high {high.mean():.0%} {len(high)} visits ■ high 100%" in changes.split("busy")[1]


def test_steps_that_differ_get_their_own_lines(tmp_path):
    commitments = np.eye(2)[[0, 0, 1, 0, 1, 1]][:, None]
    page = Page(write_report(stored_run(tmp_path, commitments, ["only"], ["wait", "cut"])))
    assert "0–1, 3 ■ wait 100% 2, 4–5 ■ cut 100%" in page.parts["changes"]


@pytest.mark.parametrize(("pooled_share", "visits"), [(0.0, ["3", "1"]), (1.0, ["4"])])
def test_pooled_steps_show_the_logged_play_once(tmp_path, pooled_share, visits):
    plays = np.eye(2)[:, None]
    stored_run(tmp_path, plays, ["only"], ["wait", "cut"], visits=np.array([[3], [1]]), logged_play=plays)
    write_json(tmp_path / "summary.json", {"episodes": 3, "pooled_share": pooled_share})
    changes = Page(write_report(tmp_path)).parts["changes"]
    assert re.findall(r"(\d) visit", changes) == visits
    assert ("wait 75%" in changes) == bool(pooled_share)


def test_labels_stay_text_and_nothing_is_fetched(tmp_path):
    _, page = trained(tmp_path, shop(MARKUP, MARKUP[:2], horizon=2))
    assert all(label in page.parts["changes"] for label in MARKUP)
    assert not {"script", "img", "a", "iframe"} & {tag for tag, _ in page.tags}
    addresses = [value for _, found in page.tags for name, value in found.items() if name in ("src", "href")]
    assert addresses == ["data:,"]


def test_the_same_run_gives_the_same_bytes(tmp_path):
    for name in ("one", "two"):
        trained(tmp_path / name, shop(horizon=3))
    first = (tmp_path / "one" / "report.html").read_bytes()
    assert first == (tmp_path / "two" / "report.html").read_bytes()
    assert first == write_report(tmp_path / "one").read_bytes()


@pytest.mark.parametrize("label", ["state ", "<&>" * 60])
def test_a_large_run_stays_small_and_says_what_is_left_out(tmp_path, label):
    rng = np.random.default_rng(0)
    shape = 6, 10_000
    commitments, logged = rng.dirichlet(np.ones(8), (2, *shape)).astype(np.float32)
    occupancy = np.ones(shape)
    occupancy[:, 9_876] = 1_000
    states = [f"{label}{k}" for k in range(shape[1])]
    log = {"visits": np.ones(shape), "logged_play": logged, "occupancy": occupancy}
    path = write_report(stored_run(tmp_path, commitments, states, states[:8], **log))
    assert path.stat().st_size < 2_000_000
    text = path.read_text(encoding="utf-8")
    assert f"{10_000 - text.count('<tbody>'):,} of the 10,000 states are left out" in text
    assert "9876</bdi>" in text.split("<tbody>")[1]


@pytest.mark.parametrize(
    "name", sorted(str(path.parent.relative_to(RELEASED)) for path in RELEASED.rglob("config.json"))
)
def test_folders_of_the_released_version(tmp_path, name):
    page = Page(write_report(RELEASED / name, tmp_path / "page.html"))
    offline = "mode offline" in page.parts["command"]
    assert ("The verdict is missing" in page.parts["verdict"]) == offline
    assert "Episodes" in page.parts["figures"]
    if offline:
        assert all("missing" in page.parts[part] for part in ("changes", "followers", "assumptions"))


def test_an_unending_security_game_shows_coverage(tmp_path):
    rewards = [[[[-4, -2], [0, 0]], [[3, 1], [0, 0]]]]
    game = torchsne.SecurityGame(
        rewards, [[[[1.0]]]], [1.0], resources=1, discount=0.5, target_names=["north", "south"]
    )
    changes = trained(tmp_path, game)[1].parts["changes"]
    assert "north 75% south 25%" in changes
    assert "Steps" not in changes


def test_the_command(cli, tmp_path):
    cli("offline --game chain --episodes 20 --run-dir run")
    summary = tmp_path / "run" / "summary.json"
    write_json(summary, {**read_json(summary), "command": "torchsne offline --log '<b>.csv'"})
    assert cli("report run --out page.html") == {"report": "page.html"}
    assert "torchsne offline --log '<b>.csv'" in Page(tmp_path / "page.html").parts["command"]
    assert "ends in .html" in cli("report run --out run/policy.pt", fails=True)
    assert "holds no run" in cli("report elsewhere", fails=True)

    shutil.copytree(RELEASED / "more" / "sweep", "sweep")
    page = Page(tmp_path / cli("report sweep")["report"])
    assert "The mean regret is 1.148" in page.parts["verdict"]
    assert "interval" not in page.text  # It has one seed.

    (tmp_path / "sweep" / "seed=0" / "summary.json").unlink()
    assert "has not finished" in Page(tmp_path / cli("report sweep/seed=0")["report"]).parts["verdict"]


def test_an_interval_with_no_end_runs_to_the_edge():
    (row,) = whiskers([Quantity("gain", {"estimate": 1.0, "low": "-inf", "high": 2.0})], gains=True).rows
    assert (row.start, row.ends, row.tone) == (0, "−∞ to +2", "open")
    assert [percent(share) for share in (0, 0.001, 0.999, 1)] == ["0%", "<1%", ">99%", "100%"]
