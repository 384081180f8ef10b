"""`torchsne.explore_then_commit`."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import nn

from torchsne._config import BonusName, Commit, FeatureLoss, Method, Response, SolverName, Ties
from torchsne._errors import suggesting_keywords
from torchsne._explore.accuracy import gap_bounds
from torchsne._explore.explore import findings
from torchsne._explore.explorer import Explorer, check_budget, is_transparent, least_episodes
from torchsne._learn.coverage import Case, occupancy, unsure_cases
from torchsne._learn.finite_agent import FiniteAgent
from torchsne._learn.setup import checked_features
from torchsne._logs.estimates import EstimatedGame
from torchsne._play.evaluating import evaluate
from torchsne._play.planning import optimal_value
from torchsne._play.policy import Policy
from torchsne._play.rollouts import seeded
from torchsne._runs.events import Events
from torchsne._runs.folder import opened
from torchsne._runs.identity import identity
from torchsne._runs.loop import Progress, drive
from torchsne._storage import Location, State
from torchsne._train.online import log_episode
from torchsne.games._base import Game, horizon_for

_FAILURE = 0.05
_COMMIT_SHARE, _MOST_COMMIT = 0.1, 2_000


@dataclasses.dataclass(frozen=True, eq=False)
class CommitRun:
    policy: Policy = dataclasses.field(repr=False)
    estimate: EstimatedGame
    """Every player's estimated rewards: `mean`, `standard_error` and `count`."""
    accuracy: float
    """The accuracy that the budget supports: eight times the likely value error, as the theorem needs."""
    gap: tuple[float, float] | None
    """A lower and an upper bound on the paper's gap_ε. None unless the game is known."""
    unreached: tuple[tuple[int, str], ...] = dataclasses.field(repr=False)
    """Each step and state that no exploring episode reached."""
    unsure: tuple[Case, ...] = dataclasses.field(repr=False)
    """The cases on the policy's path whose rewards or response the samples leave open."""
    summary: dict[str, Any] = dataclasses.field(repr=False)
    """The run's figures, as `--json` prints them."""
    run_dir: Path | None = None


