"""The quickest way that we found to solve matrix games with HiGHS, as a peer for the matrix solver."""

import highspy
import numpy as np


def highs_values(leaders: np.ndarray, followers: np.ndarray) -> np.ndarray:
    """One LP for each response that could still beat the best, on one reused solver with no presolve."""
    solver = highspy.Highs()
    for name, value in (("output_flag", False), ("presolve", "off"), ("solver", "simplex")):
        solver.setOptionValue(name, value)
    _, actions, responses = leaders.shape
    column_bounds = np.zeros(actions), np.ones(actions)
    row_bounds = np.append(np.zeros(responses), 1), np.append(np.full(responses, np.inf), 1)
    starts = np.arange(responses + 1, dtype=np.int32) * actions
    columns = np.tile(np.arange(actions, dtype=np.int32), responses + 1)
    form = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMaximize), 0.0
    sizes = actions, responses + 1, len(columns)
    continuous = np.zeros(actions, np.int32)
    rows = np.ones((responses + 1, actions))  # The last one makes the commitment sum to 1.

    values = np.full(len(leaders), -np.inf)
    for game, (leader, follower) in enumerate(zip(leaders, followers)):
        ceiling = leader.max(0)
        for response in np.argsort(-ceiling):
            if ceiling[response] <= values[game]:
                break
            rows[:-1] = follower[:, response] - follower.T
            objective = leader[:, response].copy()
            matrix = starts, columns, rows.ravel()
            solver.passModel(*sizes, *form, objective, *column_bounds, *row_bounds, *matrix, continuous)
            solver.run()
            if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                values[game] = max(values[game], solver.getObjectiveValue())
    return values
