"""Backward induction through the layer: a whole game, planned differentiably."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchsne._arrays import Data, as_array, as_distribution, as_tensor, check_finite
from torchsne._equilibrium.solve import Equilibrium
from torchsne._errors import InputError, SolverError
from torchsne.nn._layer import eagerly


def _check_shapes(rewards: Sequence[int], transitions: Sequence[int]) -> None:
    players = len(rewards) - 3
    if players < 2 or rewards[2] != players or 0 in rewards:
        raise InputError(
            f"rewards has shape {tuple(rewards)}. Use [H, S, 1+N, A, *B] for N followers: steps, states, "
            "players with the leader first, and then an axis for each player's actions. None may be empty."
        )
    horizon, states, _, *actions = rewards
    full = (horizon, states, *actions, states)
    fits = len(transitions) == len(full) and transitions[-1] == states
    if not fits or any(size not in (1, wanted) for size, wanted in zip(transitions, full)):
        raise InputError(
            f"transitions has shape {tuple(transitions)}, and rewards has {tuple(rewards)}. Use {full}, "
            "which is [H, S, A, *B, S]. Any axis but the last may have size 1."
        )


class _CheckEntries(torch.autograd.Function):
    """Checks the entries. Only inside such a function can they be read under `torch.func`."""

    @staticmethod
    def forward(rewards: Tensor, transitions: Tensor, rounding: float) -> Tensor:
        check_finite(as_array(rewards), "rewards")
        # Half precision can't hold sums as close to 1 as the check asks.
        total = transitions.sum(-1, keepdim=True)
        as_distribution(transitions / torch.where((total - 1).abs() <= rounding, total, 1), "transitions")
        return torch.empty(0)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> tuple[Tensor, None]:
        moved = [data if axis is None else data.movedim(axis, 0) for data, axis in zip(inputs, in_dims)]
        return _CheckEntries.apply(*moved), None


def _backward_induction(
    layer: nn.Module,
    rewards: Float[Tensor, "H S players A *B"],
    transitions: Float[Tensor, "#H #S #A *#B S"],
    discount: float,
) -> list[Equilibrium]:
    """The equilibrium of each step. The followers are myopic, so only the leader's payoffs look ahead."""
    horizon, states = rewards.shape[:2]
    # One unbind each: indexing by step would make the backward pass quadratic in the horizon.
    step_rewards = rewards.unbind()
    step_transitions = transitions.unbind() * (horizon // len(transitions))
    next_values = rewards.new_zeros(states)
    equilibria = []
    for step in reversed(range(horizon)):
        leader, *followers = step_rewards[step].unbind(1)
        q = leader + discount * (step_transitions[step] @ next_values)
        try:
            equilibrium = layer(q, *followers)
        except (InputError, SolverError) as error:
            raise type(error)(f"At step {step}, where a game's index is its state: {error}") from None
        equilibria.append(equilibrium)
        next_values = equilibrium.value
    return equilibria[::-1]


def _plan(layer: nn.Module, rewards: Data, transitions: Data, discount: float) -> Equilibrium:
    if not hasattr(discount, "__float__") or isinstance(discount, bool) or not 0 <= discount <= 1:
        raise InputError(f"discount is {discount!r}. Use a number from 0 to 1.")
    given = (rewards, transitions)
    tensors = (as_tensor(rewards, "rewards"), as_tensor(transitions, "transitions"))
    _check_shapes(tensors[0].shape, tensors[1].shape)
    # As in `solve`, lists and whole numbers have no say in the dtype.
    floats = [t.dtype for t, data in zip(tensors, given) if t.is_floating_point() and hasattr(data, "dtype")]
    dtype = functools.reduce(torch.promote_types, floats) if floats else torch.float64
    device = next((data.device for data in given if isinstance(data, Tensor)), None)
    rounding = torch.finfo(tensors[1].dtype).eps if tensors[1].is_floating_point() else 0.0

    # Double precision keeps rounding from piling up over the steps, and autocast leaves it alone.
    rewards, transitions = (tensor.to("cpu", torch.float64) for tensor in tensors)
    _CheckEntries.apply(rewards.detach(), transitions.detach(), rounding)
    # Sums lose their rounding error, as in a game. Each probability keeps its own partial derivative.
    transitions = transitions / transitions.detach().sum(-1, keepdim=True)
    equilibria = _backward_induction(layer, rewards, transitions, discount)

    def stack(steps: Sequence[Tensor]) -> Tensor:
        return torch.stack(list(steps)).to(device, dtype)

    return Equilibrium(
        leader=stack([equilibrium.leader for equilibrium in equilibria]),
        followers=tuple(map(stack, zip(*(equilibrium.followers for equilibrium in equilibria)))),
        value=stack([equilibrium.value for equilibrium in equilibria]),
        bound=stack([equilibrium.bound for equilibrium in equilibria]),
    )


class StackelbergPlanner(nn.Module):
    """A finite game's equilibrium by backward induction, differentiable in its rewards and transitions.

    Without smoothing the answer is that of `plan(game, pure=True)`.

    Args:
        layer: The `StackelbergLayer` that solves each step's stage games.

    Raises:
        InputError: If `layer` is not a module.

    Example:
        >>> import torch, torchsne
        >>> stage = torch.tensor([[[2.0, 4.0], [1.0, 3.0]], [[1.0, 0.0], [0.0, 1.0]]])
        >>> planner = torchsne.nn.StackelbergPlanner(torchsne.nn.StackelbergLayer(backend="native"))
        >>> planner(stage.expand(3, 1, 2, 2, 2), torch.ones(1, 1, 1, 1, 1)).value.tolist()
        [[10.5], [7.0], [3.5]]
    """

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        if not isinstance(layer, nn.Module):
            raise InputError(f"layer is {layer!r}. Use a layer, such as torchsne.nn.StackelbergLayer(0.1).")
        self.layer = layer

    def forward(self, rewards: Data, transitions: Data, *, discount: float = 1.0) -> Equilibrium:
        """Plan a game with H steps, S states and N followers.

        Args:
            rewards: `[H, S, 1+N, A, *B]`, with the leader's first.
            transitions: The next state's probabilities, `[H, S, A, *B, S]`. Any axis but the last may have
                size 1, and then broadcasts.
            discount: The weight of the next step's value, from 0 to 1.

        Returns:
            The equilibrium of each step and state. `leader` `[H, S, A]` and `value` `[H, S]` are
            differentiable. `value` is what these strategies earn the leader from there on, and `bound` is
            the most that it could earn by changing that one commitment.

        Raises:
            InputError: If a shape is wrong, an entry isn't finite, the transitions aren't distributions, or
                several followers have no pure equilibrium.
            SolverError: If the layer finds no answer that passes its check.
        """
        return eagerly(_plan)(self.layer, rewards, transitions, discount)
