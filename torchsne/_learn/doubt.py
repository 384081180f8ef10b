"""What a commitment is sure to earn when the followers' payoffs are in doubt."""

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.stages import NO_MASK, Solution, Stages, layout_of
from torchsne._jit import kernel


@kernel
def _guaranteed(
    q: Float[Array, "n A J"],
    followers: Float[Array, "n N A J"],
    doubt: Float[Array, "n N A J"],
    available: Bool[Array, "n T"],
    commitments: Float[Array, "n k A"],
    offsets: Int[Array, "2+N"],
    strides: Int[Array, "1+N"],
    slots: Int[Array, "J N"],
) -> tuple[Float[Array, "n k"], Int[Array, "n k"]]:
    """The least that each commitment earns, and against which profile, of undominated actions."""
    (games, count, actions, profiles), tried = followers.shape, commitments.shape[1]
    values, worst = np.full((games, tried), np.inf), np.zeros((games, tried), np.int64)
    mean, spread, alive = (
        np.empty((count, profiles)),
        np.empty((count, profiles)),
        np.empty(profiles, np.bool_),
    )
    for g in range(games):
        for k in range(tried):
            mean[:], spread[:], alive[:] = 0.0, 0.0, True
            for j in range(profiles):
                for i in range(count):
                    alive[j] &= len(available) == 0 or available[g, slots[j, i]]
                    for a in range(actions):
                        mean[i, j] += commitments[g, k, a] * followers[g, i, a, j]
                        spread[i, j] += commitments[g, k, a] * doubt[g, i, a, j]
            for i in range(count):
                for own in range(offsets[1 + i], offsets[2 + i]):
                    for rival in range(offsets[1 + i], offsets[2 + i]):
                        beaten = rival != own
                        for j in range(profiles):
                            if beaten and alive[j] and slots[j, i] == own:
                                other = j + (rival - own) * strides[1 + i]
                                lead = (
                                    mean[i, other]
                                    - mean[i, j]
                                    - (1 - 1e-6) * (spread[i, other] + spread[i, j])
                                )
                                beaten = alive[other] and lead > 1e-12 * abs(mean[i, j])
                        for j in range(profiles if beaten else 0):
                            alive[j] &= slots[j, i] != own
            for j in range(profiles):
                earned = 0.0
                for a in range(actions):
                    earned += commitments[g, k, a] * q[g, a, j]
                if alive[j] and earned < values[g, k]:
                    values[g, k], worst[g, k] = earned, j
    return values, worst


def safest(q: Float[Array, "n A J"], stages: Stages, offers: list[Float[Array, "n T"]]) -> Solution:
    """The best guarantee among the offered strategies, the maximin commitment and the pure ones.

    An offer keeps its followers' strategies. With another commitment, one follower plays what looks best and
    several play what is worst for the leader.
    """
    layout, mask, (n, actions, profiles) = stages.layout, stages.available, q.shape
    merged = None if mask is None else np.hstack([mask[:, :actions], mask[:, layout.slots].all(-1)])
    maximin = solve_pure(q, Stages(layout_of((actions, profiles)), -q[:, None], merged)).strategies
    mixed = np.stack([offer[:, :actions] for offer in (*offers, maximin)], 1)
    commitments = np.concatenate([mixed, np.broadcast_to(np.eye(actions), (n, actions, actions))], 1)
    doubt = np.zeros_like(stages.followers) if stages.doubt is None else stages.doubt
    shape = layout.offsets, layout.strides, layout.slots
    values, worst = _guaranteed(
        q, stages.followers, doubt, NO_MASK if mask is None else mask, commitments, *shape
    )
    values[commitments.sum(2) < 0.5] = -np.inf  # An offer with no solution.
    if mask is not None:
        values[:, -actions:][~mask[:, :actions]] = -np.inf
    games, best = np.arange(n), values.argmax(1)
    strategies, profile = np.zeros((n, layout.width)), worst[games, best]
    strategies[:, :actions] = commitments[games, best]
    if layout.followers == 1:
        looks = np.einsum("ga,gaj->gj", strategies[:, :actions], (stages.followers - doubt)[:, 0])
        profile = (looks if mask is None else np.where(mask[:, actions:], looks, -np.inf)).argmax(1)
    strategies[games[:, None], layout.slots[profile]] = 1.0
    for k, offer in enumerate(offers):
        strategies[best == k] = offer[best == k]
    return Solution(strategies, values[games, best], values[games, best])
