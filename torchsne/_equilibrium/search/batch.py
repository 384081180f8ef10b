"""A batch of games with several followers: one compiled pass over all, then a search of each open one."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchsne import _interrupts
from torchsne._arrays import Array
from torchsne._config import Rule
from torchsne._equilibrium import mixed
from torchsne._equilibrium.deadline import Deadline, clock
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.search.branch import GAP
from torchsne._equilibrium.search.games import UnitGame, UnitGames
from torchsne._equilibrium.search.pessimistic import finish_pessimistic
from torchsne._equilibrium.stages import Layout, Solution, Stages
from torchsne._equilibrium.threads import Stop, over_games, over_long_games
from torchsne._errors import InputError

MAX_SEARCHED = 2**16
"""The most joint actions of a game whose mixed equilibria are searched."""

_WORK_PER_CELL = 64  # The first pass costs about this many times what the matrix solver does.


class _Open(NamedTuple):
    """A game that the first pass did not settle."""

    g: int
    game: UnitGame
    solution: Solution
    """A batch of one, in the game's units."""
    spent: float
    """Its share of the first pass's seconds."""


def _check_searchable(layout: Layout) -> None:
    if layout.cells > MAX_SEARCHED:
        raise InputError(
            f"A {'x'.join(map(str, layout.num_actions))} game has {layout.cells:,} joint actions, too large "
            f"to search the followers' mixed equilibria (the limit is {MAX_SEARCHED:,}). Pass pure=True to "
            "restrict them to pure play, or merge some actions."
        )


def _alike(stages: Stages, part: slice) -> list[Int[Array, "_"]]:
    """The games of this part of the batch, in groups that have the same available actions."""
    index = np.arange(len(stages.followers))[part]
    if stages.available is None:
        return [index]
    group = np.unique(stages.available[part], axis=0, return_inverse=True)[1].ravel()
    return [index[group == k] for k in range(group.max() + 1)]


def _store(solution: Solution, index: Int[Array, "k"], games: UnitGame | UnitGames, found: Solution) -> None:
    """Write what was found for unit games into the batch's solution, in the original units and actions."""
    solution.strategies[index[:, None], np.flatnonzero(games.kept)] = found.strategies
    solved = found.value > -np.inf
    for target, source in ((solution.value, found.value), (solution.bound, found.bound)):
        original = games.low + games.scales[..., 0] * np.where(solved, source, 0.0)
        target[index] = np.where(solved, original, -np.inf)


def search(
    leader: Float[Array, "n A J"], stages: Stages, rule: Rule, where: Callable[[int], str], quick: bool
) -> Solution:
    """Solve each game within the rule's time limit, or if `quick` within a fixed amount of work."""
    n = len(leader)
    solution = Solution(np.zeros((n, stages.layout.width)), np.empty(n), np.empty(n))
    pessimistic = rule.ties == "pessimistic"
    waiting: list[_Open] = []
    unproven: dict[int, float] = {}

    def glance(part: slice, stop: Stop) -> None:
        for index in _alike(stages, part):
            began = clock()
            games = UnitGames.of(leader[index], stages.take(index))
            if rule.pure:
                found = solve_pure(games.leader, games.stages)
            else:
                _check_searchable(games.stages.layout)
                work = mixed.QUICK_WORK if quick else mixed.GLANCE_WORK
                found = mixed.first_pass(games.leader, games.stages, work, Deadline(cancelled=stop))
            _store(solution, index, games, found)
            spent = (clock() - began) / len(index)
            for k in np.flatnonzero(pessimistic | (found.bound > found.value + GAP)).tolist():
                alone = Solution(*(field[k : k + 1] for field in found))
                waiting.append(_Open(int(index[k]), games.game(k), alone, spent))

    def finish(k: int, stop: Stop) -> None:
        g, game, found, spent = waiting[k]
        deadline = Deadline(math.inf if quick else rule.time_limit - spent, stop)
        if not rule.pure:
            mixed.finish_optimistic(game, found, deadline.share(0.5 if pessimistic else 1.0), quick)
        if pessimistic:
            assured = finish_pessimistic(game, rule, found, deadline, quick)
            if assured < found.value[0] - mixed.PROVEN:
                unproven[g] = game.low + game.scales[0] * assured
        _store(solution, np.array([g]), game, found)

    if n:
        with _interrupts.kept():
            over_games(glance, n, _WORK_PER_CELL * stages.layout.cells)
            over_long_games(finish, len(waiting))
    if unproven:
        g = min(unproven)
        warnings.warn(
            f"In {where(g)} the followers' worst equilibrium could not be proven in time ({len(unproven)} of "
            f"{n} games). The value {solution.value[g]:.6g} is that of the worst one found, and the "
            f"commitment is proven to earn at least {unproven[g]:.6g}. Raise time_limit, or pass pure=True.",
            RuntimeWarning,
            stacklevel=2,
        )
    return solution
