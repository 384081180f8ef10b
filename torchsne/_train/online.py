"""Learning online with optimism: the paper's OVI-SNE."""

import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchsne._config import BonusName, FeatureLoss, Sees, SolverName, Ties, Training
from torchsne._errors import check_count, suggesting_keywords
from torchsne._learn.agent import Agent, Played
from torchsne._learn.finite_agent import FiniteAgent
from torchsne._learn.sampled_agent import SampledAgent
from torchsne._learn.setup import checked_features
from torchsne._logs.rows import InMemory
from torchsne._migrations import VERSION, upgraded
from torchsne._play.evaluating import foresight_figures, scorer
from torchsne._play.planning import optimal_value
from torchsne._play.policy import Policy
from torchsne._play.rollouts import seeded
from torchsne._runs.choices import Choices
from torchsne._runs.events import Events
from torchsne._runs.folder import opened, settings_for
from torchsne._runs.identity import identity
from torchsne._runs.loop import Callback, Progress, drive
from torchsne._runs.regions import in_regions
from torchsne._storage import Location, State, storable
from torchsne.followers import FollowerModel
from torchsne.games._base import Game
from torchsne.games._known import is_known


@dataclasses.dataclass(frozen=True, eq=False)
class OnlineRun:
    """What `train_online` gives.

    Attributes:
        policy: Planned on all the data without the bonus. With `bonus="paper"`, the next optimistic policy.
        regret: `[K]`, how much less than the optimum each episode's policy earns, exactly. None unless the
            game's transitions are known. `Farsighted` followers respond here as the learner planned, so it
            can be negative: see `answered_value` in the summary.
        returns: `[K]`, the leader's mean rewards along each episode, discounted as the game says.
        summary: The run's figures, as `--json` prints them.
        run_dir: The run's folder, if it has one.
    """

    policy: Policy = dataclasses.field(repr=False)
    regret: Float[Tensor, "K"] | None = dataclasses.field(repr=False)
    returns: Float[Tensor, "K"] = dataclasses.field(repr=False)
    summary: dict[str, Any]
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

    Attributes:
        episode: How many episodes have been played.

    Example:
        >>> import torchsne
        >>> learner = torchsne.OnlineLearner(torchsne.games.chain(), 3)
        >>> [progress.episode for progress in learner]
        [1, 2, 3]
    """

    @suggesting_keywords
    def __init__(
        self,
        game: Game,
        episodes: int = 2000,
        *,
        features: nn.Module | None = None,
        follower_model: FollowerModel | str | None = None,
        sees: Sees = "commitment",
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
    ) -> None:
        self._settings = settings = Training.among(locals())
        self._game = game
        self._episodes = check_count(episodes, "episodes")
        self._generator = seeded(settings.seed)
        mapping = checked_features(game, features, settings)
        self._agent: Agent
        if mapping is not None and game.num_states is None:
            self._agent = SampledAgent(game, mapping, settings, self._generator, self._episodes)
        else:
            self._agent = FiniteAgent(game, mapping, settings, self._generator, self._episodes)
        self._score = scorer(game) if is_known(game) else None
        self._optimum = optimal_value(game, settings) if self._score else 0.0
        self.episode = 0
        self._regret: list[float] = []
        self._returns: list[float] = []
        self._total = 0.0

    def _advance(self, events: Events | None) -> Progress:
        played = self._agent.play(self.episode, events)
        self._returns.append(played.leader_return)
        self.episode += 1
        regret = total = None
        if self._score is not None and isinstance(self._agent, FiniteAgent):
            regret = self._optimum - self._score(self._agent.strategies)
            self._regret.append(regret)
            self._total = total = self._total + regret
        progress = Progress(self.episode, regret, total, played.leader_return, played.value)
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
        policy = self.policy
        returns = torch.tensor(self._returns, dtype=torch.float64)
        regret = None
        summary: dict[str, Any] = {"episodes": self.episode, "regret": None}
        if self._score is not None:
            regret = torch.tensor(self._regret, dtype=torch.float64)
            summary["regret"] = self._total
            summary["policy_value"] = self._score(policy.get_buffer("strategies").numpy())
            summary["optimal_value"] = self._optimum
        summary.update(foresight_figures(self._game, policy, self._settings))
        last_tenth = returns[-max(1, self.episode // 10) :]
        summary["recent_return"] = float(last_tenth.mean())
        summary["pooled_share"] = self._agent.pooled_share()
        return OnlineRun(policy, regret, returns, summary)

    @property
    def policy(self) -> Policy:
        """The policy that the data so far supports. Asking for it doesn't change the run."""
        return self._agent.policy(self.episode)

    def _regions(self, policy: Policy) -> Choices | None:
        """The policy as a table, if the states are continuous."""
        agent = self._agent
        played = InMemory(lambda: [agent._rows(self.episode)])
        return in_regions(agent._game, policy, played, logged=False)

    def state_dict(self) -> State:
        """Everything that the run needs to go on, as tensors and plain values."""
        agent = self._agent.state()
        log = agent.pop("log")
        state = {
            "version": VERSION,
            "agent": agent,
            "generator": self._generator.get_state(),
            "regret": np.array(self._regret),
            "returns": np.array(self._returns),
            "total": self._total,
        }
        return {"log": log, **storable(state)}

    def load_state_dict(self, state: State) -> None:
        """Go on from a `state_dict`, of this release or an earlier one, with the pooling that it had."""
        state = upgraded("trainer", state.get("version", 1), state)
        self._agent.restore({**storable(state["agent"]), "log": state.get("log")})
        self._generator.set_state(state["generator"])
        self._regret = state["regret"].tolist()
        self._returns = state["returns"].tolist()
        self._total = state["total"]
        self.episode = len(self._returns)


