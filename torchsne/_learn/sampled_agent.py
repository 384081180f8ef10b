"""Online learning where the states cannot be listed, which replans rarely and plays in batches between."""

import math

import numpy as np
from jaxtyping import Float
from torch import Generator, Tensor

from torchsne._arrays import Array, as_array
from torchsne._bonuses.base import Frame
from torchsne._config import Training
from torchsne._equilibrium.stages import incentive
from torchsne._heads.features import FeatureMap
from torchsne._heads.looking import Featured, Planned
from torchsne._heads.regression import Regression
from torchsne._heads.sampled import FITTED_GOAL, SampledHead
from torchsne._horizon import Goal
from torchsne._learn.agent import Agent, Played
from torchsne._learn.policies import LearnedPolicy, heads_state
from torchsne._logs.dataset import Dataset, rows_of
from torchsne._logs.rows import InMemory, Rows
from torchsne._play.rollouts import play, seeded
from torchsne._recursion import Recursion
from torchsne._runs.events import Events
from torchsne._storage import State
from torchsne.games._base import Game, start

_DET_GROWTH = 2.0
_DATA_GROWTH = 1.1
_LARGEST_BATCH = 1_000
_EXPLORING_TOLERANCE = 1e-3
_WARM_SWEEPS = 0.25  # As a share of 1/(1 - discount).


