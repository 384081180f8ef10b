"""The built-in finite games with one follower."""

import numpy as np

from torchsne._arrays import check_size
from torchsne._errors import check_count
from torchsne.games._length import steps_of
from torchsne.games._tabular import TabularGame
from torchsne.nn import TableFeatures

_LEADER, _FOLLOWER = range(2)


def linear(
    *,
    states: int = 20,
    actions: int = 4,
    dim: int = 8,
    horizon: int | None = None,
    discount: float | None = None,
    seed: int = 0,
    reward_noise: float = 0.0,
) -> TabularGame:
    """A random game whose transitions are linear in its own features.

    Each step has its own transitions. The leader's rewards depend mostly on the state, so planning pays.

    Args:
        states, actions: The number of states, and of each player's actions.
        dim: The number of features. They are in the game's `features`.
        horizon: The number of steps. Default: 6, or with a discount no end.
        discount: What each step counts for beside the one before.
        seed: Picks the game.
        reward_noise: The standard deviation of the noise in sampled rewards.

    Raises:
        InputError: An argument is out of range, or the game would be too large.

    Example:
        >>> import torchsne
        >>> torchsne.games.linear(states=5, discount=0.9)
        TabularGame(horizon=None, discount=0.9, states=5, actions=(4, 4))
    """
    check_count(states, "states")
    check_count(actions, "actions")
    check_count(dim, "dim")
    horizon = steps_of(horizon, discount, usual=6)
    steps = horizon or 1
    check_size(steps * (states * actions) ** 2, "The transitions of linear", "Use fewer states.")

    rng = np.random.default_rng(seed)
    cases = (states, actions, actions)
    features = rng.dirichlet(np.full(dim, 0.1), cases)
    measures = rng.dirichlet(np.full(states, 0.05), (steps, dim))
    leader = 0.7 * rng.uniform(-1, 1, (states, 1, 1)) + 0.3 * rng.uniform(-1, 1, cases)
    follower = rng.uniform(-1, 1, cases)
    game = TabularGame(
        np.stack([leader, follower], 1),
        features @ measures[:, None, None],
        np.eye(1, states)[0],
        horizon=horizon,
        discount=discount,
        reward_noise=reward_noise,
    )
    game.features = TableFeatures(features)
    return game


def chain(
    *, states: int = 6, horizon: int | None = None, discount: float | None = None, reward_noise: float = 0.0
) -> TabularGame:
    """The leader harvests a little now, or invests with a partner to climb to a large reward.

    The partner joins only if the leader invests at least four times in five. A harvest slips a state back.

    Args:
        states: The chain's length.
        horizon: The number of steps. Default: 10, or with a discount no end.
        discount: What each step counts for beside the one before.
        reward_noise: The standard deviation of the noise in sampled rewards.

    Raises:
        InputError: An argument is out of range, or the game would be too large.

    Example:
        >>> import torchsne
        >>> torchsne.games.chain()
        TabularGame(horizon=10, states=6, actions=(2, 2))
    """
    check_size(4 * check_count(states, "states") ** 2, "The transitions of chain", "Use fewer states.")
    harvest, invest = range(2)
    out, join = range(2)

    rewards = np.zeros((states, 2, 2, 2))
    rewards[:, _LEADER, harvest] = 0.05
    rewards[-1, _LEADER, :, join] += 0.9
    rewards[:, _FOLLOWER, harvest, join] = -0.8
    rewards[:, _FOLLOWER, invest, join] = 0.2

    transitions = np.zeros((states, 2, 2, states))
    for state in range(states):
        transitions[state, harvest, :, max(state - 1, 0)] = 1.0
        transitions[state, invest, out, state] = 1.0
        transitions[state, invest, join, state] = 0.2
        transitions[state, invest, join, min(state + 1, states - 1)] += 0.8
    return TabularGame(
        rewards,
        transitions,
        np.eye(1, states)[0],
        horizon=steps_of(horizon, discount, usual=10),
        discount=discount,
        reward_noise=reward_noise,
        action_names=(("harvest", "invest"), ("out", "join")),
    )


