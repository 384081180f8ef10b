"""The exact equilibrium of a known game, and the value of any policy."""

import math
from collections.abc import Callable
from typing import Literal, Self

import numpy as np
from jaxtyping import Float
from torch import Tensor

from torchsne._arrays import Array
from torchsne._config import Rule, Ties
from torchsne._equilibrium.oracle import Where, respond, solve_stages
from torchsne._equilibrium.stages import Solution, Stages, average
from torchsne._errors import InputError, check_count
from torchsne._play.policy import Behaviour, Policy, SolvingPolicy, TablePolicy, strategies_of, tabulate
from torchsne._play.rollouts import play, seeded
from torchsne.games._base import Game, layout_for, names_for, stage_games
from torchsne.games._tabular import initial_of, is_known, known, reward_table
from torchsne.games._transitions import expected, policy_values


class Estimate(float):
    """A Monte Carlo mean: a float with a `standard_error`."""

    standard_error: float

    def __new__(cls, mean: float, standard_error: float = math.nan) -> Self:
        self = super().__new__(cls, mean)
        self.standard_error = standard_error
        return self


def place(game: Game, step: int) -> Where:
    """Names the states of a finite game in error messages."""
    return lambda g: f"state {names_for(game).states[g]!r} at step {step}"


def induct(game: Game, solve: Callable[[int, Float[Array, "S A J"], Stages], Solution]) -> Solution:
    """Backward induction in a known game. `bound` also covers the gaps left open at later steps."""
    transitions, table = known(game, "Planning"), reward_table(game)
    solutions = []
    values, gap = np.zeros(table.leader.shape[1]), 0.0
    for step in reversed(range(game.horizon)):
        rewards, stages = table.at(step)
        strategies, values, bound = solve(
            step, rewards + expected(transitions, step, values).reshape(rewards.shape), stages
        )
        solutions.append((strategies, values, bound + gap))
        gap += float((bound - values).max())
    return Solution(*map(np.stack, zip(*reversed(solutions))))


def optimum(game: Game, rule: Rule) -> Solution:
    return induct(game, lambda step, q, stages: solve_stages(q, stages, rule, place(game, step)))


def plan(
    game: Game,
    *,
    ties: Ties = "optimistic",
    margin: float = 0.0,
    pure: bool = False,
    time_limit: float = 10.0,
    myopic: bool = False,
) -> Policy:
    """The equilibrium of a known game, by backward induction. The options are those of `solve`.

    With `myopic` the leader ignores the future. That baseline needs no transitions, so any game has it.
    """
    layout_for(game)
    rule = Rule(ties=ties, margin=margin, pure=pure, time_limit=time_limit)
    if not myopic:
        return TablePolicy(optimum(game, rule), names_for(game))
    if game.num_states is None:
        return SolvingPolicy(game, rule)
    table = reward_table(game)
    solutions = [solve_stages(*table.at(step), rule, place(game, step)) for step in range(len(table.leader))]
    solutions *= game.horizon // len(solutions)
    return TablePolicy(Solution(*map(np.stack, zip(*solutions))), names_for(game))


def scorer(game: Game, player: int = 0) -> Callable[[Float[Array, "H S T"]], float]:
    """A function from strategies to a player's exact expected return in a known game."""
    table, transitions, initial = reward_table(game), known(game, "Exact evaluation"), initial_of(game)
    rewards = table.followers[:, :, player - 1].copy() if player else table.leader
    return lambda strategies: float(
        initial @ policy_values(transitions, rewards, strategies, table.layout.slots)[0]
    )


def evaluate(
    game: Game,
    policy: Behaviour,
    *,
    followers: Literal["planned", "optimistic", "pessimistic"] = "planned",
    player: int = 0,
    episodes: int | None = None,
    seed: int = 0,
) -> float:
    """The leader's expected return: exact in a known game, and otherwise by Monte Carlo.

    Args:
        followers: They play as the policy plans, or answer its commitments under this tie rule.
        player: Whose return; 0 is the leader.
        episodes: Use Monte Carlo with this many episodes. Default: 4,000 if the game is not known.

    Returns:
        A float. A Monte Carlo result also has the attribute `standard_error`.
    """
    layout = layout_for(game)
    if check_count(player, "player", 0) > layout.followers:
        raise InputError(f"player is {player}. Use 0 to {layout.followers}.")
    if followers not in ("planned", "optimistic", "pessimistic"):
        raise InputError(f"followers is {followers!r}. Use 'planned', 'optimistic' or 'pessimistic'.")
    if is_known(game) and episodes is None:
        strategies = tabulate(policy, game)
        if followers != "planned":
            commitments, rule = strategies[..., : layout.num_actions[0]], Rule(ties=followers)
            strategies = induct(
                game, lambda h, q, stages: respond(q, stages, commitments[h], rule, place(game, h))
            )[0]
        return scorer(game, player)(strategies)

    if followers != "planned":
        raise InputError(
            "Which tied response is best or worst for the leader depends on the transitions, so followers= "
            "is for exact evaluation. Use a known game without episodes=, or followers='planned'."
        )
    returns = np.zeros(check_count(4_000 if episodes is None else episodes, "episodes", 2))

    def mix(step: int, states: Tensor, which: slice) -> Array:
        strategies, (leader, stages) = (
            strategies_of(policy, game, step, states),
            stage_games(game, step, states),
        )
        rewards = stages.followers[:, player - 1].copy() if player else leader
        returns[which] += average(
            rewards, strategies, layout.slots
        )  # Averaging the actions out cuts the variance.
        return strategies

    play(game, mix, len(returns), seeded(seed))
    return Estimate(returns.mean(), float(returns.std(ddof=1)) / math.sqrt(len(returns)))
