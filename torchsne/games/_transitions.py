"""Known transitions, kept sparse, and the kernels that average, sample and propagate through them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._jit import inner, kernel, light

_MOST_WORK = 2**27
"""Entries that one call of `propagated` reads, so that Ctrl-C is heard within a moment."""


class Transitions(NamedTuple):
    """One CSR matrix with a row for each step, state and joint action. Equal rows are stored once."""

    starts: Int[Array, "rows+1"]
    targets: Int[Array, "entries"]
    chances: Float[Array, "entries"]
    step_row: Int[Array, "H"]
    """The row of (step, state, cell) is step_row[step] + state * state_rows + cell_row[cell]."""
    state_rows: int
    cell_row: Int[Array, "cells"]


@inner
def _entries(p: Transitions, step: int, state: int, cell: int) -> tuple[int, int]:
    row = p.step_row[step] + state * p.state_rows + p.cell_row[cell]
    return p.starts[row], p.starts[row + 1]


@inner
def _mean(p: Transitions, step: int, state: int, cell: int, values: Float[Array, "S"]) -> float:
    first, last = _entries(p, step, state, cell)
    total = 0.0
    # An unsigned index spares the check for a negative one, which is a third of this loop's time.
    for k in range(np.uint64(first), np.uint64(last)):
        total += p.chances[k] * values[np.uint64(p.targets[k])]
    return total


@light
def expected(p: Transitions, step: int, values: Float[Array, "S"]) -> Float[Array, "S cells"]:
    """The mean of `values` at the next state."""
    means = np.empty((len(values), len(p.cell_row)))
    for state in range(len(values)):
        for cell in range(len(p.cell_row)):
            means[state, cell] = _mean(p, step, state, cell, values)
    return means


@kernel
def policy_values(
    p: Transitions, rewards: Float[Array, "H S"], chances: Float[Array, "H S cells"], discount: float
) -> Float[Array, "S"]:
    """The expected return from each first state, given what a policy earns and plays at each step."""
    horizon, states, cells = chances.shape
    later = np.zeros(states)
    for step in range(horizon - 1, -1, -1):
        values = rewards[step].copy()
        for state in range(states):
            for cell in range(cells):
                if chances[step, state, cell] > 0:
                    values[state] += (
                        discount * chances[step, state, cell] * _mean(p, step, state, cell, later)
                    )
        later = values
    return later


@kernel
def _chain(
    p: Transitions, chances: Float[Array, "S cells"]
) -> tuple[Int[Array, "S+1"], Int[Array, "entries"], Float[Array, "entries"]]:
    """The Markov chain of a policy at step 0, as a CSR matrix that is read in order."""
    states, cells = chances.shape
    starts = np.zeros(states + 1, np.uint64)
    for state in range(states):
        size = 0
        for cell in range(cells):
            if chances[state, cell] > 0:
                first, last = _entries(p, 0, state, cell)
                size += last - first
        starts[state + 1] = starts[state] + np.uint64(size)
    targets = np.empty(starts[states], np.uint32)
    weights = np.empty(starts[states])
    filled = 0
    for state in range(states):
        for cell in range(cells):
            if chances[state, cell] > 0:
                first, last = _entries(p, 0, state, cell)
                for k in range(first, last):
                    targets[filled] = p.targets[k]
                    weights[filled] = chances[state, cell] * p.chances[k]
                    filled += 1
    return starts, targets, weights


@kernel
def propagated(
    p: Transitions,
    chances: Float[Array, "S cells"],
    change: Float[Array, "S"],
    discount: float,
    accuracy: float,
) -> Float[Array, "S"]:
    """Σ (discount · P)ᵏ · change over k >= 1, where P is the policy's chain: what a change is worth later.

    This is the evaluation step of modified policy iteration (Puterman 1994, section 6.5). What is left of the
    sum lies between the last term's least and greatest entry, times discount / (1 - discount). The loop ends
    when those are within `accuracy`, and their middle is added.
    """
    starts, targets, weights = _chain(p, chances)
    reach = discount / (1 - discount)
    total = np.zeros(len(change))
    term = change.copy()
    following = np.empty(len(change))
    low = high = 0.0
    for _ in range(1 + _MOST_WORK // len(targets)):
        low = np.inf
        high = -np.inf
        for state in range(len(change)):
            mean = 0.0
            for k in range(starts[state], starts[state + 1]):
                mean += weights[k] * term[targets[k]]
            following[state] = discount * mean
            total[state] += discount * mean
            low = min(low, discount * mean)
            high = max(high, discount * mean)
        term, following = following, term
        if reach * (high - low) <= accuracy:
            break
    for state in range(len(change)):
        total[state] += reach * (low + high) / 2
    return total


@inner
def _pick(chances: Float[Array, "n"], first: int, last: int, draw: float) -> int:
    """The entry between `first` and `last` that a uniform draw selects. It never has probability 0."""
    choice = first
    for k in range(first, last):
        if chances[k] > 0:
            choice = k
            draw -= chances[k]
            if draw < 0:
                break
    return choice


@kernel
def sample(
    p: Transitions, step: int, states: Int[Array, "n"], cells: Int[Array, "n"], draws: Float[Array, "n"]
) -> Int[Array, "n"]:
    following = np.empty(len(states), np.int64)
    for k in range(len(states)):
        first, last = _entries(p, step, states[k], cells[k])
        following[k] = p.targets[_pick(p.chances, first, last, draws[k])] if first < last else -1
    return following


@inner
def _pick_cell(
    chances: Float[Array, "cells"], strides: Int[Array, "players"], draws: Float[Array, "_"]
) -> int:
    """Draw each player's action in turn, given those before it. The cells that agree so far are one block."""
    cell = 0
    size = len(chances)
    for player, stride in enumerate(strides):
        left = 0.0
        for k in range(cell, cell + size):
            left += chances[k]
        left *= draws[player]
        for block in range(cell, cell + size, stride):
            mass = 0.0
            for k in range(block, block + stride):
                mass += chances[k]
            if mass > 0:
                cell = block
                left -= mass
                if left < 0:
                    break
        size = stride
    return cell


@kernel
def sample_episode(
    p: Transitions,
    initial: Float[Array, "S"],
    chances: Float[Array, "H S cells"],
    strides: Int[Array, "players"],
    draws: Float[Array, "length players+2"],
) -> tuple[Int[Array, "length+1"], Int[Array, "length"]]:
    """The states and the cells of one episode. A step's draws are for the players, the move and the start."""
    states = np.empty(len(draws) + 1, np.int64)
    cells = np.empty(len(draws), np.int64)
    states[0] = _pick(initial, 0, len(initial), draws[0, -1])
    for time in range(len(draws)):
        step = time % len(chances)
        cells[time] = _pick_cell(chances[step, states[time]], strides, draws[time])
        first, last = _entries(p, step, states[time], cells[time])
        states[time + 1] = p.targets[_pick(p.chances, first, last, draws[time, -2])]
    return states, cells
