"""Times QuantEcon's planners on the arrays that peers.py hands over, in QuantEcon's own environment."""

import json
import sys
import time

if len(sys.argv) != 2:
    sys.exit("peers.py runs this file, in an environment that it builds. Run scripts/benchmarks/peers.py.")

import numpy as np
import scipy.sparse
from quantecon.markov import DiscreteDP

SWEEPS = 5, 10, 20, 50
"""Its evaluation sweeps between improvements. The default is 20, and the best of these is taken."""

given = np.load(sys.argv[1])
states, actions = given["rewards"].shape
transitions = scipy.sparse.csr_matrix(
    (given["chances"], given["targets"], given["starts"]), (states * actions, states)
)
state_of, action_of = np.divmod(np.arange(states * actions), actions)
problem = DiscreteDP(given["rewards"].ravel(), transitions, float(given["discount"]), state_of, action_of)
accuracy = 1e-8 * np.abs(given["values"]).max()

timings = []
for sweeps in SWEEPS * 5:
    began = time.perf_counter()
    result = problem.solve("modified_policy_iteration", epsilon=accuracy, k=sweeps)
    timings.append(time.perf_counter() - began)
    assert np.abs(result.v - given["values"]).max() < 2 * accuracy
print(json.dumps({"plan": min(timings)}))
