"""The layer's derivatives in torch operations, which torch can batch and differentiate again.

They are the formulas of `payoff_gradients`, the kernel that serves a plain backward pass.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchsne._equilibrium.programs import deviators
from torchsne._equilibrium.stages import Layout


class Moving(NamedTuple):
    """What moves with the payoffs, or a tangent or a gradient of each. See `Programs` and `Optima`."""

    commitment: Float[Tensor, "*batch A"]
    value: Float[Tensor, "*batch"]
    duals: Float[Tensor, "*batch m"]
    objective: Float[Tensor, "*batch A"]
    rows: Float[Tensor, "*batch A m"]


class Fixed(NamedTuple):
    """Scales, indices and a basis. The answer doesn't depend on their choice, so they have no derivative."""

    unit: Float[Tensor, "*batch"]
    weight: Float[Tensor, "*batch"]
    factors: Float[Tensor, "*batch m"]
    mix: Float[Tensor, "*batch K m"]
    response: Int[Tensor, "*batch"]
    deviations: Int[Tensor, "*batch m"]


def _times(matrix: Float[Tensor, "*batch i j"], vector: Float[Tensor, "*batch j"]) -> Tensor:
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def _outer(left: Float[Tensor, "*batch i"], right: Float[Tensor, "*batch j"]) -> Tensor:
    return left.unsqueeze(-1) * right.unsqueeze(-2)


def _settle(
    at: Moving, fixed: Fixed, on_costs: Float[Tensor, "*batch A"], on_slack: Float[Tensor, "*batch m"]
) -> tuple[Float[Tensor, "*batch A"], Float[Tensor, "*batch m"]]:
    """How the commitment and the duals move to stay optimal, when reduced costs and slacks are pushed.

    This linear map is symmetric, so it serves the forward and the reverse mode alike.
    """
    x = at.commitment
    basis = fixed.mix @ at.rows.mT
    basis = basis - _times(basis, x).unsqueeze(-1)
    weighted = basis * x.unsqueeze(-2)
    unused = (fixed.mix == 0).all(-1)
    # This is the identity matrix, but its derivative is not zero.
    inverse = torch.linalg.inv(weighted @ basis.mT + torch.diag_embed(unused.to(x.dtype)))

    residual = on_costs
    slopes = torch.zeros_like(unused, dtype=x.dtype)
    for _ in range(2):  # The second pass removes rounding error, which a small weight would magnify.
        residual = residual - (x * residual).sum(-1, keepdim=True)
        correction = _times(inverse, _times(weighted, residual))
        residual = residual - _times(basis.mT, correction)
        slopes = slopes + correction

    weight = fixed.weight.unsqueeze(-1)
    sharpness = torch.where(weight > 0, 1 / weight, 0.0)
    restoring = _times(inverse, _times(fixed.mix, on_slack))
    commitment = x * residual * sharpness - _times(weighted.mT, restoring)
    duals = -_times(fixed.mix.mT, slopes + weight * restoring)
    return commitment, duals


def _columns(layout: Layout, fixed: Fixed, shape: Sequence[int]) -> tuple[Tensor, Tensor, Tensor]:
    """Where the objective, and the two sides of each row, lie in all the payoffs side by side."""
    starts = torch.tensor((1 + deviators(layout)) * layout.profiles, device="cpu")
    response = fixed.response[..., None, None]
    return (
        response.expand(*shape[:-1], 1),
        (starts + response).expand(shape),
        (starts + fixed.deviations.unsqueeze(-2)).expand(shape),
    )


def push_forward(
    layout: Layout, at: Moving, fixed: Fixed, tangents: Sequence[Float[Tensor, "..."] | None]
) -> Moving:
    """The tangents of the outputs, from those of each player's payoffs."""
    batch = fixed.unit.shape
    actions = layout.num_actions[0]
    zero = torch.zeros((), dtype=torch.float64, device="cpu")
    tables = [zero if tangent is None else tangent.to(zero) for tangent in tangents]
    tables = [table.expand(*batch, *layout.num_actions) for table in tables]
    payoffs = torch.cat([table.reshape(*batch, actions, layout.profiles) for table in tables], -1)
    earned, obeying, deviating = _columns(layout, fixed, at.rows.shape)
    objective = payoffs.gather(-1, earned).squeeze(-1) / fixed.unit.unsqueeze(-1)
    rows = (payoffs.gather(-1, obeying) - payoffs.gather(-1, deviating)) * fixed.factors.unsqueeze(-2)

    costs = objective + _times(rows, at.duals)
    commitment, duals = _settle(at, fixed, costs, _times(rows.mT, at.commitment))
    reduced_costs = at.objective + _times(at.rows, at.duals)
    value = fixed.unit * (at.commitment * costs + reduced_costs * commitment).sum(-1)
    return Moving(commitment, value, duals, objective, rows)


def pull_back(layout: Layout, at: Moving, fixed: Fixed, on: Moving) -> list[Float[Tensor, "..."]]:
    """The gradients in each player's payoffs, from those in the outputs: the transpose of `push_forward`."""
    on_value = (on.value * fixed.unit).unsqueeze(-1)
    reduced_costs = at.objective + _times(at.rows, at.duals)
    on_costs, on_slack = _settle(at, fixed, on.commitment + on_value * reduced_costs, on.duals)
    on_costs = on_costs + on_value * at.commitment
    on_objective = (on.objective + on_costs) / fixed.unit.unsqueeze(-1)
    on_rows = on.rows + _outer(on_costs, at.duals) + _outer(at.commitment, on_slack)
    on_losses = on_rows * fixed.factors.unsqueeze(-2)

    players = len(layout.num_actions)
    columns = torch.cat(_columns(layout, fixed, at.rows.shape), -1)
    entries = torch.cat([on_objective.unsqueeze(-1), on_losses, -on_losses], -1)
    payoffs = entries.new_zeros(*entries.shape[:-1], players * layout.profiles)
    payoffs = payoffs.scatter_add(-1, columns, entries)
    return [table.reshape(*fixed.unit.shape, *layout.num_actions) for table in payoffs.chunk(players, -1)]
