"""The built-in finite games with one follower."""

import numpy as np

from torchsne._arrays import check_size
from torchsne._errors import check_count
from torchsne.games._tabular import TabularGame
from torchsne.nn import TableFeatures


def linear(
    *,
    states: int = 20,
    actions: int = 4,
    dim: int = 8,
    horizon: int = 6,
    seed: int = 0,
    reward_noise: float = 0.0,
) -> TabularGame:
    """A random game whose transitions are linear in its own features."""
    for name, count in dict(states=states, actions=actions, dim=dim, horizon=horizon).items():
        check_count(count, name)
    check_size(horizon * (states * actions) ** 2, "The transitions of linear", "Use fewer states.")
    rng, shape = np.random.default_rng(seed), (states, actions, actions)
    features = rng.dirichlet(np.full(dim, 0.1), shape)
    measures = rng.dirichlet(np.full(states, 0.05), (horizon, dim))
    leader = 0.7 * rng.uniform(-1, 1, (states, 1, 1)) + 0.3 * rng.uniform(-1, 1, shape)
    rewards = np.stack([leader, rng.uniform(-1, 1, shape)], 1)
    transitions = features @ measures[:, None, None]
    game = TabularGame(rewards, transitions, np.eye(1, states)[0], horizon=horizon, reward_noise=reward_noise)
    game.features = TableFeatures(features)
    return game


def chain(*, states: int = 6, horizon: int = 10, reward_noise: float = 0.0) -> TabularGame:
    """The leader harvests a little now, or invests with a partner to climb to a large reward."""
    check_size(4 * check_count(states, "states") ** 2, "The transitions of chain", "Use fewer states.")
    (harvest, invest), (out, join) = range(2), range(2)
    rewards, transitions = np.zeros((states, 2, 2, 2)), np.zeros((states, 2, 2, states))
    rewards[:, 0, harvest] = 0.05
    rewards[-1, 0, :, join] += 0.9
    rewards[:, 1, :, join] = -0.8, 0.2
    for state in range(states):
        transitions[state, harvest, :, max(state - 1, 0)] = 1.0
        transitions[state, invest, out, state] = 1.0
        transitions[state, invest, join, state] = 0.2
        transitions[state, invest, join, min(state + 1, states - 1)] += 0.8
    names = ("harvest", "invest"), ("out", "join")
    first = np.eye(1, states)[0]
    return TabularGame(
        rewards, transitions, first, horizon=horizon, reward_noise=reward_noise, action_names=names
    )


def riverswim(*, states: int = 6, horizon: int = 20, reward_noise: float = 0.0) -> TabularGame:
    """The classic test of exploration, with a follower who has nothing to choose."""
    check_size(2 * check_count(states, "states", 2) ** 2, "The transitions of riverswim", "Use fewer states.")
    left, right = range(2)
    rewards, transitions = np.zeros((states, 2, 2, 1)), np.zeros((states, 2, 1, states))
    rewards[0, 0, left], rewards[-1, 0, right] = 0.005, 1.0
    for state in range(states):
        transitions[state, left, 0, max(state - 1, 0)] = 1.0
    for state in range(1, states - 1):
        transitions[state, right, 0, state - 1 : state + 2] = 0.05, 0.6, 0.35
    transitions[0, right, 0, :2] = transitions[-1, right, 0, -2:] = 0.4, 0.6
    names = ("left", "right"), ("wait",)
    first = np.eye(1, states)[0]
    return TabularGame(
        rewards, transitions, first, horizon=horizon, reward_noise=reward_noise, action_names=names
    )


def patrol(*, horizon: int = 8, reward_noise: float = 0.0) -> TabularGame:
    """A ranger guards one of four sites against a poacher, so a predictable patrol is useless.

    The state is where the herd grazes and whether poaching has put it under stress. A raid tends to drive
    the herd to the next site, and the sites differ in what the poacher can take there.
    """
    sites, worth = ("river", "plain", "forest", "ridge"), np.array([0.5, 0.35, 0.25, 0.1])
    rewards, transitions = np.zeros((4, 2, 2, 4, 4)), np.zeros((4, 2, 4, 4, 4, 2))
    for herd, stressed, guard, raid in np.ndindex(4, 2, 4, 4):
        prize = worth[raid] * (2.0 if raid == herd else 1.0)
        loss = 0.3 * stressed + (-0.1 if guard == raid else 0.7 * prize)
        rewards[herd, stressed, :, guard, raid] = -loss, -0.3 if guard == raid else prize
        flees = 0.7 if raid == herd else 0.1
        stress = 0.1 if guard == raid else 0.9 if raid == herd else 0.2 + 0.5 * stressed
        for place, chance in ((herd, 1 - flees), ((herd + 1) % 4, flees)):
            transitions[herd, stressed, guard, raid, place] = chance * (1 - stress), chance * stress
    return TabularGame(
        rewards.reshape(8, 2, 4, 4),
        transitions.reshape(8, 4, 4, 8),
        np.eye(1, 8)[0],
        horizon=horizon,
        reward_noise=reward_noise,
        state_names=[f"{site}-{mood}" for site in sites for mood in ("calm", "stressed")],
        action_names=(sites, sites),
    )
