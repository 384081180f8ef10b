"""The exact model of a several-follower game on SCIP, which closes what branch and bound leaves open."""

from typing import Any

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._equilibrium.stages import Layout

TOLERANCE = 1e-7
"""SCIP's feasibility tolerance, which is added to the bound that it reports."""


def solve(
    leader: Float[Array, "A J"],
    followers: Float[Array, "N A J"],
    layout: Layout,
    time_limit: float,
    incumbent: Float[Array, "T"] | None = None,
) -> tuple[Float[Array, "T"] | None, float]:
    """SCIP's best strategies, not yet polished, and its upper bound. Payoffs must have range 1."""
    from pyscipopt import Model, quicksum

    model = Model()
    model.hideOutput()
    model.setParam("limits/time", min(time_limit, 1e19))
    model.setParam("limits/absgap", TOLERANCE)
    model.setParam("numerics/feastol", TOLERANCE)
    known = np.zeros(layout.width) if incumbent is None else incumbent
    start: list[tuple[Any, float]] = []

    def variable(value: float, kind: str = "C") -> Any:
        start.append((model.addVar(lb=0, ub=1, vtype=kind), float(value)))
        return start[-1][0]

    z = np.array([variable(value) for value in known], dtype=object)
    players, known_players = layout.split(z), layout.split(known)
    for strategy in players:
        model.addCons(quicksum(strategy) == 1)

    # The joint distribution is built one follower at a time, so that each product has two factors.
    joint, known_joint = players[0], known_players[0]
    for strategy, values in zip(players[1:], known_players[1:]):
        known_joint = np.multiply.outer(known_joint, values)
        grown = np.array([variable(value) for value in known_joint.flat], dtype=object)
        grown = grown.reshape(known_joint.shape)
        for index in np.ndindex(joint.shape):
            model.addCons(quicksum(grown[index]) == joint[index])
            for b, chance in enumerate(strategy):
                model.addCons(grown[(*index, b)] == joint[index] * chance)
        joint = grown

    def weighted(weights: Array, variables: Array) -> Any:
        return quicksum(float(w) * v for w, v in zip(weights.flat, variables.flat))

    for i, strategy in enumerate(players[1:], start=1):
        own = np.moveaxis(joint, i, 0)
        payoff = np.moveaxis(followers[i - 1].reshape(layout.num_actions), i, 0)
        for b, chance in enumerate(strategy):
            model.addCons(quicksum(own[b].flat) == chance)
            played = variable(known_players[i][b] > 0, "B")
            model.addCons(chance <= played)
            for other in range(len(strategy)):
                if other != b:
                    gap = payoff[b] - payoff[other]
                    model.addCons(weighted(gap, own[b]) >= 0)  # the correlated-equilibrium cut
                    model.addCons(weighted(np.broadcast_to(gap, own.shape), own) >= played - 1)
    model.setObjective(weighted(leader, joint), "maximize")

    if incumbent is not None:
        solution = model.createSol()
        for var, value in start:
            model.setSolVal(solution, var, value)
        model.addSol(solution)
    model.optimize()
    status = model.getStatus()
    if status == "userinterrupt":
        raise KeyboardInterrupt
    # An equilibrium always exists, so any other status is a failure, and proves nothing.
    bound = model.getDualbound() + TOLERANCE if status in ("optimal", "gaplimit", "timelimit") else np.inf
    return (np.array([model.getVal(var) for var in z]) if model.getNSols() else None), bound
