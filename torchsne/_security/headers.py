"""The columns of a security game's tables, and the ways in which people head them.

Inside, each goes by the name of the matrix game's column that it resembles, so that `_io` reads it as such.
"""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from torchsne._arrays import Array
from torchsne._equilibrium.kinds import COVER
from torchsne._errors import InputError, suggest
from torchsne._io.column import Column
from torchsne._io.labels import label, snake
from torchsne._io.request import COMMITMENT, Renaming, Request, whole_of
from torchsne._io.table import Table

TARGET = "attacker_action"
COVERED = "leader_action"
COVERAGE = "commitment_reward"
ATTACKS = "attacks_reward"
PAYOFFS = tuple(f"{player}_{case}_reward" for player in ("defender", "attacker") for case in COVER)
"""In the order of a `SecurityGame`'s rewards."""

_INSIDE = {
    "target": TARGET,
    "covered": COVERED,
    "coverage": COVERAGE,
    "attacks": ATTACKS,
    "day": "episode",
    **{name.removesuffix("_reward"): name for name in PAYOFFS},
    **{name: name for name in ("state", "next_state", "type", "share", "probability", "episode", "step")},
    **{name: name for name in ("terminal", "truncated")},
}
"""By the name that the docs and `columns=` use."""
_COVERAGE_HEADER = re.compile(r"coverage(?:[_ ]|: ?)(.+)|(.+)[_ ]coverage", re.IGNORECASE)


def _payoff_spellings(player: str, case: str, outcome: str) -> Iterator[str]:
    """`outcome` is what the literature calls this payoff: the player's reward or its penalty."""
    for name in (player, player[:3]):
        for words in ([name, outcome], [name, case], [name, case, outcome]):
            yield from map("_".join, itertools.permutations(words))
        for word in ("payoff", "utility", "reward"):
            yield from map("_".join, itertools.permutations([name, case, word]))


_SPELLINGS: dict[str, list[str]] = {
    TARGET: ["target", "attacked_target", "target_name", "target_id", "attacked", "site", "location"],
    COVERED: ["covered", "was_covered", "caught", "patrolled"],
    COVERAGE: ["coverage"],
    ATTACKS: ["attacks", "attack_count"],
    "episode": ["day", "date", "period", "round"],
    "type": ["attacker_type"],
    "share": ["type_share", "prior"],
    PAYOFFS[0]: list(_payoff_spellings("defender", "uncovered", "penalty")),
    PAYOFFS[1]: list(_payoff_spellings("defender", "covered", "reward")),
    PAYOFFS[2]: list(_payoff_spellings("attacker", "uncovered", "reward")),
    PAYOFFS[3]: list(_payoff_spellings("attacker", "covered", "penalty")),
}
"""The first that a table has is taken. For the payoffs, two at once are an error."""


def _outside(name: str) -> str:
    return next((outer for outer, inner in _INSIDE.items() if inner == name), name)


def _standard(key: Any) -> str:
    """The inside name for a key of `columns=`."""
    name = snake(key)
    if name in _INSIDE:
        return _INSIDE[name]
    for inside, spellings in _SPELLINGS.items():
        if name == inside or name in spellings:
            return inside
    raise InputError(f"columns maps {name!r}, which is not a standard column. {suggest(name, _INSIDE)}")


class SecurityRequest(Request):
    """The columns that one of a security game's tables is read for, by their inside names."""

    def __init__(
        self, kind: str, required: Sequence[str], optional: Sequence[str], columns: Renaming
    ) -> None:
        def is_optional(name: str) -> bool:
            return name in optional or (kind == "log" and name.startswith(COMMITMENT))

        if isinstance(columns, Mapping):
            columns = {_standard(key): value for key, value in columns.items()}
        super().__init__(kind, required, optional=is_optional, columns=columns)

    def names(self, header: Iterable[Any]) -> list[str]:
        cells = list(header)
        names = super().names(cells)
        joined = [name.replace("_", "") for name in names]
        for inside, spellings in _SPELLINGS.items():
            for spelling in spellings:
                if inside in names and (inside not in PAYOFFS or inside in self._mapped):
                    break
                wanted = spelling.replace("_", "")
                names = [inside if own == wanted else name for own, name in zip(joined, names)]
        for place, cell in enumerate(cells):
            match = _COVERAGE_HEADER.fullmatch(label(cell))
            if match and self.kind == "log" and not self.wants(names[place]):
                names[place] = COMMITMENT + (match[1] or match[2])
        return names

    def places(self, table: str, header: Sequence[Any]) -> dict[str, int]:
        names = self.names(header)
        for name in _INSIDE.values():
            found = [label(cell) for cell, own in zip(header, names) if own == name]
            if len(found) > 1 and self.wants(name):
                raise InputError(
                    f"{table} has two columns for {_outside(name)!r}: {found[0]!r} and {found[1]!r}. Remove "
                    "or rename one."
                )
        for name in self._required:
            if name not in map(whole_of, names):
                unread = [cell for cell, own in zip(header, names) if not self.wants(own)]
                raise self._missing(table, unread or header, _outside(name))
        return super().places(table, header)


def set_labels(table: Table, name: str, codes: Int[Array, "n"], labels: Sequence[str]) -> None:
    """Put these labels in the column, which the table may lack."""
    cells = pd.Series(pd.Categorical.from_codes(codes, labels), table[TARGET].cells.index)
    table.columns[name] = Column(table.name, table[name].header if name in table else name, cells)


def spell_out_cover(table: Table) -> None:
    """Make the `covered` column say `covered` or `uncovered`, which are the defender's actions in a game."""
    set_labels(table, COVERED, cover_in(table).astype(np.int8), COVER)


def cover_in(table: Table) -> Bool[Array, "n"]:
    """Whether each row was covered. The column holds `covered` and `uncovered`, or yes and no."""
    column = table[COVERED]
    column.check_filled()
    if column.where(lambda text: text.casefold() in COVER).any():
        return column.indices(COVER, "'covered' or 'uncovered'") == COVER.index("covered")
    return column.flags()
