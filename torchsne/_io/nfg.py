"""Gambit's strategic-form files, in the payoff and the outcome flavour."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array, check_size
from torchsne._equilibrium.solve import MAX_GAME, USE_COVERAGE
from torchsne._errors import InputError, suggest
from torchsne._io.formats.packed import unpacked
from torchsne._io.labels import label
from torchsne._io.text import decode
from torchsne._storage import Location
from torchsne.games._tabular import TabularGame

_MAX_BYTES = 2**28
_MAX_PLAYERS = 24
_MAX_COUNT = 10**18
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*+"|[{}"]|[^\s{},"]+', re.DOTALL)
_DECIMAL = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_NUMBER = re.compile(rf"({_DECIMAL})(?:/([0-9]+))?")


class _Tokens:
    """Tokens, with one of look-ahead. Commas count as spaces."""

    def __init__(self, path: Location) -> None:
        content = unpacked(path, "game", _MAX_BYTES)
        self._path = content.name
        self._text = decode(content.read(_MAX_BYTES), content.name)
        self._matches: Iterator[re.Match[str]] = _TOKEN.finditer(self._text)
        self.token = ""
        self._at = 0
        self._advance()

    def _advance(self) -> str:
        taken = self.token
        match = next(self._matches, None)
        self.token = match[0] if match else ""
        self._at = match.start() if match else len(self._text)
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
        """A decimal or a fraction."""
        match = _NUMBER.fullmatch(self.token.replace("−", "-"))
        if match is None:
            raise self.error(what)
        denominator = float(match[2] or 1)
        value = float(match[1]) / denominator if denominator else math.nan
        if not math.isfinite(value):
            raise self.error(what)
        self._advance()
        return value


def _distinct(labels: list[str]) -> list[str]:
    """The labels, numbered if some are empty or equal."""
    if all(labels) and len(set(labels)) == len(labels):
        return labels
    return [f"{text} ({k})" if text else str(k) for k, text in enumerate(labels, start=1)]


def _listed_payoffs(tokens: _Tokens, players: int, cells: int) -> Float[Array, "cells players"]:
    """The payoff flavour: every player's payoff for each joint action in turn."""
    wanted = f"one of the {cells * players:,} payoffs"
    payoffs = np.fromiter((tokens.number(wanted) for _ in range(cells * players)), np.float64)
    return payoffs.reshape(cells, players)


def _outcome_payoffs(tokens: _Tokens, players: int, cells: int) -> Float[Array, "cells players"]:
    """The outcome flavour: a list of outcomes, then one's number for each joint action."""
    outcomes = [[0.0] * players]  # Outcome 0 pays nothing.
    tokens.take("{")
    while tokens.token != "}":
        tokens.take("{")
        tokens.text("the outcome's name")
        outcomes.append([tokens.number(f"one of the outcome's {players} payoffs") for _ in range(players)])
        tokens.take("}")
    tokens.take("}")
    last = len(outcomes) - 1
    wanted = f"one of the {cells:,} outcome numbers, from 0 to {last}"
    chosen = np.fromiter((tokens.whole(wanted, 0, last) for _ in range(cells)), np.int64)
    return np.array(outcomes)[chosen]


def _strategies(tokens: _Tokens, players: int, path: Location) -> list[list[str]]:
    """Each player's labels. A file that only counts the strategies gets them numbered from 1."""
    tokens.take("{")
    named = []
    if tokens.token == "{":
        named = [_distinct(tokens.texts("a strategy's name")) for _ in range(players)]
        counts = [len(labels) for labels in named]
    else:
        counts = [tokens.whole("a count of strategies, 1 or more", 1, _MAX_COUNT) for _ in range(players)]
    tokens.take("}")
    remedy = f"Check its counts of strategies. {USE_COVERAGE}"
    check_size(math.prod(counts), f"The game in {path}", remedy, MAX_GAME)
    return named or [[str(k + 1) for k in range(count)] for count in counts]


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
    """Whether the file is Gambit's, by its suffix or its first words."""
    if path.is_dir():
        return False
    if ".nfg" in map(str.lower, path.suffixes[-2:]):
        return True
    head = unpacked(path, "payoffs").head()[:64]
    return b"NFG 1 " in head.replace(b"\x00", b"")  # UTF-16 has zeros between the letters.


def read_nfg(path: Location, *, leader: int | str = 1) -> TabularGame:
    """Read a Gambit .nfg file, in the payoff or the outcome flavour, as a game of one step and one state.

    Args:
        path: The file, which may be compressed.
        leader: The player who commits: its name, or its number in the file, counted from 1.

    Returns:
        The game, with the leader first and the others in the file's order. `game.rewards(0, [0])[0]` holds
        the payoffs, `[1+N, A, *B]`. Labels that are empty or repeated are numbered.

    Raises:
        InputError: The file breaks the format, at the line named, or has no such leader.

    Example:
        >>> import pathlib, tempfile, torchsne
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "game.nfg")
        ...     _ = path.write_text('NFG 1 R "" { "Row" "Column" } { 2 1 }  2 1  1 0')
        ...     torchsne.read_nfg(path, leader="Column").num_actions
        (1, 2)
    """
    tokens = _Tokens(path)
    tokens.take("NFG")
    tokens.take("1")
    tokens.take("R", "D")
    tokens.text("the game's title")
    players = _distinct(tokens.texts("a player's name"))
    if not 2 <= len(players) <= _MAX_PLAYERS:
        raise InputError(
            f"{path} has {len(players)} player(s). A leader and its followers must be 2 to {_MAX_PLAYERS}."
        )
    labels = _strategies(tokens, len(players), path)
    if tokens.at_text:
        tokens.text("a comment")

    counts = [len(strategies) for strategies in labels]
    flavour = _outcome_payoffs if tokens.token == "{" else _listed_payoffs
    listed = flavour(tokens, len(players), math.prod(counts))
    if tokens.token:
        raise tokens.error("the end of the file, after the last payoff")
    payoffs = listed.reshape(*reversed(counts), len(players)).T  # Player 1's action varies fastest.
    return led_by(payoffs, players, labels, leader)


def led_by(
    payoffs: Float[Array, "players *A_B"],
    players: Sequence[str],
    labels: Sequence[Sequence[str]],
    leader: int | str,
) -> TabularGame:
    """The one-shot game with this player moved to the front."""
    first = _leader_index(leader, players)
    order = [first, *(k for k in range(len(players)) if k != first)]
    rewards = payoffs[order].transpose(0, *(1 + k for k in order))
    stay = np.ones((1,) * (2 + len(players)))
    return TabularGame(
        rewards[None, None],
        stay,
        [1.0],
        action_names=[labels[k] for k in order],
        player_names=[players[k] for k in order],
    )
