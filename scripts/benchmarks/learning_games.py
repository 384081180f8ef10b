"""The regret benchmark's games. Their steps are equal, drift, differ wholly, or are equal but for one."""

from typing import Literal

import numpy as np

import torchsne

Steps = Literal["equal", "drift", "differ", "one odd"]


def _over_steps(draws: np.ndarray, steps: Steps) -> np.ndarray:
    """Each step's transitions, from an independent draw for each."""
    horizon = len(draws)
    if steps == "differ":
        return draws
    second = np.zeros(horizon)
    if steps == "drift":
        second = np.linspace(0, 1, horizon)
    if steps == "one odd":
        second[horizon // 3] = 1
    return draws[0] + np.multiply.outer(second, draws[1] - draws[0])


def random_game(
    steps: Steps, states: int, actions: tuple[int, int], horizon: int, concentration: float, seed: int
) -> torchsne.TabularGame:
    """Dirichlet transitions. The leader's reward depends on the state by a share that is drawn too."""
    rng = np.random.default_rng(seed)
    rewards = rng.uniform(-1, 1, (states, 2, *actions))
    by_state = rng.uniform(0, 0.8)
    rewards[:, 0] = by_state * rng.uniform(-1, 1, (states, 1, 1)) + (1 - by_state) * rewards[:, 0]
    draws = rng.dirichlet(np.full(states, concentration), (horizon, states, *actions))
    return torchsne.TabularGame(rewards, _over_steps(draws, steps), np.eye(1, states)[0], horizon=horizon)


def linear_game(steps: Steps, states: int, dim: int, horizon: int, seed: int) -> torchsne.TabularGame:
    """Like `games.linear`, with a choice of how the steps are related."""
    rng = np.random.default_rng(seed)
    shape = states, 4, 4
    features = rng.dirichlet(np.full(dim, 0.1), shape)
    measures = _over_steps(rng.dirichlet(np.full(states, 0.05), (horizon, dim)), steps)
    leader = 0.7 * rng.uniform(-1, 1, (states, 1, 1)) + 0.3 * rng.uniform(-1, 1, shape)
    rewards = np.stack([leader, rng.uniform(-1, 1, shape)], 1)
    transitions = (features @ measures[:, None, None]).clip(min=0)
    game = torchsne.TabularGame(rewards, transitions, np.eye(1, states)[0], horizon=horizon)
    game.features = torchsne.nn.TableFeatures(features)
    return game


def deep_sea(steps: Steps, depth: int, slip: float, seed: int) -> torchsne.TabularGame:
    """Only going right at every step pays, and each try costs. Each state draws which action is right."""
    rng = np.random.default_rng(seed)
    rewards = np.zeros((depth, depth, 2, 2, 1))
    transitions = np.zeros((depth, depth, 2, 1, depth))
    rights = _over_steps(rng.integers(2, size=(depth, depth)), steps).astype(int)
    for step, state in np.ndindex(depth, depth):
        right = rights[step, state]
        back = max(state - 1, 0)
        transitions[step, state, 1 - right, 0, back] = 1
        transitions[step, state, right, 0, back] = slip
        transitions[step, state, right, 0, min(state + 1, depth - 1)] += 1 - slip
        rewards[step, state, 0, right] = -0.01 / depth
    rewards[-1, -1, 0] = 1
    return torchsne.TabularGame(rewards, transitions, np.eye(1, depth)[0])
