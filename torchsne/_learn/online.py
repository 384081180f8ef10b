"""Learning online with optimism: the paper's OVI-SNE."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchsne._config import Training
from torchsne._errors import check_count
from torchsne._learn.agents import FiniteAgent, Played, SampledAgent
from torchsne._learn.features import feature_map
from torchsne._play.planning import optimum, scorer
from torchsne._play.policy import Policy
from torchsne._play.rollouts import seeded
from torchsne._runs.events import Events
from torchsne._runs.folder import opened
from torchsne._runs.identity import identity
from torchsne._runs.loop import Callback, Progress, drive
from torchsne._storage import Location, State, storable
from torchsne.games._base import Game
from torchsne.games._tabular import initial_of, is_known


@dataclasses.dataclass(frozen=True, eq=False)
class OnlineRun:
    policy: Policy = dataclasses.field(repr=False)
    """Planned on all the data without the bonus. With `bonus="paper"`, the next optimistic policy."""
    regret: Float[Tensor, "K"] | None = dataclasses.field(repr=False)
    """Each episode's exact regret. None unless the game's transitions are known."""
    returns: Float[Tensor, "K"] = dataclasses.field(repr=False)
    """The leader's mean rewards along each episode."""
    summary: dict[str, Any]
    """The run's figures, as `--json` prints them."""
    run_dir: Path | None = None


def log_episode(events: Events, progress: Progress, played: Played) -> None:
    values = {
        "eval/regret": progress.regret,
        "eval/cumulative_regret": progress.total_regret,
        "rollout/leader_return": played.leader_return,
        "rollout/follower_incentive": played.incentive,
        "train/value": played.value,
        "train/bonus": played.bonus,
        "train/log_det": played.log_det,
        "train/open_gap": played.open_gap,
    }
    events.scalars(progress.episode, values)


class OnlineLearner:
    """The online loop, an episode at a time. The arguments are those of `train_online`.

    Iterating over it, or calling `fit`, plays `episodes` more episodes from where it stands.
    """

    def __init__(
        self, game: Game, episodes: int = 2000, *, features: nn.Module | None = None, **settings: Any
    ) -> None:
        self._settings, self._episodes = Training.of(**settings), check_count(episodes, "episodes")
        mapping, self._generator = feature_map(game, features, self._settings), seeded(self._settings.seed)
        arguments = self._settings, self._generator, self._episodes
        self._agent = (
            SampledAgent(game, mapping, *arguments)
            if mapping and game.num_states is None
            else FiniteAgent(game, mapping, *arguments)
        )
        self._score = scorer(game) if is_known(game) else None
        self._optimum = (
            float(initial_of(game) @ optimum(game, self._settings).value[0]) if self._score else 0.0
        )
        self.episode = 0
        """How many episodes have been played."""
        self._regret: list[float] = []
        self._returns: list[float] = []
        self._total = 0.0

    def _advance(self, events: Events | None) -> Progress:
        played, regret = self._agent.play(self.episode, events), None
        if self._score is not None and isinstance(self._agent, FiniteAgent):
            self._regret.append(regret := self._optimum - self._score(self._agent.model.strategies))
            self._total += regret
        self._returns.append(played.leader_return)
        self.episode += 1
        progress = Progress(self.episode, regret, None if regret is None else self._total, *played[:2])
        if events is not None:
            log_episode(events, progress, played)
        return progress

    def __iter__(self) -> Iterator[Progress]:
        for _ in range(self._episodes):
            yield self._advance(None)

    def fit(self, episodes: int | None = None, *, callback: Callback | None = None) -> OnlineRun:
        """Play this many more episodes. The result covers all that were ever played."""
        more = self._episodes if episodes is None else check_count(episodes, "episodes", 0)
        drive(self, self.episode + more, None, callback, progress=False)
        policy, returns = self.policy, torch.tensor(self._returns, dtype=torch.float64)
        regret = None if self._score is None else torch.tensor(self._regret, dtype=torch.float64)
        summary: dict[str, Any] = {
            "episodes": self.episode,
            "regret": None if regret is None else self._total,
        }
        if self._score is not None:
            summary.update(
                policy_value=self._score(policy.get_buffer("strategies").numpy()), optimal_value=self._optimum
            )
        summary["recent_return"] = float(returns[-max(1, self.episode // 10) :].mean())
        return OnlineRun(policy, regret, returns, summary)

    @property
    def policy(self) -> Policy:
        """The policy that the data so far supports. Asking for it doesn't change the run."""
        return self._agent.policy(self.episode)

    def state_dict(self) -> State:
        """Everything that the run needs to go on, as tensors and plain values."""
        agent = self._agent.state()
        history = {"regret": np.array(self._regret), "returns": np.array(self._returns), "total": self._total}
        return {
            "log": agent.pop("log"),
            **storable({"agent": agent, "generator": self._generator.get_state(), **history}),
        }

    def load_state_dict(self, state: State) -> None:
        self._agent.restore({**storable(state["agent"]), "log": state.get("log")})
        self._generator.set_state(state["generator"])
        self._regret, self._returns, self._total = (
            state["regret"].tolist(),
            state["returns"].tolist(),
            state["total"],
        )
        self.episode = len(self._returns)


def train_online(
    game: Game,
    episodes: int = 2000,
    *,
    features: nn.Module | None = None,
    run_dir: Location | None = None,
    resume: bool = False,
    callback: Callback | None = None,
    progress: bool = True,
    **settings: Any,
) -> OnlineRun:
    """Learn the leader's policy by playing. The rewards are known; the transitions are only sampled.

    Args:
        episodes: How many to play in all.
        features: A module from states to `[n, A, *B, d]`. None is one-hot, for finite states. A module with
            trainable parameters is fitted in place.
        run_dir: The folder for the curves, the checkpoint and the policy. Without one, nothing is written.
        resume: Go on from that folder's checkpoint.
        callback: Gets a `Progress` after each episode, and stops the run by returning False.
        progress: Show a progress bar, if standard error is a terminal.
        settings: `seed`, `ties`, `bonus`, `beta`, `epsilon`, `stationary`, `margin`, `pure`, `time_limit`,
            `solver`, `feature_loss` and `device`.
    """
    learner = OnlineLearner(game, episodes, features=features, **settings)
    chosen = learner._settings
    # The theorem's β and ε depend on the run's length, so then the length cannot change.
    fixed = (
        {"episodes": episodes} if chosen.bonus == "paper" and None in (chosen.beta, chosen.epsilon) else {}
    )
    with opened(
        run_dir, lambda: identity("online", game, features, chosen, **fixed), resume, episodes
    ) as folder:
        drive(learner, episodes, folder, callback, progress)
        run = learner.fit(0)
        if folder is None:
            return run
        folder.events.scalars(learner.episode, {"eval/policy_value": run.summary.get("policy_value")})
        folder.finish(run.summary, run.policy)
    return dataclasses.replace(run, run_dir=folder.path)
