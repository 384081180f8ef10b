"""What a commitment is sure to earn when the followers' payoffs are in doubt."""

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.stages import Solution, Stages, layout_of
from torchsne._jit import inner, kernel

_NEARLY_ALL = 1 - 1e-6  # A lead that just equals the doubt counts, as it does for the exact solver.
_ROUNDING = 1e-12


@inner
def _is_beaten(
    mean: Float[Array, "J"],
    spread: Float[Array, "J"],
    alive: Bool[Array, "J"],
    actions: Int[Array, "J"],
    action: int,
    to_rival: int,
) -> bool:
    """Whether a follower's action is surely worse than a rival in every profile that is left."""
    for profile in range(len(alive)):
        if alive[profile] and actions[profile] == action:
            other = profile + to_rival
            lead = mean[other] - mean[profile] - _NEARLY_ALL * (spread[other] + spread[profile])
            if not (alive[other] and lead > _ROUNDING * abs(mean[profile])):
                return False
    return True


@kernel
def _eliminate(
    means: Float[Array, "m N J"],
    spreads: Float[Array, "m N J"],
    actions: Int[Array, "N J"],
    strides: Int[Array, "N"],
    alive: Bool[Array, "m J"],
) -> None:
    """Strike out the profiles with an action that is dominated despite the doubt, a follower at a time."""
    for case in range(len(alive)):
        for follower, own in enumerate(actions):
            count = own[-1] + 1
            for action in range(count):
                for rival in range(count):
                    to_rival = (rival - action) * strides[follower]
                    payoffs = means[case, follower], spreads[case, follower]
                    if rival != action and _is_beaten(*payoffs, alive[case], own, action, to_rival):
                        for profile in range(len(own)):
                            alive[case, profile] &= own[profile] != action


def _guaranteed(
    q: Float[Array, "n A J"],
    stages: Stages,
    doubt: Float[Array, "n N A J"],
    commitments: Float[Array, "n k A"],
) -> Float[Array, "n k J"]:
    """What each commitment earns against each profile that it doesn't rule out. The others give infinity."""
    layout = stages.layout
    alive = np.ones((*commitments.shape[:2], layout.profiles), np.bool_)
    if stages.available is not None:
        alive &= stages.available[:, None, layout.slots].all(-1)

    def under_each(payoffs: Float[Array, "n N A J"]) -> Float[Array, "m N J"]:
        mixed = np.einsum("gka,gnaj->gknj", commitments, payoffs, order="C")
        return mixed.reshape(-1, layout.followers, layout.profiles)

    means = under_each(stages.followers)
    spreads = under_each(doubt)
    actions = layout.actions.T.copy()
    _eliminate(means, spreads, actions, layout.strides[1:], alive.reshape(-1, layout.profiles))
    return np.where(alive, commitments @ q, np.inf)


def _maximin(q: Float[Array, "n A J"], stages: Stages) -> Float[Array, "n A"]:
    """The best commitment against followers who act as one, to hurt the leader."""
    _, actions, profiles = q.shape
    mask = stages.available
    merged = None if mask is None else np.hstack([mask[:, :actions], mask[:, stages.layout.slots].all(-1)])
    return solve_pure(q, Stages(layout_of((actions, profiles)), -q[:, None], merged)).strategies[:, :actions]


def safest(q: Float[Array, "n A J"], stages: Stages, offers: list[Float[Array, "n T"]]) -> Solution:
    """The best guarantee among the offered strategies, the maximin commitment and the pure ones.

    An offer keeps its followers' strategies. With another commitment, one follower plays what looks best and
    several play what is worst for the leader.
    """
    layout = stages.layout
    count, actions, _ = q.shape
    games = np.arange(count)
    mixed = np.stack([*(offer[:, :actions] for offer in offers), _maximin(q, stages)], 1)
    commitments = np.concatenate([mixed, np.broadcast_to(np.eye(actions), (count, actions, actions))], 1)
    doubt = np.zeros_like(stages.followers) if stages.doubt is None else stages.doubt

    earned = _guaranteed(q, stages, doubt, commitments)
    values = earned.min(2)
    values[commitments.sum(2) < 0.5] = -np.inf  # An offer with no solution.
    if stages.available is not None:
        values[:, -actions:][~stages.available[:, :actions]] = -np.inf
    best = values.argmax(1)

    strategies = np.zeros((count, layout.width))
    strategies[:, :actions] = commitments[games, best]
    if layout.followers == 1:
        least = stages._replace(followers=stages.followers - doubt)
        profile = least.facing(strategies[:, :actions])[:, 0].argmax(1)
    else:
        profile = earned[games, best].argmin(1)
    strategies[games[:, None], layout.slots[profile]] = 1.0
    for k, offer in enumerate(offers):
        strategies[best == k] = offer[best == k]
    return Solution(strategies, values[games, best], values[games, best])
