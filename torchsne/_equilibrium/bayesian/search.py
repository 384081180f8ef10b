"""The best commitment against a follower of unknown type: cut the simplex, then branch on responses."""

import numba
import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array
from torchsne._equilibrium.bayesian import pieces as stack
from torchsne._equilibrium.bayesian.clock import now
from torchsne._equilibrium.bayesian.envelope import enclose, highest_corner, slope_of
from torchsne._equilibrium.bayesian.game import (
    ZERO,
    ResponseRule,
    TypePayoffs,
    read_followers,
    read_leader,
    response_at,
)
from torchsne._equilibrium.bayesian.program import Best, floor_above, new_program, offer
from torchsne._equilibrium.bayesian.tree import OPEN, Tree, advance, branch, plant, propose, relax
from torchsne._equilibrium.stages import NO_MASK, Solution
from torchsne._equilibrium.threads import Stop, over_games
from torchsne._errors import SolverError
from torchsne._jit import kernel, step

_CELLS_PER_LOOK = 2**17  # The clock is read after about this many payoffs, a millisecond or two.
_NO_LIMIT = 2**62


@kernel
def _new_payoffs(types: int, responses: int, actions: int) -> TypePayoffs:
    shape = (types, responses, actions)
    return TypePayoffs(np.empty(shape), np.empty(shape), np.empty((types, responses), np.bool_))


@step
def _aim_inside(tree: Tree) -> None:
    """Open every type, at a point near the piece's centre where no payoffs in round numbers tie."""
    total = 0.0
    for a in range(len(tree.point)):
        tree.point[a] = 2.0 + np.sin(1.0 + a)
        total += tree.point[a]
    for a in range(len(tree.point)):
        tree.point[a] /= total
    for k in range(len(tree.fixed)):
        tree.fixed[k] = OPEN


@numba.njit(inline="always")  # Compiled apart from its one caller, it would be optimised twice.
def _search(
    game: TypePayoffs, rule: ResponseRule, offset: float, time_limit: float, stop: Stop, best: Best
) -> tuple[float, float]:
    """Fill `best`. Returns its LP's optimum, and a bound on what was left unsearched at the time limit.

    Every profile that beats `floor` lies in a piece on the stack, or under an open level of the tree.
    """
    types, responses, actions = game.leader.shape
    size = stack.stack_size(actions)
    corners = actions if size > 1 else 0
    pieces = stack.Pieces(
        corners=np.empty((size, corners, corners)),
        alive=np.empty((size, types, responses), np.bool_),
        bound=np.empty(size),
        depth=np.empty(size, np.int64),
        log_profiles=np.empty(size),
        loaded=np.empty((corners, corners)),
    )
    tree = Tree(
        envelope=np.empty((types, actions)),
        fixed=np.empty(types, np.int64),
        branched=np.empty(types, np.int64),
        constraints=np.empty(types, np.int64),
        children=np.empty((types, responses)),
        point=np.empty(actions),
        reduced=np.empty(actions),
        proposal=np.empty(types, np.int64),
    )
    piece = _new_payoffs(types, responses, actions)
    program = new_program(actions, types * (responses - 1))
    whole = new_program(actions, types * (responses - 1))
    stack.push_whole(game, pieces, piece)

    slopes = np.empty(types)
    for k in range(types):
        slopes[k] = slope_of(game, k)

    optimum = -np.inf
    floor = -np.inf
    deadline = np.inf
    bound = np.inf
    log_profiles = 0.0
    waiting = ZERO + 1
    levels = ZERO
    patience = 0  # How many more nodes the tree may visit before its piece is cut instead.
    cells = 0
    while waiting > 0 or levels > 0:
        cells += game.leader.size
        if cells > _CELLS_PER_LOOK:
            cells = 0
            moment = now()
            deadline = min(deadline, moment + time_limit)
            # With no margin there is always an answer, so the search goes on until it has one.
            if stop[0] or (moment >= deadline and (optimum > -np.inf or rule.margins[0] > 0)):
                break

        if levels > 0:
            patience -= 1
            levels, m = advance(game, piece, rule, tree, program, levels, floor)
            if levels == 0:
                continue
        else:
            waiting -= 1
            if pieces.bound[waiting] <= floor:
                continue
            stack.load(game, pieces, waiting, piece)
            log_profiles = stack.narrow(game, piece, rule)
            _aim_inside(tree)
            for k in range(types):
                enclose(piece, k, slopes[k], tree.point, tree.envelope)
            bound = min(pieces.bound[waiting], highest_corner(tree.envelope))
            if bound <= floor:
                continue
            patience = _NO_LIMIT
            if stack.is_worth_cutting(pieces, waiting, log_profiles):
                patience = types * responses**2 if stack.has_stalled(pieces, waiting, log_profiles) else 0
            m = plant(game, piece, rule, tree, program) if patience > 0 else 0

        if patience == 0:
            stack.cut(pieces, waiting, piece, tree.envelope, bound, log_profiles)
            waiting += 2
            levels = 0
            _aim_inside(tree)
        elif not relax(piece, rule, tree, program, m, floor):
            continue

        paid, furthest = propose(piece, rule, tree)
        if paid > floor:
            value = offer(game, rule, tree.proposal, floor, whole, best)
            if value > floor:
                optimum = value
                floor = floor_above(value, offset)
        if patience > 0 and furthest != OPEN:
            branch(piece, tree, levels, furthest, m)
            levels += 1
            for k in range(types):
                if slopes[k] > 0 and tree.fixed[k] == OPEN:
                    enclose(piece, k, slopes[k], tree.point, tree.envelope)

    unsearched = -np.inf
    for top in range(waiting):
        unsearched = max(unsearched, pieces.bound[top])
    for level in range(levels):
        for b in range(responses):
            unsearched = max(unsearched, tree.children[level, b])
    return optimum, unsearched


