"""The policy table."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from torchsne._arrays import Array, as_array
from torchsne._equilibrium.stages import Layout, Solution
from torchsne._errors import InputError
from torchsne._io.formats.detect import TableSource
from torchsne._io.quantities import Probabilities, probabilities_in
from torchsne._io.request import Request
from torchsne._io.rounding import report_rescaling, sums_of
from torchsne._io.states import has_end_state, states_in
from torchsne._io.table import Table
from torchsne._io.timeline import counted_steps
from torchsne._io.writing import write_frame
from torchsne._play.policy import Policy, TablePolicy
from torchsne._play.rounding import rounding_of
from torchsne._storage import Location
from torchsne.games._base import Game, horizon_for, layout_for, names_for
from torchsne.games._names import Names


def _player_labels(names: Names) -> list[str]:
    return ["leader", *(f"{name} (follower)" if name == "leader" else name for name in names.players[1:])]


def policy_table(policy: Policy) -> pd.DataFrame:
    """A finite policy as a table, in the game's own labels.

    Args:
        policy: A policy for finite states, from `plan`, a trainer or `load_policy`.

    Returns:
        The columns `step, state, player, action, probability`, with a row for every action of every player
        in every step and state. Steps count from 0.

    Raises:
        InputError: The policy's states are not finite.

    Example:
        >>> import torchsne
        >>> policy = torchsne.Policy.from_strategies([[[0.25, 0.75]]], [[[1.0]]])
        >>> torchsne.policy_table(policy)["probability"].tolist()
        [0.25, 0.75, 1.0]
    """
    if not isinstance(policy, TablePolicy):
        raise InputError(
            "Only a policy for finite states can be a table. Use policy.save, or --out policy.pt."
        )
    names = policy.names
    states = names.states[:-1] if has_end_state(names.states) else names.states
    strategies = as_array(policy.strategies)[:, : len(states)]
    step, state, slot = np.indices(strategies.shape).reshape(3, -1)
    player_of_slot = np.repeat(range(len(names.players)), policy.num_actions)
    action_of_slot = pd.Categorical([label for labels in names.actions for label in labels])
    columns = {
        "step": step,
        "state": pd.Categorical.from_codes(state, states),
        "player": pd.Categorical.from_codes(player_of_slot[slot], _player_labels(names)),
        "action": action_of_slot[slot],
        "probability": strategies.ravel(),
    }
    return pd.DataFrame(columns)


def write_policy(policy: Policy, path: Location) -> None:
    """Write `policy_table(policy)` to a file.

    Args:
        policy: A policy for finite states.
        path: Its suffix picks the format: .csv, .tsv, .parquet or .xlsx.

    Raises:
        InputError: The policy's states are not finite, the suffix is unknown, or writing would erase other
            parts of a workbook.

    Example:
        >>> import tempfile, torchsne
        >>> policy = torchsne.Policy.from_strategies([[[0.25, 0.75]]], [[[1.0]]])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     torchsne.write_policy(policy, f"{folder}/policy.csv")
    """
    write_frame(policy_table(policy), path)


def _slots(table: Table, names: Names, layout: Layout) -> tuple[Int[Array, "n"], Int[Array, "n"]]:
    """Each row's player, and its action's place among all the players' actions."""
    escaped = bool(table.delimiter)
    players = table["player"].indices(_player_labels(names), "a player of the game", escaped=escaped)
    slots = layout.offsets[players]
    for player, labels in enumerate(names.actions):
        others = players != player
        slots += table["action"].indices(labels, "one of this player's actions", skip=others, escaped=escaped)
    return players, slots


def _totals(
    table: str, written: Probabilities, mixes: Int[Array, "n"], names: Names, horizon: int
) -> Float[Array, "mixes"]:
    """The sum of each mixed strategy, checked. `mixes` indexes the flattened `[players, H, S]`."""
    shape = (len(names.players), horizon, len(names.states))
    sums = sums_of(written, mixes, int(np.prod(shape)))
    totals = sums.total.reshape(shape)
    needed = np.ones(shape, np.bool_)
    if has_end_state(names.states):
        needed[..., -1] = totals[..., -1] > 0
    wrong = needed & ~sums.is_one.reshape(shape)
    if wrong.any():
        player, step, state = np.argwhere(wrong)[0]
        name = _player_labels(names)[player]
        if not totals[player].any():
            raise InputError(
                f"{table} has no rows for {name!r}. A policy needs every player's; add them, even if they "
                "will answer afresh."
            )
        raise InputError(
            f"{table}: the probabilities of {name!r} in state {names.states[state]!r} at step {step}, "
            f"counted from 0, sum to {totals[player, step, state]:.6g}. They must sum to 1."
        )
    report_rescaling(table, totals[needed])
    return np.where(needed, totals, 1.0).ravel()


def read_policy(source: TableSource, game: Game) -> Policy:
    """Read a policy table of a finite game.

    Args:
        source: A table in any format that `read_tables` takes, with the columns of `policy_table`. An action
            with no row has probability 0. Rounded probabilities are rescaled, with a warning.
        game: Gives the labels and the horizon.

    Returns:
        The policy. A table has no values, so those are NaN: use `evaluate`.

    Raises:
        InputError: A label is not the game's, or a player's probabilities in some step and state miss 1 by
            more than rounding explains.

    Example:
        >>> import torchsne
        >>> game = torchsne.TabularGame([[[[1.0], [2.0]], [[0.0], [0.0]]]], None, [1], horizon=1)
        >>> table = torchsne.policy_table(torchsne.Policy.from_strategies([[[0.25, 0.75]]], [[[1.0]]]))
        >>> torchsne.read_policy(table, game)(0, [0]).leader.tolist()
        [[0.25, 0.75]]
    """
    layout = layout_for(game)
    names = names_for(game)
    if not names.states:
        raise InputError("A policy table needs a game with finite states. Use load_policy for this one.")
    table = Table(source, Request("policy", ["step", "state", "player", "action", "probability"]))
    horizon = horizon_for(game).steps
    steps = counted_steps(table, horizon)
    states = states_in(table, "state", names.states, escaped=bool(table.delimiter))
    players, slots = _slots(table, names, layout)
    written = probabilities_in(table)

    strategies = np.zeros((horizon, len(names.states), layout.width))
    entries = np.ravel_multi_index((steps, states, slots), strategies.shape)
    rows = table.distinct_rows(entries, [written.values], "step, state, player and action")
    written = Probabilities(written.values[rows], written.places[rows])
    mixes = np.ravel_multi_index((players, steps, states), (len(names.players), *strategies.shape[:2]))[rows]
    totals = _totals(table.name, written, mixes, names, horizon)
    strategies.flat[entries[rows]] = written.values / totals[mixes]

    if has_end_state(names.states):
        for part in layout.split(strategies[:, -1]):
            part[~part.any(1), 0] = 1  # The only action that the end state offers.
    unknown = np.full(strategies.shape[:2], np.nan)
    return TablePolicy.for_game(
        game, Solution(strategies, unknown, unknown), names, rounding_of(written.values)
    )
