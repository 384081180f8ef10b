"""What can be read off a finite game: its rewards, its first states, and perhaps its transitions."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int

from torchsne._arrays import Array, check_size
from torchsne._errors import InputError
from torchsne.games._base import Game, availability_table, horizon_for, layout_for, stage_games
from torchsne.games._tabular import RewardTable, TabularGame, no_transitions, stock
from torchsne.games._transitions import Transitions

_PROBES = 4096
_MOVES = "initial_states", "next_states"


def _probes(game: TabularGame, method: str) -> Iterator[tuple[Any, ...]]:
    """Arguments for the method that cover every case, and at least `_PROBES` draws."""
    if method == "initial_states":
        yield (_PROBES,)
        return
    layout = game._table.layout.matrix
    for step in range(game.horizon or 1):
        mask = game._table.at(step)[1].available
        usable = np.ones((game.num_states, layout.cells)) if mask is None else layout.joint(mask)
        listed = np.argwhere(usable.reshape(game.num_states, *layout.num_actions))
        cases = torch.from_numpy(np.resize(listed, (max(len(listed), _PROBES), listed.shape[1])))
        yield step, cases[:, 0], cases[:, 1:]


def _draws_as_the_arrays(game: TabularGame, method: str) -> bool:
    """Whether an override, such as one that only keeps records, gives the same draws as the arrays."""
    shared = {id(part): part for part in (game._table, game._transitions)}
    try:
        twin = copy.deepcopy(game, shared)  # The override may keep state, which the probes must not disturb.
        for seed, arguments in enumerate(_probes(game, method)):
            ours = getattr(TabularGame, method)(game, *arguments, torch.Generator().manual_seed(seed))
            theirs = getattr(twin, method)(*arguments, torch.Generator().manual_seed(seed))
            if not np.array_equal(ours, theirs):
                return False
    except Exception:  # It cannot be probed, so it cannot be trusted.
        return False
    return True


def _overridden(game: TabularGame, methods: tuple[str, ...] = _MOVES) -> list[str]:
    """The methods by which a subclass moves otherwise than its arrays say."""
    return [name for name in methods if not (stock(game, name) or _draws_as_the_arrays(game, name))]


def is_known(game: Game) -> bool:
    """Whether the game's arrays are its dynamics, so that values are exact."""
    return isinstance(game, TabularGame) and game._transitions is not None and not _overridden(game)


def known(game: Game, purpose: str) -> Transitions:
    """The true transitions. Learners use them to simulate and to report, never to learn."""
    if not isinstance(game, TabularGame) or game._transitions is None:
        raise no_transitions(purpose)
    if _overridden(game):
        raise InputError(
            f"{purpose} reads the game's arrays, but {type(game).__name__} overrides "
            f"{' and '.join(_overridden(game))} and does not draw as they do. Put the change into the "
            "arrays, or use train_online, which only plays."
        )
    return game._transitions


def initial_of(game: Game) -> Float[Array, "S"]:
    """The first state's distribution in a known game."""
    assert isinstance(game, TabularGame)
    return game._initial


def start_of(game: Game, logged: Int[Array, "S"]) -> Float[Array, "S"]:
    """The first state's distribution as the game states it, or else from the logged first states."""
    if not isinstance(game, TabularGame) or game._starts_as_logged or _overridden(game, ("initial_states",)):
        return logged / logged.sum()
    return game._initial


def reward_table(game: Game) -> RewardTable:
    """The mean rewards of a finite game."""
    if isinstance(game, TabularGame) and stock(game, "rewards", "available"):
        return game._table
    layout = layout_for(game)
    steps = horizon_for(game).steps
    states = torch.arange(game.num_states or 0)
    size = steps * len(states) * int(np.prod(layout.payoff_shape)) * len(layout.num_actions)
    check_size(size, "The table of rewards", "Set num_states to None and pass features.")
    leader, stages = zip(*(stage_games(game, step, states) for step in range(steps)))
    followers = np.stack([part.followers for part in stages])
    return RewardTable(layout, np.stack(leader), followers, availability_table(game))