def riverswim(
    *, states: int = 6, horizon: int | None = None, discount: float | None = None, reward_noise: float = 0.0
) -> TabularGame:
    """The classic test of exploration, with a follower who has nothing to choose.

    Drifting left is certain and pays little. Swimming right often fails, and pays only at the far end.

    Args:
        states: The river's length, 2 or more.
        horizon: The number of steps. Default: 20, or with a discount no end.
        discount: What each step counts for beside the one before.
        reward_noise: The standard deviation of the noise in sampled rewards.

    Raises:
        InputError: An argument is out of range, or the game would be too large.

    Example:
        >>> import torchsne
        >>> torchsne.games.riverswim()
        TabularGame(horizon=20, states=6, actions=(2, 1))
    """
    check_size(2 * check_count(states, "states", 2) ** 2, "The transitions of riverswim", "Use fewer states.")
    left, right = range(2)
    wait = 0

    rewards = np.zeros((states, 2, 2, 1))
    rewards[0, _LEADER, left] = 0.005
    rewards[-1, _LEADER, right] = 1.0

    transitions = np.zeros((states, 2, 1, states))
    for state in range(states):
        transitions[state, left, wait, max(state - 1, 0)] = 1.0
    for state in range(1, states - 1):
        transitions[state, right, wait, state - 1 : state + 2] = [0.05, 0.6, 0.35]
    transitions[0, right, wait, :2] = [0.4, 0.6]
    transitions[-1, right, wait, -2:] = [0.4, 0.6]
    return TabularGame(
        rewards,
        transitions,
        np.eye(1, states)[0],
        horizon=steps_of(horizon, discount, usual=20),
        discount=discount,
        reward_noise=reward_noise,
        action_names=(("left", "right"), ("wait",)),
    )


def patrol(
    *, horizon: int | None = None, discount: float | None = None, reward_noise: float = 0.0
) -> TabularGame:
    """A ranger guards one of four sites against a poacher, so a predictable patrol is useless.

    The state is where the herd grazes and whether poaching has put it under stress. A raid tends to drive
    the herd to the next site, and the sites differ in what the poacher can take there.

    Args:
        horizon: The number of steps. Default: 8, or with a discount no end.
        discount: What each step counts for beside the one before.
        reward_noise: The standard deviation of the noise in sampled rewards.

    Raises:
        InputError: An argument is out of range.

    Example:
        >>> import torchsne
        >>> torchsne.games.patrol().names.states[:2]
        ('river-calm', 'river-stressed')
    """
    sites = ("river", "plain", "forest", "ridge")
    worth = (0.5, 0.35, 0.25, 0.1)
    rewards = np.zeros((4, 2, 2, 4, 4))
    transitions = np.zeros((4, 2, 4, 4, 4, 2))
    for herd, stressed, guard, raid in np.ndindex(4, 2, 4, 4):
        caught = guard == raid
        at_herd = raid == herd
        prize = worth[raid] * (2.0 if at_herd else 1.0)
        loss = 0.3 * stressed + (-0.1 if caught else 0.7 * prize)
        rewards[herd, stressed, _LEADER, guard, raid] = -loss
        rewards[herd, stressed, _FOLLOWER, guard, raid] = -0.3 if caught else prize

        if caught:
            stress = 0.1
        elif at_herd:
            stress = 0.9
        else:
            stress = 0.2 + 0.5 * stressed
        moods = np.array([1 - stress, stress])
        flees = 0.7 if at_herd else 0.1
        transitions[herd, stressed, guard, raid, herd] = (1 - flees) * moods
        transitions[herd, stressed, guard, raid, (herd + 1) % 4] = flees * moods
    return TabularGame(
        rewards.reshape(8, 2, 4, 4),
        transitions.reshape(8, 4, 4, 8),
        np.eye(1, 8)[0],
        horizon=steps_of(horizon, discount, usual=8),
        discount=discount,
        reward_noise=reward_noise,
        state_names=[f"{site}-{mood}" for site in sites for mood in ("calm", "stressed")],
        action_names=(sites, sites),
    )
