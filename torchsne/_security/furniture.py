"""Totals and notes that stand in the column of targets, where `_io` would take them for targets."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from torchsne._arrays import Array
from torchsne._errors import InputError
from torchsne._io.notices import notify
from torchsne._io.table import Table
from torchsne._security.headers import TARGET

_TOTAL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|totaal|totale|sums?|summe|somme|suma|gesamt\w*|ergebnis"
    r"|average|avg|mean)\W*"
    r"|合计|合計|总计|итого",
    re.IGNORECASE,
)
_NOTE = re.compile(r"[#*(\[].*|.*:.*|(\S+ ){3}.*|[-=`]{3,}", re.DOTALL)
"""What hardly names a place. Any other text with no numbers beside it is a target that lacks them."""


def _is_note(table: Table) -> Bool[Array, "n"]:
    """The last rows, as far as they hold nothing but a note."""
    alone = table[TARGET].where(_NOTE.fullmatch)
    for name, column in table.columns.items():
        if name != TARGET and alone.any():
            alone &= column.blank
    return np.logical_and.accumulate(alone[::-1])[::-1]


def drop_summaries(table: Table, keep: Sequence[str] = ()) -> None:
    """Leave out, and say so, the rows whose target is just "Total" and the last notes."""
    column = table[TARGET]
    if column.is_typed:
        return
    dropped = (column.where(_TOTAL.fullmatch) | _is_note(table)) & ~column.where(set(keep).__contains__)
    if dropped.all():
        raise InputError(f"{table.name} has only totals and notes. Add a row for each target.")
    if dropped.any():
        rows = ", ".join(str(table.number_of(row)) for row in np.flatnonzero(dropped)[:10])
        notify(
            f"{table.name}: {dropped.sum():,} row(s) hold a total or a note, and are left out: {rows}. If "
            f"{column.shown(dropped.argmax())} is a target, rename it."
        )
        table._drop(dropped)