class SampledAgent(Agent):
    """Replans when det Λ has doubled and the data has grown by a tenth."""

    def __init__(
        self, game: Game, features: FeatureMap, settings: Training, generator: Generator, episodes: int
    ) -> None:
        super().__init__(game, features, settings, generator)
        self._featured = Featured(game, features)
        features(start(game, 1, seeded(settings.seed)))
        self._bonus = self._optimism(features.dim, False, episodes)
        self._playing = self._recursion(self.opponents.brief(), self._bonus)
        self._plan: list[Planned] = []
        self._grams = np.tile(np.eye(features.dim), (1 if self._stationary else self._horizon.steps, 1, 1))
        self._planned_at = 0
        self._planned_logdets = np.zeros(len(self._grams))
        self._waiting: list[list[float]] = []  # Episodes that are played and not yet reported, last first.
        self._pooled_share = 0.0

    def _head(self, episodes: int) -> SampledHead:
        rows = [self._rows(episodes)] if episodes else []
        head = SampledHead(self._featured, InMemory(lambda: rows), self._stationary)
        self._pooled_share = head.pooled_share
        return head

    def _planned(self, head: SampledHead, recursion: Recursion, goal: Goal) -> list[Planned]:
        return [settled.planned for settled in recursion.run(head, self._generator, goal)]

    def _exploring_goal(self, head: SampledHead, new_features: bool) -> Goal:
        """An unending game goes on from the last plan's values, and then a few sweeps keep up with the data.

        That plan is in the checkpoint, so a resumed run agrees.
        """
        if not self._horizon.unending or new_features or not self._plan:
            return Goal(_EXPLORING_TOLERANCE, enough=self._horizon.episode())
        values = head.settle(0, self._plan[0].forecasts, self._playing).values
        sweeps = math.ceil(_WARM_SWEEPS * self._horizon.length)
        return Goal(_EXPLORING_TOLERANCE, start=values, enough=sweeps)

    def _add_to_grams(self, rows: Rows) -> None:
        features = self._featured.played(rows).reshape(-1, len(self._grams), self._grams.shape[1])
        self._grams = self._grams + features.transpose(1, 2, 0) @ features.transpose(1, 0, 2)

    def _replan_if_due(self, episode: int, events: Events | None) -> None:
        new_features = self._refit(episode, events)
        if new_features:
            self._grams[:] = np.eye(self._grams.shape[1])
            self._add_to_grams(self._rows(episode))
        logdets = np.linalg.slogdet(self._grams)[1]
        more_known = (logdets - self._planned_logdets).max() >= math.log(_DET_GROWTH) or self._bonus.is_noise
        more_data = episode >= _DATA_GROWTH * self._planned_at
        if new_features or self._bonus.as_printed or not self._plan or (more_known and more_data):
            head = self._head(episode)
            self._plan = self._planned(head, self._playing, self._exploring_goal(head, new_features))
            self._planned_at = episode
            self._planned_logdets = logdets

    def _batch_size(self, episode: int) -> int:
        """10 from the 100th episode, and so on. It depends on the count alone, so a resumed run agrees."""
        if self._bonus.as_printed or self._game.in_order:
            return 1
        return min(10 ** max(len(str(episode)) - 2, 0), _LARGEST_BATCH)

    def _play_batch(self, size: int) -> None:
        layout = self._layout
        length = self._horizon.episode()
        returns, values, bonuses, incentives = np.zeros((4, size))
        met = []

        def mix(time: int, states: Tensor, which: slice) -> Float[Array, "n T"]:
            step = time % self._horizon.steps
            batch = self._featured.batch(step, states)
            outcome = self._plan[step].solve(batch)
            strategies = outcome.solution.strategies
            if time == 0:
                values[which] = outcome.solution.value
            incentives[which] = np.maximum(incentives[which], incentive(outcome.stages, strategies))
            met.append((time, which, batch.rewards, strategies, outcome.prediction.bonus))
            return strategies

        episodes = play(self._game, mix, size, self._generator)
        for time, which, rewards, strategies, bonus in met:
            cells = episodes.actions[which, time].cpu().numpy() @ layout.strides
            returns[which] += self._horizon.discount**time * layout.earned(rewards, strategies, cells)
            bonuses[which] += bonus[np.arange(len(cells)), cells] / length  # type: ignore[index]
        self._log.append(*episodes)
        self._add_to_grams(next(rows_of(Dataset(episodes.states, episodes.actions), self._game)))
        logdets = np.full(size, np.linalg.slogdet(self._grams)[1].mean())
        self._waiting = np.column_stack([returns, values, bonuses, logdets, incentives]).tolist()[::-1]

    def play(self, episode: int, events: Events | None) -> Played:
        if not self._waiting:
            self._replan_if_due(episode, events)
            self._play_batch(self._batch_size(episode))
        return Played(*self._waiting.pop())

    def policy(self, episodes: int) -> LearnedPolicy:
        recursion = self._recursion(self.opponents.brief(), self._bonus.final())
        plan = self._planned(self._head(episodes), recursion, FITTED_GOAL)
        learned = heads_state([planned.forecasts for planned in plan], recursion.accounts)
        features = self._featured.features
        return LearnedPolicy(self._game, features.module, learned, self._settings, features.state_type)

    def pooled_share(self) -> float:
        """As of the last plan or policy."""
        return self._pooled_share

    def _plan_state(self) -> State:
        steps = [planned.forecasts for planned in self._plan]
        return {
            "weights": np.array([[part.weights for part in step] for step in steps]),
            "covariances": np.array([step[0].covariance for step in steps]),
            "frames": np.array([[part.frame for part in step] for step in steps]),
        }

    def _plan_from(self, stored: State) -> list[Planned]:
        plan = []
        for step, covariance in enumerate(as_array(stored["covariances"])):
            parts = zip(
                as_array(stored["weights"][step]), stored["frames"][step].tolist(), self._playing.accounts
            )
            forecasts = [
                Regression(weights, covariance, Frame(*frame), account.bonus, math.sqrt(len(weights)))
                for weights, frame, account in parts
            ]
            plan.append(Planned(step, forecasts, self._playing))
        return plan

    def state(self) -> State:
        return {
            **super().state(),
            "plan": self._plan_state() if self._plan else None,
            "planned_at": self._planned_at,
            "planned_logdets": self._planned_logdets,
            "grams": self._grams,
            "waiting": self._waiting,
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        self._plan = self._plan_from(state["plan"]) if state["plan"] else []
        self._planned_at = state["planned_at"]
        self._planned_logdets = as_array(state["planned_logdets"])
        self._grams = as_array(state["grams"])
        self._waiting = state["waiting"]
