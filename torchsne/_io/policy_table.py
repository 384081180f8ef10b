"""The policy table."""

import numpy as np
import pandas as pd

from torchsne._arrays import SUM_TOLERANCE, as_array
from torchsne._equilibrium.stages import Solution
from torchsne._errors import InputError
from torchsne._io.columns import Table
from torchsne._io.formats import Request, TableSource
from torchsne._io.writing import write_frame
from torchsne._play.policy import Policy, TablePolicy
from torchsne._storage import Location
from torchsne.games._base import Game, Names, layout_for, names_for


def _players(names: Names) -> list[str]:
    return ["leader", *(f"{name} (follower)" if name == "leader" else name for name in names.players[1:])]


def policy_table(policy: Policy) -> pd.DataFrame:
    """A finite policy as rows of `step, state, player, action, probability`, in the game's own names."""
    if not isinstance(policy, TablePolicy):
        raise InputError(
            "Only a policy for finite states can be a table. Use policy.save, or --out policy.pt."
        )
    names, strategies = policy.names, as_array(policy.strategies)
    step, state, slot = np.indices(strategies.shape).reshape(3, -1)
    actions = pd.Categorical([label for labels in names.actions for label in labels])
    columns = {
        "step": step,
        "state": pd.Categorical.from_codes(state, names.states),
        "player": pd.Categorical.from_codes(
            np.repeat(range(len(names.players)), policy.num_actions)[slot], _players(names)
        ),
        "action": actions[slot],
        "probability": strategies.ravel(),
    }
    return pd.DataFrame(columns)


def write_policy(policy: Policy, path: Location) -> None:
    """Write the policy's table as CSV, TSV, Parquet or xlsx, by the path's suffix."""
    write_frame(policy_table(policy), path)


def read_policy(source: TableSource, game: Game) -> Policy:
    """Read a policy table of a finite game. An action with no row has probability 0. Its values are NaN."""
    layout, names = layout_for(game), names_for(game)
    if not names.states:
        raise InputError("A policy table needs a game with finite states. Use load_policy for this one.")
    table = Table(
        source, Request("policy", ["step", "state", "player", "action", "probability"], lambda _: False, None)
    )
    escaped = table.from_text
    steps, states = (
        table.steps(),
        table.indices("state", names.states, "a state of the game", escaped=escaped),
    )
    if steps.max() >= game.horizon:
        raise table.error(
            steps.argmax(), "step", f"it is past the game's horizon of {game.horizon} steps. Make them agree."
        )
    players = table.indices("player", _players(names), "a player of the game", escaped=escaped)
    slots, chances = layout.offsets[players], table.numbers("probability")
    for player, labels in enumerate(names.actions):
        slots += table.indices("action", labels, "one of this player's actions", players != player, escaped)
    if (wrong := (chances < 0) | (chances > 1 + SUM_TOLERANCE)).any():
        raise table.error(
            wrong.argmax(), "probability", f"{chances[wrong.argmax()]:g} is not a probability. Use 0 to 1."
        )
    strategies = np.zeros((game.horizon, len(names.states), layout.width))
    table.distinct_rows(
        np.ravel_multi_index((steps, states, slots), strategies.shape),
        [chances],
        "step, state, player and action",
    )
    strategies[steps, states, slots] = chances
    for name, part in zip(_players(names), layout.split(strategies)):
        if not part.any():
            raise InputError(
                f"{table.name} has no rows for {name!r}. A policy needs every player's; add them, even if "
                "they will answer afresh."
            )
        if (wrong := np.abs((total := part.sum(2)) - 1) > SUM_TOLERANCE).any():
            step, state = np.argwhere(wrong)[0]
            raise InputError(
                f"{table.name}: the probabilities of {name!r} in state {names.states[state]!r} at step "
                f"{step}, counted from 0, sum to {total[step, state]:.6g}. They must sum to 1."
            )
        part /= total[..., None]
    unknown = np.full(strategies.shape[:2], np.nan)
    return TablePolicy(Solution(strategies, unknown, unknown), names)
