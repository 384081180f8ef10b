"""The first state's distribution, as a log shows it."""

import functools
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._horizon import Horizon
from torchsne._logs.dataset import PART_ROWS, Dataset
from torchsne._logs.rows import Rows, Source
from torchsne.games._base import Game, horizon_for


def _firsts_and_visits(rows: Rows, states: int) -> Int[Array, "2 S"]:
    parts = (rows.first_states(), rows.states)
    return np.stack([np.bincount(part.long().numpy(), minlength=states) for part in parts])


def _shares(counts: Iterable[Int[Array, "2 S"]], horizon: Horizon) -> Float[Array, "S"]:
    """The share of the episodes that start in each state.

    One series of an unending game starts where the logging happened to begin, which says little. Any of its
    rows would have done as well, so they all count.
    """
    firsts, visits = functools.reduce(np.add, counts)
    chosen = visits if horizon.unending and firsts.sum() == 1 else firsts
    return chosen / chosen.sum()


def logged_start(data: Dataset, states: int, horizon: Horizon) -> Float[Array, "S"]:
    parts = (rows.counted_by(horizon) for rows in data._rows(PART_ROWS))
    return _shares((_firsts_and_visits(rows, states) for rows in parts), horizon)


def start_in(log: Source, game: Game) -> Float[Array, "S"]:
    """The same, by one pass over any log of a finite game."""
    count = functools.partial(_firsts_and_visits, states=game.num_states or 0)
    with log._parts(game) as parts:
        return _shares(parts.map(count), horizon_for(game))
