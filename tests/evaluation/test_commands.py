import json
from pathlib import Path

import pytest

HEADER = "state,leader_action,follower_action,leader_reward,follower_reward\n"


def test_offline_opens_with_the_verdict_and_evaluate_agrees(cli):
    Path("payoffs.csv").write_text(
        f"{HEADER}s,low,buy,1,1\ns,low,pass,0,0\ns,high,buy,3,1\ns,high,pass,0,0\n"
    )
    prices = ["low", "low", "high"]
    rows = [f"{k},{step},s,{prices[(k + step) % 3]},buy\n" for k in range(60) for step in range(2)]
    Path("log.csv").write_text("episode,step,state,leader_action,follower_action\n" + "".join(rows))
    tables = "--payoffs payoffs.csv --log log.csv --level 0.8"
    text = cli(f"offline {tables} --out policy.csv --run-dir run", text=True)
    assert text.startswith("Better than the logged play, by 2.667 (80% interval") and "Pooling" in text
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["command"].startswith("torchsne offline --payoffs") and Path("run/report.html").is_file()
    evaluated = cli(f"evaluate {tables} --policy policy.csv")
    assert evaluated["value"] is None and evaluated["gain"] == pytest.approx(summary["gain"])


@pytest.mark.parametrize(("second", "tied"), [(2, True), (1, False)])
def test_equally_good_commitments_are_told(cli, second, tied):
    Path("game.csv").write_text(f"{HEADER}s,a,x,2,1\ns,a,y,0,0\ns,b,x,{second},1\ns,b,y,0,0\n")
    assert ("several equally good" in cli("solve game.csv", text=True)) == tied
