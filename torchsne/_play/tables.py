"""Playing and valuing a table of strategies in the plain stage, where each player mixes on its own.

An online run does both after every episode. These kernels read the strategies as they are, and only in the
states that the play reaches. The other stages go through all cells' chances, in `games/_transitions.py`.
Both take the transitions as a plain tuple, since Numba needs microseconds to recognise a named one.
"""

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._jit import light
from torchsne.games._transitions import Transitions, _entries, _pick


@light
def play_table(
    transitions: tuple,
    initial: Float[Array, "S"],
    strategies: Float[Array, "steps S T"],
    offsets: Int[Array, "players+1"],
    draws: Float[Array, "length players+2"],
    states: Int[Array, "length+1"],
    cells: Int[Array, "length"],
) -> None:
    """Write the states and the cells of one episode. A step's draws are for the players, move and start."""
    p = Transitions(*transitions)
    states[0] = _pick(initial, 0, len(initial), draws[0, -1])
    for time in range(len(draws)):
        step = time % len(strategies)
        cell = 0
        for player in range(len(offsets) - 1):
            first = offsets[player]
            last = offsets[player + 1]
            action = _pick(strategies[step, states[time]], first, last, draws[time, player]) - first
            cell = cell * (last - first) + action
        cells[time] = cell
        first, last = _entries(p, step, states[time], cell)
        states[time + 1] = p.targets[_pick(p.chances, first, last, draws[time, -2])]


@light
def table_return(
    transitions: tuple,
    initial: Float[Array, "S"],
    strategies: Float[Array, "H S T"],
    slots: Int[Array, "J N"],
    rewards: Float[Array, "tables S A J"],
    discount: float,
) -> float:
    """The expected return. `reached[step]` is the discounted chance of each state, carried forward."""
    p = Transitions(*transitions)
    tables, states, actions, profiles = rewards.shape
    horizon = len(strategies)
    reached = np.zeros((horizon, states))
    for state in range(states):
        reached[0, state] = initial[state]
    total = 0.0
    for step in range(horizon):
        for state in range(states):
            if reached[step, state] == 0:
                continue
            for j in range(profiles):
                answered = reached[step, state]
                for i in range(slots.shape[1]):
                    answered *= strategies[step, state, slots[j, i]]
                if answered == 0:
                    continue
                for a in range(actions):
                    chance = answered * strategies[step, state, a]
                    if chance == 0:
                        continue
                    total += chance * rewards[step % tables, state, a, j]
                    if step + 1 < horizon:
                        first, last = _entries(p, step, state, a * profiles + j)
                        # An unsigned index spares the check for a negative one.
                        for k in range(np.uint64(first), np.uint64(last)):
                            reached[step + 1, np.uint64(p.targets[k])] += discount * chance * p.chances[k]
    return total
