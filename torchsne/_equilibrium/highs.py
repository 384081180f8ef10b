"""The commitment LP on HiGHS, for the rare case in which the compiled simplex fails its check."""

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._errors import SolverError

_FEASIBLE = 1e-10  # HiGHS's own tolerance, on rows and costs that are scaled to 1.
_CHECK = 1e-8  # By how much its answer may miss a row.


def maximise(
    objective: Float[Array, "n"], rows: Float[Array, "n m"], x: Float[Array, "n"], dual: Float[Array, "m"]
) -> float:
    """Maximise `objective @ x` over distributions with `x @ rows >= 0`, filling `x` and `dual`.

    Returns the optimum, or minus infinity where HiGHS proves that there is no such distribution.
    """
    import highspy

    n, m = rows.shape
    scale = np.abs(rows).max(0, initial=0.0)
    scale[scale == 0] = 1.0
    spread = float(np.ptp(objective)) or 1.0
    matrix = np.vstack([(rows / scale).T, np.ones(n)])

    lp = highspy.HighsLp()
    lp.num_col_ = n
    lp.num_row_ = m + 1
    lp.col_cost_ = (objective.max() - objective) / spread
    lp.col_lower_ = np.zeros(n)
    lp.col_upper_ = np.ones(n)
    lp.row_lower_ = np.append(np.zeros(m), 1.0)
    lp.row_upper_ = np.append(np.full(m, highspy.kHighsInf), 1.0)
    lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    lp.a_matrix_.start_ = np.arange(m + 2) * n
    lp.a_matrix_.index_ = np.tile(np.arange(n), m + 1)
    lp.a_matrix_.value_ = matrix.ravel()

    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("primal_feasibility_tolerance", _FEASIBLE)
    solver.setOptionValue("dual_feasibility_tolerance", _FEASIBLE)
    solver.setOptionValue("small_matrix_value", 1e-12)
    solver.passModel(lp)
    solver.run()
    status = solver.getModelStatus()
    if status == highspy.HighsModelStatus.kInfeasible:
        return -np.inf
    if status == highspy.HighsModelStatus.kOptimal:
        solution = solver.getSolution()
        x[:] = np.maximum(solution.col_value, 0.0)
        x /= x.sum()
        dual[:] = np.maximum(solution.row_dual[:m], 0.0) * spread / scale
        if (matrix @ x).min() >= -_CHECK:
            return float(objective @ x)
    raise SolverError(
        f"Neither the simplex kernel nor HiGHS (status {status.name}) gave a checked answer to a stage "
        "game. Look for payoffs that differ by many orders of magnitude within one player's table."
    )
