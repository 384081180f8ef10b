"""`torchsne.explore_then_commit`."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchsne._config import BonusName, Commit, FeatureLoss, Method, Response, SolverName, Ties
from torchsne._errors import suggesting_keywords
from torchsne._explore.committer import Committer
from torchsne._explore.explore import findings
from torchsne._explore.explorer import is_transparent
from torchsne._explore.gap import gap_bounds
from torchsne._learn.coverage import Case, occupancy, unsure_cases
from torchsne._logs.estimates import EstimatedGame
from torchsne._play.evaluating import evaluate
from torchsne._play.planning import optimal_value
from torchsne._play.policy import Policy
from torchsne._runs.folder import opened
from torchsne._runs.identity import identity
from torchsne._runs.loop import drive
from torchsne._storage import Location
from torchsne.games._base import Game, horizon_for

_ERRORS_IN_ACCURACY = 8  # The theorem needs the value error to be under ε/8.


@dataclasses.dataclass(frozen=True, eq=False)
class CommitRun:
    """What `explore_then_commit` gives.

    Attributes:
        policy: The learned policy.
        estimate: Every player's estimated rewards: `mean`, `standard_error` and `count`.
        accuracy: The accuracy that the budget supports: eight times the likely value error.
        gap: A lower and an upper bound on the paper's gap_ε. None unless the game is known.
        unreached: Each step and state that no exploring episode reached.
        unsure: The cases on the policy's path whose rewards or response the samples leave open.
        summary: The run's figures, as `--json` prints them.
        run_dir: The run's folder, if it has one.
    """

    policy: Policy = dataclasses.field(repr=False)
    estimate: EstimatedGame
    accuracy: float
    gap: tuple[float, float] | None
    unreached: tuple[tuple[int, str], ...] = dataclasses.field(repr=False)
    unsure: tuple[Case, ...] = dataclasses.field(repr=False)
    summary: dict[str, Any] = dataclasses.field(repr=False)
    run_dir: Path | None = None


def _result(game: Game, trainer: Committer, settings: Commit) -> CommitRun:
    estimate, agent = trainer.committed()
    policy = agent.policy(trainer.episode)
    initial = trainer.explorer.initial()
    chances = occupancy(agent.head, horizon_for(game), policy.strategies.numpy(), initial)
    unsure = unsure_cases(estimate, agent.opponents.wary(), chances)
    unreached, figures = findings(trainer.explorer, game)
    accuracy = _ERRORS_IN_ACCURACY * figures["likely_value_error"]

    summary: dict[str, Any] = {
        "episodes": trainer.episode,
        "estimated_value": float(initial @ policy.values[0].numpy()),
    }
    gap = None
    if is_transparent(game):
        gap = gap_bounds(game, settings.accuracy, trainer.explorer.allowed)
        summary["policy_value"] = evaluate(game, policy, followers=settings.ties)
        summary["optimal_value"] = optimal_value(game, settings)
    summary.update(accuracy=accuracy, accuracy_reached=accuracy <= settings.accuracy, gap=gap)
    summary.update(unsure=len(unsure), **figures)
    return CommitRun(policy, estimate, accuracy, gap, unreached, unsure, summary)


def _shortcomings(run: CommitRun, episodes: int, settings: Commit) -> list[str]:
    found = []
    if run.accuracy > settings.accuracy:
        needed = math.ceil(episodes * (run.accuracy / settings.accuracy) ** 2)
        roughly = float(f"{needed:.2g}")
        found.append(
            f"{episodes:,} episodes support an accuracy of about {run.accuracy:.3g}, not the "
            f"{settings.accuracy:g} asked for. At the rate 1/√K that takes about {roughly:,.0f} episodes."
        )
    if run.unsure and settings.response == "margin":
        case = run.unsure[0]
        found.append(
            f"In state {case.state!r} at step {case.step}, no commitment makes a response best by more than "
            "the standard errors. The policy counts on the worst response there; see the result's `unsure`."
        )
    return found


@suggesting_keywords
def explore_then_commit(
    game: Game,
    episodes: int = 50_000,
    *,
    features: nn.Module | None = None,
    accuracy: float = 0.1,
    method: Method = "shared",
    response: Response = "approximate",
    ties: Ties = "optimistic",
    margin: float = 0.0,
    pure: bool = False,
    time_limit: float = 10.0,
    stationary: bool | None = None,
    bonus: BonusName = "bernstein",
    beta: float | None = None,
    epsilon: float | None = None,
    solver: SolverName = "simplex",
    feature_loss: FeatureLoss = "transition",
    learning_rate: float = 0.01,
    optimizer: str | Callable[..., torch.optim.Optimizer] = "soap",
    device: str | None = None,
    seed: int = 0,
    run_dir: Location | None = None,
    resume: bool = False,
    progress: bool = True,
) -> CommitRun:
    """Learn the leader's policy in a finite game whose rewards are seen only through `sample_rewards`.

    The followers are rational. It warns if the budget did not reach the accuracy.

    Args:
        game: A finite game with a horizon.
        episodes: The whole budget. A tenth, and at most 2,000, goes to the online learner.
        accuracy: The paper's ε: the error allowed in the players' returns, in the units of the rewards.
        method: One exploration for all targets, or the printed one for each state and step.
        response: Plan on an ε-approximate response, or on one that stays best despite the standard errors.
        stationary: Rewards and transitions are the same at every step, so pool them. Off by default.
        features, ties, margin, pure, time_limit, bonus, beta, epsilon, solver, feature_loss, learning_rate,
            optimizer, device, seed, run_dir, resume, progress: As for `train_online`.

    Raises:
        InputError: The states are not finite, or the budget is too small to start.

    Example:
        >>> import torchsne
        >>> game = torchsne.games.chain(states=2, horizon=2, reward_noise=0.01)
        >>> torchsne.explore_then_commit(game, 500, accuracy=0.5).summary["accuracy_reached"]
        True
    """
    settings = Commit.among({**locals(), "follower_model": None, "sees": "commitment"})
    trainer = Committer(game, episodes, features, settings)

    def config() -> dict[str, Any]:
        return identity("commit", game, features, settings, episodes=episodes)

    with opened(run_dir, config, resume, episodes) as folder:
        drive(trainer, episodes, folder, None, progress)
        run = _result(game, trainer, settings)
        if folder is not None:
            folder.events.scalars(episodes, {"eval/policy_value": run.summary.get("policy_value")})
            folder.finish(run.summary, run.policy)
            run = dataclasses.replace(run, run_dir=folder.path)
    for message in _shortcomings(run, episodes, settings):
        warnings.warn(message, stacklevel=3)
    return run
