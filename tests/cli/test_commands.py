import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import torchsne
from torchsne._cli import tools
from torchsne._cli.flags import COMMANDS
from torchsne._cli.main import main

ROOT = Path(__file__).parents[2]


def test_online_then_evaluate_collect_offline_and_plot(cli):
    trained = cli("online --game patrol --episodes 80 --seed 2 --out policy.xlsx")
    assert trained["regret"] == torchsne.train_online(torchsne.games.patrol(), 80, seed=2).summary["regret"]
    assert trained["run_dir"].startswith("runs/patrol__online__2__")
    for policy in ("policy.xlsx", trained["run_dir"]):
        assert cli("evaluate --game patrol --policy", policy)["value"] == pytest.approx(
            trained["policy_value"]
        )
    values = []
    for log in ("log.csv", "log.pt"):
        cli(f"collect --game patrol --policy policy.xlsx --randomness 0.3 --episodes 90 --out {log}")
        values.append(cli(f"offline --game patrol --log {log} --confidence 0.9 --run-dir offline/{log}"))
    assert (
        values[0]["lower_bound"]
        < values[0]["pessimistic_value"]
        == values[1]["pessimistic_value"]
        < values[0]["policy_value"]
    )
    assert (
        set(cli("plot offline runs --out pictures"))
        == {path.stem for path in Path("pictures").iterdir()}
        == {"regret", "commitment", "coverage"}
    )


def test_plan_explore_and_games(cli):
    assert cli("plan --game riverswim") == pytest.approx({"value": 3.397264, "bound": 3.397264})
    assert cli("plan --game chain --myopic --horizon 4")["value"] == pytest.approx(0.2)
    assert "gap_epsilon" in cli(
        "explore --game chain --game-args states=2 horizon=3 --reward-noise 0.1 --episodes 400", text=True
    )
    assert cli("explore --game chain --no-commit --episodes 400")["unreached"] >= 15
    assert set(cli("games")) == set(torchsne.games.__all__)


def test_tables_with_other_column_names(cli):
    Path("game.csv").write_text(
        "Row;follower_action;leader_reward;follower_reward\nup;l;2;1\nup;r;4;0\ndown;l;1;0\ndown;r;3,0;1\n"
    )
    assert cli("solve game.csv --columns leader_action=Row")["leader"] == {"up": 0.5, "down": 0.5}
    assert (
        cli("online --payoffs game.csv --columns leader_action=Row --horizon 2 --episodes 3")["policy_value"]
        == 7
    )
    assert "would overwrite --payoffs" in cli(
        "plan --payoffs game.csv --out game.csv --columns leader_action=Row", fails=True
    )


def test_a_users_own_game_prints_nothing_into_the_json(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path[:])
    Path("my_games.py").write_text(
        "import os, torchsne\nprint('hello'); os.write(1, b'again')\n"
        "def small(): return torchsne.games.chain(states=2, horizon=2)\n"
        "def env(): return torchsne.to_pettingzoo(small())\n"
        "def broken(): return 1 / 0\n"
    )
    assert cli("online --game my_games:small --episodes 30")["optimal_value"] == pytest.approx(
        0.8 * 0.9 + 0.2 * 0.05 + 0.8 * 0.01
    )
    assert cli("online --game my_games:env --episodes 5")["regret"] is None
    assert "ZeroDivisionError" in cli("online --game my_games:broken", fails=True)
    assert "Did you mean 'small'" in cli("online --game my_games:smal", fails=True)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("onlin", "Did you mean 'online'"),
        ("online", "--game NAME"),
        ("online --game chian", "Did you mean 'chain'"),
        ("online --game chain --game-args state=3", "Did you mean 'states'"),
        ("online --game chain --episodes 0", "episodes is 0"),
        ("online --game chain --beta -1", "beta is -1"),
        ("online --game chain --margin 9", "Lower the margin"),
        ("online --game chain --resume", "--run-dir"),
        ("online --game fishery --out policy.csv", "finite states"),
        ("offline --game chain", "--log"),
        ("offline --payoffs none.csv --log none.csv", "none.csv is missing"),
        ("explore --game fishery", "finite states"),
        ("plan --game fishery", "transitions"),
        ("sweep --game chain --confidence 0.9", "no setting 'confidence'"),
        ("plot .", "holds no run"),
    ],
)
def test_bad_input_leaves_nothing_behind(cli, command, message):
    assert message in cli(command, fails=True)
    assert not list(Path().glob("runs/*"))


@pytest.mark.parametrize("command", COMMANDS)
def test_help(command, capsys):
    with pytest.raises(SystemExit) as stop:
        main([command, "--help"])
    assert (stop.value.code, "--json" in capsys.readouterr().out) == (0, True)
    assert main(["--help"]) == 0
    assert f"  {command} " in capsys.readouterr().out


def test_help_imports_nothing_heavy():
    code = "import sys; from torchsne._cli import main, flags; print({'torch', 'numpy'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize("mode", ["online", "offline"])
def test_the_launchers(mode, tmp_path):
    command = [
        sys.executable,
        ROOT / "scripts" / f"train_{mode}.py",
        "--game",
        "chain",
        "--episodes",
        "5",
        "--json",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (json.loads(done.stdout)["episodes"], done.stderr) == (5, "")


def test_evaluate_warns_of_followers_who_would_deviate(cli):
    always = np.broadcast_to([0.0, 1.0], (10, 6, 2))
    torchsne.Policy.from_strategies(1 - always, always).save("policy.pt")
    with pytest.warns(UserWarning, match="one gains 0.8"):
        tools.evaluate(COMMANDS["evaluate"](game="chain", policy=Path("policy.pt")))
    assert cli("evaluate --game chain --policy policy.pt --followers optimistic --player 1")["value"] == 0


def test_a_collected_table_can_hold_the_commitments_that_explain_its_followers(cli):
    cli("collect --game patrol --randomness 0.3 --follower-model rational --commitments --out log.csv")
    assert cli("offline --game patrol --log log.csv")["followers"]["agreement"] == 1
