"""Online learning in a finite game, which replans before every episode."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Generator

from torchsne._arrays import Array, as_array
from torchsne._config import Training
from torchsne._equilibrium.stages import Stages, incentive
from torchsne._heads.features import FeatureMap
from torchsne._heads.finite import FiniteHead
from torchsne._horizon import Goal
from torchsne._learn.agent import Agent, Played
from torchsne._learn.corners import by_corners
from torchsne._learn.policies import LearnedTable, learned_table
from torchsne._play.rollouts import table_player
from torchsne._recursion import Outcome
from torchsne._runs.events import Events
from torchsne._storage import State
from torchsne.games._base import Game

if TYPE_CHECKING:
    from torchsne._logs.tally import Tally

_TOLERANCE = 1e-6
_SWEEPS = 8
"""In an unending game an episode's plan goes on from the last one's values, for at most this many sweeps."""


class FiniteAgent(Agent):
    """The agent for finite states.

    Args:
        world: The game that is played, if `game` only holds estimates of its rewards.
        slack: The followers' responses may fall short of the best by this much.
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
        head_start: "Tally | None" = None,
    ) -> None:
        super().__init__(game, features, settings, generator, slack)
        self._head_start = head_start
        self._player = table_player(world or game)
        self.head = self._head_after(0)
        self._episodes = episodes
        self._prepare()
        self.strategies: Float[Array, "steps S T"] = np.zeros(
            (self._horizon.steps, self.head.states, self._layout.width)
        )
        """The last episode's."""
        self._values: list[Float[Array, "S"]] | None = None

        times = np.arange(self._horizon.episode())
        self._steps = times % self._horizon.steps
        self._tables = times % len(self.head.table.leader)
        self._weights = self._horizon.weights(len(times))

    def _prepare(self) -> None:
        """Set up the planning, which depends on the pooling that the run has."""
        table = self.head.table
        automatic = self.head.statistics.automatic
        self._bonus = self._optimism(self.head.dim, self.head.one_hot, self._episodes, automatic)
        followers, self._memory = self.opponents.online(len(table.leader))
        # Corners may break a tie otherwise than the LP, by which runs with a stated pooling are reproduced.
        if automatic:
            followers = by_corners(followers, [table.at(step)[1] for step in range(len(table.leader))])
        self._playing = self._recursion(followers, self._bonus)
        self._last: Outcome | None = None
        """Nothing follows the last step, so no data changes its solution."""

    def _head_after(self, episodes: int) -> FiniteHead:
        """A new head, which knows the first stored episodes."""
        head = FiniteHead(self._game, self._features, self._stationary)
        tally = self._head_start
        if episodes:
            from torchsne._logs.tally import Tally

            own = Tally.of(self._rows(episodes), self._layout, self._horizon, head.states)
            tally = own if tally is None else tally.merged(own)
        if tally is not None:
            head.start_from(tally)
        return head

    def _plan(self, episode: int) -> list[Outcome]:
        if self._memory is not None:
            self._memory.begin(episode)
        goal = Goal(_TOLERANCE, self._values, _SWEEPS)
        outcomes = self._playing.run(self.head, self._generator, goal, self._last)
        for step, outcome in enumerate(outcomes):
            self.strategies[step] = outcome.solution.strategies
        if self._horizon.unending:
            self._values = outcomes[0].values
        elif self._memory is None and not (self._bonus.as_printed or self._bonus.is_noise):
            self._last = outcomes[-1]
        return outcomes

    def play(self, episode: int, events: Events | None) -> Played:
        if self._refit(episode, events):
            self.head = self._head_after(episode)
        outcomes = self._plan(episode)
        states, cells = self._player(self.strategies, self._generator)
        self.head.add(states, cells, episode + 1)
        if self._learns_features:
            actions = np.column_stack(np.unravel_index(cells, self._layout.num_actions))
            self._log.append(
                torch.from_numpy(states)[None], torch.from_numpy(actions)[None], torch.zeros(1, 0)
            )

        visited = states[:-1]
        strategies = self.strategies[self._steps, visited]
        earned = self._layout.earned(self.head.table.leader[self._tables, visited], strategies, cells)
        played = Played(float(self._weights @ earned), float(outcomes[0].solution.value[states[0]]))
        return played if events is None else self._with_curves(played, outcomes, visited, cells)

    def _with_curves(
        self,
        played: Played,
        outcomes: list[Outcome],
        visited: Int[Array, "length"],
        cells: Int[Array, "length"],
    ) -> Played:
        path = list(zip(self._steps, visited, cells))
        bonuses = [outcomes[step].prediction.bonus[state, cell] for step, state, cell in path]  # type: ignore[index]
        followers = np.stack([outcomes[step].stages.followers[state] for step, state, _ in path])
        available = self.head.table.available
        stages = Stages(
            self._layout, followers, None if available is None else available[self._tables, visited]
        )
        return played._replace(
            bonus=float(np.mean(bonuses)),
            log_det=self.head.statistics.logdet(),
            incentive=incentive(stages, self.strategies[self._steps, visited]).max(),
            open_gap=None if self._memory is None else self._memory.gap,
        )

    def policy(self, episodes: int) -> LearnedTable:
        recursion = self._recursion(self.opponents.thorough(), self._bonus.final())
        return learned_table(
            self._game, self.head, self._features, recursion.run(self.head), recursion.accounts
        )

    def pooled_share(self) -> float:
        return self.head.statistics.pooled_share()

    def state(self) -> State:
        return {
            **super().state(),
            "statistics": self.head.statistics.state(),
            "pools": None if self._memory is None else self._memory.state(),
            "values": self._values,
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        self.head = self._head_after(0)
        self.head.statistics.restore(state["statistics"])
        self._prepare()
        self._values = None if state["values"] is None else [as_array(part) for part in state["values"]]
        if self._memory is not None:
            self._memory.restore(state["pools"])
