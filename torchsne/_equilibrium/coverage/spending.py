"""Turning a level, and the cover of the attacked target, into a whole coverage."""

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._equilibrium.bayesian.game import ROUNDING, ZERO
from torchsne._equilibrium.coverage import COVERED, UNCOVERED
from torchsne._equilibrium.coverage.grid import grid_spacing, on_grid
from torchsne._equilibrium.coverage.levels import Levels, Table, drop_at, water_level
from torchsne._jit import step

NO_TARGET = ZERO - 1
CRUMBS = 1e-9
"""A smaller share of the resources is not worth spending."""


@step
def hold_down(
    attacker: Float[Array, "2 T"],
    level: float,
    target: int,
    cover: float,
    resources: float,
    coverage: Float[Array, "T"],
) -> float:
    """Give `target` its cover, and the others the least that holds them to `level`. Returns what is left.

    Where rounding takes the total over the resources, the level rises by a hair.
    """
    spacing = grid_spacing(resources)
    rise = 0.0
    while True:
        total = 0.0
        rate = 0.0
        for t in range(len(coverage)):
            drop = drop_at(attacker, t)
            chance = cover if t == target else 0.0
            if drop > 0:
                height = cover * drop if t == target else attacker[UNCOVERED, t] - level
                chance = (height - rise) / drop
                rate += (0 < chance <= 1) / drop
            coverage[t] = on_grid(chance, spacing)
            total += coverage[t]
        if not total > resources:
            return resources - total
        rise = max(2 * rise, (total - resources) / rate if rate > 0 else ROUNDING * abs(level) + 1e-300)
        cover = min(cover, np.floor(resources / spacing) * spacing)


@step
def spend_rest(
    defender: Float[Array, "2 T"],
    attacker: Float[Array, "2 T"],
    target: int,
    resources: float,
    table: Table,
    coverage: Float[Array, "T"],
) -> None:
    """Spend what is left on other targets where cover neither draws the attacker nor harms the defender.

    The most tempting come first, which widens the attacked target's lead. The rest is spread evenly.
    """
    budget = resources
    start = np.inf
    count = ZERO
    for t in range(len(coverage)):
        drop = drop_at(attacker, t)
        if t != target and drop > 0 and drop_at(defender, t) <= 0:
            table.heights[count] = attacker[UNCOVERED, t]
            table.rates[count] = 1.0 / drop
            start = min(start, attacker[COVERED, t])
            count += 1
        else:
            budget -= coverage[t]
    level, _ = water_level(table, count, max(budget, 0.0), start)

    spacing = grid_spacing(resources)
    left = resources
    for t in range(len(coverage)):
        left -= coverage[t]
    headroom = 0.0
    for t in range(len(coverage)):
        drop = drop_at(attacker, t)
        if t != target and drop >= 0 and drop_at(defender, t) <= 0:
            wanted = min(1.0, (attacker[UNCOVERED, t] - level) / drop) if drop > 0 else 0.0
            extra = np.floor(min(max(wanted - coverage[t], 0.0), left) / spacing) * spacing
            coverage[t] += extra
            left -= extra
            headroom += 1 - coverage[t]
    if left <= CRUMBS * resources or headroom == 0:
        return
    share = min(1.0, left / headroom)
    for t in range(len(coverage)):
        if t != target and drop_at(attacker, t) >= 0 and drop_at(defender, t) <= 0:
            extra = np.floor(min(share * (1 - coverage[t]), left) / spacing) * spacing
            coverage[t] += extra
            left -= extra


@step
def is_twin(attacker: Float[Array, "2 T"], t: int, levels: Levels) -> bool:
    """Whether the target pays the attacker the floor whatever its cover. Nothing separates two such."""
    return bool(drop_at(attacker, t) == 0 and attacker[UNCOVERED, t] >= levels.floor - levels.tolerance)


@step
def guard_twins(
    defender: Float[Array, "2 T"],
    attacker: Float[Array, "2 T"],
    margin: float,
    levels: Levels,
    table: Table,
    coverage: Float[Array, "T"],
) -> float:
    """Keep the other targets `margin` below the twins, and raise the defender's worst payoff at a twin.

    Returns that payoff, or minus infinity if the others can't be kept so low. The table is spoilt.
    """
    level = levels.floor - margin
    spacing = grid_spacing(levels.resources)
    left = levels.resources
    greatest_loss = -np.inf
    count = ZERO
    for t in range(len(coverage)):
        coverage[t] = 0.0
        if is_twin(attacker, t, levels):
            gain = -drop_at(defender, t)
            greatest_loss = max(greatest_loss, -defender[COVERED if gain > 0 else UNCOVERED, t])
            if gain > 0:
                table.heights[count] = -defender[UNCOVERED, t]
                table.rates[count] = 1.0 / gain
                count += 1
        elif min(attacker[UNCOVERED, t], attacker[COVERED, t]) > level:
            return -np.inf
        elif attacker[UNCOVERED, t] > level:
            coverage[t] = on_grid((attacker[UNCOVERED, t] - level) / drop_at(attacker, t), spacing)
            left -= coverage[t]
    if left < 0:
        return -np.inf

    loss, _ = water_level(table, count, left, greatest_loss)
    for t in range(len(coverage)):
        gain = -drop_at(defender, t)
        if gain > 0 and is_twin(attacker, t, levels):
            wanted = on_grid((-defender[UNCOVERED, t] - loss) / gain, spacing)
            coverage[t] = min(wanted, np.floor(left / spacing) * spacing)
            left -= coverage[t]
    return -loss
