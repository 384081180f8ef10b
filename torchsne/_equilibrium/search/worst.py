"""What a commitment earns against the worst equilibrium of several followers."""

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._config import Rule
from torchsne._equilibrium.deadline import Deadline
from torchsne._equilibrium.mixed import PROVEN, QUICK_WORK, first_pass
from torchsne._equilibrium.search import bimatrix
from torchsne._equilibrium.search.games import UnitGame
from torchsne._equilibrium.search.newton import EXACT
from torchsne._equilibrium.stages import Layout, Stages, expectation
from torchsne._jit import kernel

_ROUNDING = 1e-12  # A margin may be short by this much.


def can_list(layout: Layout, pure: bool) -> bool:
    """Whether all the equilibria that matter are listed. Otherwise branch and bound seeks the worst."""
    return pure or (layout.followers == 2 and sum(layout.num_actions[1:]) <= bimatrix.MAX_ACTIONS)


def strict_rows(game: UnitGame, profiles: Int[Array, "k"], margin: float) -> Float[Array, "k A B"]:
    """For each of the profiles, the constraints that make it strict by a margin in the followers' units."""
    layout = game.layout
    parts = []
    for i, size in enumerate(layout.num_actions[1:]):
        shifts = (np.arange(size) - layout.actions[profiles, i, None]) * layout.strides[1 + i]
        payoffs = game.followers[i]
        advantages = payoffs[:, profiles, None] - payoffs[:, profiles[:, None] + shifts]
        room = margin / max(game.scales[1 + i], 1e-300)
        parts.append(advantages - np.where(shifts != 0, room, 0.0))
    return np.concatenate(parts, -1).transpose(1, 0, 2)


def _pure_equilibria(stages: Stages, tolerance: float) -> Bool[Array, "k J"]:
    """Which profiles are equilibria, in games whose leader has one action."""
    games = len(stages.followers)
    stable = np.ones((games, *stages.layout.num_actions[1:]), np.bool_)
    for i in range(stages.layout.followers):
        payoffs = stages.followers[:, i].reshape(stable.shape)
        stable &= payoffs - payoffs.max(1 + i, keepdims=True) >= -tolerance
    return stable.reshape(games, stages.layout.profiles)


def responses(
    game: UnitGame,
    commitments: Float[Array, "k A"],
    pure: bool,
    tolerance: float = EXACT,
    deadline: Deadline | None = None,
) -> tuple[Int[Array, "e"], Float[Array, "e T"]]:
    """Equilibria that follow the commitments, with the commitment of each.

    A commitment that appears has its worst equilibrium among them. One is absent if it has no pure
    equilibrium and `pure` is set, or if its worst one could not be proven quickly.
    """
    leader, stages = game.facing(commitments)
    layout = stages.layout
    if pure:
        owner, profile = np.nonzero(_pure_equilibria(stages, tolerance))
        followers = np.zeros((len(owner), layout.width - 1))
        np.put_along_axis(followers, layout.slots[profile] - 1, 1.0, 1)
    elif can_list(layout, pure):
        matrices = stages.followers.reshape(-1, 2, *layout.num_actions[1:])
        owner, followers = bimatrix.extreme_equilibria(matrices, tolerance)
    else:
        worst = first_pass(-leader, stages, QUICK_WORK, deadline or Deadline())
        owner = np.flatnonzero(worst.bound - worst.value <= PROVEN / 10)
        followers = worst.strategies[owner, 1:]
    return owner, np.hstack([commitments[owner], followers])


def against_worst(
    game: UnitGame,
    commitments: Float[Array, "k A"],
    rule: Rule,
    tolerance: float = EXACT,
    deadline: Deadline | None = None,
) -> tuple[Float[Array, "k"], Float[Array, "k T"]]:
    """What each commitment earns against its worst equilibrium, and how.

    It earns minus infinity if that equilibrium is absent, or not strict by the rule's margin.
    """
    layout = game.layout
    owner, strategies = responses(game, commitments, rule.pure, tolerance, deadline)
    earned = _earnings(game.leader[None], strategies, layout.slots)
    order = np.lexsort((earned, owner))
    worst = order[np.unique(owner[order], return_index=True)[1]]
    values = np.full(len(commitments), -np.inf)
    values[owner[worst]] = earned[worst]
    chosen = np.zeros((len(commitments), layout.width))
    chosen[owner[worst]] = strategies[worst]
    if rule.margin:
        chance = chosen[:, layout.slots].prod(-1)
        room = np.einsum("ka,kab->kb", commitments, strict_rows(game, chance.argmax(1), rule.margin))
        values[(chance.max(1) < 1 - _ROUNDING) | (room < -_ROUNDING).any(1)] = -np.inf
    return values, chosen


@kernel
def _earnings(
    leader: Float[Array, "1 A J"], strategies: Float[Array, "e T"], slots: Int[Array, "J N"]
) -> Float[Array, "e"]:
    """What each row of strategies pays the leader of one game."""
    earned = np.empty(len(strategies))
    for k in range(len(strategies)):
        earned[k] = expectation(leader, 0, strategies, k, slots)
    return earned
