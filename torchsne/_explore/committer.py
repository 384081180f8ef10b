"""The loop of Explore then Commit: explore, then run the online learner on the estimates."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from torch import nn

from torchsne._arrays import Array
from torchsne._config import Commit
from torchsne._explore.explorer import Explorer, check_budget, least_episodes
from torchsne._learn.finite_agent import FiniteAgent
from torchsne._learn.opponents import Opponents
from torchsne._learn.setup import checked_features
from torchsne._logs.estimates import EstimatedGame
from torchsne._logs.samples import Samples
from torchsne._play.rollouts import seeded
from torchsne._runs.events import Events
from torchsne._runs.loop import Progress
from torchsne._storage import State
from torchsne._train.online import log_episode
from torchsne.games._base import Game, horizon_for

_ONLINE_SHARE = 0.1
_MOST_ONLINE = 2_000
_SLACK_SHARE = 0.75  # The paper's 3ε/4.
_FAILURE = 0.05
_NO_TIE = 1e-7  # Of the rewards' range.


class Committed(NamedTuple):
    estimate: EstimatedGame
    agent: FiniteAgent


def _doubt(samples: Samples) -> Float[Array, "steps S cells players"]:
    """How far each mean may be off: a union bound over the followers' cases, and never an exact tie."""
    followers = samples.mean.shape[3] - 1
    cases = np.count_nonzero(samples.count) * followers
    deviations = NormalDist().inv_cdf(1 - _FAILURE / 2 / cases)
    low, high = samples.limits()
    return deviations * samples.standard_errors() + _NO_TIE * (high - low)


class Committer:
    """The online learner starts from the transitions that exploring has seen."""

    def __init__(self, game: Game, episodes: int, features: nn.Module | None, settings: Commit) -> None:
        least = least_episodes(game, settings)
        check_budget(episodes, least + 1)
        Opponents(game, settings)  # It refuses bad settings now, and not after the exploration.
        self._game = game
        self._settings = settings
        self._features = checked_features(game, features, settings)
        self._generator = seeded(settings.seed)
        self._online = max(1, min(int(_ONLINE_SHARE * episodes), _MOST_ONLINE, episodes - least))
        self._exploring = episodes - self._online
        self._committed: Committed | None = None
        self.explorer = Explorer(game, self._exploring, settings, self._generator, keep=False)
        self.episode = 0

    def _estimate_and_slack(self) -> tuple[EstimatedGame, float]:
        """The game to plan on, and how far the planned responses may fall short of the best."""
        slack = _SLACK_SHARE * self._settings.accuracy / horizon_for(self._game).steps
        if self._settings.response == "margin":
            return self.explorer.estimate(_doubt(self.explorer.samples)), 0.0
        if self._settings.ties == "optimistic":
            return self.explorer.estimate(), slack
        # A follower who gives up the slack does so against the leader.
        alone = len(self._game.num_actions) == 2
        return self.explorer.estimate(slack / 2 if alone else 0.0), 0.0

    def committed(self) -> Committed:
        """The second phase, which begins on first use."""
        if self._committed is None:
            estimate, slack = self._estimate_and_slack()
            agent = FiniteAgent(
                estimate,
                self._features,
                self._settings,
                self._generator,
                self._online,
                world=self._game,
                slack=slack,
                head_start=self.explorer.tally,
            )
            self._committed = Committed(estimate, agent)
        return self._committed

    def _advance(self, events: Events | None) -> Progress:
        if self.episode < self._exploring:
            progress = self.explorer._advance(events)
        else:
            played = self.committed().agent.play(self.episode - self._exploring, events)
            progress = Progress(self.episode + 1, leader_return=played.leader_return, value=played.value)
            if events is not None:
                log_episode(events, progress, played)
        self.episode = progress.episode
        return progress

    def state_dict(self) -> State:
        agent = self._committed.agent.state() if self._committed else {}
        log = agent.pop("log", None)
        return {"log": log, "episode": self.episode, "explorer": self.explorer.state_dict(), "agent": agent}

    def load_state_dict(self, state: State) -> None:
        self.episode = state["episode"]
        self.explorer.load_state_dict(state["explorer"])
        if state["agent"]:
            self.committed().agent.restore({**state["agent"], "log": state.get("log")})
