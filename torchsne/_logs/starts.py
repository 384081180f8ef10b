"""The first state's distribution, as a log shows it."""

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._horizon import Horizon
from torchsne._logs.dataset import PART_ROWS, Dataset


def logged_start(data: Dataset, states: int, horizon: Horizon) -> Float[Array, "S"]:
    """The share of the episodes that start in each state.

    One series of an unending game starts where the logging happened to begin, which says little. Any of its
    rows would have done as well, so they all count.
    """
    firsts = np.zeros(states, np.int64)
    visits = np.zeros(states, np.int64)
    for rows in data._rows(PART_ROWS):
        firsts += np.bincount(rows.counted_by(horizon).first_states().long().numpy(), minlength=states)
        visits += np.bincount(rows.states.long().numpy(), minlength=states)
    counts = visits if horizon.unending and firsts.sum() == 1 else firsts
    return counts / counts.sum()
