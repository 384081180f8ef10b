"""What spares or explains the wait for the compiler."""

import io
import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest

import torchsne
from torchsne import _jit, _waiting
from torchsne._equilibrium import pure


@pytest.mark.parametrize("tied", [False, True])
def test_the_interpreted_solver_gives_the_same_bits(tied, monkeypatch):
    rng = np.random.default_rng(0)
    games = rng.integers(3, size=(2, 60, 5, 4)) if tied else rng.normal(size=(2, 60, 5, 4))
    compiled = torchsne.solve(*games)
    monkeypatch.setattr(pure, "unless_brief", lambda kernel, work: _jit.as_python(kernel))
    interpreted = torchsne.solve(*games)
    assert interpreted.leader.equal(compiled.leader) and interpreted.value.equal(compiled.value)


def test_only_brief_work_in_a_command_is_interpreted():
    @_jit.kernel
    def twice(number):
        return 2 * number

    assert _jit.unless_brief(twice, 1) is twice
    with _waiting.allowance.granted():
        assert _jit.unless_brief(twice, 1)("ab") == "abab"
        assert _jit.unless_brief(twice, 10**9) is twice
        assert _jit.unless_brief(twice, 1) is twice


@pytest.mark.parametrize("terminal", [True, False])
def test_a_terminal_hears_of_a_long_compilation_once(terminal, monkeypatch):
    stream, notice = io.StringIO(), _waiting._Notice()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    with notice.compiling():
        pass
    assert stream.getvalue() == ""
    monkeypatch.setattr(_waiting, "_A_MOMENT", 0.0)
    for _ in range(2):
        with notice.compiling():
            for _ in range(500 if terminal else 5):
                time.sleep(0 if stream.getvalue() else 0.01)
    assert stream.getvalue().count("compiling") == terminal


def test_a_first_short_run_compiles_no_solver_and_gives_the_same_result(tmp_path):
    arguments = ["online", "--game", "linear", "--episodes", "1", "--json", "--run-dir"]
    first = subprocess.run(
        [sys.executable, "-m", "torchsne", *arguments, str(tmp_path / "first")],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")},
        capture_output=True,
        check=True,
    )
    compiled = {path.name.partition("-")[0] for path in (tmp_path / "kernels").rglob("*.nbi")}
    assert compiled <= {"dense._update"}

    game = torchsne.games.linear()
    same = torchsne.train_online(game, 1, features=game.features, progress=False)
    assert json.loads(first.stdout)["regret"] == same.summary["regret"]
