"""Games and logs that are built to make an offline value overstate. The follower has nothing to choose."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import torchsne

Array = np.ndarray
ACTIONS = 4


class World(NamedTuple):
    rewards: Array
    """[S, A]"""
    transitions: Array
    """[S, A, S]"""
    start: int
    logged_starts: Array
    """The chance of each first state in the log."""


def absorbing(rng: np.random.Generator, rows: int) -> World:
    """No action leaves the poor state, in which the play starts, and some cost a little."""
    rewards = np.array([[0.0], [1.0]]) - rng.uniform(0, 0.05, (2, ACTIONS))
    return World(rewards, np.tile(np.eye(2)[:, None], (1, ACTIONS, 1)), 0, np.array([0.5, 0.5]))


def rare_trap(rng: np.random.Generator, rows: int) -> World:
    """Each action risks a trap for ever, so rarely that the log shows it about once, or not at all."""
    risk = np.minimum(rng.uniform(0.5, 3, ACTIONS) * ACTIONS / rows, 0.5)
    transitions = np.tile(np.eye(2)[:, None], (1, ACTIONS, 1))
    transitions[0] = np.column_stack([1 - risk, risk])
    return World(np.array([[1.0], [0.0]]).repeat(ACTIONS, 1), transitions, 0, np.array([0.9, 0.1]))


def lottery(rng: np.random.Generator, rows: int) -> World:
    """The first step decides everything, and all its actions are about as good."""
    luck = rng.uniform(0.1, 0.9) + rng.uniform(-0.02, 0.02, ACTIONS)
    transitions = np.tile(np.eye(3)[:, None], (1, ACTIONS, 1))
    transitions[0] = np.column_stack([np.zeros(ACTIONS), luck, 1 - luck])
    return World(np.array([[0.0], [1.0], [0.0]]).repeat(ACTIONS, 1), transitions, 0, np.eye(3)[0])


def slowly_mixing(rng: np.random.Generator, rows: int) -> World:
    """Six states that are left once in 20 to 200 steps. The play starts in the poorest."""
    leaving = 1 / rng.uniform(20, 200, (6, ACTIONS, 1))
    transitions = (1 - leaving) * np.eye(6)[:, None] + leaving * rng.dirichlet(np.full(6, 0.5), (6, ACTIONS))
    rewards = np.linspace(0, 1, 6)[:, None] + rng.uniform(-0.05, 0, (6, ACTIONS))
    return World(rewards, transitions, 0, np.full(6, 1 / 6))


def quickly_mixing(rng: np.random.Generator, rows: int) -> World:
    """The actions of a state are all alike, so whatever the log shows between them is luck."""
    transitions = rng.dirichlet(np.ones(5), (5, 1)).repeat(ACTIONS, 1)
    return World(rng.uniform(0, 1, (5, 1)).repeat(ACTIONS, 1), transitions, 0, np.full(5, 1 / 5))


FAMILIES: dict[str, Callable[[np.random.Generator, int], World]] = {
    family.__name__: family for family in (absorbing, rare_trap, lottery, slowly_mixing, quickly_mixing)
}


def _drawn(rng: np.random.Generator, chances: Array) -> Array:
    return (chances.cumsum(1) < rng.random((len(chances), 1))).sum(1).clip(max=chances.shape[1] - 1)


def game_and_log(
    family: str, horizon: int, episodes: int, seed: int
) -> tuple[torchsne.TabularGame, torchsne.Dataset]:
    """A game of the family, and a log whose leader favours some actions up to a hundredfold."""
    rng = np.random.default_rng([seed, horizon, episodes])
    world = FAMILIES[family](rng, episodes * horizon)
    count = len(world.rewards)
    habits = 100 ** rng.random((count, ACTIONS))
    habits /= habits.sum(1, keepdims=True)

    states = np.zeros((episodes, horizon + 1), np.int64)
    actions = np.zeros((episodes, horizon, 2), np.int64)
    states[:, 0] = rng.choice(count, episodes, p=world.logged_starts)
    for step in range(horizon):
        actions[:, step, 0] = _drawn(rng, habits[states[:, step]])
        states[:, step + 1] = _drawn(rng, world.transitions[states[:, step], actions[:, step, 0]])

    rewards = np.stack([world.rewards, np.zeros_like(world.rewards)], 1)[..., None]
    start = np.eye(count)[world.start]
    game = torchsne.TabularGame(rewards, world.transitions[:, :, None], start, horizon=horizon)
    return game, torchsne.Dataset(states, actions)
