"""The commitment that the followers faced: a log's columns `commitment_<action>`."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from torchsne._arrays import SUM_TOLERANCE, Array
from torchsne._io.labels import Vocabulary, snake
from torchsne._io.notices import notify
from torchsne._io.quantities import Probabilities, probabilities_in
from torchsne._io.request import COMMITMENT
from torchsne._io.rounding import report_rescaling, sums_of
from torchsne._io.table import Table


def _place(text: str, labels: Sequence[str]) -> int:
    """Of the action that a header names; -1 if none. Like any header, it may have underscores for spaces."""
    place = Vocabulary(labels).find(text).place
    alike = [k for k, known in enumerate(labels) if snake(known) == snake(text)]
    return alike[0] if place < 0 and len(alike) == 1 and not re.search(r"\d", text) else place


def _column_names(table: Table, labels: Sequence[str]) -> list[str] | None:
    """Each action's column, if they all have one."""
    found = {
        _place(name.removeprefix(COMMITMENT), labels): name
        for name in table.columns
        if name.startswith(COMMITMENT)
    }
    lacking = [text for place, text in enumerate(labels) if place not in found]
    if 0 < len(lacking) < len(labels):
        notify(f"{table.name} has no column 'commitment_{lacking[0]}', so the commitments are not read.")
    return None if lacking else [found[place] for place in range(len(labels))]


def commitments_in(
    table: Table, labels: Sequence[str], resources: float | None
) -> Float[Array, "n commitment"] | None:
    """Each row's mix of these actions, or with resources its coverage of these targets. Empty cells are 0."""
    names = _column_names(table, labels)
    if names is None:
        return None
    values = np.zeros((len(table), len(labels)))
    places = np.zeros(values.shape, np.int16)
    for action, name in enumerate(names):
        blank = table[name].blank
        values[~blank, action], places[~blank, action] = probabilities_in(table, name, skip=blank)

    rows = np.repeat(np.arange(len(table)), len(labels))
    sums = sums_of(Probabilities(values.ravel(), places.ravel()), rows, len(table))
    if resources is None:
        wrong = ~sums.is_one
        totals = sums.total
        rule = "It must sum to 1."
    else:
        unstated = np.all([table[name].blank for name in names], 0)
        wrong = unstated | (sums.total > resources + sums.slack + SUM_TOLERANCE)
        totals = np.maximum(sums.total / (resources or 1.0), 1.0)
        rule = f"It must be given, and sum to at most the resources, {resources:g}."
    if wrong.any():
        row = wrong.argmax()
        raise table.error(row, f"the commitment sums to {sums.total[row]:.6g}. {rule}")
    report_rescaling(table.name, totals)
    return np.minimum(values / totals[:, None], 1.0)
