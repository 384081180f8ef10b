"""Playing episodes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int, Shaped
from torch import Generator, Tensor

from torchsne._arrays import Array, check_size
from torchsne._errors import InputError, check_count
from torchsne._play.dataset import Dataset
from torchsne._play.policy import Behaviour, draw, even_strategies, strategies_of
from torchsne.games._base import Game, advance, layout_for, observe, start
from torchsne.games._tabular import TabularGame, known, stock, uniform
from torchsne.games._transitions import sample_episode

Mix = Callable[[int, Tensor, slice], Float[Array, "n T"]]
"""The players' strategies, given the step, the states, and which of the episodes those belong to."""


class Episodes(NamedTuple):
    states: Shaped[Tensor, "n H+1 *state"]
    actions: Int[Tensor, "n H players"]
    rewards: Float[Tensor, "n H players"]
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


def play(game: Game, mix: Mix, n: int, generator: Generator, *, rewards: bool = False) -> Episodes:
    """Play `n` episodes side by side, or one by one if the game needs that."""
    layout, parts = layout_for(game), []
    size = 1 if game.in_order else max(1, 2**22 // layout.cells)
    for first in range(0, n, size):
        which = slice(first, min(first + size, n))
        states, actions = [start(game, which.stop - first, generator)], []
        seen = np.zeros((len(states[0]), game.horizon, len(layout.num_actions) * rewards))
        for step in range(game.horizon):
            actions.append(draw(mix(step, states[-1], which), layout, generator))
            if rewards:
                seen[:, step] = observe(game, step, states[-1], actions[-1], generator)
            states.append(advance(game, step, states[-1], actions[-1], generator))
        parts.append((torch.stack(states, 1), torch.stack(actions, 1), torch.from_numpy(seen)))
    return Episodes(*map(torch.cat, zip(*parts)))


def table_player(
    game: Game,
) -> Callable[[Float[Array, "H S T"], Generator], tuple[Int[Array, "H+1"], Int[Array, "H players"]]]:
    """A function that plays one episode of a finite game, compiled if the game's arrays are its simulator."""
    layout = layout_for(game)

    def by_calls(strategies: Array, generator: Generator) -> tuple[Array, Array]:
        episode = play(game, lambda step, states, _: strategies[step, states.numpy()], 1, generator)
        return episode.states[0].numpy(), episode.actions[0].numpy()

    if not (isinstance(game, TabularGame) and stock(game, "initial_states", "next_states")):
        return by_calls
    model = known(game, "Playing"), game.initial.numpy()

    def compiled(strategies: Array, generator: Generator) -> tuple[Array, Array]:
        draws = uniform(generator, game.horizon, layout.followers + 3)
        return sample_episode(*model, strategies, layout.offsets, layout.strides, draws)

    return compiled


def collect(
    game: Game, policy: Behaviour | None = None, *, episodes: int, randomness: float = 0.0, seed: int = 0
) -> Dataset:
    """Log episodes of a game, with the rewards as observed.

    Args:
        policy: A Policy, or a function of (step, states) that returns an Equilibrium or actions `[n, 1+N]`.
            None plays uniformly at random.
        randomness: The probability, at each step, that all players act uniformly at random instead.
    """
    layout, generator = layout_for(game), seeded(seed)
    check_size(
        check_count(episodes, "episodes") * game.horizon * len(layout.num_actions),
        "The log",
        "Collect it in parts.",
    )
    if not 0 <= randomness <= 1:
        raise InputError(f"randomness is {randomness}. Use a probability from 0 to 1.")

    def mix(step: int, states: Tensor, _: slice) -> Array:
        even = even_strategies(game, step, states)
        if policy is None:
            return even
        return np.where(
            uniform(generator, len(states), 1) < randomness, even, strategies_of(policy, game, step, states)
        )

    states, actions, rewards = play(game, mix, episodes, generator, rewards=True)
    return Dataset(states, actions, rewards=rewards)
