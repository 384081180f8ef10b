"""Runs the command in its arguments, and kills it at 20 random moments. Run by test_resume.py.

Each attempt is a fork, which spares it the imports.
"""

import multiprocessing
import random
import sys
import time

import torch

from torchsne._cli.main import main
from torchsne._runs import loop

if __name__ == "__main__":
    torch.set_num_threads(1)
    loop.CHECKPOINT_EPISODES = 10  # So that many of the kills land inside a write.
    assert main([*sys.argv[1:], "--episodes", "5", "--run-dir", "warm"]) == 0
    began = time.perf_counter()
    assert main([*sys.argv[1:], "--run-dir", "unbroken"]) == 0
    whole, moments = time.perf_counter() - began, random.Random(0)
    for attempt in range(21):
        process = multiprocessing.get_context("fork").Process(
            target=lambda: sys.exit(main([*sys.argv[1:], "--run-dir", "killed", "--resume"]))
        )
        process.start()
        process.join(moments.uniform(0, whole / 10) if attempt < 20 else None)
        process.kill()
        process.join()
        assert process.exitcode in (0, -9)
    sys.exit(process.exitcode)