@step
def _list_true(mask: Bool[Array, "n width"], g: int, start: int, size: int, places: Array) -> int:
    """List the places in `mask[g, start : start + size]` that are set. An empty mask sets them all."""
    count = 0
    for place in range(size):
        if len(mask) == 0 or mask[g, start + place]:
            places[count] = place
            count += 1
    return count


@kernel
def _solve_games(
    leader: Float[Array, "n K A B"],
    follower: Float[Array, "n K A B"],
    shares: Float[Array, "K"],
    available: Bool[Array, "n A+B"],
    pessimistic: bool,
    margin: float,
    time_limit: float,
    stop: Stop,
    solution: Solution,
) -> None:
    games, all_types, all_actions, all_responses = leader.shape
    order = np.empty(all_types, np.int64)  # The types that occur, and then those that don't.
    occurring = 0
    absent = all_types
    for k in range(all_types):
        if shares[k] > 0:
            order[occurring] = k
            occurring += 1
        else:
            absent -= 1
            order[absent] = k
    action_places = np.empty(all_actions, np.int64)
    response_places = np.empty(all_responses, np.int64)
    margins = np.empty(all_types)
    whole_shares = np.ones(all_types)

    for g in range(games):
        if stop[0]:
            return
        actions = action_places[: _list_true(available, g, ZERO, all_actions, action_places)]
        responses = response_places[: _list_true(available, g, all_actions, all_responses, response_places)]
        types = order[:occurring]
        game = _new_payoffs(len(types), len(responses), len(actions))
        offset = read_leader(leader[g], shares, types, actions, responses, game)
        noise = read_followers(follower[g], margin, types, actions, responses, game, margins)
        best = Best(np.empty(len(types), np.int64), np.empty(len(actions)))
        rule = ResponseRule(margins, noise, pessimistic and margin == 0)
        optimum, unsearched = _search(game, rule, offset, time_limit, stop, best)
        solution.value[g] = -np.inf
        solution.bound[g] = offset + max(optimum, unsearched)
        if optimum == -np.inf:
            continue

        earned = 0.0
        for a in range(len(actions)):
            solution.strategies[g, actions[a]] = best.commitment[a]
            for k in range(len(types)):
                earned += best.commitment[a] * game.leader[k, best.profile[k], a]
        solution.value[g] = offset + (min(earned, optimum) if rule.strict else optimum)
        for k in range(len(types)):
            solution.strategies[g, all_actions + types[k] * all_responses + responses[best.profile[k]]] = 1.0

        for place in range(occurring, all_types):
            types = order[place : place + 1]
            game = _new_payoffs(len(types), len(responses), len(actions))
            read_leader(leader[g], whole_shares, types, actions, responses, game)
            noise = read_followers(follower[g], margin, types, actions, responses, game, margins)
            b, _, _ = response_at(game, ZERO, best.commitment, noise, pessimistic)
            solution.strategies[g, all_actions + types[0] * all_responses + responses[b]] = 1.0


def _solve_batch(
    leader: Float[Array, "n K A B"],
    follower: Float[Array, "n K A B"],
    shares: Float[Array, "K"],
    available: Bool[Array, "n A+B"] | None,
    pessimistic: bool,
    margin: float,
    time_limit: float,
) -> Solution:
    n, types, actions, responses = leader.shape
    strategies = np.zeros((n, actions + types * responses))
    value = np.empty(n)
    bound = np.empty(n)

    def solve(games: slice, stop: Stop) -> None:
        mask = NO_MASK if available is None else available[games]
        part = Solution(strategies[games], value[games], bound[games])
        _solve_games(
            leader[games], follower[games], shares, mask, pessimistic, margin, time_limit, stop, part
        )

    # A rough count: a node for each profile, or the root of the number of regions if that is less.
    nodes = min(responses ** min(types - 1, 20), (types * responses) ** min(actions // 2, 4))
    over_games(solve, n, types * actions * responses * nodes)
    return Solution(strategies, value, bound)


def solve_types(
    leader: Float[Array, "n K A B"],
    follower: Float[Array, "n K A B"],
    shares: Float[Array, "K"],
    available: Bool[Array, "n A+B"] | None = None,
    *,
    pessimistic: bool = False,
    margin: float = 0.0,
    time_limit: float = 10.0,
) -> Solution:
    """The best commitment in each game, when the follower is of type k with chance `shares[k]`.

    The strategies are `[n, A + K*B]`: the commitment, then each type's pure response. A type whose share is
    0 responds too, but has no say in the commitment and needs no margin.

    `bound` is the optimum without the margin, which under pessimistic ties is a supremum. `value` is minus
    infinity where no commitment allows the margin. After `time_limit` seconds on a game, the answer is the
    best found and `bound` covers what is left.

    Raises:
        SolverError: The time ran out before a commitment with the margin was found or ruled out.
    """
    games = (leader, follower, shares, available, bool(pessimistic))
    if margin == 0:
        return _solve_batch(*games, 0.0, float(time_limit))
    solution = _solve_batch(*games, float(margin), float(time_limit))
    if (np.isneginf(solution.value) & np.isfinite(solution.bound)).any():
        raise SolverError(
            f"The time limit of {time_limit:g} s ran out before any commitment was found that gives every "
            f"type margin={margin:g}. Raise time_limit, or lower the margin."
        )
    bound = _solve_batch(*games, 0.0, float(time_limit)).bound
    return solution._replace(bound=np.maximum(bound, solution.value))