class _Committer:
    """Explores, then runs the online learner on the estimates, starting from the transitions seen."""

    def __init__(self, game: Game, episodes: int, features: nn.Module | None, settings: Commit) -> None:
        least = least_episodes(game, settings)
        check_budget(episodes, least + 1)
        self._game, self._settings, self._features = (
            game,
            settings,
            checked_features(game, features, settings),
        )
        self._online = max(1, min(int(_COMMIT_SHARE * episodes), _MOST_COMMIT, episodes - least))
        self._exploring, self._generator, self.episode = episodes - self._online, seeded(settings.seed), 0
        self.explorer = Explorer(game, self._exploring, settings, self._generator, keep=False)
        self._committed: tuple[EstimatedGame, FiniteAgent] | None = None

    def committed(self) -> tuple[EstimatedGame, FiniteAgent]:
        if self._committed is None:
            settings, samples = self._settings, self.explorer.samples
            slack = 0.75 * settings.accuracy / horizon_for(self._game).steps
            if (
                settings.response == "margin"
            ):  # A union bound over the followers' cases, and never an exact tie.
                cases, (low, high) = (
                    np.count_nonzero(samples.count) * (samples.mean.shape[3] - 1),
                    samples.limits(),
                )
                doubt = NormalDist().inv_cdf(1 - _FAILURE / 2 / cases) * samples.standard_errors() + 1e-7 * (
                    high - low
                )
                estimate, slack = self.explorer.estimate(doubt), 0.0
            elif (
                settings.ties == "pessimistic"
            ):  # A follower who gives up the slack does so against the leader.
                estimate, slack = self.explorer.estimate(slack / 2 * (len(self._game.num_actions) == 2)), 0.0
            else:
                estimate = self.explorer.estimate()
            arguments = estimate, self._features, settings, self._generator, self._online
            self._committed = (
                estimate,
                FiniteAgent(*arguments, world=self._game, slack=slack, head_start=self.explorer.tally),
            )
        return self._committed

    def _advance(self, events: Events | None) -> Progress:
        if self.episode < self._exploring:
            progress = self.explorer._advance(events)
        else:
            played = self.committed()[1].play(self.episode - self._exploring, events)
            progress = Progress(self.episode + 1, None, None, *played[:2])
            if events is not None:
                log_episode(events, progress, played)
        self.episode = progress.episode
        return progress

    def state_dict(self) -> State:
        agent = self._committed[1].state() if self._committed else {}
        return {
            "log": agent.pop("log", None),
            "episode": self.episode,
            "explorer": self.explorer.state_dict(),
            "agent": agent,
        }

    def load_state_dict(self, state: State) -> None:
        self.episode = state["episode"]
        self.explorer.load_state_dict(state["explorer"])
        if state["agent"]:
            self.committed()[1].restore({**state["agent"], "log": state.get("log")})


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
    optimizer: str | Callable[..., torch.optim.Optimizer] = "adam",
    device: str | None = None,
    seed: int = 0,
    run_dir: Location | None = None,
    resume: bool = False,
    progress: bool = True,
) -> CommitRun:
    """Learn the leader's policy in a finite game whose rewards are seen only through `sample_rewards`.

    It warns if the budget did not reach the accuracy.

    Args:
        episodes: The whole budget. A tenth, and at most 2,000, goes to the online learner.
        settings: Those of `train_online`, and `accuracy`, `method` and `response`.
    """
    chosen = Commit.among({**locals(), "follower_model": None, "sees": "commitment"})
    trainer = _Committer(game, episodes, features, chosen)
    with opened(
        run_dir, lambda: identity("commit", game, features, chosen, episodes=episodes), resume, episodes
    ) as folder:
        drive(trainer, episodes, folder, None, progress)
        (estimate, agent), (unreached, figures) = trainer.committed(), findings(trainer.explorer, game)
        policy, initial = agent.policy(episodes), trainer.explorer.initial()
        chances = occupancy(agent.head, horizon_for(game), policy.strategies.numpy(), initial)
        unsure = unsure_cases(estimate, agent.opponents.wary(), chances)
        reached, gap = 8 * figures["likely_value_error"], None
        summary = {"episodes": episodes, "estimated_value": float(initial @ policy.values[0].numpy())}
        if is_transparent(game):
            gap = gap_bounds(game, chosen.accuracy, trainer.explorer.allowed)
            summary["policy_value"] = evaluate(game, policy, followers=chosen.ties)
            summary["optimal_value"] = optimal_value(game, chosen)
        if folder is not None:
            folder.events.scalars(episodes, {"eval/policy_value": summary.get("policy_value")})
        report = {
            "accuracy": reached,
            "accuracy_reached": reached <= chosen.accuracy,
            "gap": gap,
            "unsure": len(unsure),
        }
        run = CommitRun(
            policy,
            estimate,
            reached,
            gap,
            unreached,
            unsure,
            {**summary, **report, **figures},
            folder.path if folder else None,
        )
        if folder is not None:
            folder.finish(run.summary, policy)
    if reached > chosen.accuracy:
        needed = math.ceil(episodes * (reached / chosen.accuracy) ** 2)
        warnings.warn(
            f"{episodes:,} episodes support an accuracy of about {reached:.3g}, not the {chosen.accuracy:g} "
            f"asked for. At the rate 1/√K that takes about {float(f'{needed:.2g}'):,.0f} episodes.",
            stacklevel=2,
        )
    if unsure and chosen.response == "margin":
        warnings.warn(
            f"In state {unsure[0].state!r} at step {unsure[0].step}, no commitment makes a response best by "
            "more than the standard errors. The policy counts on the worst response there; see the "
            "result's `unsure`.",
            stacklevel=2,
        )
    return run
