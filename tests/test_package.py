import ast
import subprocess
import sys
from pathlib import Path

import torchsne

LAYERS = [
    *("_errors", "_interrupts", "_waiting", "_jit", "_config", "_labelled", "_arrays"),
    *("_migrations", "_storage", "_horizon", "_equilibrium"),
    *("followers", "_solve", "_bonuses", "nn", "games", "_logs", "_recursion", "_heads", "_play", "_runs"),
    *("_report", "_fitting", "_learn", "_evaluation", "_train"),
    *("_explore", "_io", "_security", "_interop", "_sweep", "_cli", "__init__", "__main__"),
]


def test_imports_run_down_the_layers():
    package = Path(torchsne.__file__).parent
    for path in package.rglob("*.py"):
        layer = LAYERS.index(path.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "torchsne":
                targets = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert all(LAYERS.index(target) <= layer for target in targets), (path, targets)


def test_importing_everything_changes_nothing_global():
    code = """
import logging, os, random, signal, sys, numpy, torch
def state():
    draws = torch.random.get_rng_state().tolist(), numpy.random.get_state()[1].tolist(), random.getstate()
    return draws, torch.get_default_dtype(), torch.get_num_threads(), numpy.geterr(), \\
        dict(os.environ), signal.getsignal(signal.SIGINT), logging.root.handlers[:]
before = state()
import torchsne
for name in torchsne.__all__:
    getattr(torchsne, name)
print(state() == before, list({"ray", "pettingzoo", "pyscipopt", "cvxpy"} & {*sys.modules}))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "True []\n"
