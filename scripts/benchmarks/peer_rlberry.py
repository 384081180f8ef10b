"""Times rlberry's LSVI-UCB on the arrays that peers.py hands over. It runs in rlberry's own environment."""

import json
import sys
import time

if len(sys.argv) != 2 or not sys.argv[1].endswith(".npz"):
    sys.exit("peers.py runs this file, in an environment that it builds. Run scripts/benchmarks/peers.py.")

import numpy as np
from rlberry.envs import FiniteMDP
from rlberry_scool.agents.linear import LSVIUCBAgent


class OneHot:
    """The feature map, in the form that rlberry asks for."""

    def __init__(self, env: FiniteMDP) -> None:
        self._table = np.eye(env.S * env.A).reshape(env.S, env.A, -1)
        self.shape = self._table.shape[2:]

    def map(self, state: int, action: int) -> np.ndarray:
        return self._table[state, action]


def timed(rewards: np.ndarray, transitions: np.ndarray, episodes: int) -> float:
    env = FiniteMDP(rewards[:, 0, :, 0], transitions[0])
    agent = LSVIUCBAgent(env, horizon=len(transitions), feature_map_fn=OneHot, gamma=1.0)
    began = time.perf_counter()
    agent.fit(episodes)
    return time.perf_counter() - began


def main(path: str) -> None:
    given = np.load(path)
    timed(given["rewards"], given["transitions"], 2)  # It compiles on the first call.
    print(json.dumps({"run": timed(given["rewards"], given["transitions"], 100)}))


if __name__ == "__main__":
    main(sys.argv[1])
