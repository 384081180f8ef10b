"""`torchsne.explore`: Reward-Free Explore."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from torchsne._config import Exploring, Method
from torchsne._explore.accuracy import likely_error, reachable
from torchsne._explore.explorer import Explorer, check_budget, least_episodes
from torchsne._logs.dataset import Dataset
from torchsne._logs.estimates import EstimatedGame
from torchsne._play.rollouts import seeded
from torchsne._runs.folder import DATASET, opened
from torchsne._runs.identity import identity
from torchsne._runs.loop import drive
from torchsne._storage import Location
from torchsne.games._base import Game, names_for

_SHOWN = 20


@dataclasses.dataclass(frozen=True, eq=False)
class Exploration:
    """What `explore` gives.

    Attributes:
        data: The episodes that the estimates come from.
        estimate: Every player's estimated rewards: `mean`, `standard_error` and `count`.
        unreached: Each step and state that no episode reached.
        summary: The run's figures, as `--json` prints them.
        run_dir: The run's folder, if it has one.
    """

    data: Dataset
    estimate: EstimatedGame
    unreached: tuple[tuple[int, str], ...] = dataclasses.field(repr=False)
    summary: dict[str, Any]
    run_dir: Path | None = None


def findings(explorer: Explorer, game: Game) -> tuple[tuple[tuple[int, str], ...], dict[str, Any]]:
    """The steps and states that were never reached, and the exploration's figures."""
    reached = reachable(explorer.tally)
    names = names_for(game).states
    unreached = tuple((int(step), names[state]) for step, state in np.argwhere(~reached))
    error = likely_error(explorer.samples, explorer.tally, explorer.allowed, explorer.initial())
    unseen = explorer.allowed & reached[..., None] & (explorer.samples.count == 0)
    return unreached, {
        "likely_value_error": error,
        "value_error": explorer.true_error(),
        "unseen_cases": int(unseen.sum()),
        "unreached": len(unreached),
        "states_never_reached": [names[state] for state in np.flatnonzero(~reached.any(0))[:_SHOWN]],
    }


def explore(
    game: Game,
    episodes: int = 10_000,
    *,
    method: Method = "shared",
    stationary: bool | None = None,
    seed: int = 0,
    run_dir: Location | None = None,
    resume: bool = False,
    progress: bool = True,
) -> Exploration:
    """Play a finite game so as to estimate every player's rewards wherever a policy can get to.

    Args:
        episodes: The whole budget.
        method: One exploration for all targets, or the printed one for each state and step.
        stationary: Rewards and transitions are the same at every step, so pool them. Off by default.
        seed, run_dir, resume, progress: As for `train_online`.

    Raises:
        InputError: The states are not finite, or the budget is too small to start.

    Example:
        >>> import torchsne
        >>> found = torchsne.explore(torchsne.games.chain(states=2, horizon=2, reward_noise=0.1), 200)
        >>> found.estimate.mean.shape
        torch.Size([2, 2, 2, 2, 2])
    """
    settings = Exploring.among(locals())
    check_budget(episodes, least_episodes(game, settings))
    explorer = Explorer(game, episodes, settings, seeded(settings.seed), keep=True)

    def config() -> dict[str, Any]:
        return identity("explore", game, None, settings, episodes=episodes)

    with opened(run_dir, config, resume, episodes) as folder:
        drive(explorer, episodes, folder, None, progress)
        played = explorer.log.whole()
        data = Dataset(played.states, played.actions, rewards=played.rewards)
        unreached, figures = findings(explorer, game)
        summary = {"episodes": episodes, **figures}
        if folder is not None:
            data.save(folder.path / DATASET)
            folder.finish(summary, None)
    return Exploration(data, explorer.estimate(), unreached, summary, folder.path if folder else None)
