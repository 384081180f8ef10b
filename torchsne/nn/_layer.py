"""The commitment LP as a differentiable layer, through cvxpylayers.

The exact solver picks the followers' response, so the one LP that reaches cvxpylayers is always feasible.
"""

import functools
import math
import warnings
from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from torchsne._arrays import Array, Data, as_array
from torchsne._config import Rule
from torchsne._equilibrium.oracle import solve_stages
from torchsne._equilibrium.simplex import maximise_each
from torchsne._equilibrium.solve import Equilibrium, as_equilibrium, as_payoffs
from torchsne._equilibrium.stages import Layout, Solution, Stages
from torchsne._errors import InputError, SolverError

_CLARABEL = {"solve_method": "Clarabel", "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
_SCS = {"solve_method": "SCS", "eps": 1e-10, "max_iters": 20_000}
_CHECK = 1e-6  # The error allowed in the objective and the constraints, each scaled to 1.


@functools.lru_cache(maxsize=64)
def _compiled(actions: int, constraints: int, smooth: bool) -> Any:
    """Kept outside the module, because a CvxpyLayer cannot be deep-copied."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    x, c, rows = cp.Variable(actions), cp.Parameter(actions), cp.Parameter((constraints, actions))
    weight = cp.Parameter(1, nonneg=True)
    objective = c @ x + weight[0] * cp.sum(cp.entr(x)) if smooth else c @ x
    problem = cp.Problem(
        cp.Maximize(objective), [cp.sum(x) == 1, rows @ x >= 0, *([] if smooth else [x >= 0])]
    )
    return CvxpyLayer(problem, parameters=[c, rows, weight][: 2 + smooth], variables=[x])


class _Program(torch.autograd.Function):
    """Calls cvxpylayers with each game's upstream gradient scaled to 1, as it zeroes small ones."""

    @staticmethod
    def forward(ctx: Any, options: dict[str, Any], *parameters: Tensor) -> Float[Tensor, "n A"]:
        wanted = any(ctx.needs_input_grad)
        ctx.leaves = [parameter.detach().requires_grad_(wanted) for parameter in parameters]
        _, constraints, actions = parameters[1].shape
        options = {**options, "n_jobs_forward": 1}
        if wanted:  # cvxpylayers refuses these two when no gradient is needed.
            options.update(mode="dense", n_jobs_backward=1)
        with torch.enable_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The caller checks the accuracy.
            (ctx.x,) = _compiled(actions, constraints, len(parameters) == 3)(*ctx.leaves, solver_args=options)
        return ctx.x.detach().clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Float[Tensor, "n A"]) -> tuple[Tensor | None, ...]:
        scale = upstream.abs().amax(1, keepdim=True).clamp(min=1e-300)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # About how cvxpylayers converts tensors.
            grads = torch.autograd.grad(ctx.x, ctx.leaves, upstream / scale, retain_graph=True)
        if not all(grad.isfinite().all() for grad in grads):
            raise SolverError("cvxpylayers gave a gradient that is not finite. Use some smoothing.")
        return None, *(grad * scale.reshape(-1, *[1] * (grad.ndim - 1)) for grad in grads)


def _commit(
    c: Float[Tensor, "n A"],
    rows: Float[Tensor, "n m A"],
    weight: Float[Tensor, "n 1"] | None,
    vertex: Float[Tensor, "n A"],
) -> Float[Tensor, "n A"]:
    """cvxpylayers' commitments, each checked to be feasible and as good as the exact solver's `vertex`."""

    def objective(x: Tensor) -> Tensor:
        return (c * x).sum(1) + (
            0 if weight is None else (weight * torch.special.entr(x.clamp(min=0))).sum(1)
        )

    parameters = [c, rows] if weight is None else [c, rows, weight]
    x, todo, failure = torch.zeros_like(c), torch.arange(len(c)), "an answer failed the check"
    for options in (_CLARABEL, _SCS) if weight is None else (_SCS, _CLARABEL):
        try:
            x = x.index_copy(0, todo, _Program.apply(options, *(parameter[todo] for parameter in parameters)))
        except Exception as error:  # Each solver has exceptions of its own.
            failure = str(error)
            continue
        with torch.no_grad():
            slack = torch.cat([(rows @ x[..., None])[..., 0], x, -(x.sum(1, keepdim=True) - 1).abs()], 1)
            good = (slack.amin(1) >= -_CHECK) & (objective(x) >= objective(vertex) - _CHECK)
        todo = torch.nonzero(~good)[:, 0]
        if len(todo) == 0:
            return x
    raise SolverError(
        f"cvxpylayers could not solve game {int(todo[0])} of the batch ({failure}). Use torchsne.solve, "
        "which needs no conic solver."
    )


def _programs(
    leader: Float[Tensor, "n A J"],
    followers: Float[Tensor, "n N A J"],
    layout: Layout,
    profile: Int[Array, "n"],
) -> tuple[Float[Tensor, "n A"], Float[Tensor, "n m A"]]:
    """The objective and the stacked best-response rows of each game's LP, unscaled."""
    game, chosen, rows = torch.arange(len(leader)), torch.from_numpy(profile), []
    for i, size in enumerate(layout.num_actions[1:]):
        own = layout.actions[profile, i]
        for shift in range(1, size):
            other = torch.from_numpy(profile + ((own + shift) % size - own) * layout.strides[1 + i])
            rows.append(followers[game, i, :, chosen] - followers[game, i, :, other])
    return leader[game, :, chosen], torch.stack(rows or [0 * followers[:, 0, :, 0]], 1)


