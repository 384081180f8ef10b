"""The columns of a policy table."""

import re
from collections.abc import Collection, Sequence
from typing import Any

from torchsne._equilibrium.stages import Layout
from torchsne._io.labels import snake
from torchsne._io.policy_table import OWN_COLUMNS
from torchsne._io.request import Renaming, Request, with_state_columns
from torchsne.games._names import Names, has_end_state

_LIKE_PROBABILITY = re.compile(r"^pr?$|prob|chance|share|weight|freq|percent|pct|likel")


class PolicyRequest(Request):
    """`probability` may be left out for pure play, except of a coverage. `leader_action` is an `action`."""

    def __init__(self, names: Names, layout: Layout, columns: Renaming) -> None:
        several_states = len(names.states) - has_end_state(names.states) > 1
        required = ["state", "action"] if several_states else ["action"]
        if layout.resources is not None:
            required.append("probability")
        optional = ["step", "state", "player", "probability"]
        if layout.type_axes:
            optional.append("type")
        if not set(map(snake, names.state_columns)) & set(OWN_COLUMNS):
            columns = with_state_columns(columns, names)
        super().__init__("policy", required, optional=optional.__contains__, columns=columns)

    def names(self, header: Collection[Any]) -> list[str]:
        names = super().names(header)
        if "action" in names or sum(name.endswith("_action") for name in names) > 1:
            return names
        return ["action" if name == "leader_action" else name for name in names]

    def places(self, table: str, header: Sequence[Any]) -> dict[str, int]:
        places = super().places(table, header)
        unread = [name for name in self.names(header) if name and not self.wants(name)]
        is_meant = any("probability" in self._mapped or _LIKE_PROBABILITY.search(name) for name in unread)
        if is_meant and "probability" not in places:
            raise self._missing(table, header, "probability")
        return places
