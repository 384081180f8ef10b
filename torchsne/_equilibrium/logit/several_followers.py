"""Several logit followers, who play the logit equilibrium on the principal branch."""

import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array
from torchsne._equilibrium.logit.climb import Leader, climb_from, new_memory
from torchsne._equilibrium.logit.degenerate import follow_past_stall
from torchsne._equilibrium.logit.face import copy, new_face
from torchsne._equilibrium.logit.games import STEEPEST, below_greatest, to_unit_range
from torchsne._equilibrium.logit.path import Followers, Path, follow, new_path
from torchsne._equilibrium.logit.rational import NEARLY_RATIONAL
from torchsne._equilibrium.logit.starts import on_simplex, scattered_starts
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.stages import Layout, Solution, Stages
from torchsne._equilibrium.threads import Stop, over_games
from torchsne._errors import SolverError
from torchsne._jit import kernel

_SCATTERED = 4  # Scattered candidates for each of the leader's actions.
_CLIMBS = 4  # How many of the best candidates are improved.
_WORK_PER_CELL = 64  # Understated, so that each task has games enough to repay its calls to NumPy.


@kernel
def _follow_each(
    games: Followers,
    rationality: Float[Array, "n"],
    commitments: Float[Array, "n k A"],
    wanted: Bool[Array, "n k"],
    path: Path,
    stop: Stop,
    chances: Float[Array, "n k M"],
) -> None:
    """Fill in the wanted equilibria. Where the check fails, `wanted` is cleared."""
    for g in range(len(commitments)):
        game = Followers(games.payoffs[g], games.columns[g], games.offsets, games.slots)
        for k in range(commitments.shape[1]):
            if wanted[g, k] and not stop[0]:
                wanted[g, k] = follow(game, commitments[g, k], rationality[g], path)
                if wanted[g, k]:
                    copy(path.chance, chances[g, k])


def _mask(stages: Stages) -> Bool[Array, "n T"]:
    if stages.available is None:
        return np.ones((len(stages.followers), stages.layout.width), np.bool_)
    return stages.available


def _normalised(stages: Stages, rationality: float) -> tuple[Followers, Float[Array, "n"]]:
    """The followers' games in the kernels' units, and each game's rationality in those units."""
    layout = stages.layout
    actions = layout.num_actions[0]
    mask = _mask(stages)
    shape = (len(mask), *layout.num_actions)
    cells = layout.joint(mask).reshape(shape)
    payoffs = np.empty(stages.followers.shape)
    for i in range(layout.followers):
        lowered, _ = below_greatest(stages.followers[:, i].reshape(shape), cells, 2 + i)
        payoffs[:, i] = lowered.reshape(len(mask), actions, -1)
    span = -payoffs.min((1, 2, 3))
    payoffs /= np.where(span > 0, span, 1.0)[:, None, None, None]
    with np.errstate(over="ignore"):
        scaled = np.minimum(rationality * span, STEEPEST)
    columns = np.array(mask[:, actions:], order="C")
    return Followers(payoffs, columns, layout.offsets[1:] - actions, layout.slots - actions), scaled


def _path_for(games: Followers) -> Path:
    profiles, count = games.slots.shape
    return new_path(count, profiles, games.columns.shape[1])


def _equilibria(
    games: Followers, rationality: Float[Array, "n"], commitments: Float[Array, "n k A"], stop: Stop
) -> tuple[Float[Array, "n k M"], Bool[Array, "n k"]]:
    """The followers' play under each commitment that is not all zeros, and where it was found."""
    commitments = np.array(commitments, order="C")
    found = commitments.sum(-1) > 0
    chances = np.zeros((*found.shape, games.columns.shape[1]))
    wanted = found.copy()
    path = _path_for(games)
    _follow_each(games, rationality, commitments, found, path, stop, chances)
    for g, k in np.argwhere(wanted & ~found):
        game = games._replace(payoffs=games.payoffs[g], columns=games.columns[g])
        if follow_past_stall(game, commitments[g, k], rationality[g], path):
            found[g, k] = True
            chances[g, k] = path.chance
    return chances, found


def _checked_equilibrium(
    games: Followers, rationality: Float[Array, "n"], commitments: Float[Array, "n A"], stop: Stop
) -> Float[Array, "n M"]:
    chances, found = _equilibria(games, rationality, commitments[:, None], stop)
    if stop[0]:
        return chances[:, 0]
    if not found.all():
        raise SolverError(
            "The followers' logit equilibrium could not be followed from uniform play to the given "
            f"rationality, under the commitment {commitments[found.argmin()].tolist()}. Try a lower "
            "rationality, or break exact ties in the followers' payoffs."
        )
    totals = np.add.reduceat(chances[:, 0], games.offsets[:-1], axis=1)
    return chances[:, 0] / np.repeat(totals, np.diff(games.offsets), axis=1)


def logit_equilibrium(
    stages: Stages, commitments: Float[Array, "n A"], rationality: float
) -> Float[Array, "n T"]:
    """The commitments, and beside them the followers' play. A failed residual check is a SolverError."""
    count, actions = commitments.shape
    strategies = np.empty((count, stages.layout.width))
    strategies[:, :actions] = commitments

    def solve(part: slice, stop: Stop) -> None:
        games, scaled = _normalised(stages.take(part), rationality)
        strategies[part, actions:] = _checked_equilibrium(games, scaled, commitments[part], stop)

    if count:
        over_games(solve, count, _WORK_PER_CELL * stages.layout.cells)
    return strategies


