"""The exact equilibrium of a known game."""

import numpy as np

from torchsne._config import Following, Sees, Ties
from torchsne._equilibrium.stages import Solution
from torchsne._errors import InputError
from torchsne._heads.listed import Known, ListedHead
from torchsne._play.policy import Policy, SolvingPolicy, TablePolicy
from torchsne._recursion import Recursion, stacked
from torchsne.followers import FollowerModel
from torchsne.followers._choosing import model_for
from torchsne.games._base import Game, horizon_for, layout_for, names_for
from torchsne.games._known import initial_of


def optimum(game: Game, followers: FollowerModel) -> Solution:
    """Every step of a known game, solved. `bound` also covers the gaps left open at later steps."""
    horizon = horizon_for(game)
    head = Known(game, "Planning")
    solution = stacked(Recursion(horizon, head.layout, followers).run(head))
    gaps = (solution.bound - solution.value).max(1)
    return solution._replace(bound=solution.bound + horizon.open_gaps(gaps)[:, None])


def optimal_value(game: Game, settings: Following) -> float:
    """What the best policy earns in a known game."""
    return float(initial_of(game) @ optimum(game, model_for(settings, layout_for(game))).value[0])


def _myopic(game: Game, followers: FollowerModel) -> Policy:
    if followers._foresight:
        raise InputError(
            "myopic=True ignores the future, which Farsighted followers look to. Plan without "
            "follower_model, and pass it to evaluate."
        )
    if game.num_states is None:
        return SolvingPolicy(game, followers)
    head = ListedHead(game)
    distinct = [
        followers.commit(batch.rewards, batch.stages) for batch in head.batches[: len(head.table.leader)]
    ]
    solutions = distinct * (len(head.batches) // len(distinct))
    return TablePolicy.for_game(game, Solution(*map(np.stack, zip(*solutions))), names_for(game))


def plan(
    game: Game,
    *,
    follower_model: FollowerModel | str | None = None,
    sees: Sees = "commitment",
    ties: Ties = "optimistic",
    margin: float = 0.0,
    pure: bool = False,
    time_limit: float = 10.0,
    myopic: bool = False,
) -> Policy:
    """The equilibrium of a known game: by backward induction, or if it is unending by policy iteration.

    Args:
        game: A `TabularGame` or `SecurityGame` with transitions.
        follower_model, sees, ties, margin, pure, time_limit: As for `solve`.
        myopic: The leader ignores the future. That baseline needs no transitions, so any game has it.

    Returns:
        The policy. In an unending game its values are within 1e-8 of their scale.

    Raises:
        InputError: The game has no transitions, or the options don't work together.
        SolverError: An unending game's values did not converge, as when far-sighted play cycles.

    Example:
        >>> import torchsne
        >>> game = torchsne.games.riverswim()
        >>> round(torchsne.evaluate(game, torchsne.plan(game)), 4)
        3.3973
    """
    followers = model_for(Following.among(locals()), layout_for(game))
    if myopic:
        return _myopic(game, followers)
    return TablePolicy.for_game(game, optimum(game, followers), names_for(game))
