"""From a table's `state` and `next_state` columns to states. No other module reads those columns."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from torchsne._arrays import Array
from torchsne._io.column import Column
from torchsne._io.joint import JointColumn, combinations, joint_label
from torchsne._io.labels import Vocabulary, in_natural_order, natural_key, without_zero_decimals
from torchsne._io.notices import notify
from torchsne._io.quantities import numbers_in
from torchsne._io.table import Table
from torchsne.games._names import Names

ONLY_STATE = "only"
"""The state of payoffs that have no state column."""


_MISSING = ("NA", "NaN", "nan", "NULL", "null", "None", "<NA>", "\\N")
"""How R, pandas and databases can write an empty cell."""


def _parts_of(column: Column) -> list[Column]:
    return column.parts if isinstance(column, JointColumn) else [column]


def _labels_by_column(names: Names) -> list[tuple[str, ...]]:
    return [in_natural_order(labels) for labels in zip(*names.state_parts)]


def _combinations_in(
    column: JointColumn, labels: Sequence[Sequence[str]], skip: Bool[Array, "n"] | None = None
) -> set[tuple[str, ...]]:
    """The combinations of these labels that occur in rows that are not skipped."""
    places = [part.indices(known, "a label", skip=skip) for part, known in zip(column.parts, labels)]
    _, distinct = combinations(places if skip is None else [part[~skip] for part in places])
    return {tuple(known[place] for known, place in zip(labels, row)) for row in distinct.tolist()}


def _with_parts(names: Names, column: JointColumn, found: set[tuple[str, ...]]) -> Names:
    parts = sorted(found, key=lambda labels: [natural_key(text) for text in labels])
    return dataclasses.replace(
        names,
        states=tuple(map(joint_label, parts)),
        state_columns=tuple(part.header for part in column.parts),
        state_parts=tuple(parts),
    )


def with_listed_states(names: Names, payoffs: Table) -> Names:
    """The names, with the states that a payoffs table defines."""
    if "state" not in payoffs:
        return dataclasses.replace(names, states=(ONLY_STATE,))
    column = payoffs["state"]
    if not isinstance(column, JointColumn):
        return dataclasses.replace(names, states=column.labels())
    return _with_parts(names, column, _combinations_in(column, [part.labels() for part in column.parts]))


def _is_blank(column: Column, known: Sequence[str]) -> Bool[Array, "n"]:
    """Where a cell is empty, or has a word for that which is not a known label."""
    if column.is_typed:
        return column.blank
    vocabulary = Vocabulary(known)
    return column.where(lambda text: not text or (text in _MISSING and vocabulary.find(text).place < 0))


def _is_missing(column: Column, names: Names) -> Bool[Array, "n"]:
    """Where `next_state` names no state."""
    if not isinstance(column, JointColumn):
        return _is_blank(column, names.states)
    labels = _labels_by_column(names) or [()] * len(column.parts)
    return np.all([_is_blank(part, known) for part, known in zip(column.parts, labels)], 0)


def _with_new_labels(labels: tuple[str, ...], column: Column, skip: Bool[Array, "n"]) -> tuple[str, ...]:
    known = Vocabulary(labels)
    new = [text for text in column.open_labels(skip) if known.find(text).place < 0]
    if all(without_zero_decimals(text) == text for text in labels):
        new = [without_zero_decimals(text) for text in new]
    return in_natural_order([*labels, *new])


def with_seen_states(names: Names, log: Table, ended: Bool[Array, "n"]) -> Names:
    """The names, with the states that a log shows, for want of a payoffs table."""
    column = log["state"]
    labels = [part.open_labels() for part in _parts_of(column)]
    if isinstance(column, JointColumn):
        names = _with_parts(names, column, _combinations_in(column, labels))
    else:
        names = dataclasses.replace(names, states=labels[0])
    if "next_state" not in log:
        return names

    following = log["next_state"]
    skip = ended | _is_missing(following, names)
    if len(_parts_of(following)) != len(labels):
        return names  # Its labels must then be those of states that were visited.
    labels = [_with_new_labels(known, part, skip) for known, part in zip(labels, _parts_of(following))]
    if isinstance(column, JointColumn) and isinstance(following, JointColumn):
        return _with_parts(names, column, {*names.state_parts, *_combinations_in(following, labels, skip)})
    return dataclasses.replace(names, states=labels[0])


def has_next_state(table: Table, names: Names, ended: Bool[Array, "n"]) -> Bool[Array, "n"]:
    """The rows that say which state followed."""
    if "next_state" not in table:
        return np.zeros_like(ended)
    column = table["next_state"]
    missing = _is_missing(column, names)
    worded = missing & ~column.blank & ~ended
    if worded.any():
        notify(
            f"{table.name}: {column.shown(worded.argmax())} in {column.header!r} is read as an empty cell."
        )
    return ~ended & ~missing


def _combined_states(
    column: JointColumn, names: Names, of: str, skip: Bool[Array, "n"] | None, escaped: bool
) -> Int[Array, "n"]:
    labels = _labels_by_column(names)
    places = [
        part.indices(known, f"a label of {header!r} in {of}", skip=skip, escaped=escaped)
        for part, known, header in zip(column.parts, labels, names.state_columns)
    ]
    codes, distinct = combinations(places)
    found = [tuple(known[place] for known, place in zip(labels, row)) for row in distinct.tolist()]
    numbers = {parts: state for state, parts in enumerate(names.state_parts)}
    states = np.array([numbers.get(parts, -1) for parts in found], np.int32)[codes]
    if skip is not None:
        states[skip] = 0
    lacking = np.flatnonzero(states < 0)
    if len(lacking):
        parts = zip(names.state_columns, found[codes[lacking[0]]])
        combination = " with ".join(f"{header} {text!r}" for header, text in parts)
        raise column.error(
            lacking[0],
            f"the combination of {combination} is not a state of {of} ({len(lacking):,} row(s) have such a "
            "combination). Add its payoffs, or correct the row.",
        )
    return states


def states_in(
    table: Table,
    name: str,
    names: Names,
    *,
    of: str = "the game",
    skip: Bool[Array, "n"] | None = None,
    escaped: bool = False,
) -> Array:
    """Each row's place among the known states, or its vector if none are known; zeros where skipped."""
    column = table[name]
    if isinstance(column, JointColumn) and not names.states:
        return numbers_in(table, column.parts, skip)
    if not names.states:
        return column.vectors(skip)
    if isinstance(column, JointColumn) and len(column.parts) == len(names.state_columns):
        return _combined_states(column, names, of, skip, escaped)
    return column.indices(names.states, f"a state of {of}", skip=skip, escaped=escaped)


def state_hint(table: Table) -> str:
    """For two rows that clash, and may be meant for different states."""
    if "state" in table:
        return " If a further column tells their states apart, name them all: --columns state=A,B."
    return (
        " If they are for different states, name that column 'state' or map it: --columns state=NAME, or "
        "state=A,B if the state spans several columns."
    )


def state_columns(names: Names, states: Int[Array, "n"]) -> dict[str, pd.Categorical]:
    """These states in the columns that they were read from, for writing. -1 gives empty cells."""
    if not names.state_columns:
        return {"state": pd.Categorical.from_codes(states, names.states)}
    columns = {}
    for header, labels in zip(names.state_columns, zip(*names.state_parts)):
        by_state = pd.Categorical(labels, in_natural_order(labels))
        columns[header] = by_state.take(states, allow_fill=True)
    return columns
