"""The followers' logit equilibrium on the principal branch, by path following.

The method is Turocy's (A dynamic homotopy interpretation of the logistic quantal response equilibrium
correspondence, 2005). The unknowns are the M log chances and, last, the rationality. The branch starts from
uniform play at rationality 0 and is followed by arc length, so it passes turning points. The answer is the
first point at which it reaches the wanted rationality. Each unknown is measured in units of 1 + its size, so
the steps grow geometrically once the play has settled.

The determinant of the bordered Jacobian keeps its sign along a branch. A step that changes it has either
jumped to another branch or crossed a bifurcation, as symmetric games have. Shorter steps tell which. At a
bifurcation the path goes straight on, which keeps the symmetry.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.logit.elimination import eliminate
from torchsne._equilibrium.logit.face import copy
from torchsne._jit import inner

_FIRST_STEP = 0.5
_LONGEST_STEP = 8.0
_BIFURCATION = 1e-4  # A step this short that changes the determinant's sign crosses a bifurcation.
_APPROACH = 0.05  # The share of its clearance from a singular Jacobian that a step must keep.
_SHORTEST_STEP = 1e-12
_MOST_STEPS = 5000
_CORRECTIONS = 12
_DRIFT = 0.1  # The furthest that a prediction may be from the branch.
_BEND = 0.15  # The same, as a share of the step: about half the angle through which the branch may turn.
_CONTRACTION = 0.4  # Each of Newton's corrections must be this much shorter than the last.
_ON_THE_WAY = 1e-3  # A correction, as a share of the step, that is small enough before the end.
_RESIDUAL = 1e-14  # The final error of an equation, as a share of its terms' sizes.
_SETTLED = 1e10  # Where rounding ends the path beyond this, the play is within about 1e-9 of its limit.


class Followers(NamedTuple):
    """The followers' side of a batch of games, or of one game without the batch axis."""

    payoffs: Float[Array, "*n N A J"]
    """From -1 to 0, and 0 at each follower's best reply and in unavailable cells."""
    columns: Bool[Array, "*n M"]
    """The followers' available actions, side by side."""
    offsets: Int[Array, "N+1"]
    slots: Int[Array, "J N"]
    """For each profile, the place of each follower's action among the M."""


class Path(NamedTuple):
    """Scratch space for following a branch."""

    table: Float[Array, "N J"]
    """The followers' payoffs under the commitment."""
    chance: Float[Array, "M"]
    expected: Float[Array, "M"]
    likeliest: Int[Array, "N"]
    point: Float[Array, "M+1"]
    tangent: Float[Array, "M+1"]
    trial: Float[Array, "M+1"]
    unit: Float[Array, "M+1"]
    system: Float[Array, "M+1 M+3"]
    """The bordered Jacobian, then the right-hand sides of the correction and of the tangent."""


def new_path(followers: int, profiles: int, width: int) -> Path:
    return Path(
        table=np.empty((followers, profiles)),
        chance=np.empty(width),
        expected=np.empty(width),
        likeliest=np.empty(followers, np.int64),
        point=np.empty(width + 1),
        tangent=np.empty(width + 1),
        trial=np.empty(width + 1),
        unit=np.empty(width + 1),
        system=np.empty((width + 1, width + 3)),
    )


@inner
def chance_of_others(game: Followers, path: Path, profile: int, follower: int) -> float:
    chance = 1.0
    for other in range(game.slots.shape[1]):
        if other != follower:
            chance *= path.chance[game.slots[profile, other]]
    return chance


@inner
def _fill_expected(game: Followers, path: Path) -> None:
    """At the trial point: the chances, each action's payoff, and in `system` its slopes in their logs."""
    width = len(path.chance)
    for t in range(width):
        path.chance[t] = np.exp(path.trial[t]) if game.columns[t] else 0.0
        path.expected[t] = 0.0
        for column in range(width + 3):
            path.system[t, column] = 0.0
    profiles, count = game.slots.shape
    for j in range(profiles):
        for i in range(count):
            term = chance_of_others(game, path, j, i) * path.table[i, j]
            path.expected[game.slots[j, i]] += term
            for other in range(count):
                if other != i:
                    path.system[game.slots[j, i], game.slots[j, other]] += term


@inner
def linearise(game: Followers, path: Path) -> float:
    """Fill the first M rows of `system` at the trial point. Gives the greatest relative residual.

    The row of a follower's likeliest action says that its chances sum to 1. Each other row says that the log
    odds against that action are the rationality times the difference in payoff.
    """
    _fill_expected(game, path)
    system = path.system
    width = len(path.chance)
    rationality = path.trial[width]
    residual = 0.0
    for i in range(len(path.likeliest)):
        own = range(game.offsets[i], game.offsets[i + 1])
        best = game.offsets[i]
        total = 0.0
        for t in own:
            total += path.chance[t]
            if path.chance[t] > path.chance[best]:
                best = t
        path.likeliest[i] = best
        for t in own:
            if t == best:
                continue
            size = 1 + abs(path.trial[t]) - rationality * (path.expected[t] + path.expected[best])
            weight = 1 / abs(size) if game.columns[t] else 0.0
            for column in range(width):
                system[t, column] = weight * rationality * (system[best, column] - system[t, column])
            advantage = path.expected[t] - path.expected[best]
            system[t, t] = weight if game.columns[t] else 1.0
            system[t, best] = -weight
            system[t, width] = -weight * advantage
            system[t, width + 1] = weight * (rationality * advantage - path.trial[t] + path.trial[best])
        for column in range(width):
            system[best, column] = 0.0
        for t in own:
            system[best, t] = path.chance[t] / total
        system[best, width + 1] = -np.log(total)
    for t in range(width):
        if not abs(system[t, width + 1]) <= residual:
            residual = abs(system[t, width + 1]) if np.isfinite(system[t, width + 1]) else np.inf
    return residual


