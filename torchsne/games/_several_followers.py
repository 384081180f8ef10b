"""The built-in finite games with two followers."""

import numpy as np

from torchsne._errors import InputError
from torchsne.games._tabular import TabularGame
from torchsne.nn import OneHotFeatures


def taxation(*, misspecification: float = 0.0, horizon: int = 6, reward_noise: float = 0.0) -> TabularGame:
    """A government taxes two competing firms, and its policy alone builds or wears the infrastructure.

    The market has room for one firm to expand, and the government gains more if it is the local one. With
    probability `misspecification`, the paper's ϱ, the firms move the state instead: it collapses if the
    foreign firm expands and is fully built if not. The game's features leave that out.
    """
    if not 0 <= misspecification <= 1:
        raise InputError(f"misspecification is {misspecification}. Use a probability from 0 to 1.")
    levels, rates, spending, builds = 5, (0.1, 0.45, 0.3), (0.0, 0.0, 0.25), (0.2, 0.05, 0.85)
    rewards, transitions = np.zeros((levels, 3, 3, 2, 2)), np.zeros((levels, 3, 2, 2, levels))
    for level, policy, local, foreign in np.ndindex(levels, 3, 2, 2):
        output = 1.0 + np.array([local, foreign])
        sales = (0.3 + 0.25 * level) * output * (1.3 - 0.2 * output.sum())
        profit = (1 - rates[policy]) * sales - np.array([0.13, 0.1]) * (output - 1)
        revenue = rates[policy] * sales.sum() + 0.2 * (sales[0] - sales[1]) - spending[policy]
        rewards[level, :, policy, local, foreign] = 0.8 * revenue, *(0.5 * profit)
        row, wears = transitions[level, policy, local, foreign], 0.4 * (1 - builds[policy])
        row[min(level + 1, levels - 1)] += builds[policy]
        row[max(level - 1, 0)] += wears
        row[level] += 1 - builds[policy] - wears
        row *= 1 - misspecification
        row[0 if foreign else -1] += misspecification
    game = TabularGame(
        rewards,
        transitions,
        np.eye(1, levels)[0],
        horizon=horizon,
        reward_noise=reward_noise,
        action_names=(("low_tax", "high_tax", "build"), ("hold", "expand"), ("hold", "expand")),
        player_names=("leader", "local", "foreign"),
    )
    game.features = OneHotFeatures(levels, (3, 1, 1))
    return game


def market_entry(*, horizon: int = 5, reward_noise: float = 0.0) -> TabularGame:
    """An incumbent faces two entrants, whose entry erodes its market share.

    The innovator wants a segment to itself and the imitator wants to be where the innovator is, so when
    both enter they must mix.
    """
    shares, out = (0.9, 0.7, 0.45, 0.2), 0
    margins, hardship, loyalty = (1.0, 0.7, 0.35), (0.0, 0.15, 0.5), (0.1, 0.3, 0.7)
    rewards, transitions = np.zeros((4, 3, 3, 3, 3)), np.zeros((4, 3, 3, 3, 4))
    for state, price, innovator, imitator in np.ndindex(4, 3, 3, 3):
        entrants, together = (innovator != out) + (imitator != out), innovator == imitator
        room = 0.05 * state - hardship[price]
        first = 0.0 if innovator == out else room + (0.1 if together else 0.3 + 0.1 * innovator)
        second = 0.0 if imitator == out else room + (0.45 if together else -0.15)
        premium = (innovator == 2) + (imitator == 2)
        own = shares[state] * margins[price] * (1 - 0.1 * entrants - 0.1 * premium)
        rewards[state, :, price, innovator, imitator] = own, first, second
        erodes = (0.0, 0.6, 0.9)[entrants]
        row, recovers = transitions[state, price, innovator, imitator], (1 - erodes) * loyalty[price]
        row[min(state + 1, 3)] += erodes
        row[max(state - 1, 0)] += recovers
        row[state] += 1 - erodes - recovers
    segments = "out", "budget", "premium"
    return TabularGame(
        rewards,
        transitions,
        np.eye(1, 4)[0],
        horizon=horizon,
        reward_noise=reward_noise,
        state_names=("dominant", "strong", "contested", "weak"),
        action_names=(("high_price", "low_price", "price_war"), segments, segments),
        player_names=("leader", "innovator", "imitator"),
    )
