"""Playing episodes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int, Shaped
from torch import Generator, Tensor

from torchsne._arrays import Array, uniform
from torchsne._equilibrium.stages import Layout
from torchsne._errors import check_count
from torchsne._play.policy import draw
from torchsne._play.tables import play_table
from torchsne.games._base import Game, advance, horizon_for, layout_for, observe, start
from torchsne.games._known import known
from torchsne.games._tabular import TabularGame, stock
from torchsne.games._transitions import sample_episode

Mix = Callable[[int, Tensor, slice], Float[Array, "n T"]]
"""The players' strategies, given the time, the states, and which of the episodes those belong to."""

Player = Callable[[Float[Array, "steps S T"], Generator], tuple[Int[Array, "length+1"], Int[Array, "length"]]]
"""Plays one episode of a finite game, and gives its states and its cells."""

_CELLS_AT_ONCE = 2**22


class Episodes(NamedTuple):
    states: Shaped[Tensor, "n length+1 *state"]
    actions: Int[Tensor, "n length players"]
    rewards: Float[Tensor, "n length players"]
    """As observed; with no columns if they weren't asked for."""


class Log:
    """Episodes that are kept as they come."""

    def __init__(self, stored: Sequence[Tensor] | None = None) -> None:
        self._parts = [Episodes(*stored)] if stored else []

    def __len__(self) -> int:
        return sum(len(part.actions) for part in self._parts)

    def append(self, states: Tensor, actions: Tensor, rewards: Tensor) -> None:
        self._parts.append(Episodes(states.cpu(), actions, rewards))

    def whole(self) -> Episodes:
        if len(self._parts) > 1:
            self._parts = [Episodes(*map(torch.cat, zip(*self._parts)))]
        return self._parts[0]


def seeded(seed: int) -> Generator:
    return torch.Generator().manual_seed(check_count(seed, "seed", 0) % 2**64)


def play(
    game: Game,
    mix: Mix,
    n: int,
    generator: Generator,
    *,
    rewards: bool = False,
    length: int | None = None,
    layout: Layout | None = None,
) -> Episodes:
    """Play `n` episodes side by side, or one by one if the game needs that.

    Args:
        length: The steps of each. Default: the horizon's.
        layout: That of the strategies which `mix` gives, if it is not the game's own.
    """
    layout = layout or layout_for(game)
    horizon = horizon_for(game)
    length = length or horizon.episode()
    at_once = 1 if game.in_order else max(1, _CELLS_AT_ONCE // layout.cells)
    parts = []
    for first in range(0, n, at_once):
        which = slice(first, min(first + at_once, n))
        states = [start(game, which.stop - first, generator)]
        actions = []
        seen = np.zeros((len(states[0]), length, len(layout.num_actions) if rewards else 0))
        for time in range(length):
            step = time % horizon.steps
            actions.append(draw(mix(time, states[-1], which), layout, generator))
            if rewards:
                seen[:, time] = observe(game, step, states[-1], actions[-1], generator)
            states.append(advance(game, step, states[-1], actions[-1], generator))
        parts.append((torch.stack(states, 1), torch.stack(actions, 1), torch.from_numpy(seen)))
    return Episodes(*map(torch.cat, zip(*parts)))


def table_player(game: Game) -> Player:
    """Plays a table of strategies, in compiled code if the game's arrays are its simulator."""
    layout = layout_for(game)
    length = horizon_for(game).episode()

    def by_calls(strategies: Array, generator: Generator) -> tuple[Array, Array]:
        def mix(time: int, states: Tensor, _: slice) -> Array:
            return strategies[time % len(strategies), states.numpy()]

        episode = play(game, mix, 1, generator)
        return episode.states[0].numpy(), episode.actions[0].numpy() @ layout.strides

    if not (isinstance(game, TabularGame) and stock(game, "initial_states", "next_states")):
        return by_calls
    transitions = known(game, "Playing")
    initial = game.initial.numpy()
    parts = tuple(transitions)

    def plain(strategies: Array, generator: Generator) -> tuple[Array, Array]:
        draws = uniform(generator, length, len(layout.num_actions) + 2)
        states = np.empty(length + 1, np.int64)
        cells = np.empty(length, np.int64)
        play_table(parts, initial, strategies, layout.offsets, draws, states, cells)
        return states, cells

    def by_chances(strategies: Array, generator: Generator) -> tuple[Array, Array]:
        chances = layout.joint(strategies).reshape(*strategies.shape[:2], layout.cells)
        draws = uniform(generator, length, len(layout.num_actions) + 2)
        return sample_episode(transitions, initial, chances, layout.strides, draws)

    return plain if type(layout) is Layout else by_chances
