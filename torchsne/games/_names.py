"""A game's labels."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

from torchsne._errors import InputError

END_STATE = "(ended)"
"""The last state of a game whose transitions table has ends. It pays nothing, and tables leave it out."""


def has_end_state(states: Sequence[str]) -> bool:
    return len(states) > 1 and states[-1] == END_STATE


def _labels(given: Sequence[Any] | None, count: int, name: str) -> tuple[str, ...]:
    if given is None:
        return tuple(map(str, range(count)))
    found = tuple(map(str, given))
    if len(found) != count or len(set(found)) != count:
        raise InputError(f"{name} must be {count} different labels, but it is {list(found[:12])}.")
    return found


@dataclasses.dataclass(frozen=True)
class Names:
    """The labels that tables, plots and reports use. A label's place is its index."""

    states: tuple[str, ...]
    players: tuple[str, ...]
    actions: tuple[tuple[str, ...], ...]
    types: tuple[str, ...] = dataclasses.field(default=(), repr=False)
    """The follower's types, if a table named them."""
    state_columns: tuple[str, ...] = dataclasses.field(default=(), repr=False)
    """The columns that make up a state, if there are several."""
    state_parts: tuple[tuple[str, ...], ...] = dataclasses.field(default=(), repr=False)
    """Each state's labels in those columns. The end state has none."""

    @classmethod
    def of(
        cls,
        num_states: int,
        num_actions: tuple[int, ...],
        states: Sequence[str] | None = None,
        players: Sequence[str] | None = None,
        actions: Sequence[Sequence[str]] | None = None,
    ) -> Self:
        """The given labels, checked. Numbers stand in for those that are missing."""
        count = len(num_actions)
        if actions is not None and len(actions) != count:
            raise InputError(f"action_names has {len(actions)} lists. Give one for each of {count} players.")
        followers = ["follower"] if count == 2 else [f"follower{i}" for i in range(1, count)]
        if players is None or len(players) == 0:
            players = ["leader", *followers]
        return cls(
            _labels(states, num_states, "state_names"),
            _labels(players, count, "player_names"),
            tuple(
                _labels(None if actions is None else actions[player], size, f"action_names[{player}]")
                for player, size in enumerate(num_actions)
            ),
        )

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        """From `vars(names)` as a file gives it back, with lists for tuples."""

        def as_tuples(value: Any) -> Any:
            return tuple(map(as_tuples, value)) if isinstance(value, list | tuple) else value

        return cls(**{field: as_tuples(value) for field, value in stored.items()})
