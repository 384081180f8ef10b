"""The two public functions. They import PettingZoo only when called."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchsne._arrays import Data
from torchsne._errors import import_extra
from torchsne.games._base import Game, layout_for


def to_pettingzoo(game: Game) -> Any:
    """The game as a Parallel environment whose agents observe `step`, `state` and `action_mask`.

    In place of an unavailable action the first available one is played, and the agent's info says so. In a
    security game the agents are `leader` and `follower`, and the leader's action is a coverage, which is
    scaled down if it passes the resources.

    Args:
        game: Any game that can be played.

    Returns:
        A `pettingzoo.ParallelEnv` with an agent for each player, the leader first. Every episode terminates
        at the horizon. In an unending game it is truncated, where 1% of the discounted weight is left. The
        rewards are not discounted.

    Raises:
        ImportError: The `pettingzoo` extra is not installed.

    Example:
        >>> import torchsne
        >>> env = torchsne.to_pettingzoo(torchsne.games.chain())
        >>> observations, _ = env.reset(seed=0)
        >>> sorted(observations["leader"])
        ['action_mask', 'state', 'step']
    """
    from torchsne._interop.to_env import CoverageEnv, GameEnv

    return GameEnv(game) if layout_for(game).resources is None else CoverageEnv(game)


def from_pettingzoo(
    env: Any,
    *,
    horizon: int | None = None,
    leader: Any = None,
    rewards: Callable[[int, Tensor], Data] | None = None,
    finite: bool | None = None,
    survey: int = 2_000,
    max_states: int = 1_000,
    seed: int = 0,
) -> Game:
    """A Parallel environment with discrete actions as a game. It is only ever reset and stepped in order.

    Args:
        env: A `pettingzoo.ParallelEnv`. Its agents' observations together must tell the whole state.
        horizon: The number of steps. Default: the environment's `max_cycles`, or else the step at which it
            truncates every episode.
        leader: The agent who commits. Default: the first.
        rewards: Mean rewards `[n, 1+N, A, *B]` as a function of the step and the flattened observations.
            Without it they are measured: by a survey if the states are finite, and else by replays.
        finite: Whether the observations take few values. Default: unless they hold floats.
        survey: How many episodes list the finite states and estimate their rewards.
        max_states: The most states that the survey may find.
        seed: Feeds the survey.

    Returns:
        A game that plays one episode at a time. An episode that ends early earns nothing more.

    Raises:
        InputError: The environment is not Parallel, its actions are not discrete, its horizon is unknown, it
            has too many states, or it needs replays and is not repeatable or has noisy rewards.
        ImportError: The `pettingzoo` extra is not installed.

    Example:
        >>> import torchsne
        >>> env = torchsne.to_pettingzoo(torchsne.games.chain(states=2, horizon=2))
        >>> torchsne.from_pettingzoo(env, survey=200).num_actions
        (2, 2)
    """
    import_extra("pettingzoo", "pettingzoo")
    from torchsne._interop.driver import Driver
    from torchsne._interop.replayed import ReplayedGame
    from torchsne._interop.surveyed import SurveyedGame

    driver = Driver(env, horizon, leader)
    if finite is None:
        finite = driver.discrete
    if finite and rewards is None:
        return SurveyedGame(driver, survey, max_states, seed)
    return ReplayedGame(driver, rewards)
