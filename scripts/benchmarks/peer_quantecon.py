"""Times QuantEcon's planners on the arrays that peers.py hands over, in QuantEcon's own environment."""

import json
import sys
import time

if len(sys.argv) != 2 or not sys.argv[1].endswith(".npz"):
    sys.exit("peers.py runs this file, in an environment that it builds. Run scripts/benchmarks/peers.py.")

import numpy as np
import scipy.sparse
from quantecon.markov import DiscreteDP

SWEEPS = 5, 10, 20, 50
"""Its evaluation sweeps between improvements. The default is 20, and the best of these is taken."""
REPEATS = 5
RELATIVE_ACCURACY = 1e-8


def problem_of(given: np.lib.npyio.NpzFile) -> DiscreteDP:
    states, actions = given["rewards"].shape
    entries = (given["chances"], given["targets"], given["starts"])
    transitions = scipy.sparse.csr_matrix(entries, (states * actions, states))
    state_of, action_of = np.divmod(np.arange(states * actions), actions)
    return DiscreteDP(given["rewards"].ravel(), transitions, float(given["discount"]), state_of, action_of)


def main(path: str) -> None:
    given = np.load(path)
    problem = problem_of(given)
    accuracy = RELATIVE_ACCURACY * np.abs(given["values"]).max()
    timings = []
    for sweeps in SWEEPS * REPEATS:
        began = time.perf_counter()
        result = problem.solve("modified_policy_iteration", epsilon=accuracy, k=sweeps)
        timings.append(time.perf_counter() - began)
        assert np.abs(result.v - given["values"]).max() < 2 * accuracy
    print(json.dumps({"plan": min(timings)}))


if __name__ == "__main__":
    main(sys.argv[1])
