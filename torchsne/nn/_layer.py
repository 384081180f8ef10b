"""The equilibrium as a differentiable layer, and its two back ends.

The exact solver picks the followers' response, so the one program that is left is always feasible. A back
end solves it. The derivatives come in closed form from the solution, whichever back end found it.
"""

import functools
import math
import sys
import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import nn

from torchsne._arrays import Array, Data
from torchsne._equilibrium.programs import Optima, Programs, deviators, programs_of
from torchsne._equilibrium.smoothed import solve_programs
from torchsne._equilibrium.solve import Equilibrium
from torchsne._equilibrium.stages import Solution, Stages, Where
from torchsne._errors import InputError, SolverError, suggest
from torchsne.nn._function import Backend, commit

_CHECK = 1e-6
"""The error allowed in cvxpylayers' objective and constraints, each scaled to 1."""

# SCS, the default of cvxpylayers, is not among these: it takes Ctrl-C for itself and may then drop it.
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11},
    {"max_step_fraction": 0.8, "equilibrate_enable": False},
    {"max_step_fraction": 0.5, "min_switch_step_length": 1e-3, "max_iter": 1000},
)
"""Clarabel's settings, tried in turn. Shorter steps get through where entries of x are nearly 0."""


@functools.lru_cache(maxsize=64)
def _compiled(actions: int, constraints: int, smooth: bool) -> Any:
    """The CvxpyLayer for programs of this size. It lives outside the module, as it can't be deep-copied."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    x = cp.Variable(actions)
    objective = cp.Parameter(actions)
    rows = cp.Parameter((actions, constraints))
    obedience = x @ rows >= 0
    if not smooth:
        problem = cp.Problem(cp.Maximize(objective @ x), [cp.sum(x) == 1, obedience, x >= 0])
        return CvxpyLayer(problem, parameters=[objective, rows], variables=[x])
    weight = cp.Parameter(1, nonneg=True)
    goal = objective @ x + weight[0] * cp.sum(cp.entr(x))
    problem = cp.Problem(cp.Maximize(goal), [cp.sum(x) == 1, obedience])
    return CvxpyLayer(problem, parameters=[objective, rows, weight], variables=[x, *obedience.dual_variables])


def _is_close(
    programs: Programs, weight: Float[Array, "n 1"], x: Float[Array, "n A"], rival: Float[Array, "n A"]
) -> Bool[Array, "n"]:
    """Whether `x` is feasible and as good as `rival`, both within `_CHECK`."""

    def worth(commitment: Array) -> Array:
        entropy = torch.special.entr(torch.from_numpy(commitment.clip(min=0))).numpy()
        return (programs.objective * commitment + weight * entropy).sum(1)

    with np.errstate(all="ignore"):  # A failed solve may hold anything.
        obeyed = np.einsum("ga,gam->gm", x, programs.rows).min(1) >= -_CHECK
        distribution = (x.min(1) >= -_CHECK) & (np.abs(x.sum(1) - 1) <= _CHECK)
        return obeyed & distribution & (worth(x) >= worth(rival) - _CHECK)


def _conic(programs: Programs, smoothing: float, where: Where) -> tuple[Float[Array, "n A"], Array]:
    """cvxpylayers' commitments, and with smoothing its duals. Each is checked against the exact vertex."""
    games, actions, constraints = programs.rows.shape
    weight = smoothing / programs.unit[:, None]
    parameters = [programs.objective, programs.rows]
    if smoothing:
        parameters.append(weight)
    x = np.zeros((games, actions))
    duals = np.zeros((games, constraints))
    unsolved = np.arange(games)
    for settings in _ATTEMPTS:
        options = {"solve_method": "Clarabel", "n_jobs_forward": 1, **settings}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About accuracy, which is checked here.
            layer = _compiled(actions, constraints, smoothing > 0)
            answer = layer(*(torch.from_numpy(part[unsolved]) for part in parameters), solver_args=options)
        for found, tensor in zip((x, duals), answer):
            found[unsolved] = tensor.numpy()
        unsolved = np.flatnonzero(~_is_close(programs, weight, x, programs.vertex))
        if len(unsolved) == 0:
            return x, duals
    raise SolverError(
        f"cvxpylayers could not solve {where(int(unsolved[0]))}: its answers failed the check. Use the "
        "layer's backend='native' or torchsne.solve, which need no conic solver."
    )


def _natively(programs: Programs, smoothing: float, where: Where, guesses: Array | None = None) -> Optima:
    optima, solved = solve_programs(programs, smoothing, guesses)
    if not solved.all():
        raise SolverError(
            f"The layer did not converge on {where(int(solved.argmin()))}. Look for follower payoffs that "
            "are nearly tied, or that differ by many orders of magnitude."
        )
    return optima


def _through_cvxpylayers(programs: Programs, smoothing: float, where: Where) -> Optima:
    """cvxpylayers' answer, polished: onto the exact vertex, or with smoothing by Newton's method.

    A conic solver gets entries near 0 right only to its tolerance, and the derivatives need their logarithms.
    """
    games, actions = programs.objective.shape
    if games == 0 or actions == 1:  # There is nothing to choose.
        return _natively(programs, smoothing, where)
    _, duals = _conic(programs, smoothing, where)
    return _natively(programs, smoothing, where, duals)