def _values(
    leader: Leader, games: Followers, commitments: Float[Array, "n k A"], chances: Float[Array, "n k M"]
) -> Float[Array, "n k"]:
    paid = np.einsum("nka,naj->nkj", commitments, leader.payoffs)
    return (paid * chances[..., games.slots].prod(-1)).sum(-1)


def _candidates(
    leader: Leader, games: Followers, rationality: Float[Array, "n"], layout: Layout
) -> Float[Array, "n k A"]:
    """The pure commitments, scattered ones, and if steep the best against a strict pure equilibrium."""
    count, actions = leader.rows.shape
    strict = np.zeros((count, 1, actions))
    steep = rationality > NEARLY_RATIONAL
    if steep.any():
        lead = np.maximum(np.log(rationality[steep]) / rationality[steep], 1e-9)
        available = np.concatenate([leader.rows, games.columns], 1)[steep]
        stages = Stages(layout, games.payoffs[steep] / lead[:, None, None, None], available)
        found = solve_pure(leader.payoffs[steep], stages, margin=1.0)
        strict[steep, 0] = np.where(found.value[:, None] > -np.inf, found.strategies[:, :actions], 0.0)
    pure = np.eye(actions) * leader.rows[:, None]
    scattered = scattered_starts(leader.rows, _SCATTERED * actions)
    return np.concatenate([pure, on_simplex(strict, leader.rows), scattered], 1)


def _search(
    leader: Leader,
    games: Followers,
    rationality: Float[Array, "n"],
    starts: Float[Array, "n k A"],
    stop: Stop,
) -> Float[Array, "n A"]:
    count, _, actions = starts.shape
    chances, found = _equilibria(games, rationality, starts, stop)
    values = np.where(found, _values(leader, games, starts, chances), -np.inf)
    batch = np.arange(count)
    best = np.argsort(-values, axis=1, kind="stable")[:, :_CLIMBS]
    starts = np.ascontiguousarray(starts[batch[:, None], best])
    values = np.ascontiguousarray(values[batch[:, None], best])
    face = new_face(actions, room=actions + 1)
    climb_from(leader, games, rationality, starts, _path_for(games), face, new_memory(actions), stop, values)
    return starts[batch, values.argmax(1)]


def _bound(
    leader: Leader, games: Followers, rationality: Float[Array, "n"], layout: Layout
) -> Float[Array, "n"]:
    """An upper bound over every commitment and every logit equilibrium. It is exact at rationality 0.

    A chance is log-concave in the others' joint play, so it is least at one of their pure profiles. So each
    profile has a least chance, and what is left over pays at most the row's greatest payoff.
    """
    count = len(rationality)
    shape = (count, *layout.num_actions)
    cells = layout.joint(np.concatenate([leader.rows, games.columns], 1))
    shaped_cells = cells.reshape(shape)
    least = np.ones([count] + [1] * len(layout.num_actions))
    for i in range(layout.followers):
        weights = np.exp(rationality[:, None, None] * games.payoffs[:, i]).reshape(shape) * shaped_cells
        chances = weights / np.maximum(weights.sum(2 + i, keepdims=True), 1.0)
        others = tuple(axis for axis in range(1, len(shape)) if axis != 2 + i)
        least = least * np.where(shaped_cells, chances, 1.0).min(others, keepdims=True)
    assured = least.reshape(count, 1, -1) * cells
    greatest = np.where(cells, leader.payoffs, -1.0).max(-1)
    return (greatest + (assured * (leader.payoffs - greatest[..., None])).sum(-1)).max(1)


def solve_logit_followers(leader: Float[Array, "n A J"], stages: Stages, rationality: float) -> Solution:
    """Search for the best commitment against the followers' principal logit equilibrium.

    The followers' strategies are those of `logit_equilibrium`, `value` is what they earn, and no
    commitment earns more than `bound`. `stages.doubt` is not used.
    """
    count, actions, _ = leader.shape
    layout = stages.layout
    solution = Solution(np.empty((count, layout.width)), np.empty(count), np.empty(count))

    def solve(part: slice, stop: Stop) -> None:
        some = stages.take(part)
        mask = _mask(some)
        games, scaled = _normalised(some, rationality)
        payoffs, top, span = to_unit_range(leader[part], layout.joint(mask))
        side = Leader(np.ascontiguousarray(payoffs), np.array(mask[:, :actions], order="C"))
        starts = _candidates(side, games, scaled, layout)
        commitments = _search(side, games, scaled, starts, stop)
        chances = _checked_equilibrium(games, scaled, commitments, stop)
        values = _values(side, games, commitments[:, None], chances[:, None])[:, 0]
        solution.strategies[part, :actions] = commitments
        solution.strategies[part, actions:] = chances
        solution.value[part] = top + span * values
        solution.bound[part] = top + span * np.maximum(_bound(side, games, scaled, layout), values)

    if count:
        over_games(solve, count, _WORK_PER_CELL * layout.cells)
    return solution
