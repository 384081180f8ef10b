"""One episode of online learning: plan with optimism, play, and keep what happened."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchsne._arrays import Array, as_array
from torchsne._config import Training
from torchsne._equilibrium.oracle import needs_search
from torchsne._equilibrium.stages import Stages, incentive
from torchsne._learn.backward import Step, backward
from torchsne._learn.bonus import OPTIMISM, Bonus
from torchsne._learn.decision import train_features
from torchsne._learn.encoder import ITERATIONS
from torchsne._learn.features import FeatureMap
from torchsne._learn.finite import FiniteModel
from torchsne._learn.policies import LearnedPolicy, steps_from, steps_state
from torchsne._learn.responses import Oracle, PooledOracle
from torchsne._learn.sampled import SampledModel, Solver
from torchsne._learn.tally import Tally
from torchsne._play.dataset import Dataset, InMemory, Rows, rows_of
from torchsne._play.policy import Policy, TablePolicy
from torchsne._play.rollouts import Log, play, seeded, table_player
from torchsne._runs.events import Events
from torchsne._storage import State
from torchsne.games._base import Game, names_for, start
from torchsne.games._tabular import reward_table
from torchsne.nn import MLPEncoder

_FIRST_FIT = 32
_DET_GROWTH, _DATA_GROWTH = 2.0, 1.1


class Played(NamedTuple):
    leader_return: float
    value: float
    bonus: float | None = None
    """This and the rest are computed only for the curves."""
    log_det: float | None = None
    incentive: float | None = None
    open_gap: float | None = None


class Agent:
    """What the two agents share: the stored episodes, and the encoder's schedule."""

    def __init__(
        self, game: Game, features: FeatureMap | None, settings: Training, generator: Generator
    ) -> None:
        self._game, self._features, self._settings, self._generator = game, features, settings, generator
        self._log, self._fits = Log(), 0
        self._learned = features is not None and features.trainable

    def _rows(self, episodes: int) -> Rows:
        states, actions, _ = self._log.whole()
        return next(rows_of(Dataset(states[:episodes], actions[:episodes]), self._game))

    def _refit(self, episodes: int, events: Events | None) -> bool:
        """Fit the encoder if the data has doubled. Returns whether the features have changed."""
        if not self._learned or self._features is None or episodes == 0:
            return False
        if episodes >= _FIRST_FIT * 2**self._fits:
            solver = Solver(self._game, self._features, Oracle(self._settings, quick=True))
            train_features(
                solver, self._rows(episodes), self._settings, self._generator, events, self._fits * ITERATIONS
            )
            self._fits += 1
            return True
        if (
            self._fits == 0
            and episodes.bit_count() == 1
            and isinstance(module := self._features.module, MLPEncoder)
        ):
            module.standardise(self._rows(episodes).states)
            return True
        return False

    def state(self) -> State:
        encoder = dict(self._features.module.state_dict()) if self._learned and self._features else None
        return {
            "log": list(self._log.whole()) if len(self._log) else None,
            "fits": self._fits,
            "encoder": encoder,
        }

    def restore(self, state: State) -> None:
        self._log, self._fits = Log(state.get("log")), state["fits"]
        if state["encoder"] is not None and self._features is not None:
            self._features.module.load_state_dict(state["encoder"])


class FiniteAgent(Agent):
    """Replans before every episode.

    Args:
        world: The game that is played, if `game` only holds estimates of its rewards.
        head_start: Transitions seen before the first episode.
    """

    def __init__(
        self,
        game: Game,
        features: FeatureMap | None,
        settings: Training,
        generator: Generator,
        episodes: int,
        *,
        world: Game | None = None,
        slack: float = 0.0,
        head_start: Tally | None = None,
    ) -> None:
        super().__init__(game, features, settings, generator)
        table, self._head_start = reward_table(game), head_start
        self._player, self.oracle = table_player(world or game), Oracle(settings, slack=slack)
        searches = needs_search(stages := table.at(0)[1], self.oracle.rule_for(stages))
        self._pooled = PooledOracle(settings, len(table.leader), slack=slack) if searches else None
        self._rebuild(0)
        self.bonus = Bonus.of(settings, OPTIMISM, self.model.dim, game.horizon, episodes, self.model.one_hot)
        self._steps = np.arange(game.horizon)
        self._tables = self._steps % len(table.leader)

    def _rebuild(self, episodes: int) -> None:
        self.model = model = FiniteModel(
            self._game, self._features, self._settings.stationary, self._pooled or self.oracle
        )
        tally = self._head_start
        if episodes:
            own = Tally.of(self._rows(episodes), model.layout, model.horizon, len(model.rows))
            tally = own if tally is None else tally.merged(own)
        if tally is not None:
            model.start_from(tally)

    def play(self, episode: int, events: Events | None) -> Played:
        if self._refit(episode, events):
            self._rebuild(episode)
        model, pooled = self.model, self._pooled
        if pooled is not None:
            pooled.searching = episode.bit_count() <= 1
            pooled.gap *= not pooled.searching
        backward(model, self.bonus, self._generator)
        states, actions = self._player(model.strategies, self._generator)
        visited, path, table = model.add(states, actions), (self._tables, states[:-1]), model.table
        if self._learned:
            self._log.append(
                torch.from_numpy(states)[None], torch.from_numpy(actions)[None], torch.zeros(1, 0)
            )
        profiles = actions[:, 1:] @ table.layout.strides[1:]
        earned, value = (
            table.leader[(*path, actions[:, 0], profiles)].sum(),
            model.outcomes[0].solution.value[states[0]],
        )
        if events is None:
            return Played(float(earned), float(value))
        bonus = sum(model.outcomes[step].bonus[row] for step, row in enumerate(visited)) / model.horizon
        stages = Stages(
            table.layout, table.followers[path], None if table.available is None else table.available[path]
        )
        gain = incentive(stages, model.strategies[self._steps, states[:-1]]).max()
        return Played(
            float(earned),
            float(value),
            bonus,
            model.statistics.logdet(),
            gain,
            pooled.gap if pooled else None,
        )

    def policy(self, episodes: int) -> TablePolicy:
        model = self.model
        playing, model.oracle = model.oracle, self.oracle
        try:
            backward(model, self.bonus.final())
        finally:
            model.oracle = playing
        return TablePolicy(model.solution(), names_for(self._game))

    def state(self) -> State:
        pools = self._pooled and {"kept": self._pooled.kept(), "gap": self._pooled.gap}
        return {**super().state(), "statistics": self.model.state(), "pools": pools}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._rebuild(0)
        self.model.restore(state["statistics"])
        if self._pooled is not None:
            self._pooled.restore([as_array(rows) for rows in state["pools"]["kept"]], state["pools"]["gap"])


