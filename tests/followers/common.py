"""Random games, a user's own model, and a backward induction that shares no code with the package."""

import numpy as np
from scipy.special import softmax

import torchsne
from tests.reference import commit
from torchsne.followers import FollowerModel

STATES = 3
HORIZON = 4


class Trembling(FollowerModel):
    """Best-responds, but now and then picks at random."""

    def __init__(self, tremble):
        self.tremble = tremble

    def respond(self, q, stages, commitments):
        payoffs = stages.facing(commitments)
        offered = np.isfinite(payoffs)
        best = np.eye(payoffs.shape[-1])[payoffs.argmax(-1)]
        return (1 - self.tremble) * best + self.tremble * offered / offered.sum(-1, keepdims=True)


def arrays(seed, actions=(2, 3), types=None):
    rng = np.random.default_rng(seed)
    kinds = () if types is None else (len(types),)
    rewards = rng.uniform(-1, 1, (STATES, len(actions), *kinds, *actions))
    return rewards, rng.dirichlet(np.full(STATES, 0.5), (STATES, *actions)), np.full(STATES, 1 / STATES)


def game_of(seed, actions=(2, 3), types=None, **options):
    kind = torchsne.SecurityGame if "resources" in options else torchsne.TabularGame
    ending = {} if "discount" in options else {"horizon": HORIZON}
    return kind(*arrays(seed, actions, types), types=types, **ending, **options)


def mixed_policy(seed, actions=(2, 3)):
    rng = np.random.default_rng(seed)
    strategies = [rng.dirichlet(np.ones(count), (HORIZON, STATES)) for count in actions]
    return torchsne.Policy.from_strategies(*strategies), strategies[0]


def logit(rationality):
    return lambda payoffs: softmax(rationality * payoffs, -1)


def trembling(tremble):
    return lambda payoffs: (1 - tremble) * (payoffs == payoffs.max(-1, keepdims=True)) + tremble / 3


def earnings(q, theirs, mixes, respond, sees="commitment"):
    """What each of the mixes [m, A] earns against one follower."""
    if sees == "action":
        return mixes @ (q * respond(theirs)).sum(1)
    return ((mixes @ q) * respond(mixes @ theirs)).sum(1)


def induction(rewards, transitions, initial, respond, sees="commitment", shares=None, commitments=None):
    """The leader's value with these commitments, or with the best on a fine grid over two actions."""
    if shares is None:
        rewards, shares = rewards[:, :, None], [1.0]
    grid = np.linspace([0, 1], [1, 0], 20_001)
    values = np.zeros(STATES)
    for step in reversed(range(HORIZON)):
        later = transitions @ values
        for state, (ours, theirs) in enumerate(rewards):
            mixes = grid if commitments is None else commitments[step, state][None]
            by_type = [
                earnings(own + later[state], other, mixes, respond, sees) for own, other in zip(ours, theirs)
            ]
            values[state] = (shares @ np.array(by_type)).max()
    return initial @ values


def feedback(rewards, transitions, initial, discount):
    """Both players' first values in the feedback equilibrium, by one LP for each response."""
    ours, theirs = np.zeros((2, STATES))
    for _ in range(HORIZON):
        leader = rewards[:, 0] + transitions @ ours
        follower = rewards[:, 1] + discount * transitions @ theirs
        for state in range(STATES):
            ours[state], mix, response = commit(leader[state], follower[state])
            theirs[state] = mix @ follower[state][:, response]
    return initial @ ours, initial @ theirs
