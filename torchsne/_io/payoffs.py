"""The payoffs table and the transitions table."""

import difflib
import re
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from torchsne._arrays import SUM_TOLERANCE, Array, check_size
from torchsne._equilibrium.solve import checked_layout
from torchsne._equilibrium.stages import Layout
from torchsne._errors import InputError
from torchsne._io.columns import Table
from torchsne._io.formats import Request, TableSource
from torchsne._io.log import player_columns
from torchsne._io.text import snake
from torchsne.games._base import Names

_ONLY_STATE = "only"
_MAX_GRID = 2**28


class Payoffs(NamedTuple):
    name: str
    names: Names
    rewards: Float[Array, "steps S players *A_B"]
    available: Bool[Array, "steps S T"] | None
    stepwise: bool


def players_in(table: Table) -> tuple[str, ...]:
    """The leader, and each follower that has both an action and a reward column."""
    acting = [column.removesuffix("_action") for column in table.columns if column.endswith("_action")]
    followers = sorted(name for name in acting if name != "leader" and f"{name}_reward" in table.columns)
    if "leader_reward" not in table.columns or not followers or "follower" in set(acting) - set(followers):
        wanted = "leader_reward", "follower_action", "follower_reward"
        missing = next(column for column in wanted if column not in table.columns)
        raise InputError(
            f"{table.name} has no column {missing!r}. Rewards need leader_reward, and <name>_action with "
            f"<name>_reward for each follower. To use another name, map it: --columns {missing}=NAME."
        )
    for name in sorted(set(acting) - {"leader", *followers}):
        warnings.warn(
            f"{table.name}: the column {table.header(name + '_action')!r} is not read. If it is a "
            f"follower's, add {name}_reward.",
            stacklevel=4,
        )
    spelled = {name: table.header(f"{name}_action")[: -len("action")].rstrip(" _-.") for name in followers}
    return "leader", *(text if snake(text) == name != "follower" else name for name, text in spelled.items())


def _cases(table: Table, names: Names, layout: Layout) -> tuple[Int[Array, "n"], int, list[Int[Array, "n"]]]:
    """Each row's index in `[steps, S, cells]`, the count of steps, and the players' actions."""
    steps = table.steps() if "step" in table.columns else np.zeros(len(table), np.int32)
    count = int(steps.max()) + 1
    size = count * len(names.states) * layout.cells * len(names.players)
    check_size(size, f"The grid of {table.name}", "Use fewer states and actions.", _MAX_GRID)
    states = table.indices("state", names.states, "a state of the payoffs") if "state" in table.columns else 0
    pairs = zip(player_columns(names, "action"), names.actions)
    actions = [table.indices(*pair, "one of this player's actions") for pair in pairs]
    return (
        (steps.astype(np.int64) * len(names.states) + states) * layout.cells
        + np.stack(actions, 1) @ layout.strides,
        count,
        actions,
    )


def _describe(table: Table, names: Names, case: int, actions: bool = True) -> str:
    step, state, *chosen = np.unravel_index(case, (2**24, len(names.states), *map(len, names.actions)))
    parts = [f"step {step + int(table.numbers('step').min())}"] if "step" in table.columns else []
    parts += [f"state {names.states[state]!r}"] * ("state" in table.columns)
    played = zip(player_columns(names, "action"), names.actions, chosen)
    return ", ".join(parts + [f"{column} {labels[action]!r}" for column, labels, action in played if actions])


def _typo(names: Names) -> str:
    """A question about two labels that look like one."""
    for labels in (*names.actions, names.states):
        for k, text in enumerate(labels[:200]):
            for other in labels[:k]:
                alike = difflib.SequenceMatcher(None, text.casefold(), other.casefold()).ratio() >= 0.8
                if alike and re.sub(r"\D", "", text) == re.sub(r"\D", "", other):
                    return f" Are {other!r} and {text!r} meant to be the same?"
    return ""


