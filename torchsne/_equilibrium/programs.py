"""The program that the leader solves once the followers' response is fixed, and its gradient.

    maximise  objective·x + weight·entropy(x)  over distributions x  with  x·rows >= 0

There is a row for each of the m ways in which one follower could deviate from the response.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.stages import Layout, Stages
from torchsne._equilibrium.threads import Stop, over_games
from torchsne._jit import kernel, step

_ROUNDING = 4.5e-16
"""Payoffs closer than this share of their size are equal, as they are to the exact solver."""


class Programs(NamedTuple):
    """The program of each game in a batch, scaled to 1, with what leads back to the payoffs."""

    objective: Float[Array, "n A"]
    """The leader's payoffs against the response, less `top`, over `unit`."""
    rows: Float[Array, "n A m"]
    """What the follower would lose by each deviation, times `factors`."""
    vertex: Float[Array, "n A"]
    """The exact solver's commitment."""
    top: Float[Array, "n"]
    unit: Float[Array, "n"]
    factors: Float[Array, "n m"]
    """Zero where the deviation changes nothing. Such a row is all ones, which never binds."""
    response: Int[Array, "n"]
    deviations: Int[Array, "n m"]
    """The profile that each deviation leads to."""


class Optima(NamedTuple):
    """The solution of each program, with what its derivatives need."""

    commitment: Float[Array, "n A"]
    duals: Float[Array, "n m"]
    weight: Float[Array, "n"]
    mix: Float[Array, "n K m"]
    """Combinations of the binding rows that are uncorrelated and of variance 1 under the commitment.

    Where fewer than K independent rows bind, the rest is zero.
    """


@functools.lru_cache(maxsize=256)
def deviators(layout: Layout) -> Int[Array, "m"]:
    """The follower behind each row. Followers with no choice at all get one row, which never binds."""
    alternatives = np.array(layout.num_actions[1:]) - 1
    if not alternatives.any():
        return np.zeros(1, np.int64)
    return np.repeat(np.arange(layout.followers), alternatives)


@step
def _fill_objective(leader: Float[Array, "A J"], smoothing: float, programs: Programs, g: int) -> None:
    response = programs.response[g]
    top = -np.inf
    least = np.inf
    for a in range(len(leader)):
        top = max(top, leader[a, response])
        least = min(least, leader[a, response])
    unit = max(top - least, smoothing)
    if unit == 0:
        unit = 1.0
    for a in range(len(leader)):
        programs.objective[g, a] = (leader[a, response] - top) / unit
    programs.top[g] = top
    programs.unit[g] = unit


@step
def _fill_row(
    obeying: Float[Array, "A"],
    deviating: Float[Array, "A"],
    vertex: Float[Array, "A"],
    row: Float[Array, "A"],
) -> float:
    """The row for two columns of a follower's payoffs. Returns its factor."""
    size = 0.0
    largest = 0.0
    slack = 0.0
    for a in range(len(row)):
        loss = obeying[a] - deviating[a]
        if abs(loss) <= _ROUNDING * abs(obeying[a]):
            loss = 0.0
        row[a] = loss
        size = max(size, abs(obeying[a]))
        largest = max(largest, abs(loss))
        slack += vertex[a] * loss

    if largest <= max(_ROUNDING * size, 1e-300):
        for a in range(len(row)):
            row[a] = 1.0
        return 0.0
    # The exact solver forgives a shortfall of rounding size. So must the row, or nothing may be feasible.
    shortfall = max(-slack, 0.0)
    factor = 1.0 / largest
    for a in range(len(row)):
        row[a] = (row[a] + shortfall) * factor
    return factor


@kernel
def _fill_programs(
    leader: Float[Array, "n A J"],
    followers: Float[Array, "n N A J"],
    strategies: Float[Array, "n T"],
    offsets: Int[Array, "2+N"],
    strides: Int[Array, "1+N"],
    deviator: Int[Array, "m"],
    smoothing: float,
    programs: Programs,
) -> None:
    games, count, actions, profiles = followers.shape
    played = np.zeros(count, np.int64)
    for g in range(games):
        for a in range(actions):
            programs.vertex[g, a] = strategies[g, a]
        response = 0
        for follower in range(count):
            for t in range(offsets[1 + follower], offsets[2 + follower]):
                if strategies[g, t] > 0.5:
                    played[follower] = t - offsets[1 + follower]
            response += played[follower] * strides[1 + follower]
        programs.response[g] = response
        _fill_objective(leader[g], smoothing, programs, g)

        for i in range(len(deviator)):
            follower = deviator[i]
            if i == 0 or follower != deviator[i - 1]:
                alternative = 0
            # The alternatives are the follower's actions in order, less the one that it plays.
            action = alternative + (alternative >= played[follower] and profiles > 1)
            deviation = response + (action - played[follower]) * strides[1 + follower]
            programs.deviations[g, i] = deviation
            table = followers[g, follower]
            programs.factors[g, i] = _fill_row(
                table[:, response], table[:, deviation], programs.vertex[g], programs.rows[g, :, i]
            )
            alternative += 1


