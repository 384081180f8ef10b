"""The exact model of a several-follower game on SCIP, which closes what branch and bound leaves open."""

import threading
import time
from typing import Any

import numpy as np
from jaxtyping import Float

from torchsne import _interrupts
from torchsne._arrays import Array
from torchsne._equilibrium.deadline import POLL, Deadline
from torchsne._equilibrium.stages import Layout

TOLERANCE = 1e-7
"""SCIP's feasibility tolerance, which is added to the bound that it reports."""

_GRACE = 0.25  # The seconds that SCIP gets to stop in.
_LONGEST = 1e19  # SCIP refuses a longer time limit.
_SOUND = "optimal", "gaplimit", "timelimit", "userinterrupt"
"""An equilibrium always exists, so any other status is a failure, and proves nothing."""


class _Formulation:
    """SCIP's model, with the value of each variable at a known equilibrium.

    The variables are the strategies, their joint distribution, and whether each action is played. Building
    it raises TimeoutError at the deadline.
    """

    def __init__(self, layout: Layout, known: Float[Array, "T"], deadline: Deadline) -> None:
        import pyscipopt

        self.model = pyscipopt.Model()
        self._sum = pyscipopt.quicksum
        self._deadline = deadline
        self._start: list[tuple[Any, float]] = []
        self.strategies = self._variables(known)
        self._players = layout.split(self.strategies)
        self._known = layout.split(known)
        for strategy in self._players:
            self._require(self._sum(strategy) == 1)
        self._joint = self._product()

    def _variables(self, values: Array, kind: str = "C") -> Array:
        variables = [self.model.addVar(lb=0, ub=1, vtype=kind) for _ in values.flat]
        self._start.extend(zip(variables, map(float, values.flat)))
        return np.array(variables, dtype=object).reshape(values.shape)

    def _require(self, constraint: Any) -> None:
        if self._deadline.passed():
            raise TimeoutError
        self.model.addCons(constraint)

    def _weighted(self, weights: Array, variables: Array) -> Any:
        return self._sum(float(weight) * variable for weight, variable in zip(weights.flat, variables.flat))

    def _product(self) -> Array:
        """The joint distribution, built one follower at a time so that each product has two factors."""
        joint = self._players[0]
        known = self._known[0]
        for strategy, values in zip(self._players[1:], self._known[1:]):
            known = np.multiply.outer(known, values)
            grown = self._variables(known)
            for index in np.ndindex(joint.shape):
                self._require(self._sum(grown[index]) == joint[index])
                for b, chance in enumerate(strategy):
                    self._require(grown[(*index, b)] == joint[index] * chance)
            joint = grown
        return joint

    def add_best_responses(self, player: int, payoffs: Float[Array, "A J"]) -> None:
        """Each action that this follower plays pays it as much as any other."""
        joint = np.moveaxis(self._joint, player, 0)
        payoff = np.moveaxis(payoffs.reshape(self._joint.shape), player, 0)
        played = self._variables(self._known[player] > 0, "B")
        for b, chance in enumerate(self._players[player]):
            self._require(self._sum(joint[b].flat) == chance)
            self._require(chance <= played[b])
            for other in range(len(payoff)):
                if other != b:
                    gap = payoff[b] - payoff[other]
                    self._require(self._weighted(gap, joint[b]) >= 0)  # the correlated-equilibrium cut
                    self._require(self._weighted(np.broadcast_to(gap, joint.shape), joint) >= played[b] - 1)

    def maximise(self, leader: Float[Array, "A J"]) -> None:
        self.model.setObjective(self._weighted(leader, self._joint), "maximize")

    def start_from_known(self) -> None:
        solution = self.model.createSol()
        for variable, value in self._start:
            self.model.setSolVal(solution, variable, value)
        self.model.addSol(solution)


def _optimise(model: Any, deadline: Deadline) -> bool:
    """Run SCIP without the GIL, while this thread waits for the time or Ctrl-C. Returns whether it ended.

    SCIP hears an interrupt only between LPs. If it is slow to, it is left to end by itself.
    """
    model.hideOutput()
    model.setParam("limits/time", min(deadline.left(), _LONGEST))
    model.setParam("limits/absgap", TOLERANCE)
    model.setParam("numerics/feastol", TOLERANCE)
    model.setParam("misc/catchctrlc", False)  # It would replace the process's handler.
    model.setParam("nlp/disable", True)  # Its NLP solver is not safe on threads that come and go.
    ended = threading.Event()

    def optimise() -> None:
        try:
            model.optimizeNogil()
        finally:
            ended.set()

    try:
        threading.Thread(target=optimise, daemon=True).start()
        while not (ended.wait(POLL) or deadline.passed()):
            pass
    finally:
        give_up = time.monotonic() + _GRACE
        while not ended.is_set() and time.monotonic() < give_up:
            model.interruptSolve()
            ended.wait(POLL)
    return ended.is_set()


@_interrupts.kept()
def solve(
    leader: Float[Array, "A J"],
    followers: Float[Array, "N A J"],
    layout: Layout,
    deadline: Deadline,
    incumbent: Float[Array, "T"] | None = None,
) -> tuple[Float[Array, "T"] | None, float]:
    """SCIP's best strategies, not yet polished, and its upper bound. Payoffs must have range 1."""
    known = np.zeros(layout.width) if incumbent is None else incumbent
    try:
        formulation = _Formulation(layout, known, deadline)
        for player, payoffs in enumerate(followers, start=1):
            formulation.add_best_responses(player, payoffs)
    except TimeoutError:
        return None, np.inf
    formulation.maximise(leader)
    if incumbent is not None:
        formulation.start_from_known()

    model = formulation.model
    if not _optimise(model, deadline):
        return None, np.inf
    bound = model.getDualbound() + TOLERANCE if model.getStatus() in _SOUND else np.inf
    if not model.getNSols():
        return None, bound
    return np.array([model.getVal(variable) for variable in formulation.strategies]), bound
