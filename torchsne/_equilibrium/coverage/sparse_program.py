"""Building a sparse linear or mixed-integer program, and running HiGHS on it until a deadline."""

from typing import Any

import numpy as np
from jaxtyping import Int

from torchsne._arrays import Array
from torchsne._equilibrium.deadline import clock
from torchsne._equilibrium.threads import Stop
from torchsne._errors import SolverError

FEASIBLE = 1e-9  # Far enough under the strict margin that HiGHS can't take a tie for a lead.
_GAP = 1e-9


class SparseProgram:
    """A sparse program under construction, to be maximised. Every variable lies in [0, upper]."""

    def __init__(self) -> None:
        self.upper: list[Array] = []
        self.size = 0
        self.count = 0
        self.entries: list[tuple[Array, ...]] = []
        self.lower_sides: list[Array] = []
        self.upper_sides: list[Array] = []

    def variables(self, upper: Array) -> Int[Array, "..."]:
        self.upper.append(upper.ravel())
        self.size += upper.size
        return np.arange(self.size - upper.size, self.size).reshape(upper.shape)

    def require(self, shape: tuple[int, ...], terms: list[tuple[Any, Any]], low: Any, high: Any) -> None:
        """Add rows of this shape. Each term is (variables, weights); an axis more than `shape` is summed."""
        rows = self.count + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self.count += rows.size
        for variables, weights in terms:
            own = rows[..., None] if np.ndim(variables) > len(shape) else rows
            self.entries.append(tuple(part.ravel() for part in np.broadcast_arrays(own, variables, weights)))
        self.lower_sides.append(np.broadcast_to(low, shape).ravel())
        self.upper_sides.append(np.broadcast_to(high, shape).ravel())

    def solve(
        self, objective: Array, whole: Array | None, deadline: float, stop: Stop
    ) -> tuple[Array | None, float]:
        """The best point found, and a bound. That is minus infinity if there is proven to be none."""
        if stop[0] or clock() >= deadline:
            return None, np.inf

        import highspy
        import scipy.sparse

        rows, columns, weights = map(np.concatenate, zip(*self.entries))
        matrix = scipy.sparse.csc_array((weights, (rows, columns)), shape=(self.count, self.size))
        lp = highspy.HighsLp()
        lp.sense_ = highspy.ObjSense.kMaximize
        lp.num_col_ = self.size
        lp.num_row_ = self.count
        lp.col_cost_ = objective
        lp.col_lower_ = np.zeros(self.size)
        lp.col_upper_ = np.concatenate(self.upper)
        lp.row_lower_ = np.concatenate(self.lower_sides)
        lp.row_upper_ = np.concatenate(self.upper_sides)
        lp.a_matrix_.start_ = matrix.indptr
        lp.a_matrix_.index_ = matrix.indices
        lp.a_matrix_.value_ = matrix.data

        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("time_limit", max(deadline - clock(), 0.0))
        solver.setOptionValue("small_matrix_value", 1e-12)
        solver.setOptionValue("primal_feasibility_tolerance", FEASIBLE / 10)
        solver.setOptionValue("mip_feasibility_tolerance", FEASIBLE)
        solver.setOptionValue("mip_rel_gap", 0.0)
        solver.setOptionValue("mip_abs_gap", _GAP)
        solver.passModel(lp)
        if whole is not None:
            solver.changeColsIntegrality(
                whole.size, whole.ravel().astype(np.int32), np.ones(whole.size, np.uint8)
            )
        solver.cbMipInterrupt.subscribe(lambda event: event.interrupt(bool(stop[0])))
        solver.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(bool(stop[0])))
        solver.run()

        status = solver.getModelStatus()
        known = highspy.HighsModelStatus
        if status == known.kInfeasible:
            return None, -np.inf
        if status not in (known.kOptimal, known.kTimeLimit, known.kInterrupt):
            raise SolverError(
                f"HiGHS ended with status {status.name} on a security game with attacker types. Look for "
                "payoffs that differ by many orders of magnitude within one player's table."
            )
        info = solver.getInfo()
        found = info.primal_solution_status == highspy.kSolutionStatusFeasible
        bound = info.mip_dual_bound if np.isfinite(info.mip_dual_bound) and found else np.inf
        return (np.array(solver.getSolution().col_value) if found else None), bound
