"""The built-in finite games with two followers."""

import numpy as np

from torchsne._errors import check_number
from torchsne.games._length import steps_of
from torchsne.games._tabular import TabularGame
from torchsne.nn import OneHotFeatures


def taxation(
    *,
    misspecification: float = 0.0,
    horizon: int | None = None,
    discount: float | None = None,
    reward_noise: float = 0.0,
) -> TabularGame:
    """A government taxes two competing firms, and its policy alone builds or wears the infrastructure.

    The market has room for one firm to expand, and the government gains more if it is the local one.

    Args:
        misspecification: The paper's ϱ. With this probability the firms move the state instead: it collapses
            if the foreign firm expands and is fully built if not. The game's `features` leave that out.
        horizon: The number of steps. Default: 6, or with a discount no end.
        discount: What each step counts for beside the one before.
        reward_noise: The standard deviation of the noise in sampled rewards.

    Raises:
        InputError: An argument is out of range.

    Example:
        >>> import torchsne
        >>> torchsne.games.taxation()
        TabularGame(horizon=6, states=5, actions=(3, 2, 2))
    """
    check_number(misspecification, "misspecification", "a probability from 0 to 1", most=1)
    levels = 5
    # For each of the government's policies:
    rates = (0.1, 0.45, 0.3)
    spending = (0.0, 0.0, 0.25)
    builds = (0.2, 0.05, 0.85)
    expansion_costs = np.array([0.13, 0.1])

    rewards = np.zeros((levels, 3, 3, 2, 2))
    transitions = np.zeros((levels, 3, 2, 2, levels))
    for level, policy, local, foreign in np.ndindex(levels, 3, 2, 2):
        output = 1.0 + np.array([local, foreign])
        sales = (0.3 + 0.25 * level) * output * (1.3 - 0.2 * output.sum())
        profits = (1 - rates[policy]) * sales - expansion_costs * (output - 1)
        revenue = rates[policy] * sales.sum() + 0.2 * (sales[0] - sales[1]) - spending[policy]
        rewards[level, 0, policy, local, foreign] = 0.8 * revenue
        rewards[level, 1:, policy, local, foreign] = 0.5 * profits

        wears = 0.4 * (1 - builds[policy])
        following = transitions[level, policy, local, foreign]
        following[min(level + 1, levels - 1)] += builds[policy]
        following[max(level - 1, 0)] += wears
        following[level] += 1 - builds[policy] - wears
        following *= 1 - misspecification
        following[0 if foreign else -1] += misspecification
    game = TabularGame(
        rewards,
        transitions,
        np.eye(1, levels)[0],
        horizon=steps_of(horizon, discount, usual=6),
        discount=discount,
        reward_noise=reward_noise,
        action_names=(("low_tax", "high_tax", "build"), ("hold", "expand"), ("hold", "expand")),
        player_names=("leader", "local", "foreign"),
    )
    game.features = OneHotFeatures(levels, (3, 1, 1))
    return game


def market_entry(
    *, horizon: int | None = None, discount: float | None = None, reward_noise: float = 0.0
) -> TabularGame:
    """An incumbent faces two entrants, whose entry erodes its market share.

    The innovator wants a segment to itself and the imitator wants to be where the innovator is, so when
    both enter they must mix.

    Args:
        horizon: The number of steps. Default: 5, or with a discount no end.
        discount: What each step counts for beside the one before.
        reward_noise: The standard deviation of the noise in sampled rewards.

    Raises:
        InputError: An argument is out of range.

    Example:
        >>> import torchsne
        >>> torchsne.games.market_entry().names.players
        ('leader', 'innovator', 'imitator')
    """
    segments = ("out", "budget", "premium")
    out = segments.index("out")
    premium = segments.index("premium")
    market_shares = (0.9, 0.7, 0.45, 0.2)
    erosion_by_entrants = (0.0, 0.6, 0.9)
    # For each of the incumbent's prices:
    margins = (1.0, 0.7, 0.35)
    hardship = (0.0, 0.15, 0.5)
    loyalty = (0.1, 0.3, 0.7)

    rewards = np.zeros((4, 3, 3, 3, 3))
    transitions = np.zeros((4, 3, 3, 3, 4))
    for state, price, innovator, imitator in np.ndindex(4, 3, 3, 3):
        entrants = (innovator != out) + (imitator != out)
        in_premium = (innovator == premium) + (imitator == premium)
        together = innovator == imitator
        room = 0.05 * state - hardship[price]
        paid = rewards[state, :, price, innovator, imitator]
        paid[0] = market_shares[state] * margins[price] * (1 - 0.1 * entrants - 0.1 * in_premium)
        if innovator != out:
            paid[1] = room + (0.1 if together else 0.3 + 0.1 * innovator)
        if imitator != out:
            paid[2] = room + (0.45 if together else -0.15)

        erodes = erosion_by_entrants[entrants]
        recovers = (1 - erodes) * loyalty[price]
        following = transitions[state, price, innovator, imitator]
        following[min(state + 1, 3)] += erodes
        following[max(state - 1, 0)] += recovers
        following[state] += 1 - erodes - recovers
    return TabularGame(
        rewards,
        transitions,
        np.eye(1, 4)[0],
        horizon=steps_of(horizon, discount, usual=5),
        discount=discount,
        reward_noise=reward_noise,
        state_names=("dominant", "strong", "contested", "weak"),
        action_names=(("high_price", "low_price", "price_war"), segments, segments),
        player_names=("leader", "innovator", "imitator"),
    )
