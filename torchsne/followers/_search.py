"""A commitment against followers of whom only the responses are known: a pattern search on the simplex."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.stages import Solution, Stages

Answer = Callable[[Float[Array, "n *payoffs"], Stages, Float[Array, "n A"]], Solution]

_FIRST_STRIDE = 0.5
_SHRINK = 0.4
_LAST_STRIDE = 1e-5
_MOST_ROUNDS = 60


def _starts(q: Float[Array, "n *payoffs"], stages: Stages) -> Float[Array, "n k A"]:
    """The pure commitments, the even one, and those for a rational follower of each type."""
    plain = stages.layout.matrix
    games = len(q)
    actions = plain.commitment
    starts = [plain.even(games, stages.available)[:, :actions]]
    by_type = q.reshape(games, -1, actions, plain.profiles)
    followers = stages.followers.reshape(games, plain.followers, -1, actions, plain.profiles)
    for kind in range(by_type.shape[1]):
        own = Stages(plain, np.ascontiguousarray(followers[:, :, kind]), stages.available)
        for pessimistic in (False, plain.followers == 1):
            found = solve_pure(np.ascontiguousarray(by_type[:, kind]), own, pessimistic=pessimistic)
            starts.append(found.strategies[:, :actions])
    pure = np.broadcast_to(np.eye(actions), (games, actions, actions))
    return np.concatenate([pure, np.stack(starts, 1)], 1)


def _neighbours(commitments: Float[Array, "n A"], stride: Float[Array, "n"]) -> Float[Array, "n k A"]:
    """The commitment itself, and a move toward and away from each pure one."""
    here = commitments[:, None]
    moves = stride[:, None, None] * (np.eye(commitments.shape[1]) - here)
    return np.concatenate([here, here + moves, here - moves], 1).clip(min=0)


def searched_commitments(
    answer: Answer, q: Float[Array, "n *payoffs"], stages: Stages
) -> Float[Array, "n A"]:
    """Take the best neighbour until none is better, with a stride that shrinks."""
    games = np.arange(len(q))
    actions = stages.layout.commitment
    if len(q) == 0 or actions == 1:
        return np.ones((len(q), actions))
    allowed: Bool[Array, "n A"] = np.ones((len(q), actions), np.bool_)
    if stages.available is not None:
        allowed = stages.available[:, :actions]

    def best_of(candidates: Float[Array, "n k A"]) -> tuple[Float[Array, "n A"], Array]:
        weights = candidates * allowed[:, None]
        weights = np.where(weights.any(2, keepdims=True), weights, allowed[:, None])
        commitments = weights / weights.sum(2, keepdims=True)
        owner = np.repeat(games, candidates.shape[1])
        values = answer(q[owner], stages.take(owner), commitments.reshape(-1, actions)).value
        choice = values.reshape(len(q), -1).argmax(1)
        return commitments[games, choice], choice

    commitments, _ = best_of(_starts(q, stages))
    stride = np.full(len(q), _FIRST_STRIDE)
    for _ in range(_MOST_ROUNDS):
        commitments, choice = best_of(_neighbours(commitments, stride))
        stride[choice == 0] *= _SHRINK
        if stride.max() < _LAST_STRIDE:
            break
    return commitments
