"""The best coverage against several types of rational attacker, as a mixed-integer program in HiGHS.

A binary q[k, t] says that type k attacks target t, and w[k, t] stands for q[k, t] * c[t]. Each type's level
and the defender's payoff are linear in those. The one-attacker solver gives the range of c[t] in which type
k could attack t at all, and those ranges keep the relaxation tight.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.bayesian.game import ROUNDING
from torchsne._equilibrium.coverage import COVERED, UNCOVERED
from torchsne._equilibrium.coverage.grid import settle
from torchsne._equilibrium.coverage.levels import NO_COVER
from torchsne._equilibrium.coverage.single import LOSS, STRICT
from torchsne._equilibrium.coverage.sparse_program import FEASIBLE, SparseProgram
from torchsne._equilibrium.threads import Stop


class ScaledGame(NamedTuple):
    """One game, with the defender's payoffs and each type's in [0, 1]."""

    defender: Float[Array, "K 2 T"]
    attacker: Float[Array, "K 2 T"]
    shares: Float[Array, "K"]
    resources: float
    margins: Float[Array, "K"]
    twins: Bool[Array, "K T"]
    """Under the strict rule, the targets that can be attacked and that no cover tells apart."""
    strict: bool


def scaled_game(
    defender: Float[Array, "K 2 T"],
    attacker: Float[Array, "K 2 T"],
    shares: Float[Array, "K"],
    resources: float,
    pessimistic: bool,
    margin: float,
) -> ScaledGame:
    low = attacker.min((1, 2), keepdims=True)
    spread = np.ptp(attacker, (1, 2), keepdims=True)
    noise = ROUNDING * np.abs(attacker).max((1, 2), keepdims=True)
    spread = np.where(spread > noise, spread, np.inf)
    fixed = np.abs(attacker[:, UNCOVERED] - attacker[:, COVERED]) <= noise[:, 0]
    floors = attacker.min(1).max(1, keepdims=True)
    strict = pessimistic and margin == 0
    return ScaledGame(
        defender=(defender - defender.min()) / (np.ptp(defender) or 1.0),
        attacker=(attacker - low) / spread,
        shares=shares,
        resources=resources,
        margins=np.where(np.isinf(spread) & (margin > 0), 2.0, np.minimum(margin / spread, 2.0)).ravel(),
        twins=strict & fixed & (attacker[:, UNCOVERED] >= floors - noise[:, 0]),
        strict=strict,
    )


def _add_coverage(
    program: SparseProgram,
    game: ScaledGame,
    attacks: Int[Array, "K T"],
    ranges: Array,
    margins: Float[Array, "K"],
) -> Int[Array, "K"]:
    """Add a coverage under which the `attacks` lead by the margins. Returns the defender's payoffs."""
    types, targets = attacks.shape
    each = (types, targets)
    coverage = program.variables(np.ones(targets))
    products = program.variables(np.ones(each))
    levels = program.variables(np.ones(types))
    paid = program.variables(np.ones(types))
    at_twins = program.variables(np.ones(types))

    program.require((), [(coverage, 1.0)], 0.0, game.resources)
    program.require(each, [(products, 1.0), (attacks, -ranges[:, 0])], 0.0, np.inf)
    program.require(each, [(products, 1.0), (attacks, -ranges[:, 1])], -np.inf, 0.0)
    program.require(each, [(coverage, 1.0), (products, -1.0)], 0.0, np.inf)
    program.require(each, [(coverage, 1.0), (products, -1.0), (attacks, 1.0)], -np.inf, 1.0)
    for total, payoffs in ((levels, game.attacker), (paid, game.defender)):
        change = payoffs[:, COVERED] - payoffs[:, UNCOVERED]
        program.require(
            (types,), [(attacks, payoffs[:, UNCOVERED]), (products, change), (total, -1.0)], 0.0, 0.0
        )
    program.require((types,), [(attacks, 1.0 * game.twins), (at_twins, -1.0)], 0.0, 0.0)

    # Each target stays a margin under the level, unless it or its twin is the attacked one.
    drops = game.attacker[:, UNCOVERED] - game.attacker[:, COVERED]
    excused = np.where(game.twins, at_twins[:, None], attacks)
    terms = [(levels[:, None], 1.0), (coverage, drops), (excused, margins[:, None])]
    program.require(each, terms, game.attacker[:, UNCOVERED] + margins[:, None], np.inf)

    # An attack on a twin falls on the defender's worst.
    k, t = np.nonzero(game.twins)
    harms = game.defender[k, UNCOVERED, t] - game.defender[k, COVERED, t]
    terms = [(paid[k], 1.0), (coverage[t], harms), (at_twins[k], 1.0)]
    program.require(k.shape, terms, -np.inf, game.defender[k, UNCOVERED, t] + 1)
    return paid


