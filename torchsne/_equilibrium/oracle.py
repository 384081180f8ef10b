"""The stage-game oracle: it picks the solver that a batch of games and a rule call for."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._config import Rule
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.search.batch import search
from torchsne._equilibrium.stages import Solution, Stages, average, layout_of
from torchsne._errors import InputError, SolverError

Where = Callable[[int], str]
"""Names a game of the batch in an error message."""


def needs_search(stages: Stages, rule: Rule) -> bool:
    """Whether the games need more than one LP for each pure profile."""
    several = stages.layout.followers > 1
    return several and (rule.ties == "pessimistic" or not (rule.pure or rule.margin))


def solve_stages(
    leader: Float[Array, "n A J"], stages: Stages, rule: Rule, where: Where, *, quick: bool = False
) -> Solution:
    """Solve every game, or raise. `quick` trades the time limit for a short search that is reproducible."""
    if needs_search(stages, rule):
        solution = search(leader, stages, rule, where, quick)
    else:
        pessimistic = rule.ties == "pessimistic"
        solution = solve_pure(leader, stages, pessimistic=pessimistic, margin=rule.margin)
        if rule.margin:
            solution = solution._replace(bound=solve_pure(leader, stages, pessimistic=pessimistic).bound)
    if len(leader) == 0:
        return solution
    g = int(solution.value.argmin())
    if not solution.value[g] > -np.inf:
        if rule.margin:
            searched = needs_search(stages, rule)
            claim = "was found that makes the worst" if searched else "makes any"
            remedy = "Lower the margin, or raise time_limit." if searched else "Lower the margin."
            raise InputError(
                f"In {where(g)} no commitment {claim} response strictly best by "
                f"margin={rule.margin:g}. {remedy}"
            )
        if rule.pure and stages.layout.followers > 1:
            raise InputError(
                f"In {where(g)} the followers have no pure equilibrium under any commitment. "
                "Drop pure=True to let them mix."
            )
        raise SolverError(f"No answer for {where(g)} passed the check. Look for extreme payoffs.")
    return solution


def respond(
    leader: Float[Array, "n A J"], stages: Stages, commitments: Float[Array, "n A"], rule: Rule, where: Where
) -> Solution:
    """The followers' equilibrium under fixed commitments: the leader's best, or its worst if pessimistic."""
    layout, actions = stages.layout, commitments.shape[1]
    facing = Stages(
        layout_of((1, *layout.num_actions[1:])),
        np.einsum("ga,gnaj->gnj", commitments, stages.followers, order="C")[:, :, None],
        None if stages.available is None else np.insert(stages.available[:, actions:], 0, True, 1),
    )
    sign = -1.0 if rule.ties == "pessimistic" else 1.0
    payoffs = sign * np.einsum("ga,gaj->gj", commitments, leader, order="C")[:, None]
    if layout.followers == 1:  # A tie survives the rounding error in the commitment.
        own = facing.followers[:, 0, 0]
        if facing.available is not None:
            own = np.where(facing.available[:, 1:], own, -np.inf)
        cells = stages.followers[:, 0]
        if stages.available is not None:
            cells = np.where(layout.joint(stages.available), cells, own.max(1)[:, None, None])
        tolerance = 1e-10 * np.ptp(cells, (1, 2)) + 1e-15 * np.abs(own.max(1))
        tied = own >= (own.max(1) - tolerance)[:, None]
        followers = np.eye(layout.profiles)[np.where(tied, payoffs[:, 0], -np.inf).argmax(1)]
    else:
        hopeful = dataclasses.replace(rule, ties="optimistic", margin=0.0)
        followers = solve_stages(payoffs, facing, hopeful, where).strategies[:, 1:]
    strategies = np.hstack([commitments, followers])
    value = average(leader, strategies, layout.slots)
    return Solution(strategies, value, value)
