"""The checked calls through which the package reaches a policy, or a user's function that acts as one."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchsne._arrays import SUM_TOLERANCE, Array, Data, as_array, as_distribution, as_indices, as_tensor
from torchsne._equilibrium.solve import Equilibrium
from torchsne._equilibrium.stages import Layout
from torchsne._errors import InputError
from torchsne._play.policy import Policy, TablePolicy
from torchsne._play.rounding import rounding_of
from torchsne.games._base import Game, availability, horizon_for, layout_for, names_for
from torchsne.games._names import Names, has_end_state

Behaviour: TypeAlias = Callable[[int, Tensor], Equilibrium | Data]
"""A policy, or any function of (step, states) that returns an Equilibrium or actions `[n, 1+N]`."""

_NAME = "The result of policy"


def _played(names: Names) -> tuple[str, ...]:
    """The states with a choice. A game has its end state only if it was read with its transitions."""
    return names.states[:-1] if has_end_state(names.states) else names.states


def _check_names(policy: Names, game: Names) -> None:
    """Indices mean the same only if the labels do. Labels that are just the indices say nothing."""
    played = min(len(_played(policy)), len(_played(game)))
    for ours, theirs in zip((policy.states[:played], *policy.actions), (game.states[:played], *game.actions)):
        if ours != theirs and tuple(map(str, range(len(ours)))) not in (ours, theirs):
            mine, other = next(pair for pair in zip(ours, theirs) if pair[0] != pair[1])
            raise InputError(
                f"policy has {mine!r} where the game has {other!r}. Use the game that it was made for, or "
                "pass the policy as a table, which is matched by name."
            )


def _check_policy(policy: Behaviour, game: Game) -> None:
    if not callable(policy):
        raise InputError(
            f"policy is a {type(policy).__name__}. Pass a Policy, or a function of (step, states)."
        )
    if not isinstance(policy, Policy):
        return
    # A policy that is the same at every step suits any horizon.
    single_step = policy.horizon == 1 and game.horizon is None
    fits = policy.horizon in (None, game.horizon) or single_step
    if not fits or policy.num_actions != tuple(game.num_actions):
        raise InputError(
            f"policy has horizon {policy.horizon} and actions {policy.num_actions}, but the game has "
            f"{game.horizon} and {tuple(game.num_actions)}. Use the game that it was made for."
        )
    if isinstance(policy, TablePolicy) and game.num_states is not None:
        names = names_for(game)
        if policy.values.shape[1] != game.num_states and len(_played(policy.names)) != len(_played(names)):
            raise InputError(
                f"policy has {policy.values.shape[1]} states, but the game has {game.num_states}."
            )
        _check_names(policy.names, names)


def _checked_coverage(coverage: Tensor, resources: float) -> Array:
    array = as_array(coverage, _NAME)
    tolerance = SUM_TOLERANCE + rounding_of(coverage) * array.shape[-1]
    if (
        not ((array >= 0) & (array <= 1 + SUM_TOLERANCE)).all()
        or (array.sum(-1) > resources + tolerance).any()
    ):
        raise InputError(
            f"{_NAME} is no coverage: each entry must be 0 to 1, and their sum at most {resources:g}."
        )
    return array.clip(max=1)


def _parts_of(result: Equilibrium | Data, layout: Layout, states: int) -> list[Array]:
    """Each player's strategy."""
    if isinstance(result, Equilibrium):
        responses = [as_distribution(part, _NAME) for part in result.followers]
        if layout.resources is None:
            return [as_distribution(result.leader, _NAME), *responses]
        return [_checked_coverage(result.leader, layout.resources), *responses]
    shape = tuple(as_tensor(result, _NAME).shape)
    if shape != (states, len(layout.num_actions)) or layout.resources is not None:
        other = ", or actions [n, 1+N]" if layout.resources is None else " whose `leader` is the coverage"
        raise InputError(f"{_NAME} has shape {shape}. Return an Equilibrium{other}.")
    actions = as_indices(result, _NAME, layout.num_actions).numpy()
    return [
        1.0 * (actions[:, player, None] == np.arange(size)) for player, size in enumerate(layout.num_actions)
    ]


def _is_listed(policy: Behaviour, states: Tensor) -> Bool[Tensor, "n"]:
    """False for an end state that the policy's table lacks."""
    if isinstance(policy, TablePolicy) and states.ndim == 1:
        return states.cpu() != policy.values.shape[1]
    return torch.ones(len(states), dtype=torch.bool)


def strategies_of(policy: Behaviour | None, game: Game, step: int, states: Tensor) -> Float[Array, "n T"]:
    """What a policy does in these states, checked against the game. None is uniform play."""
    layout = layout_for(game)
    mask = availability(game, step, states, layout)
    if policy is None:
        return layout.even(len(states), mask)
    _check_policy(policy, game)
    listed = _is_listed(policy, states)
    if game.num_states is not None and not listed.all():
        strategies = layout.even(len(states), mask)
        strategies[listed.numpy()] = strategies_of(policy, game, step, states[listed])
        return strategies
    with torch.no_grad():
        parts = _parts_of(policy(step, states), layout, len(states))
    if layout.type_axes and len(parts) == 2 and parts[1].ndim == 2:  # One response stands for every type's.
        parts[1] = np.repeat(parts[1][:, None], len(layout.shares), 1)
    if [part.shape for part in parts] != [(len(states), *shape) for shape in layout.strategy_shapes]:
        raise InputError(
            f"{_NAME} has shapes {[part.shape for part in parts]}, but the game has actions "
            f"{layout.num_actions}."
        )
    for part, allowed in zip(parts, () if mask is None else layout.matrix.split(mask)):
        played = (part > 0).any(tuple(range(1, part.ndim - 1)))
        if (played & ~allowed).any():
            state = states[(played & ~allowed).any(1).argmax()].tolist()
            raise InputError(f"policy plays an action that is unavailable in state {state} at step {step}.")
    return np.hstack([part.reshape(len(states), np.prod(part.shape[1:])) for part in parts])


def tabulate(policy: Behaviour | None, game: Game) -> Float[Array, "steps S T"]:
    """A policy's strategies in every step and state of a finite game."""
    states = torch.arange(game.num_states or 0)
    return np.stack([strategies_of(policy, game, step, states) for step in range(horizon_for(game).steps)])


def rounding_in(policy: Behaviour | None, cases: list[tuple[int, Tensor]]) -> float:
    """How far a policy's commitments at these steps and states have been rounded."""
    if policy is None:
        return 0.0
    with torch.no_grad():
        results = [policy(step, states[_is_listed(policy, states)]) for step, states in cases]
    commitments = [as_tensor(result.leader, _NAME) for result in results if isinstance(result, Equilibrium)]
    found = rounding_of(torch.cat(commitments)) if commitments else 0.0
    return max(found, getattr(policy, "_rounding", 0.0))
