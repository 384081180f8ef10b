"""The page in Chromium, on local files only."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

import torchsne
from tests.report.pages import MARKUP, shop

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="chromium is not on PATH")

OFFLINE = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"),
]

# The page allows no scripts, so another one frames it at each width and measures it.
MEASURING = """<!DOCTYPE html><meta charset="utf-8">
<iframe src="report.html" width="1200"></iframe><iframe src="report.html" width="360"></iframe><pre></pre>
<script>
onload = () => document.querySelector("pre").textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page, contentWindow: view}) => {
    const box = selector => page.querySelector(selector).getBoundingClientRect();
    return {
      title: page.title,
      text: page.body.innerText,
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      requests: view.performance.getEntriesByType("resource").length,
      cell: box(".play").width,
      zero: box(".zero").x,
      range: [box(".range").left, box(".range").right],
      dot: box("circle").x + box("circle").width / 2,
    };
  }));
</script>
"""


def chromium(folder, *arguments):
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    flags = [*OFFLINE, f"--user-data-dir={folder / 'profile'}", *(["--no-sandbox"] if as_root else [])]
    done = subprocess.run([CHROMIUM, *flags, *arguments], capture_output=True, timeout=120, check=True)
    return done.stdout.decode()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    game = shop([*MARKUP, "W" * 100], horizon=3)
    data = torchsne.collect(game, episodes=60)
    return torchsne.train_offline(game, data, run_dir=tmp_path_factory.mktemp("run"))


def test_it_fits_a_desktop_and_a_phone_and_draws_the_gain_to_scale(run):
    measuring = run.run_dir / "measuring.html"
    measuring.write_text(MEASURING)
    shown = chromium(run.run_dir, "--allow-file-access-from-files", "--dump-dom", measuring.as_uri())
    desktop, phone = json.loads(html.unescape(re.search(r"<pre>(.*?)</pre>", shown, re.DOTALL)[1]))
    for seen in (desktop, phone):
        assert seen["title"] == "Better than the logged play"
        assert all(label in seen["text"] for label in MARKUP)
        assert (seen["overflow"], seen["requests"]) == (0, 0)
        assert seen["cell"] > 120
        unit = (seen["dot"] - seen["zero"]) / run.gain.estimate
        ends = [seen["zero"] + unit * end for end in (run.gain.low, run.gain.high)]
        assert unit > 50
        assert seen["range"] == pytest.approx(ends, abs=5)


def test_it_prints_on_a_few_pages(run):
    printed = run.run_dir / "report.pdf"
    chromium(run.run_dir, f"--print-to-pdf={printed}", (run.run_dir / "report.html").as_uri())
    assert 2 <= len(re.findall(rb"/Type /Page\b", printed.read_bytes())) <= 4
