"""The case that each row of a payoffs or transitions table is about: a step, a state and a joint action."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from torchsne._arrays import Array, check_size
from torchsne._equilibrium.solve import checked_layout, smaller
from torchsne._equilibrium.stages import Layout
from torchsne._io.players import actions_in
from torchsne._io.quantities import steps_in
from torchsne._io.request import player_columns
from torchsne._io.states import states_in
from torchsne._io.table import Table
from torchsne._io.timeline import counted_steps
from torchsne.games._names import Names

MAX_GRID_NUMBERS = 2**28


class Cases(NamedTuple):
    table: Table
    names: Names
    layout: Layout
    num_steps: int
    """1 if the table has no step column."""
    flat: Int[Array, "n"]
    """Each row's index in the flattened grid `[steps, S, A, *B]`."""
    actions: Int[Array, "n players"]

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the grid, with the joint actions on one axis."""
        return self.num_steps, len(self.names.states), self.layout.cells

    @property
    def size(self) -> int:
        return self.num_steps * len(self.names.states) * self.layout.cells

    def describe(self, case: int, *, actions: bool = True) -> str:
        """A case of the grid in the table's own words."""
        step, state, *chosen = np.unravel_index(case, (*self.shape[:2], *self.layout.num_actions))
        parts = []
        if "step" in self.table:
            parts.append(f"step {step + steps_in(self.table).min()}")
        if "state" in self.table:
            parts.append(f"state {self.names.states[state]!r}")
        if actions:
            for name, labels, action in zip(player_columns(self.names, "action"), self.names.actions, chosen):
                parts.append(f"{name} {labels[action]!r}")
        return ", ".join(parts)


def cases_in(table: Table, names: Names) -> Cases:
    layout = checked_layout(tuple(map(len, names.actions)))
    steps = counted_steps(table) if "step" in table else np.zeros(len(table), np.int32)
    num_steps = int(steps.max()) + 1
    check_size(
        num_steps * len(names.states) * layout.cells * len(names.players),
        f"The grid of {table.name}",
        smaller("Use fewer states and actions.", layout),
        MAX_GRID_NUMBERS,
    )
    states = states_in(table, "state", names, of="the payoffs") if "state" in table else 0
    actions = actions_in(table, names)
    stages = steps.astype(np.int64) * len(names.states) + states
    return Cases(table, names, layout, num_steps, stages * layout.cells + actions @ layout.strides, actions)
