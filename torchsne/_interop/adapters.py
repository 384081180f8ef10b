"""The two public functions. They import PettingZoo only when called."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchsne._arrays import Data
from torchsne._errors import import_extra
from torchsne.games._base import Game


def to_pettingzoo(game: Game) -> Any:
    """The game as a Parallel environment whose agents observe `step`, `state` and `action_mask`.

    In place of an unavailable action the first available one is played, and the agent's info says so.
    """
    from torchsne._interop.to_env import GameEnv

    return GameEnv(game)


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
        horizon: The number of steps. Default: the environment's `max_cycles`.
        leader: The agent who commits. Default: the first.
        rewards: Mean rewards `[n, 1+N, A, *B]` as a function of the step and the flattened observations.
            Without it they are measured: by a survey if the states are finite, and else by replays.
        finite: Whether the observations take few values. Default: unless they hold floats.
        survey: How many episodes list the finite states and estimate their rewards.
        max_states: The most states that the survey may find.
        seed: Feeds the survey.
    """
    import_extra("pettingzoo", "pettingzoo")
    from torchsne._interop.from_env import Driver, ReplayedGame, surveyed

    driver = Driver(env, horizon, leader)
    if rewards is None and (driver.discrete if finite is None else finite):
        return surveyed(driver, survey, max_states, seed)
    return ReplayedGame(driver, rewards)