def read_payoffs(source: TableSource, columns: Mapping[str, str] | None, decimal: str | None) -> Payoffs:
    request = Request(
        "payoffs",
        ["leader_action", "leader_reward"],
        lambda name: name in ("state", "step") or name.endswith(("_action", "_reward")),
        columns,
    )
    table = Table(source, request, decimal)
    players, states = players_in(table), table.labels("state") if "state" in table.columns else (_ONLY_STATE,)
    names = Names(
        states or ("",),
        players,
        tuple(table.labels(f"{snake(player)}_action") or ("",) for player in players),
    )
    for column in {"state", *player_columns(names, "action")} & set(table.columns):
        table.groups(column)  # It refuses an empty cell.
    layout = checked_layout(tuple(map(len, names.actions)))
    cases, steps, actions = _cases(table, names, layout)
    values = np.stack([table.numbers(column) for column in player_columns(names, "reward")], 1)
    hint = " If they are for different states, name that column 'state' or map it: --columns state=NAME."
    hint *= "state" not in table.columns
    table.distinct_rows(cases, [values], "state and actions", hint)

    grid, filled = (
        np.zeros((steps * len(states) * layout.cells, len(players))),
        np.zeros(steps * len(states) * layout.cells, np.bool_),
    )
    grid[cases], filled[cases] = values, True
    available = np.zeros((steps * len(states), layout.width), np.bool_)
    for offset, chosen in zip(layout.offsets, actions):
        available[cases // layout.cells, offset + chosen] = True
    if not (listed := available.any(1)).all():
        place = _describe(table, names, int(listed.argmin()) * layout.cells, actions=False)
        raise InputError(
            f"{table.name} has no rows for {place}. With a step column, every state needs rows at every step."
        )
    if (holes := layout.joint(available).ravel() & ~filled).any():
        near = (cases // layout.cells == holes.argmax() // layout.cells).argmax()
        raise InputError(
            f"{table.name} has no row for {_describe(table, names, int(holes.argmax()))}, so the grid that "
            f"starts at row {table.row(near)} is half filled ({holes.sum():,} missing in all). Add the row, "
            f"or remove all of an action's rows in that state to make it unavailable there.{_typo(names)}"
        )
    rewards = np.moveaxis(grid.reshape(steps, len(states), *layout.num_actions, -1), -1, 2)
    mask = None if available.all() else available.reshape(steps, len(states), -1)
    return Payoffs(table.name, names, rewards, mask, "step" in table.columns)


def read_transitions(
    source: TableSource, payoffs: Payoffs, columns: Mapping[str, str] | None, decimal: str | None
) -> tuple[scipy.sparse.csr_array, int | None]:
    """The matrix `[steps·S·cells, S]`, and the count of steps if the table has a step column."""
    names, layout = payoffs.names, checked_layout(tuple(map(len, payoffs.names.actions)))
    required = ["state", *player_columns(names, "action"), "next_state", "probability"]
    table = Table(source, Request("transitions", required, lambda name: name == "step", columns), decimal)
    (cases, steps, _), states = _cases(table, names, layout), len(names.states)
    following, chances = (
        table.indices("next_state", names.states, "a state of the payoffs"),
        table.numbers("probability"),
    )
    if (wrong := (chances < 0) | (chances > 1 + SUM_TOLERANCE)).any():
        raise table.error(
            wrong.argmax(), "probability", f"{chances[wrong.argmax()]:g} is not a probability. Use 0 to 1."
        )
    kept = table.distinct_rows(cases * states + following, [chances], "state, actions and next state")
    matrix = scipy.sparse.csr_array(
        (chances[kept], (cases[kept], following[kept])), (steps * states * layout.cells, states)
    )

    needed: Array = np.ones((1, states * layout.cells), np.bool_)
    if payoffs.available is not None:
        needed = layout.joint(payoffs.available).reshape(len(payoffs.available), -1)
    needed = np.broadcast_to(
        needed if len(needed) == steps else needed.any(0), (steps, needed.shape[1])
    ).ravel()
    if not needed[cases].all():
        raise table.error(
            needed[cases].argmin(),
            None,
            f"{payoffs.name} has no payoffs for these actions in this state. Add them, or remove this row.",
        )
    if (wrong := needed & (np.abs((total := matrix.sum(1)) - 1) > SUM_TOLERANCE)).any():
        place, rows = _describe(table, names, case := int(wrong.argmax())), np.flatnonzero(cases == case)
        if len(rows) == 0:
            raise InputError(f"{table.name} has no row for {place}. Say where that leads.")
        raise table.error(
            rows[0],
            "probability",
            f"the probabilities for {place} sum to {total[case]:.6g}. They must sum to 1.",
        )
    return matrix, steps if "step" in table.columns else None
