"""Gambit's strategic-form files, in the payoff and the outcome flavour."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array, check_size
from torchsne._equilibrium.solve import MAX_GAME
from torchsne._errors import InputError, suggest
from torchsne._io.text import decode, label
from torchsne._storage import Location, existing
from torchsne.games._tabular import TabularGame

_MAX_BYTES, _MAX_PLAYERS = 2**28, 24
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*+"|[{}"]|[^\s{},"]+', re.DOTALL)
_DECIMAL = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_NUMBER = re.compile(rf"({_DECIMAL})(?:/([0-9]+))?")


class _Reader:
    """Tokens, with one of look-ahead. Commas count as spaces."""

    def __init__(self, path: Location) -> None:
        self._path, self._text = path, decode(existing(path, _MAX_BYTES))
        self._matches: Iterator[re.Match[str]] = _TOKEN.finditer(self._text)
        self.token, self._at = "", 0
        self._advance()

    def _advance(self) -> str:
        taken, match = self.token, next(self._matches, None)
        self.token, self._at = (match[0], match.start()) if match else ("", len(self._text))
        return taken

    def error(self, wanted: str) -> InputError:
        found = repr(self.token[:40]) if self.token else "the end of the file"
        line = self._text.count("\n", 0, self._at) + 1
        return InputError(
            f"{self._path}, line {line}: expected {wanted}, but found {found}. Correct it, or export the "
            "game again."
        )

    def take(self, *options: str) -> None:
        if self.token.upper() not in options:
            raise self.error(" or ".join(map(repr, options)))
        self._advance()

    @property
    def at_text(self) -> bool:
        return len(self.token) > 1 and self.token[0] == '"'

    def text(self, what: str) -> str:
        if not self.at_text:
            raise self.error(f"{what} in quotation marks")
        return label(re.sub(r'\\(["\\])', r"\1", self._advance()[1:-1]))

    def texts(self, what: str) -> list[str]:
        self.take("{")
        found = [self.text(what)]
        while self.token != "}":
            found.append(self.text(what))
        self._advance()
        return found

    def whole(self, what: str, least: int, most: int) -> int:
        if not (re.fullmatch("[0-9]{1,18}", self.token) and least <= int(self.token) <= most):
            raise self.error(what)
        return int(self._advance())

    def number(self, what: str) -> float:
        match = _NUMBER.fullmatch(self.token)
        value = float(match[1]) / (float(match[2] or 1) or math.nan) if match else math.nan
        if not math.isfinite(value):
            raise self.error(what)
        self._advance()
        return value


def _distinct(labels: list[str]) -> list[str]:
    """The labels, numbered if some are empty or equal."""
    if all(labels) and len(set(labels)) == len(labels):
        return labels
    return [f"{text} ({k})" if text else str(k) for k, text in enumerate(labels, start=1)]


def _payoffs(reader: _Reader, players: int, cells: int) -> Float[Array, "cells players"]:
    if reader.token != "{":
        wanted = f"one of the {cells * players:,} payoffs"
        return np.fromiter((reader.number(wanted) for _ in range(cells * players)), np.float64).reshape(
            cells, players
        )
    outcomes = [[0.0] * players]
    reader.take("{")
    while reader.token != "}":
        reader.take("{")
        reader.text("the outcome's name")
        outcomes.append([reader.number(f"one of the outcome's {players} payoffs") for _ in range(players)])
        reader.take("}")
    reader.take("}")
    wanted = f"one of the {cells:,} outcome numbers, from 0 to {len(outcomes) - 1}"
    return np.array(outcomes)[
        np.fromiter((reader.whole(wanted, 0, len(outcomes) - 1) for _ in range(cells)), np.int64)
    ]


def _leader_index(leader: int | str, players: Sequence[str]) -> int:
    """The place of a player who is given by name, or by a number counted from 1."""
    if isinstance(leader, str) and leader in players:
        return players.index(leader)
    if str(leader) in map(str, range(1, len(players) + 1)):
        return int(leader) - 1
    raise InputError(
        f"leader is {leader!r}. Use a player's name, or a number from 1 to {len(players)}. "
        f"{suggest(str(leader), players)}"
    )


def is_nfg(path: Path) -> bool:
    with open(
        existing(path.with_name(path.name.partition("#")[0]) if not path.exists() else path, 2**62), "rb"
    ) as file:
        return path.suffix.lower() == ".nfg" or b"NFG 1 " in file.read(64).replace(b"\x00", b"")


def read_nfg(path: Location, *, leader: int | str = 1) -> TabularGame:
    """Read a Gambit .nfg file as a game of one step and one state.

    Args:
        leader: The player who commits: its name, or its number in the file, counted from 1.
    """
    reader = _Reader(path)
    for options in (("NFG",), ("1",), ("R", "D")):
        reader.take(*options)
    reader.text("the game's title")
    players = _distinct(reader.texts("a player's name"))
    if not 2 <= len(players) <= _MAX_PLAYERS:
        raise InputError(
            f"{path} has {len(players)} player(s). A leader and its followers must be 2 to {_MAX_PLAYERS}."
        )
    reader.take("{")
    named = [_distinct(reader.texts("a strategy's name")) for _ in players] if reader.token == "{" else []
    counts = list(map(len, named)) or [
        reader.whole("a count of strategies, 1 or more", 1, 10**18) for _ in players
    ]
    reader.take("}")
    check_size(math.prod(counts), f"The game in {path}", "Check its counts of strategies.", MAX_GAME)
    if reader.at_text:
        reader.text("a comment")
    payoffs = _payoffs(reader, len(players), math.prod(counts))
    if reader.token:
        raise reader.error("the end of the file, after the last payoff")
    labels = named or [[str(k + 1) for k in range(count)] for count in counts]
    return led_by(
        payoffs.reshape(*counts[::-1], len(players)).T, players, labels, leader
    )  # Player 1's action varies fastest.


def led_by(
    payoffs: Float[Array, "players *A_B"],
    players: Sequence[str],
    labels: Sequence[Sequence[str]],
    leader: int | str,
) -> TabularGame:
    """The one-shot game with this player moved to the front."""
    first = _leader_index(leader, players)
    order = [first, *(k for k in range(len(players)) if k != first)]
    rewards = payoffs[order].transpose(0, *(1 + k for k in order))[None, None]
    names = {"action_names": [labels[k] for k in order], "player_names": [players[k] for k in order]}
    return TabularGame(rewards, np.ones((1,) * (2 + len(players))), [1.0], **names)  # type: ignore[arg-type]