def best_attacks(
    game: ScaledGame, ranges: Float[Array, "K 2 T"], floor: float, deadline: float, stop: Stop
) -> tuple[Int[Array, "K"] | None, float]:
    """The target that each type is best made to attack, if any were found in time, and a bound.

    Some coverage is known to pay `floor`, so attacks that can't reach that are left out.
    """
    possible = (ranges != NO_COVER).all(1)
    ends = game.defender[:, :1] + ranges * np.diff(game.defender, axis=1)
    most = np.where(possible, game.shares[:, None] * ends.max(1), -1.0)
    each_best = most.max(1, keepdims=True)
    possible &= most + each_best.sum() - each_best >= floor - STRICT
    ranges = (ranges + np.array([[-FEASIBLE], [FEASIBLE]])).clip(0, 1)
    program = SparseProgram()
    attacks = program.variables(1.0 * possible)
    program.require(game.shares.shape, [(attacks, 1.0)], 1.0, 1.0)
    paid = _add_coverage(program, game, attacks, ranges, game.margins)
    if game.strict:  # A second coverage bears witness that the same attacks can be made strict.
        _add_coverage(program, game, attacks, ranges, np.full(len(paid), STRICT))
    objective = np.zeros(program.size)
    objective[paid] = game.shares
    point, bound = program.solve(objective, attacks, deadline, stop)
    return (None if point is None else point[attacks].argmax(1)), bound


def _coverage_with(
    game: ScaledGame, attacked: Int[Array, "K"], margins: Float[Array, "K"], deadline: float, stop: Stop
) -> tuple[Float[Array, "T"] | None, float]:
    """The best coverage under which these attacks lead by the margins, and what it pays."""
    types, _, targets = game.defender.shape
    kinds = np.arange(types)
    program = SparseProgram()
    coverage = program.variables(np.ones(targets))
    program.require((), [(coverage, 1.0)], 0.0, game.resources)

    # The attacked target must be the defender's worst among its twins, and the attacker's best otherwise.
    twins = game.twins & game.twins[kinds, attacked, None]
    k, t = np.nonzero(np.arange(targets) != attacked[:, None])
    own = np.where(twins[k, t, None], -game.defender[k, :, attacked[k]], game.attacker[k, :, attacked[k]])
    other = np.where(twins[k, t, None], -game.defender[k, :, t], game.attacker[k, :, t])
    terms = [(attacked[k], np.diff(own)[:, 0]), (t, -np.diff(other)[:, 0])]
    lead = np.where(twins[k, t], 0.0, margins[k])
    program.require(k.shape, terms, lead + other[:, UNCOVERED] - own[:, UNCOVERED], np.inf)

    paid = game.shares[:, None] * game.defender[kinds, :, attacked]
    objective = np.bincount(attacked, np.diff(paid)[:, 0], targets)
    point, _ = program.solve(objective, None, deadline, stop)
    if point is None:
        return None, -np.inf
    settle(point, game.resources)
    return point, float(objective @ point + paid[:, UNCOVERED].sum())


def best_coverage(
    game: ScaledGame, attacked: Int[Array, "K"], deadline: float, stop: Stop
) -> Float[Array, "T"] | None:
    """The best coverage for these attacks, by an LP that is free of the integers' tolerances."""
    coverage, supremum = _coverage_with(game, attacked, game.margins, deadline, stop)
    if coverage is None or not game.strict:
        return coverage
    for margin in (STRICT, STRICT / 10, STRICT / 100):
        thinner, value = _coverage_with(game, attacked, np.full(len(attacked), margin), deadline, stop)
        if thinner is not None:
            coverage = thinner
        if value >= supremum - LOSS:
            break
    return coverage
