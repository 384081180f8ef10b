"""Slow, plain solvers that share no code with the package, and games to try them on."""

import itertools

import numpy as np
from scipy.optimize import linprog
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsne


def commit(leader, follower, margin=0.0):
    """The strong Stackelberg value, commitment and response, by one SciPy LP for each response."""
    best, (actions, responses) = (-np.inf, None, None), leader.shape
    for b in range(responses):
        rows, room = (follower - follower[:, [b]]).T, -margin * (np.arange(responses) != b)
        result = linprog(-leader[:, b], rows, room, np.ones((1, actions)), [1.0], method="highs-ds")
        if result.status == 0 and -result.fun > best[0]:
            best = -result.fun, result.x, b
    return best


def nash_2x2(first, second):
    """Every extreme equilibrium of two followers with two actions each."""

    def candidates(gaps):
        cross = gaps[1] / (gaps[1] - gaps[0]) if gaps[0] != gaps[1] else -1
        return [np.array([p, 1 - p]) for p in (0.0, 1.0, cross) if 0 <= p <= 1]

    for x, y in itertools.product(candidates(second[:, 0] - second[:, 1]), candidates(first[0] - first[1])):
        if (first @ y).max() <= x @ first @ y + 1e-10 and (x @ second).max() <= x @ second @ y + 1e-10:
            yield x, y


def earnings(commitment, leader, first, second):
    """What a commitment earns against each extreme equilibrium of a 2x2 follower game."""
    own, one, two = (np.tensordot(commitment, payoffs, 1) for payoffs in (leader, first, second))
    return [x @ own @ y for x, y in nash_2x2(one, two)]


def deviation_gain(answer, *followers):
    """The most that a follower of one game gains by deviating, as a share of its payoff range."""
    mixes, gains = [part.numpy() for part in (answer.leader, *answer.followers)], []
    for i, payoffs in enumerate(map(np.asarray, followers), start=1):
        own = np.moveaxis(payoffs, i, 0)
        for mix in reversed(mixes[:i] + mixes[i + 1 :]):
            own = own @ mix
        gains.append((own.max() - own @ mixes[i]) / (np.ptp(payoffs) or 1))
    return max(gains)


def random_arrays(seed, states=4, actions=(3, 2), horizon=3):
    rng = np.random.default_rng(seed)
    rewards = rng.uniform(-1, 1, (horizon, states, len(actions), *actions))
    return (
        rewards,
        rng.dirichlet(np.full(states, 0.5), (horizon, states, *actions)),
        rng.dirichlet(np.ones(states)),
    )


def random_game(seed, *sizes, **options):
    return torchsne.TabularGame(*random_arrays(seed, *sizes), **options)


def backward_pass(rewards, features, states, actions, beta):
    """The paper's algorithm box, line by line. A negative beta is pessimism. Gives V and the commitments."""
    horizon, count, dim = len(rewards), rewards.shape[1], features.shape[-1]
    values, commitments = np.zeros((horizon + 1, count)), np.zeros((horizon, count, rewards.shape[3]))
    for h in reversed(range(horizon)):
        gram, moment = np.eye(dim), np.zeros(dim)
        for x, played in zip(states, actions):
            phi = features[x[h], played[h][0], played[h][1]]
            gram += np.outer(phi, phi)
            moment += phi * values[h + 1, x[h + 1]]
        inverse = np.linalg.inv(gram)
        for x in range(count):
            bonus = beta * np.sqrt(np.einsum("abi,ij,abj->ab", features[x], inverse, features[x]))
            q = rewards[h, x, 0] + np.clip(
                features[x] @ inverse @ moment + bonus, h + 1 - horizon, horizon - h - 1
            )
            values[h, x], commitments[h, x], _ = commit(q, rewards[h, x, 1])
    return values, commitments


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()


def curves(folder):
    """Every scalar curve but the speed, as TensorBoard's own reader finds them."""
    found = events(folder)
    tags = [tag for tag in found.Tags()["scalars"] if not tag.startswith("time/")]
    return {tag: [(point.step, point.value) for point in found.Scalars(tag)] for tag in tags}