def _scaled(c: Tensor, rows: Tensor, smoothing: float) -> tuple[Tensor, Tensor, Float[Tensor, "n 1"]]:
    """The LP with its objective and each row scaled to 1, and the objective's unit."""
    top, size = c.detach().amax(1, keepdim=True), rows.detach().abs().amax(2, keepdim=True)
    unit = (top - c.detach().amin(1, keepdim=True)).clamp(min=smoothing)
    unit = torch.where(unit > 0, unit, 1.0)
    return (c - top) / unit, torch.where(size > 0, rows / size.clamp(min=1e-300), 1.0), unit


def confirm_on_layer(leader: Float[Array, "n A J"], stages: Stages, solution: Solution) -> Solution:
    """Solve again through cvxpylayers each game whose response is pure, and take its value from there."""
    layout, actions = stages.layout, leader.shape[1]
    chance = layout.joint(solution.strategies).sum(1)
    pure = np.flatnonzero(chance.max(1, initial=0) > 1 - 1e-12)
    if len(pure) == 0:
        return solution
    part, own = stages.take(pure), torch.from_numpy(leader[pure])
    followers = torch.from_numpy(part.followers)
    if part.available is not None:  # What is unavailable becomes dominated.
        cells = torch.from_numpy(layout.joint(part.available))[:, None]
        followers = torch.where(cells, followers, followers.amin((2, 3), keepdim=True))
    c, rows = _programs(own, followers, layout, chance[pure].argmax(1))
    if part.available is not None:
        usable = torch.from_numpy(part.available[:, :actions])
        c = torch.where(usable, c, 2 * c.amin(1, keepdim=True) - c.amax(1, keepdim=True))
        rows = torch.where(usable[:, None], rows, -rows.abs().amax(2, keepdim=True))
    x = _commit(*_scaled(c, rows, 0.0)[:2], None, torch.from_numpy(solution.strategies[pure, :actions]))
    solution.value[pure] = as_array((c * x).sum(1) / x.sum(1))
    return solution


class StackelbergLayer(nn.Module):
    """The optimistic equilibrium, with gradients of the commitment and the value to all the payoffs.

    Several followers are held to pure equilibria, as by `solve(..., pure=True)`.

    Args:
        smoothing: The weight of the commitment's entropy in the leader's objective, in the units of its
            payoffs. Without it the commitment's gradient in the leader's payoffs is zero.
    """

    def __init__(self, smoothing: float = 0.0) -> None:
        super().__init__()
        if not 0 <= smoothing < math.inf:
            raise InputError(f"smoothing is {smoothing}. Use a number, 0 or more.")
        self.smoothing = float(smoothing)

    def forward(self, leader: Data, *followers: Data) -> Equilibrium:
        """Solve games with payoffs `[..., A, *B]`. `bound` is the value without smoothing."""
        payoffs = as_payoffs(leader, followers, None)
        layout, (n, actions, profiles) = payoffs.stages.layout, payoffs.leader.shape
        try:
            solution = solve_stages(payoffs.leader, payoffs.stages, Rule(pure=True), payoffs.where)
        except InputError as error:
            cause = str(error).partition(". ")[0]
            raise InputError(f"{cause}, and the layer covers pure ones only. Use torchsne.solve.") from None
        exact = as_equilibrium(solution, layout, payoffs.batch, payoffs.like)
        own, *others = (t.to("cpu", torch.float64).reshape(n, actions, profiles) for t in payoffs.tensors)
        profile = layout.joint(solution.strategies).sum(1).argmax(1)
        c, rows = _programs(own, torch.stack(others, 1), layout, profile)
        objective, rows, unit = _scaled(c, rows, self.smoothing)
        vertex = torch.from_numpy(solution.strategies[:, :actions])

        if n == 0 or actions == 1:
            x = vertex + 0 * (c + rows.sum(1))
            value = (x * c).sum(1)
        elif self.smoothing:
            x = _commit(objective, rows, self.smoothing / unit, vertex)
            x = x + (x.clamp(min=0) / x.clamp(min=0).sum(1, keepdim=True) - x).detach()
            value = (x * c).sum(1)
        else:
            # The checked answer moves onto the exact vertex. The value's gradient comes from the envelope
            # theorem with that vertex's duals, which stays right on tied games, where diffcp's does not.
            x = _commit(objective, rows, None, vertex)
            x = vertex + (x - x.detach())
            duals = torch.from_numpy(maximise_each(as_array(objective), as_array(rows.mT))[2])
            slack = ((rows - rows.detach()) @ vertex[..., None])[..., 0]
            value = (vertex * c).sum(1) + (unit * duals * slack).sum(1)
        x, value = x.reshape(*payoffs.batch, actions), value.reshape(payoffs.batch)
        return Equilibrium(x.to(payoffs.like), exact.followers, value.to(payoffs.like), exact.bound)

    def extra_repr(self) -> str:
        return f"smoothing={self.smoothing}"
