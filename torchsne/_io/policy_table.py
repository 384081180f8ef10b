"""Writing the policy table."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array, as_array
from torchsne._equilibrium.solve import Equilibrium
from torchsne._equilibrium.stages import Layout
from torchsne._errors import InputError
from torchsne._io.labels import snake
from torchsne._io.states import state_columns
from torchsne._io.writing import write_frame
from torchsne._play.policy import Policy, TablePolicy
from torchsne._storage import Location
from torchsne.games._base import Game, layout_for, names_for
from torchsne.games._names import Names, has_end_state

OWN_COLUMNS = ("step", "player", "type", "action", "probability")

_SAME = 1e-10
"""Two steps share their strategies if these differ by no more than the solvers' rounding."""


class Mix(NamedTuple):
    """One strategy among those that lie side by side in a policy: a player's, or one type's."""

    player: int
    type: int
    """-1 for the leader, and in a game without types."""
    first_slot: int
    actions: tuple[str, ...]

    @property
    def slots(self) -> slice:
        return slice(self.first_slot, self.first_slot + len(self.actions))


def player_labels(names: Names, layout: Layout) -> list[str]:
    leader = "leader" if layout.resources is None else names.players[0]
    return [leader, *(f"{name} (follower)" if name == leader else name for name in names.players[1:])]


def type_labels(names: Names, layout: Layout) -> tuple[str, ...]:
    if not layout.type_axes:
        return ()
    return names.types or tuple(map(str, range(len(layout.shares))))


def commitment_labels(names: Names, layout: Layout) -> tuple[str, ...]:
    """What a commitment has an entry for: the leader's actions, or the targets."""
    return names.actions[0 if layout.resources is None else 1]


def mixes_of(names: Names, layout: Layout) -> list[Mix]:
    mixes = [Mix(0, -1, 0, commitment_labels(names, layout))]
    types = range(len(layout.shares)) if layout.type_axes else [-1]
    for player in range(1, len(names.players)):
        for kind in types:
            mixes.append(Mix(player, kind, mixes[-1].slots.stop, names.actions[player]))
    return mixes


def named_mixes(game: Game, answer: Equilibrium) -> tuple[list[str], list[dict[str, float]]]:
    """One stage game's players, with each type as one, and the chance of each of their actions."""
    names = names_for(game)
    layout = layout_for(game)
    types = type_labels(names, layout)
    chances = np.concatenate([as_array(part).ravel() for part in (answer.leader, *answer.followers)])
    players = []
    strategies = []
    for mix in mixes_of(names, layout):
        player = names.players[mix.player]
        players.append(player if mix.type < 0 else f"{player} ({types[mix.type]})")
        strategies.append(dict(zip(mix.actions, chances[mix.slots].tolist())))
    return players, strategies


def _changes(strategies: Float[Array, "steps S T"]) -> Bool[Array, "steps S"]:
    """Where a state's strategies are no longer those that its earlier steps share."""
    changes = np.ones(strategies.shape[:2], np.bool_)
    shared = strategies[0].copy()
    for step in range(1, len(strategies)):
        changes[step] = np.abs(strategies[step] - shared).max(1) > _SAME
        shared[changes[step]] = strategies[step, changes[step]]
    return changes


def _step_ranges(first: Int[Array, "n"], states: Int[Array, "n"], horizon: int) -> pd.Categorical:
    """`0 to 22`, which unlike `0-22` no spreadsheet takes for a date. The rows are in the order of states."""
    goes_on = np.append(states[1:] == states[:-1], False)
    last = np.where(goes_on, np.roll(first, -1), horizon) - 1
    return pd.Categorical([str(low) if low == high else f"{low} to {high}" for low, high in zip(first, last)])


def _cases(strategies: Float[Array, "steps S T"], compact: bool) -> tuple[Array, Array, Any]:
    """The step and the state of each group of rows, and what its step column says, or None."""
    if not compact:
        steps, states = np.indices(strategies.shape[:2]).reshape(2, -1)
        return steps, states, steps
    states, steps = np.nonzero(_changes(strategies).T)
    return steps, states, _step_ranges(steps, states, len(strategies)) if steps.any() else None


def policy_table(policy: Policy, *, compact: bool = False) -> pd.DataFrame:
    """A finite policy as a table, in the game's own labels.

    Args:
        policy: A policy for finite states, from `plan`, a trainer or `load_policy`.
        compact: Show once what a state's steps share. `step` is then text, such as `0 to 22`, and is left
            out if all the steps are alike.

    Returns:
        The columns `step, state, player, action, probability`, with a row for every action of every player
        in every step and state. Steps count from 0, and an unending game has no `step`. A state that was
        read from several columns is given in those. Types add a `type` column. In a security game the
        defender's rows give each target's coverage, and so don't sum to 1.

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
    layout = policy._layout
    strategies = as_array(policy.strategies)
    if has_end_state(names.states):
        strategies = strategies[:, :-1]
    steps, states, shown_steps = _cases(strategies, compact or policy.horizon is None)
    case, slot = np.indices((len(steps), layout.width)).reshape(2, -1)

    columns = {} if shown_steps is None else {"step": shown_steps[case]}
    if names.state_columns and not set(map(snake, names.state_columns)) & set(OWN_COLUMNS):
        columns.update(state_columns(names, states[case]))
    else:
        columns["state"] = pd.Categorical.from_codes(states[case], names.states[: strategies.shape[1]])

    mixes = mixes_of(names, layout)
    sizes = [len(mix.actions) for mix in mixes]
    players = np.repeat([mix.player for mix in mixes], sizes)
    columns["player"] = pd.Categorical.from_codes(players[slot], player_labels(names, layout))
    if layout.type_axes:
        types = np.repeat([mix.type for mix in mixes], sizes)
        columns["type"] = pd.Categorical.from_codes(types[slot], type_labels(names, layout))
    columns["action"] = pd.Categorical([action for mix in mixes for action in mix.actions])[slot]
    columns["probability"] = strategies[steps, states].ravel()
    return pd.DataFrame(columns)


def write_policy(policy: Policy, path: Location, *, compact: bool = False) -> None:
    """Write `policy_table(policy)` to a file.

    Args:
        policy: A policy for finite states.
        path: Its suffix picks the format: .csv, .tsv, .parquet or .xlsx.
        compact: Show once what a state's steps share, as for `policy_table`.

    Raises:
        InputError: The policy's states are not finite, the suffix is unknown, or writing would erase other
            parts of a workbook.

    Example:
        >>> import tempfile, torchsne
        >>> policy = torchsne.Policy.from_strategies([[[0.25, 0.75]]], [[[1.0]]])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     torchsne.write_policy(policy, f"{folder}/policy.csv")
    """
    write_frame(policy_table(policy, compact=compact), path)
