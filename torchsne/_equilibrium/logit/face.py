"""A Newton step that stays on the leader's simplex: the active-set method, with a regularised Hessian.

A face lists the actions that may move. Its first, the pivot, gives up whatever the others gain, so the
slopes and curvatures of the others are taken along (action - pivot).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._jit import inner

_DAMPING = 0.1  # Times the slope, added to the curvature: a flat direction's step then crosses the simplex.
_RETRIES = 200  # Each quadruples the damping, so only a curvature that is not finite uses them up.


class Face(NamedTuple):
    """Scratch space for one ascent."""

    actions: Int[Array, "room"]
    curvature: Float[Array, "room room"]
    """Minus the Hessian, in the lower triangle from row and column 1."""
    factor: Float[Array, "room room"]
    move: Float[Array, "room"]
    """The step of each of the face's actions."""
    gradient: Float[Array, "A"]
    trial: Float[Array, "A"]


def new_face(actions: int, room: int) -> Face:
    square = (room, room)
    return Face(
        actions=np.empty(room, np.int64),
        curvature=np.empty(square),
        factor=np.empty(square),
        move=np.empty(room),
        gradient=np.empty(actions),
        trial=np.empty(actions),
    )


@inner
def choose_face(commitment: Float[Array, "A"], rows: Bool[Array, "A"], face: Face) -> int:
    """List the pivot, the rest of the support, and last the most promising unused action. Gives the count."""
    pivot = 0
    for a in range(len(commitment)):
        if commitment[a] > commitment[pivot]:
            pivot = a
    face.actions[0] = pivot
    size = 1
    entering = pivot
    for a in range(len(commitment)):
        if commitment[a] > 0:
            if a != pivot and size < len(face.actions) - 1:
                face.actions[size] = a
                size += 1
        elif rows[a] and face.gradient[a] > face.gradient[entering]:
            entering = a
    if entering != pivot:
        face.actions[size] = entering
        size += 1
    return size


@inner
def _factorise(face: Face, size: int, damping: float) -> float:
    """Cholesky's factor of the damped curvature. Gives the first pivot that isn't positive, else 1."""
    for i in range(1, size):
        for j in range(1, i + 1):
            entry = face.curvature[i, j]
            for k in range(1, j):
                entry -= face.factor[i, k] * face.factor[j, k]
            if j < i:
                face.factor[i, j] = entry / face.factor[j, j]
            elif entry + damping > 0:
                face.factor[i, i] = np.sqrt(entry + damping)
            else:
                return entry + damping
    return 1.0


@inner
def newton_move(commitment: Float[Array, "A"], face: Face, size: int) -> float:
    """Fill `face.move` with a step uphill, and give the slope along it. That is 0 at a stationary point."""
    base = face.gradient[face.actions[0]]
    steepest = 0.0
    for i in range(1, size):
        steepest = max(steepest, abs(face.gradient[face.actions[i]] - base))
    if steepest == 0:
        return 0.0
    damping = _DAMPING * steepest
    for _ in range(_RETRIES):
        pivot = _factorise(face, size, damping)
        if pivot > 0:
            break
        damping = max(4 * damping, min(-2 * pivot, 64 * damping))

    for i in range(1, size):
        entry = face.gradient[face.actions[i]] - base
        for j in range(1, i):
            entry -= face.factor[i, j] * face.move[j]
        face.move[i] = entry / face.factor[i, i]
    # An unused action cannot fall. Zeroing its entry here solves the system without it.
    if commitment[face.actions[size - 1]] == 0:
        face.move[size - 1] = max(face.move[size - 1], 0.0)
    slope = 0.0
    face.move[0] = 0.0
    for i in range(size - 1, 0, -1):
        entry = face.move[i]
        slope += entry * entry
        for j in range(i + 1, size):
            entry -= face.factor[j, i] * face.move[j]
        face.move[i] = entry / face.factor[i, i]
        face.move[0] -= face.move[i]
    return slope


@inner
def longest_step(commitment: Float[Array, "A"], face: Face, size: int) -> float:
    """The share of the move, at most 1, that stays on the simplex."""
    step = 1.0
    for i in range(size):
        if face.move[i] < 0:
            step = min(step, -commitment[face.actions[i]] / face.move[i])
    return step


@inner
def copy(source: Float[Array, "size"], target: Float[Array, "size"]) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inner
def place_trial(commitment: Float[Array, "A"], face: Face, size: int, step: float) -> None:
    """Fill `face.trial` with the commitment after `step` of the move. An exhausted action gets 0."""
    copy(commitment, face.trial)
    for i in range(size):
        a = face.actions[i]
        moved = commitment[a] + step * face.move[i]
        face.trial[a] = moved if moved > 1e-15 * commitment[a] else 0.0
