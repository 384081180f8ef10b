"""A cached kernel is reused while its sources stand, and never after one of them has changed."""

import importlib
import os
import sys

import pytest

from torchsne import _jit

FILES = {
    "__init__": "",
    "unrelated": "X = 1\n",
    "constants": "from typing import NamedTuple\nSTEP = 1\nclass Pair(NamedTuple):\n    a: int\n    b: int\n",
    "middle": "from torchsne._jit import inner\nfrom . import (\n    constants,\n)\n"
    "@inner\ndef add(x):\n    return x + constants.STEP\n",
    "top": "from torchsne._jit import kernel\nfrom toy.middle import add\n"
    "@kernel\ndef run(pair):\n    return add(pair.a)\n",
}


@pytest.fixture
def toy(tmp_path, monkeypatch):
    folder = tmp_path / "toy"
    folder.mkdir()
    for name, text in FILES.items():
        (folder / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield folder
    forget()


def forget():
    for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
        del sys.modules[name]
    _jit._read.cache_clear()
    _jit._fingerprint.cache_clear()


def run_afresh(kind="Pair"):
    """The kernel's result as a new process would get it, and whether it came from the cache."""
    forget()
    run = importlib.import_module("toy.top").run
    return run(getattr(sys.modules["toy.constants"], kind)(a=10, b=20)), bool(run.stats.cache_hits)


def edit(path, old, new):
    """Change a file and keep its time, as an installer may."""
    before = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_the_cache_follows_exactly_the_files_that_a_kernel_depends_on(toy):
    assert run_afresh() == (11, False)
    edit(toy / "unrelated.py", "1", "2")
    assert run_afresh() == (11, True)
    edit(toy / "constants.py", "STEP = 1", "STEP = 2")
    assert run_afresh() == (12, False)
    edit(toy / "middle.py", "x +", "x -")
    assert run_afresh() == (8, False)
    edit(toy / "constants.py", "Pair", "Couple")
    assert run_afresh("Couple") == (8, False)
    assert run_afresh("Couple") == (8, True)
    assert len(os.listdir(sys.modules["toy.top"].run.stats.cache_path)) == 4  # two kernels, two files each


def test_the_packages_kernels_are_cached():
    from torchsne._equilibrium.stages import average

    assert isinstance(average._cache, _jit._FreshCache)
