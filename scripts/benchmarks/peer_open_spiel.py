"""Times OpenSpiel on the arrays that peers.py hands over. It runs in OpenSpiel's own environment."""

import json
import sys
import time

if len(sys.argv) != 2 or not sys.argv[1].endswith(".npz"):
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


def play(agents: list, rewards: np.ndarray, transitions: np.ndarray, rng: np.random.Generator) -> None:
    """One episode from state 0, in which the agents learn."""
    states, _, leads, responses = rewards.shape
    horizon = len(transitions)
    state = 0
    actions = [None, None]
    paid = [0.0, 0.0]
    for step in range(horizon + 1):
        seen = {"info_state": (step, state), "legal_actions": [list(range(leads)), list(range(responses))]}
        now = TimeStep(seen, paid, [1.0, 1.0], StepType.LAST if step == horizon else StepType.MID)
        outputs = [agent.step(now, actions) for agent in agents]
        if step < horizon:
            actions = [int(output.action) for output in outputs]
            lead, response = actions
            paid = rewards[state, :, lead, response]
            state = int(rng.choice(states, p=transitions[step, state, lead * responses + response]))


def per_episode(rewards: np.ndarray, transitions: np.ndarray) -> float:
    rng = np.random.default_rng(0)
    agents = [MultiagentQLearner(player, 2, rewards.shape[2:], StackelbergEqSolver()) for player in range(2)]
    began = time.perf_counter()
    for _ in range(EPISODES):
        play(agents, rewards, transitions, rng)
    return (time.perf_counter() - began) / EPISODES


def main(path: str) -> None:
    given = np.load(path)
    timings = {name: per_game(given[name]) for name in ("small", "large")}
    timings["episode"] = per_episode(given["rewards"], given["transitions"])
    print(json.dumps(timings))


if __name__ == "__main__":
    main(sys.argv[1])