@inner
def _correct(game: Followers, path: Path, step: float, last: bool) -> tuple[float, float]:
    """Newton's method from the trial point: across the tangent, or at a fixed rationality if it is the last.

    Gives the first correction's length as a share of what is allowed, which is above 1 on failure, and the
    Jacobian's clearance. It leaves the new tangent in the last column of `system`.
    """
    system = path.system
    width = len(path.chance)
    allowed = min(_DRIFT, _BEND * step + _BIFURCATION * _BEND)
    strain = 0.0
    for iteration in range(_CORRECTIONS):
        residual = linearise(game, path)
        for column in range(width + 1):
            for t in range(width):
                system[t, column] *= path.unit[column]
            system[width, column] = 0.0 if last else path.tangent[column] / path.unit[column]
        if last:
            system[width, width] = 1.0
        system[width, width + 1] = 0.0
        system[width, width + 2] = 1.0
        clearance = eliminate(system)
        if residual <= _RESIDUAL:
            return strain, clearance
        length = 0.0
        for t in range(width + 1):
            path.trial[t] += path.unit[t] * system[t, width + 1]
            length += system[t, width + 1] * system[t, width + 1]
        length = np.sqrt(length)
        if not length <= allowed:
            break
        if iteration == 0:
            strain = length / allowed
        elif not last and length <= _ON_THE_WAY * min(step, _DRIFT):
            return strain, clearance
        allowed = _CONTRACTION * length + _RESIDUAL
    return np.inf, 0.0


@inner
def _start(game: Followers, commitment: Float[Array, "A"], path: Path) -> None:
    """Fill the followers' table, and make the trial point uniform play at rationality 0."""
    count, actions, profiles = game.payoffs.shape
    width = len(path.chance)
    for i in range(count):
        for j in range(profiles):
            total = 0.0
            for a in range(actions):
                total += commitment[a] * game.payoffs[i, a, j]
            path.table[i, j] = total
        choices = 0
        for t in range(game.offsets[i], game.offsets[i + 1]):
            choices += game.columns[t]
        for t in range(game.offsets[i], game.offsets[i + 1]):
            path.trial[t] = -np.log(choices)
    path.trial[width] = 0.0
    for t in range(width + 1):
        path.unit[t] = 1.0


@inner
def _advance(path: Path) -> None:
    """Accept the trial point, and take its units and its tangent, of length 1 in those units."""
    copy(path.trial, path.point)
    length = 0.0
    for t in range(len(path.point)):
        path.tangent[t] = path.unit[t] * path.system[t, len(path.point) + 1]
        path.unit[t] = 1 + abs(path.point[t])
        length += (path.tangent[t] / path.unit[t]) * (path.tangent[t] / path.unit[t])
    for t in range(len(path.point)):
        path.tangent[t] /= np.sqrt(length)


@inner
def follow(game: Followers, commitment: Float[Array, "A"], rationality: float, path: Path) -> bool:
    """Leave the equilibrium in `path.trial` and `path.chance`. Says whether its residual passed the check."""
    width = len(path.chance)
    _start(game, commitment, path)
    step = _FIRST_STEP
    last = rationality >= 0  # The start is corrected as an end is: at a fixed rationality.
    _, previous = _correct(game, path, step, last)
    if rationality == 0:
        return True
    _advance(path)
    for _ in range(_MOST_STEPS):
        remaining = rationality - path.point[width]
        last = step * path.tangent[width] >= remaining
        if last:
            step = remaining / path.tangent[width]
        for t in range(width + 1):
            path.trial[t] = path.point[t] + step * path.tangent[t]
        strain, clearance = _correct(game, path, step, last)
        overshot = not last and not 0 < path.trial[width] < rationality
        jumped = clearance * previous < 0 and step > _BIFURCATION
        # Very near a bifurcation, rounding error would choose the tangent.
        closing_in = not last and _BIFURCATION / 100 < step < _BIFURCATION * 100
        too_near = closing_in and abs(clearance) < _APPROACH * abs(previous)
        if strain > 1 or overshot or jumped or too_near:
            step /= 2
            if step < _SHORTEST_STEP:
                break
        elif last:
            return True
        else:
            previous = clearance
            _advance(path)
            step = min(_LONGEST_STEP, step * min(3.0, 0.8 / np.sqrt(strain)))
    copy(path.point, path.trial)
    return linearise(game, path) < 1 / _SETTLED and path.point[width] > _SETTLED
