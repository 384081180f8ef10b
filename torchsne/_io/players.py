"""The players that a table's columns name, and their actions."""

import numpy as np
from jaxtyping import Int

from torchsne._arrays import Array
from torchsne._errors import InputError
from torchsne._io.labels import snake
from torchsne._io.notices import notify
from torchsne._io.request import player_columns
from torchsne._io.table import Table
from torchsne.games._names import Names


def _as_spelled(table: Table, follower: str) -> str:
    """`B-Corp` for the column `B-Corp Action`."""
    spelled = table[f"{follower}_action"].header[: -len("action")].rstrip(" _-.")
    return spelled if follower != "follower" and snake(spelled) == follower else follower


def players_in(table: Table) -> tuple[str, ...]:
    """The leader, and each follower that has both an action and a reward column."""
    acting = {name.removesuffix("_action") for name in table.columns if name.endswith("_action")} - {"leader"}
    followers = sorted(name for name in acting if f"{name}_reward" in table)
    unpaid = sorted(acting - set(followers))
    if "leader_reward" not in table or not followers or "follower" in unpaid:
        missing = next(
            name for name in ("leader_reward", "follower_action", "follower_reward") if name not in table
        )
        raise InputError(
            f"{table.name} has no column {missing!r}. Rewards need leader_reward, and <name>_action with "
            f"<name>_reward for each follower. To use another name, map it: --columns {missing}=NAME."
        )
    for name in unpaid:
        notify(
            f"{table.name}: the column {table[name + '_action'].header!r} is not read. If it is a "
            f"follower's, add {name}_reward."
        )
    return "leader", *(_as_spelled(table, follower) for follower in followers)


def actions_in(table: Table, names: Names) -> Int[Array, "n players"]:
    columns = [table[name] for name in player_columns(names, "action")]
    chosen = [
        column.indices(labels, "one of this player's actions")
        for column, labels in zip(columns, names.actions)
    ]
    return np.stack(chosen, 1)
