"""What the players do in each step and state."""

import math
from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor, nn

from torchsne import _storage
from torchsne._arrays import Data, as_array, as_distribution, as_indices, as_tensor, uniform
from torchsne._equilibrium.kinds import described
from torchsne._equilibrium.solve import Equilibrium, as_equilibrium
from torchsne._equilibrium.stages import Layout, Solution, layout_of
from torchsne._errors import InputError
from torchsne._play.rounding import rounding_of
from torchsne.followers import FollowerModel
from torchsne.games._base import Game, horizon_for, layout_for, stage_games
from torchsne.games._names import Names
from torchsne.games._tabular import checked_step

LEARNED_PARTS = "heads", "features", "frames", "accounts", "rewards", "rows"
"""The entries that a learned policy's state_dict has beside a table's."""


class Policy(nn.Module):
    """A commitment and the followers' answer to it, for every step and state.

    Get one from `plan`, a trainer, `load_policy`, `read_policy` or `Policy.from_strategies`. A learned one
    holds an `LSVIHead` for each step in `heads`, and a copy of its features in `features`.

    Attributes:
        horizon: The number of steps. None in an unending game, where every step is the same.
        num_actions: `(A, *B)`.

    Example:
        >>> import torchsne
        >>> policy = torchsne.plan(torchsne.games.chain())
        >>> policy(0, [0]).leader
        tensor([[0., 1.]], dtype=torch.float64)
    """

    _stage: Layout | None = None
    _rounding = 0.0  # Of the probabilities that it was built from.

    def __init__(self, horizon: int | None, num_actions: tuple[int, ...]) -> None:
        super().__init__()
        self.horizon = horizon
        self.num_actions = tuple(num_actions)

    @property
    def _layout(self) -> Layout:
        return self._stage or layout_of(self.num_actions)

    def forward(self, step: int, states: Data) -> Equilibrium:
        """One equilibrium for each state. Its `value` is the leader's return from here on, as planned."""
        raise NotImplementedError("Get a policy from plan, a trainer, load_policy or Policy.from_strategies.")

    def q_values(self, step: int, states: Data) -> Float[Tensor, "n *A_B"]:
        """What a learned policy takes each joint action to be worth to the leader, bonus included.

        Solving these payoffs against the followers' gives the policy's commitment and value.

        Returns:
            `[n, A, *B]`, or `[n, K, A, B]` with types. It is differentiable in the features' parameters.

        Raises:
            InputError: The policy was not learned, so it has no heads.
        """
        raise InputError(
            "Only a learned policy has q_values, and this one was planned, built from a table, or stored "
            "without its heads. Get one from train_online or train_offline."
        )

    def sample(
        self, step: int, states: Data, generator: Generator | None = None
    ) -> Int[Tensor, "*batch players"]:
        """Draw every player's action, the leader's first, with the followers as planned."""
        equilibrium = self(step, states)
        batch = equilibrium.leader.shape[:-1]
        parts = [part.flatten(len(batch)) for part in (equilibrium.leader, *equilibrium.followers)]
        strategies = as_array(torch.cat(parts, -1)).reshape(-1, self._layout.width)
        actions = draw(strategies, self._layout, generator)
        return actions.reshape(*batch, len(self.num_actions)).to(equilibrium.leader.device)

    def save(self, path: _storage.Location) -> None:
        """Write the policy for `torchsne.load_policy`."""
        if str(path).lower().endswith((".csv", ".tsv", ".parquet", ".xlsx")):
            raise InputError(f"{path} names a table. Use torchsne.write_policy for that, or end it in .pt.")
        _storage.save(path, "policy", self._content())

    def _content(self) -> _storage.State:
        raise InputError(
            "Only a finite or a learned policy can be saved. Call plan again to rebuild this one."
        )

    @staticmethod
    def from_strategies(leader: Data, *followers: Data) -> "Policy":
        """A finite policy from each player's probabilities. Its values are NaN.

        Args:
            leader, followers: `[H, S, actions]`, or `[S, actions]` for an unending game.
        """
        names = ["leader", *(f"followers[{i}]" for i in range(len(followers)))]
        parts = [as_distribution(part, name) for part, name in zip((leader, *followers), names)]
        cases = parts[0].shape[:-1]
        if not followers or len(cases) not in (1, 2) or any(part.shape[:-1] != cases for part in parts):
            shapes = [part.shape for part in parts]
            raise InputError(f"The strategies have shapes {shapes}. Give [H, S, actions] for each player.")
        strategies = np.concatenate(parts, -1).reshape(-1, cases[-1], sum(part.shape[-1] for part in parts))
        unknown = np.full(strategies.shape[:2], np.nan)
        labels = Names.of(cases[-1], tuple(part.shape[-1] for part in parts))
        solution = Solution(strategies, unknown, unknown)
        return TablePolicy(solution, labels, unending=len(cases) == 1, rounding=rounding_of(leader))

    def extra_repr(self) -> str:
        return f"horizon={self.horizon}, num_actions={self.num_actions}"