class SampledAgent(Agent):
    """Replans when det Λ has doubled and the data has grown by a tenth, and plays in batches between."""

    def __init__(
        self, game: Game, features: FeatureMap, settings: Training, generator: Generator, episodes: int
    ) -> None:
        super().__init__(game, features, settings, generator)
        self._solver = Solver(game, features, Oracle(settings, quick=True))
        features(start(game, 1, seeded(settings.seed)))
        self.bonus = Bonus.of(settings, OPTIMISM, features.dim, game.horizon, episodes, one_hot=False)
        self._plan: list[Step] = []
        self._grams = np.tile(np.eye(features.dim), (1 if settings.stationary else game.horizon, 1, 1))
        self._planned_at, self._planned_logdets = 0, np.zeros(len(self._grams))
        self._waiting: list[list[float]] = []  # Episodes that are played and not yet reported.

    def _planned(self, episodes: int, bonus: Bonus) -> list[Step]:
        rows = [self._rows(episodes)] if episodes else []
        model = SampledModel(self._solver, InMemory(lambda: rows), self._settings.stationary)
        backward(model, bonus, self._generator)
        return model.plan()

    def _add_to_grams(self, rows: Rows) -> None:
        features = as_array(self._solver.played(rows)).reshape(-1, len(self._grams), self._grams.shape[1])
        self._grams = self._grams + features.transpose(1, 2, 0) @ features.transpose(1, 0, 2)

    def _play_batch(self, episode: int, events: Events | None) -> None:
        if changed := self._refit(episode, events):
            self._grams[:] = np.eye(self._grams.shape[1])
            self._add_to_grams(self._rows(episode))
        logdets = np.linalg.slogdet(self._grams)[1]
        grown = (logdets - self._planned_logdets).max() >= math.log(_DET_GROWTH) or self.bonus.noise
        if (
            changed
            or self.bonus.printed
            or not self._plan
            or (grown and episode >= _DATA_GROWTH * self._planned_at)
        ):
            self._plan, self._planned_at, self._planned_logdets = (
                self._planned(episode, self.bonus),
                episode,
                logdets,
            )

        # The batches depend on nothing but the count so far, so that a run that stops can go on the same.
        size = (
            1
            if self.bonus.printed or self._game.in_order
            else min(10 ** max(len(str(episode)) - 2, 0), 1_000)
        )
        totals, rewards, bonuses = np.zeros((size, 5)), [], []
        horizon, layout = self._game.horizon, self._solver.features.layout

        def mix(step: int, states: Tensor, which: slice) -> Array:
            batch = self._solver.batch(step, states)
            solution, _, bonus, _ = self._plan[step].solve(batch, self._solver.oracle)
            rewards.append((step, which, batch.rewards.reshape(batch.rows.shape)))
            bonuses.append(bonus[batch.rows])
            totals[which, 1] += solution.value * (step == 0)
            totals[which, 4] = np.maximum(totals[which, 4], incentive(batch.stages, solution.strategies))
            return solution.strategies

        episodes = play(self._game, mix, size, self._generator)
        for (step, which, reward), bonus in zip(rewards, bonuses):
            cell = np.arange(len(reward)), episodes.actions[which, step].cpu().numpy() @ layout.strides
            totals[which, 0] += reward[cell]
            totals[which, 2] += bonus[cell] / horizon
        self._log.append(*episodes)
        self._add_to_grams(next(rows_of(Dataset(episodes.states, episodes.actions), self._game)))
        totals[:, 3] = np.linalg.slogdet(self._grams)[1].mean()
        self._waiting = totals.tolist()[::-1]

    def play(self, episode: int, events: Events | None) -> Played:
        if not self._waiting:
            self._play_batch(episode, events)
        return Played(*self._waiting.pop())

    def policy(self, episodes: int) -> Policy:
        steps, features = self._planned(episodes, self.bonus.final()), self._solver.features
        return LearnedPolicy(self._game, features.module, steps, self._settings, features.state_type)

    def state(self) -> State:
        plan = steps_state(self._plan) if self._plan else None
        planned = {"plan": plan, "planned_at": self._planned_at, "planned_logdets": self._planned_logdets}
        return {**super().state(), **planned, "grams": self._grams, "waiting": self._waiting}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._plan, self._planned_at = steps_from(state["plan"]) if state["plan"] else [], state["planned_at"]
        self._planned_logdets, self._grams = as_array(state["planned_logdets"]), as_array(state["grams"])
        self._waiting = state["waiting"]
