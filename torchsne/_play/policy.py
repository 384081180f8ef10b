"""What the players do in each step and state."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor, nn

from torchsne import _storage
from torchsne._arrays import Array, Data, as_array, as_distribution, as_indices, as_tensor, first_index
from torchsne._config import Rule
from torchsne._equilibrium.oracle import solve_stages
from torchsne._equilibrium.solve import Equilibrium, as_equilibrium
from torchsne._equilibrium.stages import Layout, Solution, layout_of
from torchsne._errors import InputError
from torchsne.games._base import Game, Names, availability, layout_for, names_for, stage_games
from torchsne.games._tabular import check_step, uniform

Behaviour: TypeAlias = Callable[[int, Tensor], Equilibrium | Data]
"""A policy, or any function of (step, states) that returns an Equilibrium or actions `[n, 1+N]`."""


class Policy(nn.Module):
    """A commitment and the followers' answer to it, for every step and state."""

    def __init__(self, horizon: int, num_actions: tuple[int, ...]) -> None:
        super().__init__()
        self.horizon, self.num_actions = horizon, tuple(num_actions)

    def forward(self, step: int, states: Data) -> Equilibrium:
        """One equilibrium for each state. Its `value` is the leader's return from here on, as planned."""
        raise NotImplementedError("Get a policy from plan, a trainer, load_policy or Policy.from_strategies.")

    def sample(
        self, step: int, states: Data, generator: Generator | None = None
    ) -> Int[Tensor, "*batch players"]:
        """Draw every player's action, the leader's first."""
        equilibrium = self(step, states)
        strategies = as_array(torch.cat([equilibrium.leader, *equilibrium.followers], -1))
        actions = draw(strategies.reshape(-1, strategies.shape[-1]), layout_of(self.num_actions), generator)
        return actions.reshape(*strategies.shape[:-1], len(self.num_actions)).to(equilibrium.leader.device)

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
        """A finite policy from each player's probabilities `[H, S, actions]`. Its values are NaN."""
        names = ["leader", *(f"followers[{i}]" for i in range(len(followers)))]
        parts = [as_distribution(part, name) for part, name in zip((leader, *followers), names)]
        if not followers or any(part.ndim != 3 or part.shape[:2] != parts[0].shape[:2] for part in parts):
            shapes = [part.shape for part in parts]
            raise InputError(f"The strategies have shapes {shapes}. Give [H, S, actions] for each player.")
        unknown, counts = np.full_like(parts[0][..., 0], np.nan), tuple(part.shape[2] for part in parts)
        return TablePolicy(
            Solution(np.concatenate(parts, 2), unknown, unknown), Names.of(unknown.shape[1], counts)
        )

    def extra_repr(self) -> str:
        return f"horizon={self.horizon}, num_actions={self.num_actions}"


class TablePolicy(Policy):
    """A policy for finite states, listed in full."""

    strategies: Float[Tensor, "H S T"]
    values: Float[Tensor, "H S"]
    bounds: Float[Tensor, "H S"]

    def __init__(self, solution: Solution, names: Names) -> None:
        super().__init__(len(solution.value), tuple(map(len, names.actions)))
        self.names = names
        for name, array in zip(("strategies", "values", "bounds"), solution):
            self.register_buffer(name, torch.tensor(array))

    def forward(self, step: int, states: Data) -> Equilibrium:
        check_step(step, self.horizon)
        index = as_indices(states, "states", self.values.shape[1]).to(self.values.device)
        leader, *followers = self.strategies[step, index].clone().split(list(self.num_actions), -1)
        return Equilibrium(
            leader, tuple(followers), self.values[step, index].clone(), self.bounds[step, index].clone()
        )

    def _content(self) -> _storage.State:
        return {"form": "table", "names": vars(self.names), **self.state_dict()}


class SolvingPolicy(Policy):
    """A policy that solves the stage games of the states that it is asked about. This one is myopic."""

    def __init__(self, game: Game, rule: Rule) -> None:
        super().__init__(game.horizon, game.num_actions)
        self._rule = rule
        self.__dict__["_game"] = game  # A game that is a module is still no part of this one.

    _game: Game

    def _solve(self, step: int, states: Tensor) -> Solution:
        leader, stages = stage_games(self._game, step, states)
        return solve_stages(
            leader, stages, self._rule, lambda g: f"state {states[g].tolist()} at step {step}"
        )

    def forward(self, step: int, states: Data) -> Equilibrium:
        check_step(step, self.horizon)
        tensor = as_tensor(states, "states")
        if tensor.ndim == 0:
            raise InputError("states is a single number. Give a batch of states, [n, ...].")
        dtype = tensor.dtype if tensor.is_floating_point() else torch.float64
        like = torch.empty(0, dtype=dtype, device=tensor.device)
        return as_equilibrium(self._solve(step, tensor), layout_of(self.num_actions), (len(tensor),), like)