class TablePolicy(Policy):
    """A policy for finite states, listed in full."""

    strategies: Float[Tensor, "steps S T"]
    values: Float[Tensor, "steps S"]
    bounds: Float[Tensor, "steps S"]

    def __init__(
        self,
        solution: Solution,
        names: Names,
        stage: Layout | None = None,
        *,
        unending: bool = False,
        rounding: float = 0.0,
    ) -> None:
        Policy.__init__(self, None if unending else len(solution.value), tuple(map(len, names.actions)))
        self.names = names
        self._stage = stage
        self._rounding = rounding
        for name, array in zip(("strategies", "values", "bounds"), solution):
            self.register_buffer(name, torch.tensor(array))

    @classmethod
    def for_game(cls, game: Game, solution: Solution, names: Names, rounding: float = 0.0) -> "TablePolicy":
        return cls(solution, names, layout_for(game), unending=horizon_for(game).unending, rounding=rounding)

    def forward(self, step: int, states: Data) -> Equilibrium:
        step = checked_step(step, self.horizon)
        index = as_indices(states, "states", self.values.shape[1]).to(self.values.device)
        shapes = self._layout.strategy_shapes
        parts = self.strategies[step, index].clone().split([math.prod(shape) for shape in shapes], -1)
        leader, *followers = (part.unflatten(-1, shape) for part, shape in zip(parts, shapes))
        return Equilibrium(
            leader, tuple(followers), self.values[step, index].clone(), self.bounds[step, index].clone()
        )

    def _content(self) -> _storage.State:
        return {
            "form": "table",
            "names": vars(self.names),
            "stage": described(self._layout),
            "unending": self.horizon is None,
            "rounding": self._rounding,
            "strategies": self.strategies,
            "values": self.values,
            "bounds": self.bounds,
            "learned": None,
        }

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """A policy with no heads takes the table of one that has them."""
        if not hasattr(self, "heads"):
            for key in list(state_dict):
                if key.startswith(prefix) and key.removeprefix(prefix).split(".")[0] in LEARNED_PARTS:
                    del state_dict[key]
        super()._load_from_state_dict(state_dict, prefix, *arguments)


class SolvingPolicy(Policy):
    """A policy that solves the stage games of the states that it is asked about. This one is myopic."""

    _game: Game

    def __init__(self, game: Game, followers: FollowerModel) -> None:
        Policy.__init__(self, game.horizon, game.num_actions)
        self._stage = layout_for(game)
        self._followers = followers
        self.__dict__["_game"] = game  # A game that is a module is still no part of this one.

    def _solve(self, step: int, states: Tensor) -> Solution:
        return self._followers.commit(*stage_games(self._game, step, states))

    def _checked_states(self, states: Data) -> Tensor:
        tensor = as_tensor(states, "states")
        if tensor.ndim == 0:
            raise InputError("states is a single number. Give a batch of states, [n, ...].")
        return tensor

    def forward(self, step: int, states: Data) -> Equilibrium:
        tensor = self._checked_states(states)
        solution = self._solve(checked_step(step, self.horizon), tensor)
        dtype = tensor.dtype if tensor.is_floating_point() else torch.float64
        like = torch.empty(0, dtype=dtype, device=tensor.device)
        return as_equilibrium(solution, self._layout, (len(tensor),), like)


def draw(
    strategies: Float[np.ndarray, "n T"], layout: Layout, generator: Generator | None
) -> Int[Tensor, "n players"]:
    """Every player's action under these strategies."""
    return torch.from_numpy(
        layout.draw(strategies, uniform(generator, len(layout.num_actions), len(strategies), 1))
    )
