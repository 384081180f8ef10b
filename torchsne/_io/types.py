"""The follower's types in a payoffs table: its `type` and `share` columns."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import SUM_TOLERANCE, Array
from torchsne._errors import InputError
from torchsne._io.cases import Cases
from torchsne._io.quantities import Probabilities, probabilities_in
from torchsne._io.rounding import report_rescaling, sums_of
from torchsne._io.table import Table


class Types(NamedTuple):
    labels: tuple[str, ...]
    shares: Float[Array, "K"]
    of_rows: Int[Array, "n"]


def _tells_rows_apart(cases: Cases) -> bool:
    """Whether some state and actions have rows of two types. Otherwise `type` is only a remark."""
    column = cases.table["type"]
    if column.is_nested:
        return False
    codes = column.texts.codes
    some_type = np.zeros(cases.size, codes.dtype)
    some_type[cases.flat] = codes
    return bool((some_type[cases.flat] != codes).any())


def _shares(table: Table, labels: tuple[str, ...], types: Int[Array, "n"]) -> Float[Array, "K"]:
    """Each type's share, which one of its rows must give, and any other may repeat."""
    given = ~table["share"].blank
    rows = np.flatnonzero(given)
    stated, first = np.unique(types[rows], return_index=True)
    if len(stated) < len(labels):
        unstated = labels[np.setdiff1d(range(len(labels)), stated)[0]]
        raise InputError(f"{table.name} gives no share for the type {unstated!r}. Fill it in.")

    written = probabilities_in(table, "share", skip=~given)
    shares = Probabilities(written.values[first], written.places[first])
    differs = np.abs(written.values - shares.values[types[rows]]) > SUM_TOLERANCE
    if differs.any():
        row = rows[differs.argmax()]
        raise table["share"].error(
            row,
            f"the type {labels[types[row]]!r} has another share in row "
            f"{table.number_of(rows[first[types[row]]])}. A type has one share, in every state.",
        )
    sums = sums_of(shares, np.zeros(len(labels), np.int64), 1)
    if not sums.is_one.all():
        raise InputError(f"{table.name}: the types' shares sum to {sums.total[0]:.6g}. They must sum to 1.")
    report_rescaling(table.name, sums.total)
    return shares.values / sums.total


def types_in(cases: Cases) -> Types | None:
    """None unless the table has both columns, and lists a case once for each type."""
    table = cases.table
    if "type" not in table or "share" not in table or not _tells_rows_apart(cases):
        return None
    if len(cases.names.players) > 2:
        raise InputError(f"{table.name} has types and several followers. Types are for one follower.")
    labels = table["type"].labels()
    types = table["type"].indices(labels, "a type")
    return Types(labels, _shares(table, labels, types), types)