def draw(
    strategies: Float[Array, "n T"], layout: Layout, generator: Generator | None
) -> Int[Tensor, "n players"]:
    draws = uniform(generator, len(layout.num_actions), len(strategies), 1)
    totals = [part.cumsum(1) for part in layout.split(strategies)]
    return torch.from_numpy(np.stack([(t <= u * t[:, -1:]).sum(1) for t, u in zip(totals, draws)], 1))


def even_strategies(game: Game, step: int, states: Tensor) -> Float[Array, "n T"]:
    """Every player uniform over the actions that it has."""
    layout = layout_for(game)
    mask = availability(game, step, states, layout)
    parts = layout.split(np.ones((len(states), layout.width)) if mask is None else mask)
    return np.hstack([part / part.sum(1, keepdims=True) for part in parts])


def _check_names(policy: Names, game: Names) -> None:
    """Indices mean the same only if the labels do. Labels that are just the indices say nothing."""
    for ours, theirs in zip((policy.states, *policy.actions), (game.states, *game.actions)):
        if ours != theirs and tuple(map(str, range(len(ours)))) not in (ours, theirs):
            mine, other = next(pair for pair in zip(ours, theirs) if pair[0] != pair[1])
            raise InputError(
                f"policy has {mine!r} where the game has {other!r}. Use the game that it was made for, or "
                "pass the policy as a table, which is matched by name."
            )


def strategies_of(policy: Behaviour, game: Game, step: int, states: Tensor) -> Float[Array, "n T"]:
    """What a policy does in these states, checked against the game."""
    if not callable(policy):
        raise InputError(
            f"policy is a {type(policy).__name__}. Pass a Policy, or a function of (step, states)."
        )
    if isinstance(policy, Policy) and (policy.horizon, policy.num_actions) != (
        game.horizon,
        tuple(game.num_actions),
    ):
        raise InputError(
            f"policy has horizon {policy.horizon} and actions {policy.num_actions}, but the game has "
            f"{game.horizon} and {tuple(game.num_actions)}. Use the game that it was made for."
        )
    if isinstance(policy, TablePolicy) and game.num_states not in (None, policy.values.shape[1]):
        raise InputError(f"policy has {policy.values.shape[1]} states, but the game has {game.num_states}.")
    if isinstance(policy, TablePolicy) and game.num_states is not None:
        _check_names(policy.names, names_for(game))
    layout, name = layout_for(game), "The result of policy"
    with torch.no_grad():
        result = policy(step, states)
    if isinstance(result, Equilibrium):
        parts = [as_distribution(part, name) for part in (result.leader, *result.followers)]
    elif (shape := tuple(as_tensor(result, name).shape)) == (len(states), len(layout.num_actions)):
        actions = as_indices(result, name, layout.num_actions).numpy()
        parts = [1.0 * (actions[:, p, None] == np.arange(size)) for p, size in enumerate(layout.num_actions)]
    else:
        raise InputError(f"{name} has shape {shape}. Return an Equilibrium, or actions [n, 1+N].")
    if [part.shape for part in parts] != [(len(states), size) for size in layout.num_actions]:
        raise InputError(
            f"{name} has shapes {[part.shape for part in parts]}, but the game has actions "
            f"{layout.num_actions}."
        )
    strategies, mask = np.hstack(parts), availability(game, step, states, layout)
    if mask is not None and (wrong := (strategies > 0) & ~mask).any():
        state = states[first_index(wrong)[0]].tolist()
        raise InputError(f"policy plays an action that is unavailable in state {state} at step {step}.")
    return strategies


def tabulate(policy: Behaviour | None, game: Game) -> Float[Array, "H S T"]:
    """A policy's strategies in every step and state of a finite game. None is uniform play."""
    states = torch.arange(game.num_states or 0)
    if policy is None:
        return np.stack([even_strategies(game, step, states) for step in range(game.horizon)])
    return np.stack([strategies_of(policy, game, step, states) for step in range(game.horizon)])
