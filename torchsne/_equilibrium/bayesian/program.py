"""The LP of a profile of responses, and the best profile so far."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.bayesian.game import ROUNDING, ZERO, ResponseRule, TypePayoffs, add_rows
from torchsne._equilibrium.simplex import (
    FAILED,
    OPTIMAL,
    PRIMAL,
    Floats,
    Labels,
    Tableau,
    dual_simplex,
    on_highs,
    workspace,
)
from torchsne._jit import kernel, step

THINNEST = 1e-9
"""A region with no room for this margin, as a share of the follower's range, has no interior."""

_STRICT = 1e-6  # The default margin under pessimistic ties, as a share of the follower's payoff range.
_LOSS = 2e-5  # The default margin shrinks while it costs more than this share of the leader's range.
_BETTER = 1e-12  # A profile must pay this share more than the best to replace it.


class ProfileLP(NamedTuple):
    """Maximise `objective @ x` over distributions with `x @ rows >= 0`."""

    objective: Float[Array, "A"]
    rows: Float[Array, "A m"]
    room: Float[Array, "m"]
    """For each constraint, what a margin of 1 takes from it."""
    tightened: Float[Array, "A m"]
    f: Floats
    labels: Labels
    tableau: Tableau


class Best(NamedTuple):
    """The best profile so far, and its commitment."""

    profile: Int[Array, "K"]
    commitment: Float[Array, "A"]


@kernel
def new_program(actions: int, constraints: int) -> ProfileLP:
    f, labels, tableau = workspace(actions, constraints)
    rows = np.empty((actions, constraints))
    tightened = np.empty((actions, constraints))
    return ProfileLP(np.empty(actions), rows, np.empty(constraints), tightened, f, labels, tableau)


@step
def tighten(program: ProfileLP, m: int, margin: float) -> None:
    for a in range(len(program.objective)):
        for i in range(m):
            program.tightened[a, i] = program.rows[a, i] - margin * program.room[i]


@step
def floor_above(value: float, offset: float) -> float:
    """What a profile must pay to count as better than `value`."""
    return value + _BETTER * abs(value) + ROUNDING * abs(offset)


@kernel
def offer(
    game: TypePayoffs,
    rule: ResponseRule,
    profile: Int[Array, "K"],
    floor: float,
    program: ProfileLP,
    best: Best,
) -> float:
    """Solve a profile's LP on the whole simplex, and keep it in `best` if it beats `floor`.

    Returns its optimum then, and otherwise minus infinity. Under the strict rule the optimum is a supremum,
    and the commitment kept is one that makes every response strict by a margin. The margin shrinks while
    the region is too thin for it or it costs too much.
    """
    objective, rows, room, tightened, f, labels, tableau = program
    actions = len(objective)
    m = ZERO
    least = 0.0
    for k in range(len(profile)):
        m = add_rows(game, game, rule, k, profile[k], rows, room, m)
    for a in range(actions):
        objective[a] = 0.0
        for k in range(len(profile)):
            objective[a] += game.leader[k, profile[k], a]
        least = min(least, objective[a])

    margin = 0.0
    supremum = -np.inf
    earned = -np.inf
    while True:
        tighten(program, m, margin)
        cutoff = floor if margin == 0 else -np.inf
        status, value = dual_simplex(objective, tightened, actions, m, cutoff, rule.noise, f, labels, tableau)
        if status == FAILED:
            value = on_highs(objective, tightened, actions, m, f)
        elif status != OPTIMAL:
            value = -np.inf
        if margin == 0:
            if value <= floor:
                return -np.inf
            supremum = value
            if rule.strict:
                margin = max(_STRICT, 4 * rule.noise)
                continue
        if value > earned:
            earned = value
            for a in range(actions):
                best.commitment[a] = f[PRIMAL, a]
            for k in range(len(profile)):
                best.profile[k] = profile[k]
        margin /= 10
        if value >= supremum + _LOSS * least or margin < max(0.9 * THINNEST, 4 * rule.noise):
            return supremum if earned > -np.inf else -np.inf
