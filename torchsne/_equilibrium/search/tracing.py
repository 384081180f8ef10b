"""One equilibrium of any number of followers, at the end of a path of logit equilibria (Turocy, 2005).

At rationality λ each follower plays in proportion to prior·exp(λ·payoff). From λ = 0 the solutions form a
curve, which leads to a Nash equilibrium as λ grows, though λ may fall on the way. For almost every prior the
curve is smooth, in degenerate games too, and other priors may lead to other equilibria.

A point of the curve is (log probabilities, a normaliser for each follower, λ). The equations are
log probability + normaliser = log prior + λ·payoff, and that each follower's probabilities add up to 1.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.deadline import Deadline
from torchsne._equilibrium.search.games import UnitGame
from torchsne._equilibrium.search.newton import EXACT, polish
from torchsne._equilibrium.stages import incentive
from torchsne._jit import kernel

_MOST_STEPS = 20_000
_LONGEST = 0.5  # of the steps along the curve
_SHORTEST = 1e-9
_GROWTH = 1.5  # of the step, after a success
_CORRECTIONS = 6
_DRIFT = 0.5  # A correction of over this share of the step may have jumped to another part of the curve.
_ON_CURVE = 1e-5  # The residual that a point may have, beyond the rounding error of λ·payoff.
_ROUNDING = 1e-14
_FIRST_TRY = 100.0  # The exact equilibrium is first tried for at this λ,
_TRY_EVERY = 3.0  # then each time that λ has grown by this factor,
_LAST_TRY = 1e12  # up to this one.
_PLAYED = 1e-6  # A smaller probability is taken to be on its way to 0.
_LARGEST_SUPPORT = 300  # Polishing takes time in the cube of this.


@kernel
def _add_slopes(
    followers: Float[Array, "N J"],
    places: Int[Array, "J N"],
    chances: Float[Array, "B"],
    payoff: Float[Array, "B"],
    top: Float[Array, "big rest"],
    bottom: Float[Array, "rest size"],
) -> None:
    """Add up what each action pays, and its slope in each log probability, in the blocks of `_Curve`."""
    count, profiles = followers.shape
    big = len(top)
    for j in range(profiles):
        for i in range(count):
            term = followers[i, j]
            for other in range(count):
                if other != i:
                    term *= chances[places[j, other]]
            row = places[j, i]
            payoff[row] += term
            for other in range(count):
                if other == i:
                    continue
                if row < big:
                    top[row, places[j, other] - big] += term
                else:
                    bottom[row - big, places[j, other]] += term


class _Newton(NamedTuple):
    """What the equations' linear model says at a point."""

    error: float
    correction: Float[Array, "size"]
    tangent: Float[Array, "size"]
    orientation: float
    """The sign of the determinant. It stays the same along the curve."""


class _Curve:
    """The equations of one game and prior, with the follower of the most actions first.

    That follower's own block of the Jacobian is the identity, so it is neither stored nor factorised. `top`
    is the rest of its rows, and `bottom` is all the other rows.
    """

    def __init__(self, game: UnitGame, commitment: Float[Array, "A"], prior: Float[Array, "B"]) -> None:
        layout = game.layout
        sizes = np.array(layout.num_actions[1:])
        owner = np.repeat(np.arange(layout.followers), sizes)
        order = np.argsort(owner != sizes.argmax(), kind="stable")
        self._place = np.argsort(order)
        self._places = self._place[layout.slots - len(commitment)]
        self._followers = np.einsum("a,naj->nj", commitment, game.followers, order="C")
        self._owner = owner[order]
        self._log_prior = np.log(prior / np.bincount(owner, prior)[owner])[order]
        self._big = sizes.max()
        self._choices = len(owner)
        self.start = np.concatenate([self._log_prior, np.zeros(layout.followers + 1)])

    def strategies(self, point: Float[Array, "size"]) -> Float[Array, "B"]:
        chances = np.exp(point[: self._choices])
        return (chances / np.bincount(self._owner, chances)[self._owner])[self._place]

    def metric(self, point: Float[Array, "size"]) -> Float[Array, "size"]:
        """The weights of a squared length: unlikely actions count little, and λ by its relative change."""
        weights = np.zeros(len(point))
        weights[: self._choices] = np.exp(point[: self._choices])
        weights[-1] = (1 + abs(point[-1])) ** -2
        return weights

    def newton(self, point: Float[Array, "size"], normal: Float[Array, "size"]) -> _Newton:
        """The correction at right angles to `normal`, and the tangent whose product with `normal` is 1."""
        big = self._big
        choices = self._choices
        owner = self._owner
        rationality = point[-1]
        chances = np.exp(point[:choices])
        payoff = np.zeros(choices)
        top = np.zeros((big, len(point) - big))
        bottom = np.zeros((len(point) - big, len(point)))
        _add_slopes(self._followers, self._places, chances, payoff, top, bottom)

        top *= -rationality
        top[:, choices - big + owner[0]] = 1.0
        top[:, -1] = -payoff[:big]
        bottom *= -rationality
        others = np.arange(big, choices)
        bottom[others - big, others] = 1.0
        bottom[others - big, choices + owner[big:]] = 1.0
        bottom[others - big, -1] = -payoff[big:]
        bottom[choices - big + owner, np.arange(choices)] = chances
        bottom[-1] = normal

        sides = np.zeros((len(point), 2))
        sides[:choices, 0] = self._log_prior + rationality * payoff - point[:choices] - point[choices + owner]
        sides[choices:-1, 0] = 1 - np.bincount(owner, chances)
        sides[-1, 1] = 1.0
        complement = bottom[:, big:] - bottom[:, :big] @ top
        rest = np.linalg.solve(complement, sides[big:] - bottom[:, :big] @ sides[:big])
        correction, tangent = np.vstack([sides[:big] - top @ rest, rest]).T
        return _Newton(np.abs(sides[:, 0]).max(), correction, tangent, np.linalg.slogdet(complement)[0])


