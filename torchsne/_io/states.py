"""From a table's `state` and `next_state` columns to states. No other module reads those columns."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from torchsne._arrays import Array
from torchsne._io.labels import Vocabulary, in_natural_order, without_zero_decimals
from torchsne._io.notices import notify
from torchsne._io.table import Table

ONLY_STATE = "only"
"""The state of payoffs that have no state column."""
END_STATE = "(ended)"
"""The last state of a game whose transitions table has ends. It pays nothing, and tables leave it out."""


_MISSING = ("NA", "NaN", "nan", "NULL", "null", "None", "<NA>", "\\N")
"""How R, pandas and databases can write an empty cell."""


def has_end_state(states: Sequence[str]) -> bool:
    return len(states) > 1 and states[-1] == END_STATE


def states_listed(payoffs: Table) -> tuple[str, ...]:
    """The states that a payoffs table defines."""
    return payoffs["state"].labels() if "state" in payoffs else (ONLY_STATE,)


def _is_missing(table: Table, known: Sequence[str]) -> Bool[Array, "n"]:
    """Where `next_state` is empty, or has a word for that which is no state's label."""
    column = table["next_state"]
    if column.is_typed:
        return column.blank
    vocabulary = Vocabulary(known)
    return column.where(lambda text: not text or (text in _MISSING and vocabulary.find(text).place < 0))


def states_seen(log: Table, ended: Bool[Array, "n"]) -> tuple[str, ...]:
    """The states that a log shows, for want of a payoffs table."""
    states = log["state"].open_labels()
    if "next_state" not in log:
        return states
    known = Vocabulary(states)
    following = log["next_state"].open_labels(skip=ended | _is_missing(log, states))
    new = [text for text in following if known.find(text).place < 0]
    if all(without_zero_decimals(text) == text for text in states):
        new = [without_zero_decimals(text) for text in new]
    return in_natural_order([*states, *new])


def has_next_state(table: Table, known: Sequence[str], ended: Bool[Array, "n"]) -> Bool[Array, "n"]:
    """The rows that say which state followed."""
    if "next_state" not in table:
        return np.zeros_like(ended)
    column = table["next_state"]
    missing = _is_missing(table, known)
    worded = missing & ~column.blank & ~ended
    if worded.any():
        notify(
            f"{table.name}: {column.shown(worded.argmax())} in {column.header!r} is read as an empty cell."
        )
    return ~ended & ~missing


def states_in(
    table: Table,
    column: str,
    known: Sequence[str],
    *,
    of: str = "the game",
    skip: Bool[Array, "n"] | None = None,
    escaped: bool = False,
) -> Array:
    """Each row's place among the known states, or its vector if none are known; zeros where skipped."""
    if not known:
        return table[column].vectors(skip)
    return table[column].indices(known, f"a state of {of}", skip=skip, escaped=escaped)
