"""The stage-game oracle: it picks the solver that a batch of games and a rule call for."""

from typing import Any

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._config import Rule
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.stages import Layout, Solution, Stages, Where, by_type
from torchsne._errors import InputError, SolverError


def needs_search(stages: Stages, rule: Rule) -> bool:
    """Whether the games need more than one LP for each pure profile."""
    several = stages.layout.followers > 1
    return several and (rule.ties == "pessimistic" or not (rule.pure or rule.margin))


def _solve_other_stage(leader: Float[Array, "n *payoffs"], stages: Stages, rule: Rule) -> Solution:
    """Types and coverage. Their solvers are imported late, since few runs need them."""
    layout = stages.layout
    games = *by_type(leader, stages), layout.shares
    options: dict[str, Any] = {
        "pessimistic": rule.ties == "pessimistic",
        "margin": rule.margin,
        "time_limit": rule.time_limit,
    }
    if layout.resources is None:
        from torchsne._equilibrium.bayesian.search import solve_types

        return solve_types(*games, stages.available, **options)
    from torchsne._equilibrium.coverage.rational import solve_coverage

    return solve_coverage(*games, layout.resources, **options)


def solve_stages(
    leader: Float[Array, "n A J"], stages: Stages, rule: Rule, where: Where, *, quick: bool = False
) -> Solution:
    """Solve every game, or raise. `quick` trades the time limit for a short search that is reproducible."""
    if type(stages.layout) is not Layout:
        solution = _solve_other_stage(leader, stages, rule)
    elif needs_search(stages, rule):
        from torchsne._equilibrium.search.batch import search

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