def _advance(
    curve: _Curve, point: Float[Array, "size"], here: _Newton, length: float
) -> tuple[Float[Array, "size"], _Newton] | None:
    """Step along the tangent and correct back onto the curve. None if the step was too long for that."""
    metric = curve.metric(point)
    tangent = here.tangent / np.sqrt(metric @ here.tangent**2)
    predicted = point + length * tangent
    moved = predicted
    for _ in range(_CORRECTIONS):
        try:
            there = curve.newton(moved, metric * tangent)
        except np.linalg.LinAlgError:
            return None
        if there.error <= _ON_CURVE + _ROUNDING * moved[-1]:
            return (moved + there.correction, there) if there.orientation == here.orientation else None
        moved = moved + there.correction
        drift = np.sqrt(np.maximum(metric, curve.metric(moved)) @ (moved - predicted) ** 2)
        if not drift <= _DRIFT * length:
            return None
    return None


def _is_equilibrium(game: UnitGame, strategies: Float[Array, "T"]) -> bool:
    return bool(incentive(game.as_batch()[1], strategies[None])[0] <= EXACT)


def _exact(game: UnitGame, near: Float[Array, "T"]) -> Float[Array, "T"] | None:
    """An equilibrium on the actions that `near` plays, if there is one nearby."""
    played = near > _PLAYED
    for mask, strategy in zip(game.layout.split(played), game.layout.split(near)):
        mask[np.argsort(-strategy)[_LARGEST_SUPPORT:]] = False
    small = game.only(played)
    trial = near[played]
    if polish(small.followers, trial, small.layout.offsets, small.layout.slots):
        near = small.restore(trial[None])[0]
    return near if _is_equilibrium(game, near) else None


def trace(
    game: UnitGame, commitment: Float[Array, "A"], prior: Float[Array, "B"], deadline: Deadline
) -> Float[Array, "T"] | None:
    """The commitment with a checked equilibrium that follows it. None if the curve is lost or time runs out.

    `prior` has a positive weight for each action of each follower.
    """
    curve = _Curve(game, commitment, prior)
    committed = game.committed(commitment)
    point = curve.start
    upward = np.append(np.zeros(len(point) - 1), 1.0)
    here = curve.newton(point, upward)
    length = _LONGEST
    next_try = _FIRST_TRY
    for _ in range(_MOST_STEPS):
        if deadline.passed() or length < _SHORTEST or not 0 <= point[-1] < _LAST_TRY:
            break
        with np.errstate(all="ignore"):  # A step that is too long may overflow, and is then refused.
            advanced = _advance(curve, point, here, length)
        if advanced is None:
            length /= 2
            continue
        point, here = advanced
        length = min(_GROWTH * length, _LONGEST)
        if point[-1] >= next_try:
            next_try = _TRY_EVERY * point[-1]
            found = _exact(committed, np.append(1.0, curve.strategies(point)))
            if found is not None:
                return np.append(commitment, found[1:])
    return None
