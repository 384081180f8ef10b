"""How rational followers answer a commitment that is given."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._config import Rule
from torchsne._equilibrium.oracle import solve_stages
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.stages import Stages, layout_of

_SOLVER_ERROR = 1e-10
"""A commitment that a solver put on a tie may miss it by this share of the follower's payoff range."""
_FLOAT_ERROR = 1e-15


def _by_type(stages: Stages) -> Float[Array, "n K A B"]:
    """One follower's payoffs, where an unavailable row or column repeats an available one."""
    layout = stages.layout
    payoffs = stages.followers.reshape(len(stages.followers), len(layout.shares), *layout.num_actions)
    if stages.available is None:
        return payoffs
    for axis, mask in enumerate(layout.matrix.split(stages.available), start=2):
        source = np.where(mask, np.arange(mask.shape[1]), mask.argmax(1)[:, None])
        payoffs = np.take_along_axis(payoffs, np.expand_dims(source, (1, 5 - axis)), axis)
    return payoffs


def _sway(stages: Stages, payoffs: Float[Array, "n K A B"], best: Int[Array, "n K"]) -> Float[Array, "n K B"]:
    """How much each action's distance from the best can change if each entry of a commitment moves by 1."""
    if stages.layout.resources is None:
        return np.abs(payoffs - np.take_along_axis(payoffs, best[..., None, None], 3)).sum(2)
    slopes = np.abs(payoffs[:, :, 1] - payoffs[:, :, 0])
    return slopes + np.take_along_axis(slopes, best[..., None], 2)


def best_responses(stages: Stages, commitments: Float[Array, "n commitment"]) -> Bool[Array, "n K B"]:
    """The best actions of one follower of each type. A tie survives the commitment's rounding."""
    expected = stages.facing(commitments)
    best = expected.max(2, keepdims=True)
    payoffs = _by_type(stages)
    tolerance = _SOLVER_ERROR * np.ptp(payoffs, (2, 3))[..., None] + _FLOAT_ERROR * np.abs(best)
    if stages.rounding:
        tolerance = tolerance + stages.rounding * _sway(stages, payoffs, expected.argmax(2))
    return expected >= best - tolerance


def _several(
    wish: Float[Array, "n 1 J"], stages: Stages, commitments: Float[Array, "n A"], rule: Rule
) -> Float[Array, "n responses"]:
    """The followers' equilibrium with the greatest `wish`, as a game whose leader has one action."""
    layout = stages.layout
    available = stages.available
    among_themselves = Stages(
        layout_of((1, *layout.num_actions[1:])),
        np.einsum("ga,gnaj->gnj", commitments, stages.followers, order="C")[:, :, None],
        None if available is None else np.insert(available[:, layout.commitment :], 0, True, 1),
    )
    hopeful = dataclasses.replace(rule, ties="optimistic", margin=0.0)
    solution = solve_stages(wish, among_themselves, hopeful, stages.where)
    if stages.rounding:  # A pure equilibrium that the rounding has just undone still counts.
        sway = np.ptp(stages.followers, 3, keepdims=True).sum(2, keepdims=True)
        leeway = np.repeat(-stages.rounding * sway / 2, layout.profiles, 3)
        nearly = solve_pure(wish, among_themselves._replace(doubt=leeway))
        better = nearly.value > solution.value
        solution.strategies[better] = nearly.strategies[better]
    return solution.strategies[:, 1:]


def rational_responses(
    leader: Float[Array, "n *payoffs"], stages: Stages, commitments: Float[Array, "n commitment"], rule: Rule
) -> Float[Array, "n responses"]:
    """The followers' equilibrium under fixed commitments: the leader's best, or its worst if pessimistic."""
    layout = stages.layout
    wish = np.ascontiguousarray(layout.facing(leader, commitments))
    if rule.ties == "pessimistic":
        wish = -wish
    if layout.followers > 1:
        return _several(wish, stages, commitments, rule)
    chosen = np.where(best_responses(stages, commitments), wish, -np.inf).argmax(2)
    responses = chosen[..., None] == np.arange(layout.profiles)
    return responses.reshape(len(leader), layout.width - layout.commitment).astype(np.float64)
