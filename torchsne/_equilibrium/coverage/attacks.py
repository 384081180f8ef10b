"""The search for the targets that several types are best made to attack, in one large game.

A heuristic gives a good coverage first. It rules many attacks out of the mixed-integer program, and it is the
answer if that finds nothing better in time.
"""

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.bayesian.game import ROUNDING
from torchsne._equilibrium.coverage import COVERED, UNCOVERED
from torchsne._equilibrium.coverage.grid import settle
from torchsne._equilibrium.coverage.mixed_integer import ScaledGame, best_attacks, best_coverage, scaled_game
from torchsne._equilibrium.coverage.single import STRICT, cover_ranges, solve_single
from torchsne._equilibrium.deadline import clock
from torchsne._equilibrium.threads import Stop
from torchsne._errors import SolverError

_TIED = 1e-10  # At a computed coverage, targets within this share of the attacker's range are tied.
_HALVINGS = 14  # Of the resources that each type is given in the overlay.
_ROUNDS = 6  # The most LPs in one chain of improvements.
_LEAST_FOR_LP = 1.0  # Seconds for the LP that cleans up the program's answer, even once the time is up.


def payoffs_at(payoffs: Float[Array, "*batch K 2 T"], coverage: Float[Array, "*batch T"]) -> Array:
    cover = coverage[..., None, :]
    return (1 - cover) * payoffs[..., UNCOVERED, :] + cover * payoffs[..., COVERED, :]


def respond(
    defender: Float[Array, "*batch K 2 T"],
    attacker: Float[Array, "*batch K 2 T"],
    coverage: Float[Array, "*batch T"],
    pessimistic: bool,
) -> tuple[Int[Array, "*batch K"], Float[Array, "*batch K"]]:
    """The target that each type attacks, and its lead over the next best."""
    own = payoffs_at(attacker, coverage)
    best = own.max(-1)
    tolerance = _TIED * np.ptp(attacker, (-2, -1)) + 2 * ROUNDING * np.abs(best)
    paid = payoffs_at(defender, coverage)
    is_best = own >= (best - tolerance)[..., None]
    attacked = np.where(is_best, -paid if pessimistic else paid, -np.inf).argmax(-1)
    np.put_along_axis(own, attacked[..., None], -np.inf, -1)
    return attacked, best - own.max(-1) + tolerance


def _overlay(game: ScaledGame, stop: Stop) -> Float[Array, "T"]:
    """The greatest of the types' own best coverages, each made with as many resources as lets that fit.

    Cover is then eased at the attacked targets, to give them their lead. It needs no LP.
    """
    types, _, targets = game.defender.shape
    coverage = np.zeros(targets)
    low = 0.0
    high = game.resources
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        trial = solve_single(game.defender, game.attacker, middle, False, 0.0).strategies[:, :targets].max(0)
        if trial.sum() <= game.resources:
            coverage = trial
            low = middle
        else:
            high = middle
        if stop[0]:
            break
    attacked, _ = respond(game.defender, game.attacker, coverage, False)
    own = game.attacker[np.arange(types), :, attacked]
    drops = own[:, UNCOVERED] - own[:, COVERED]
    leads = game.margins + STRICT * game.strict
    coverage[attacked] -= leads / np.where(drops > 0, drops, np.inf)
    settle(coverage, game.resources)
    return coverage


def _improve(game: ScaledGame, attacked: Int[Array, "K"], deadline: float, stop: Stop) -> list[Array]:
    """Take turns: the best coverage for the attacks, then the defender's favourites among near ties."""
    found = []
    for _ in range(_ROUNDS):
        coverage = best_coverage(game, attacked, deadline, stop)
        if coverage is None:
            break
        found.append(coverage)
        own = payoffs_at(game.attacker, coverage)
        near = own >= (own.max(1) - game.margins - 2 * STRICT)[:, None]
        favourites = np.where(near, payoffs_at(game.defender, coverage), -np.inf).argmax(1)
        if (favourites == attacked).all():
            break
        attacked = favourites
    return found


def search_attacks(
    defender: Float[Array, "K 2 T"],
    attacker: Float[Array, "K 2 T"],
    shares: Float[Array, "K"],
    resources: float,
    pessimistic: bool,
    margin: float,
    time_limit: float,
    stop: Stop,
) -> tuple[Float[Array, "T"] | None, float]:
    """The best coverage found in time, and a bound for the coverages that allow the margin."""
    types, _, targets = defender.shape
    alone = solve_single(defender, attacker, resources, pessimistic, margin)
    if np.isneginf(alone.value).any():
        return None, -np.inf
    bound = float(shares @ (alone.value if margin else alone.bound))
    game = scaled_game(defender, attacker, shares, resources, pessimistic, margin)
    ranges = cover_ranges(game.attacker, resources, game.margins)

    def worth(coverage: Float[Array, "T"]) -> float:
        attacked, lead = respond(defender, attacker, coverage, pessimistic)
        paid = payoffs_at(game.defender, coverage)[np.arange(types), attacked]
        return float(shares @ paid) if (lead >= margin).all() else -np.inf

    own_best = alone.strategies[:, :targets]
    overlay = _overlay(game, stop)
    candidates = [*own_best, overlay]
    deadline = clock() + time_limit
    for start in (respond(defender, attacker, overlay, False)[0], alone.strategies[:, targets:].argmax(1)):
        candidates += _improve(game, start, deadline, stop)
    best = max(candidates, key=worth)

    attacked, unit_bound = best_attacks(game, ranges, worth(best), deadline, stop)
    if attacked is not None:
        found = best_coverage(game, attacked, max(deadline, clock() + _LEAST_FOR_LP), stop)
        if found is not None and worth(found) >= worth(best) - _TIED:
            best = found
    if np.isfinite(unit_bound):
        bound = min(bound, defender.min() + np.ptp(defender) * unit_bound)
    if worth(best) > -np.inf:
        return best, bound
    if unit_bound == -np.inf:
        return None, -np.inf
    raise SolverError(
        f"The time limit of {time_limit:g} s ran out before any coverage was found that gives every attacker "
        f"type margin={margin:g}. Raise time_limit, or lower the margin."
    )
