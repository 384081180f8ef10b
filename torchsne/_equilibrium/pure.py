"""The best commitment against pure responses: one LP for each profile of the followers' actions.

This is the method of Conitzer and Sandholm (2006). With one follower it is the whole problem.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array
from torchsne._equilibrium import profiles
from torchsne._equilibrium.profiles import Games
from torchsne._equilibrium.simplex import FAILED, OPTIMAL, PRIMAL, dual_simplex, on_highs, workspace
from torchsne._equilibrium.stages import NO_MASK, Solution, Stages
from torchsne._equilibrium.strict import solve_strictly
from torchsne._equilibrium.threads import NEVER, Stop, is_one_task, over_games
from torchsne._jit import kernel, light, unless_brief

_NO_DOUBT = np.zeros((0, 0, 0, 0))
_SMALL_LP = 16  # Up to this many actions an LP takes a few pivots. Past it their number and size both grow.
_TURNS_FOR_A_CELL = 50  # To solve for a payoff takes about as long as this many turns of a simple loop.


@kernel
def _solve_games(inputs: tuple, margin: float, stop: Stop, outputs: tuple, rescue: bool | None) -> bool:
    """Solve under optimistic ties. Returns whether it solved all the games.

    Profiles are taken in falling order of their ceilings. `best` is the most that those so far can pay, so
    the game is solved once the next ceiling is no higher. Payoffs count down from the greatest, `top`.

    An LP that fails its check goes to HiGHS, unless `rescue` is None: then the game's value is NaN. Numba
    compiles each case apart, so the call of HiGHS costs no compile time until a game needs it.

    `inputs` and `outputs` are plain tuples, since Numba takes a microsecond to recognise each named one.
    """
    games = Games(*inputs)
    solution = Solution(*outputs)
    batch, count, actions, total = games.followers.shape
    m = solution.strategies.shape[1] - actions
    f, labels, tableau = workspace(actions, m)
    scratch = profiles.new_scratch(actions, total, count, m)
    solved = True
    for g in range(batch):
        n = profiles.available_actions(games, g, scratch)
        profiles.queue_profiles(games, g, n, scratch)
        noise = profiles.measure_units(games, g, n, scratch)
        top = -np.inf
        best = -np.inf
        floor = -np.inf
        for _ in range(total):
            if stop[0]:
                return True
            j = profiles.next_profile(scratch, total)
            if scratch.ceiling[j] > top:
                top = scratch.ceiling[j]
            if scratch.ceiling[j] - top <= floor:
                break
            scratch.ceiling[j] = -np.inf
            profiles.write_program(games, g, j, n, top, margin, scratch)
            status, value = dual_simplex(scratch.c, scratch.rows, n, m, floor, noise, f, labels, tableau)
            if status == FAILED:
                if rescue is None:
                    best = np.nan
                    solved = False
                    break
                value = on_highs(scratch.c, scratch.rows, n, m, f)
            elif status != OPTIMAL:
                continue
            if value > floor:
                best = value
                floor = profiles.floor_above(value, top)
                profiles.record(games, j, n, scratch, f[PRIMAL], solution.strategies[g])
        solution.value[g] = top + best
        solution.bound[g] = top + best
    return solved


@light
def _best_actions(leader: Float[Array, "n A 1"], available: Bool[Array, "n T"], solution: Solution) -> None:
    """Where the followers have no choice, the leader plays its first best action."""
    batch, actions, _ = leader.shape
    for g in range(batch):
        choice = 0
        best = -np.inf
        for a in range(actions):
            payoff = leader[g, a, 0] if len(available) == 0 or available[g, a] else -np.inf
            choice = a if payoff > best else choice
            best = payoff if payoff > best else best
        solution.strategies[g, choice] = 1.0
        for t in range(actions, solution.strategies.shape[1]):
            solution.strategies[g, t] = 1.0
        solution.value[g] = best
        solution.bound[g] = best


def as_games(leader: Float[Array, "n A J"], stages: Stages) -> Games:
    """The batch as the kernels take it."""
    layout = stages.layout
    available = NO_MASK if stages.available is None else stages.available
    doubt = _NO_DOUBT if stages.doubt is None else stages.doubt
    return Games(leader, stages.followers, available, doubt, layout.offsets, layout.strides, layout.slots)


def _part(games: Games, solution: Solution, part: slice) -> tuple[Games, Solution]:
    """Views of some of the games, and of their solutions."""
    games = games._replace(
        leader=games.leader[part],
        followers=games.followers[part],
        available=games.available[part],
        doubt=games.doubt[part],
    )
    return games, Solution(solution.strategies[part], solution.value[part], solution.bound[part])


def _run(solver: Callable[..., bool], games: Games, solution: Solution, margin: float, stop: Stop) -> None:
    """Run a kernel, and again with HiGHS at hand on the games that it could not solve."""
    if games.leader.shape[2] == 1:
        _best_actions(games.leader, games.available, solution)
    elif not solver(tuple(games), margin, stop, tuple(solution), None):
        for g in np.flatnonzero(np.isnan(solution.value)):
            game, answer = _part(games, solution, slice(g, g + 1))
            solver(tuple(game), margin, stop, tuple(answer), True)


def solve_pure(
    leader: Float[Array, "n A J"], stages: Stages, *, pessimistic: bool = False, margin: float = 0.0
) -> Solution:
    """Solve the batch, on as many threads as torch uses if it is large.

    Each follower's action must be best by `margin`; a negative one lets it fall short. `pessimistic` is for
    one follower. With a margin, `bound` holds only for the responses that allow it.
    """
    n, actions, total = leader.shape
    layout = stages.layout
    games = as_games(leader, stages)
    solution = Solution(np.zeros((n, layout.width)), np.empty(n), np.empty(n))
    solver = solve_strictly if pessimistic else _solve_games

    work = layout.cells
    if actions > _SMALL_LP and total > _SMALL_LP:
        work *= (min(actions, total) // _SMALL_LP) ** 2
    if is_one_task(n, work):
        if not pessimistic:
            solver = unless_brief(solver, n * work * _TURNS_FOR_A_CELL)
        _run(solver, games, solution, margin, NEVER)
    else:
        over_games(lambda part, stop: _run(solver, *_part(games, solution, part), margin, stop), n, work)
    return solution
