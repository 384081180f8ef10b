"""Branch and bound on the types' responses, within one piece of the leader's simplex.

A node fixes the responses of some types. Its LP holds their constraints, and credits each other type with
its envelope. The search branches on the type whose envelope overstates most at the LP's optimum. The LP's
dual solution bounds the children before their own LPs are solved.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.bayesian.game import ZERO, ResponseRule, TypePayoffs, add_rows, response_at
from torchsne._equilibrium.bayesian.program import THINNEST, ProfileLP, tighten
from torchsne._equilibrium.simplex import DUAL, FAILED, OPTIMAL, PRIMAL, dual_simplex
from torchsne._jit import step

OPEN = -1
"""In place of a response that is not fixed."""


class Tree(NamedTuple):
    """The path from the root to the current node. Each level has fixed one more type."""

    envelope: Float[Array, "K A"]
    fixed: Int[Array, "K"]
    branched: Int[Array, "levels"]
    """The type on which each level branches."""
    constraints: Int[Array, "levels"]
    """How many constraints each level's LP has."""
    children: Float[Array, "levels B"]
    """Bounds for the children not yet visited, and minus infinity for the others."""
    point: Float[Array, "A"]
    """The optimum of the last LP."""
    reduced: Float[Array, "A"]
    """Its objective plus its constraints times their duals. The greatest entry bounds it."""
    proposal: Int[Array, "K"]
    """The responses at `point`."""


@step
def plant(game: TypePayoffs, piece: TypePayoffs, rule: ResponseRule, tree: Tree, program: ProfileLP) -> int:
    """Fix the types that have one response left. Returns the number of constraints at the root."""
    types, responses, _ = piece.leader.shape
    m = ZERO
    for k in range(types):
        left = 0
        for b in range(responses):
            if piece.alive[k, b]:
                left += 1
                tree.fixed[k] = b
        if left == 1:
            m = add_rows(game, piece, rule, k, tree.fixed[k], program.rows, program.room, m)
        else:
            tree.fixed[k] = OPEN
    return m


@step
def relax(
    piece: TypePayoffs, rule: ResponseRule, tree: Tree, program: ProfileLP, m: int, floor: float
) -> bool:
    """Solve the node's LP, and say whether the node may hold something better than `floor`."""
    objective, rows, _, tightened, f, labels, tableau = program
    corners = len(objective)
    for a in range(corners):
        objective[a] = 0.0
    for k in range(len(tree.fixed)):
        b = tree.fixed[k]
        for a in range(corners):
            objective[a] += tree.envelope[k, a] if b == OPEN else piece.leader[k, b, a]

    status, _ = dual_simplex(objective, rows, corners, m, floor, rule.noise, f, labels, tableau)
    if status != OPTIMAL and status != FAILED:
        return False
    # An LP that failed its check proves nothing, so the node stays open with a dual solution of zero.
    for a in range(corners):
        tree.point[a] = f[PRIMAL, a] if status == OPTIMAL else 1.0 / corners
        tree.reduced[a] = objective[a]
    if status == OPTIMAL:
        for i in range(m):
            if f[DUAL, i] > 0:
                for a in range(corners):
                    tree.reduced[a] += f[DUAL, i] * rows[a, i]
    if not rule.strict:
        return True
    tighten(program, m, max(THINNEST, 4 * rule.noise))
    status, _ = dual_simplex(objective, tightened, corners, m, -np.inf, rule.noise, f, labels, tableau)
    return status in (OPTIMAL, FAILED)


@step
def propose(piece: TypePayoffs, rule: ResponseRule, tree: Tree) -> tuple[float, int]:
    """Complete the fixed responses with those at `tree.point`, in `tree.proposal`.

    Returns what they pay there (minus infinity if one lacks its margin), and the open type that is furthest
    from its envelope (OPEN if all are fixed).
    """
    total = 0.0
    furthest = OPEN
    widest = -np.inf
    for k in range(len(tree.fixed)):
        b = tree.fixed[k]
        if b != OPEN:
            tree.proposal[k] = b
            for a in range(len(tree.point)):
                total += tree.point[a] * piece.leader[k, b, a]
            continue
        response, earned, lead = response_at(piece, k, tree.point, rule.noise, rule.strict)
        tree.proposal[k] = response
        if lead < rule.margins[k]:
            earned = -np.inf
        total += earned
        gap = -earned
        for a in range(len(tree.point)):
            gap += tree.point[a] * tree.envelope[k, a]
        if gap > widest:
            widest = gap
            furthest = k
    return total, furthest


@step
def branch(piece: TypePayoffs, tree: Tree, level: int, k: int, m: int) -> None:
    """Open a level whose children are the responses of type `k`."""
    tree.branched[level] = k
    tree.constraints[level] = m
    for b in range(piece.leader.shape[1]):
        bound = -np.inf
        if piece.alive[k, b]:
            for a in range(len(tree.point)):
                bound = max(bound, tree.reduced[a] - tree.envelope[k, a] + piece.leader[k, b, a])
        tree.children[level, b] = bound


@step
def advance(
    game: TypePayoffs,
    piece: TypePayoffs,
    rule: ResponseRule,
    tree: Tree,
    program: ProfileLP,
    levels: int,
    floor: float,
) -> tuple[int, int]:
    """Move to the best child of the deepest level that has one above `floor`.

    Returns how many levels are open then, which is 0 once the tree is done, and the child's constraints.
    """
    for level in range(levels - 1, -1, -1):
        k = tree.branched[level]
        chosen = ZERO
        for b in range(1, tree.children.shape[1]):
            if tree.children[level, b] > tree.children[level, chosen]:
                chosen = b
        if tree.children[level, chosen] > floor:
            tree.children[level, chosen] = -np.inf
            tree.fixed[k] = chosen
            m = tree.constraints[level]
            return level + 1, add_rows(game, piece, rule, k, chosen, program.rows, program.room, m)
        tree.fixed[k] = OPEN
    return 0, 0
