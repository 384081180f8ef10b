import os
import subprocess
import sys
from pathlib import Path

import pytest

# It raises the loopback interface without the `ip` program, which a bare machine may lack.
_LOOPBACK = (
    "import fcntl, os, socket, struct, sys;"
    "fcntl.ioctl(socket.socket(), 0x8914, struct.pack('16sH22x', b'lo', 0x41));"
    "os.execv(sys.executable, [sys.executable, *sys.argv[1:]])"
)


@pytest.fixture(scope="module")
def offline_python():
    """Ray probes cloud metadata addresses when it starts, so it runs where there is only loopback."""
    pytest.importorskip("ray")
    for unshare in (["unshare", "-n"], ["unshare", "-rn"]):
        command = [*unshare, sys.executable, "-c", _LOOPBACK]
        try:
            if subprocess.run([*command, "-c", ""], capture_output=True).returncode == 0:
                return command
        except FileNotFoundError:
            break
    return pytest.skip("no network namespace can be made here with `unshare -n`")


@pytest.mark.parametrize("check", ["local", "two_nodes"])
def test_on_ray(offline_python, check, tmp_path):
    command, quiet = (
        [*offline_python, "-m", "tests.runs.cluster", check, tmp_path],
        {**os.environ, "RAY_USAGE_STATS_ENABLED": "0"},
    )
    done = subprocess.run(
        command, cwd=Path(__file__).parents[2], env=quiet, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stderr[-4000:]