_BACKENDS: dict[str, Backend] = {"cvxpylayers": _through_cvxpylayers, "native": _natively}


def _without_unavailable(programs: Programs, stages: Stages) -> Programs:
    """The programs in which unavailable actions are dominated, and unavailable deviations never bind."""
    assert stages.available is not None
    layout = stages.layout
    usable = stages.available[:, : layout.num_actions[0]]
    slots = layout.slots[programs.deviations, deviators(layout)]
    possible = np.take_along_axis(stages.available, slots, 1)
    rows = np.where(usable[:, :, None], programs.rows, -1.0)
    return programs._replace(
        objective=np.where(usable, programs.objective, -2.0),
        rows=np.where(possible[:, None], rows, 1.0),
    )


def confirm_on_layer(leader: Float[Array, "n A J"], stages: Stages, solution: Solution) -> Solution:
    """Solve again through cvxpylayers each game whose response is pure, and take its value from there."""
    layout = stages.layout
    chance = layout.joint(solution.strategies).sum(1)
    pure = np.flatnonzero(chance.max(1, initial=0) > 1 - 1e-12)
    if len(pure) == 0:
        return solution
    part = stages.take(pure)
    own = leader[pure]
    if part.available is not None:  # What the unavailable cells hold must not set the scales.
        cells = layout.joint(part.available)
        worst = np.where(cells, own, np.inf).min((1, 2), keepdims=True)
        own = np.where(cells, own, worst)
        part = part._replace(followers=np.where(cells[:, None], part.followers, 0.0))
    programs = programs_of(own, part, solution.strategies[pure], 0.0)
    if part.available is not None:
        programs = _without_unavailable(programs, part)
    x, _ = _conic(programs, 0.0, lambda g: f"stage game {pure[g]} of the batch")
    solution.value[pure] = programs.top + programs.unit * (programs.objective * x).sum(1) / x.sum(1)
    return solution


def eagerly(function: Callable[..., Equilibrium]) -> Callable[..., Equilibrium]:
    """`function`, hidden from `torch.compile`, which can't trace the solvers.

    Hiding it imports the compiler, which takes seconds. Until something else has, nothing can be tracing.
    """
    return torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function


class StackelbergLayer(nn.Module):
    """The optimistic equilibrium, with derivatives of the commitment and the value in all the payoffs.

    The followers' response is that of `solve(..., pure=True)`, and is held fixed in the derivatives. Second
    derivatives, forward mode and `torch.func` work, except for forward mode over forward mode.

    Args:
        smoothing: The weight of the commitment's entropy in the leader's objective, in the units of its
            payoffs. Without it the commitment's gradient in the leader's payoffs is zero.
        backend: What solves for the commitment: "cvxpylayers", or the compiled "native", which gives the
            same answers and gradients much faster.

    Raises:
        InputError: If the smoothing is negative or not a number, or the back end is unknown.

    Example:
        >>> import torch, torchsne
        >>> leader = torch.tensor([[2.0, 4.0], [1.0, 3.0]])
        >>> follower = torch.eye(2, requires_grad=True)
        >>> answer = torchsne.nn.StackelbergLayer(backend="native")(leader, follower)
        >>> answer.value.backward()
        >>> follower.grad.tolist()
        [[-0.25, 0.25], [-0.25, 0.25]]
    """

    backend: str = "cvxpylayers"  # Also for layers that were pickled before there was a choice.

    def __init__(
        self, smoothing: float = 0.0, backend: Literal["cvxpylayers", "native"] = "cvxpylayers"
    ) -> None:
        super().__init__()
        if not hasattr(smoothing, "__float__") or not 0 <= smoothing < math.inf:
            raise InputError(f"smoothing is {smoothing!r}. Use a number, 0 or more.")
        if not isinstance(backend, str) or backend not in _BACKENDS:
            raise InputError(f"backend is {backend!r}. {suggest(str(backend), _BACKENDS)}")
        self.smoothing = float(smoothing)
        self.backend = backend

    def forward(self, leader: Data, *followers: Data) -> Equilibrium:
        """Solve a batch of matrix games.

        Args:
            leader: The leader's payoffs, `[..., A, *B]`. Batch axes broadcast.
            followers: Each follower's payoffs, of the same shape.

        Returns:
            The equilibria, in the payoffs' dtype. `leader` `[..., A]` and `value` `[...]` are
            differentiable. `value` leaves out the entropy, and `bound` is the value without smoothing.

        Raises:
            InputError: If the shapes disagree, a payoff isn't finite, or several followers have no pure
                equilibrium.
            SolverError: If the back end finds no answer that passes the check.
        """
        return eagerly(commit)(float(self.smoothing), _BACKENDS[self.backend], leader, followers)

    def extra_repr(self) -> str:
        return f"smoothing={self.smoothing}, backend={self.backend!r}"
