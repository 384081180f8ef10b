"""Times OpenSpiel on the arrays that peers.py hands over. It runs in OpenSpiel's own environment."""

import json
import sys
import time

if len(sys.argv) != 2:
    sys.exit("peers.py runs this file, in an environment that it builds. Run scripts/benchmarks/peers.py.")

import numpy as np
import pyspiel
from open_spiel.python.algorithms.stackelberg_lp import solve_stackelberg
from open_spiel.python.algorithms.tabular_multiagent_qlearner import MultiagentQLearner, StackelbergEqSolver
from open_spiel.python.rl_environment import StepType, TimeStep

EPISODES = 15


def per_game(games: np.ndarray) -> float:
    made = [pyspiel.create_matrix_game(*payoffs) for payoffs in games]
    solve_stackelberg(made[0])
    began = time.perf_counter()
    for game in made:
        solve_stackelberg(game)
    return (time.perf_counter() - began) / len(made)


def per_episode(rewards: np.ndarray, transitions: np.ndarray) -> float:
    counts, horizon, rng = rewards.shape[2:], len(transitions), np.random.default_rng(0)
    agents = [MultiagentQLearner(player, 2, counts, StackelbergEqSolver()) for player in range(2)]
    began = time.perf_counter()
    for _ in range(EPISODES):
        state, actions, paid = 0, [None, None], [0.0, 0.0]
        for step in range(horizon + 1):
            seen = {"info_state": (step, state), "legal_actions": [list(range(count)) for count in counts]}
            now = TimeStep(seen, paid, [1.0, 1.0], StepType.LAST if step == horizon else StepType.MID)
            outputs = [agent.step(now, actions) for agent in agents]
            if step < horizon:
                a, b = actions = [int(output.action) for output in outputs]
                paid = rewards[state, :, a, b]
                state = int(rng.choice(len(rewards), p=transitions[step, state, a * counts[1] + b]))
    return (time.perf_counter() - began) / EPISODES


if __name__ == "__main__":
    given = np.load(sys.argv[1])
    timings = {name: per_game(given[name]) for name in ("small", "large")}
    print(json.dumps({**timings, "episode": per_episode(given["rewards"], given["transitions"])}))