@suggesting_keywords
def train_online(
    game: Game,
    episodes: int = 2000,
    *,
    features: nn.Module | None = None,
    follower_model: FollowerModel | str | None = None,
    sees: Sees = "commitment",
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
    callback: Callback | None = None,
    progress: bool = True,
) -> OnlineRun:
    """Learn the leader's policy by playing. The rewards are known; the transitions are only sampled.

    Args:
        game: Any game that can be played. An episode of an unending one is cut off where 1% of the
            discounted weight is left.
        episodes: How many to play in all.
        features: A module from states to `[n, A, *B, d]`. None is one-hot, for finite states. A module with
            trainable parameters is fitted in place.
        follower_model, sees, ties, margin, pure, time_limit: The followers, as for `solve`.
        stationary: Pool the data of all steps, or keep them apart. None pools as far as the data allows.
        bonus: `"bernstein"` follows the variance, `"span"` the range of the values, `"paper"` is as printed,
            and `"random"` is noise.
        beta: The size of the bonus; 0 turns it off. None is the bonus's own.
        epsilon: Solve the stage games on a Q that is rounded by at most this much. None is the theorem's for
            `"paper"`, and else 0.
        solver: `"cvxpylayers"` solves each commitment LP through it too, as a slow cross-check.
        feature_loss: What a learned encoder is fitted to: the next state, or that and the leader's decisions.
        learning_rate: The greatest learning rate of the encoder's training.
        optimizer: Its optimiser: `"soap"`, a name in `torch.optim`, or a function of the parameters and `lr`.
        device: Where the features run. Default: where they are.
        seed: Feeds every draw. No global generator is used or changed.
        run_dir: The folder for the curves, the checkpoint and the policy. Without one, nothing is written.
        resume: Go on from that folder's checkpoint.
        callback: Gets a `Progress` after each episode, and stops the run by returning False.
        progress: Show a progress bar, if standard error is a terminal.

    Raises:
        InputError: The options don't work together, or the folder holds another run.

    Example:
        >>> import torchsne
        >>> run = torchsne.train_online(torchsne.games.chain(), 300)
        >>> run.summary["policy_value"] > 0.9 * run.summary["optimal_value"]
        True
    """
    settings = settings_for(Training.among(locals()), run_dir, resume)
    learner = OnlineLearner(game, episodes, features=features, **vars(settings))
    # The theorem's β and ε depend on the run's length, so then the length cannot change.
    by_theorem = settings.bonus == "paper" and None in (settings.beta, settings.epsilon)
    fixed = {"episodes": episodes} if by_theorem else {}

    def config() -> dict[str, Any]:
        return identity("online", game, features, settings, **fixed)

    with opened(run_dir, config, resume, episodes) as folder:
        drive(learner, episodes, folder, callback, progress)
        run = learner.fit(0)
        if folder is None:
            return run
        folder.events.scalars(learner.episode, {"eval/policy_value": run.summary.get("policy_value")})
        folder.finish(run.summary, run.policy, learner._regions(run.policy))
    return dataclasses.replace(run, run_dir=folder.path)