def programs_of(
    leader: Float[Array, "n A J"], stages: Stages, strategies: Float[Array, "n T"], smoothing: float
) -> Programs:
    """The programs for the pure responses in `strategies`, which are equilibria of these games."""
    layout = stages.layout
    games, actions, _ = leader.shape
    constraints = len(deviators(layout))
    programs = Programs(
        objective=np.empty((games, actions)),
        rows=np.empty((games, actions, constraints)),
        vertex=np.empty((games, actions)),
        top=np.empty(games),
        unit=np.empty(games),
        factors=np.empty((games, constraints)),
        response=np.empty(games, np.int64),
        deviations=np.empty((games, constraints), np.int64),
    )

    def fill(part: slice, stop: Stop) -> None:
        whole = part == slice(0, games)
        _fill_programs(
            leader[part],
            stages.followers[part],
            strategies[part],
            layout.offsets,
            layout.strides,
            deviators(layout),
            smoothing,
            programs if whole else Programs(*(field[part] for field in programs)),
        )

    over_games(fill, games, layout.cells)
    return programs


@step
def centre(vector: Float[Array, "A"], x: Float[Array, "A"]) -> float:
    """Subtract the mean under the distribution `x`, and return it."""
    mean = 0.0
    for a in range(len(x)):
        mean += x[a] * vector[a]
    for a in range(len(x)):
        vector[a] -= mean
    return mean


@step
def remove(vector: Float[Array, "A"], direction: Float[Array, "A"], x: Float[Array, "A"]) -> float:
    """Subtract the part along `direction`, whose variance under `x` is 1. Returns their covariance."""
    covariance = 0.0
    for a in range(len(x)):
        covariance += x[a] * vector[a] * direction[a]
    for a in range(len(x)):
        vector[a] -= covariance * direction[a]
    return covariance


@step
def _regress(
    target: Float[Array, "A"],
    rows: Float[Array, "A m"],
    mix: Float[Array, "K m"],
    x: Float[Array, "A"],
    basis: Float[Array, "K A"],
    slopes: Float[Array, "m"],
) -> None:
    """Least squares of `target` on a constant and the binding rows, weighted by `x`.

    The residual replaces `target`, and the rows' coefficients go to `slopes`. `basis` is scratch space.
    """
    actions, constraints = rows.shape
    rank = 0
    for k in range(len(mix)):
        for a in range(actions):
            basis[k, a] = 0.0
        for i in range(constraints):
            if mix[k, i] != 0:
                rank = k + 1
                for a in range(actions):
                    basis[k, a] += mix[k, i] * rows[a, i]
        if rank <= k:
            break
        centre(basis[k], x)
    for i in range(constraints):
        slopes[i] = 0.0
    # The residual is later divided by the weight, so a second pass removes the first one's rounding error.
    for _ in range(2):
        centre(target, x)
        for k in range(rank):
            covariance = remove(target, basis[k], x)
            for i in range(constraints):
                slopes[i] += covariance * mix[k, i]


@kernel
def _pull_back(
    programs: Programs,
    optima: Optima,
    deviator: Int[Array, "m"],
    on_commitment: Float[Array, "n A"],
    on_value: Float[Array, "n"],
    start: int,
    end: int,
    gradients: Float[Array, "1+N n A J"],
) -> None:
    """Implicit differentiation of the optimality conditions, for the games from `start` to `end`.

    With J = (diag x - x xᵀ) / weight and the binding rows R, the commitment's derivative in the objective is
    J - J Rᵀ (R J Rᵀ)⁺ R J. Applied to a vector, that is x / weight times the residual of `_regress`. Nothing
    is divided by an entry of x, so entries may underflow. With no weight, that term is absent.
    """
    _, actions, constraints = programs.rows.shape
    residual = np.empty(actions)
    on_objective = np.empty(actions)
    slopes = np.empty(constraints)
    basis = np.empty((optima.mix.shape[1], actions))
    for g in range(start, end):
        x = optima.commitment[g]
        duals = optima.duals[g]
        rows = programs.rows[g]
        response = programs.response[g]
        on_scaled_value = on_value[g] * programs.unit[g]

        # The value moves with the Lagrangian, by the envelope theorem, and with x along the reduced costs.
        for a in range(actions):
            reduced_cost = programs.objective[g, a]
            for i in range(constraints):
                reduced_cost += rows[a, i] * duals[i]
            residual[a] = on_commitment[g, a] + on_scaled_value * reduced_cost
        _regress(residual, rows, optima.mix[g], x, basis, slopes)

        sharpness = 1.0 / optima.weight[g] if optima.weight[g] > 0 else 0.0
        for a in range(actions):
            on_objective[a] = x[a] * (on_scaled_value + residual[a] * sharpness)
            gradients[0, g, a, response] = on_objective[a] / programs.unit[g]
        for i in range(constraints):
            if duals[i] == 0 and slopes[i] == 0:
                continue
            for a in range(actions):
                on_loss = (duals[i] * on_objective[a] - slopes[i] * x[a]) * programs.factors[g, i]
                gradients[1 + deviator[i], g, a, response] += on_loss
                gradients[1 + deviator[i], g, a, programs.deviations[g, i]] -= on_loss


def payoff_gradients(
    layout: Layout,
    programs: Programs,
    optima: Optima,
    on_commitment: Float[Array, "n A"],
    on_value: Float[Array, "n"],
) -> Float[Array, "1+N n A J"]:
    """A loss's gradient in each player's payoffs, from its gradients in the commitment and the value."""
    games, actions = on_commitment.shape
    gradients = np.zeros((1 + layout.followers, games, actions, layout.profiles))

    def pull_back(part: slice, stop: Stop) -> None:
        start, end, _ = part.indices(games)
        _pull_back(programs, optima, deviators(layout), on_commitment, on_value, start, end, gradients)

    over_games(pull_back, games, layout.cells)
    return gradients
