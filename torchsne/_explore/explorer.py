"""The loop of Reward-Free Explore. It sees rewards through `sample_rewards` alone."""

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from torch import Generator, Tensor

from torchsne._arrays import Array
from torchsne._config import Exploring
from torchsne._equilibrium.stages import Layout
from torchsne._errors import InputError, check_count
from torchsne._explore.accuracy import reachable, worst_error
from torchsne._explore.euler import UNIFORM, Euler
from torchsne._explore.shared import shared_batch
from torchsne._logs.dataset import Dataset, rows_of
from torchsne._logs.estimates import EstimatedGame
from torchsne._logs.samples import Samples
from torchsne._logs.tally import Tally
from torchsne._play.behaviour import strategies_of
from torchsne._play.rollouts import Episodes, Log, play
from torchsne._runs.events import Events
from torchsne._runs.loop import CHECKPOINT_EPISODES, Progress
from torchsne._storage import State
from torchsne.games._base import Game, availability_table, horizon_for, layout_for, names_for
from torchsne.games._known import is_known, reward_table, start_of
from torchsne.games._tabular import stock


def least_episodes(game: Game, settings: Exploring) -> int:
    """The smallest budget with which an exploration can start."""
    layout = layout_for(game)
    if game.num_states is None:
        raise InputError(
            f"Exploring for unknown rewards needs finite states, and {type(game).__name__} has no "
            "num_states. Number the states and set num_states, or give the mean rewards and use "
            "train_online."
        )
    horizon = horizon_for(game)
    if horizon.discount != 1 or type(layout) is not Layout:
        raise InputError(
            "Exploring for unknown rewards does not work with a discount, types or a coverage. Collect a "
            "log and learn offline, or give the mean rewards and use train_online."
        )
    if settings.method == "paper":
        return 2 * game.num_states * horizon.steps
    return max(game.num_states * (1 if settings.stationary else horizon.steps), layout.cells)


def check_budget(episodes: int, least: int) -> None:
    if check_count(episodes, "episodes", 0) < least:
        raise InputError(
            f"episodes is {episodes}, too few to start exploring this game. It needs at least {least}."
        )


def is_transparent(game: Game) -> bool:
    """Whether the game's arrays are the truth behind its samples, so that reports can compare with them."""
    return is_known(game) and stock(game, "rewards", "sample_rewards", "available")


class Explorer:
    """Plays batches of episodes, and gathers the rewards and the transitions that they show.

    Args:
        keep: Store the episodes that the estimates come from.
    """

    def __init__(
        self, game: Game, episodes: int, settings: Exploring, generator: Generator, keep: bool
    ) -> None:
        self._game = game
        self._episodes = episodes
        self._pooled = bool(settings.stationary)
        self._generator = generator
        self._keep = keep
        self._layout = layout = layout_for(game)
        horizon = horizon_for(game)
        states = game.num_states or 0
        self.episode = 0
        self.log = Log()
        self.samples = Samples.empty(1 if self._pooled else horizon.steps, states, layout)
        self.tally = Tally.empty(layout, horizon, states)
        self.available = availability_table(game)
        self.allowed = np.ones((horizon.steps, states, layout.cells), np.bool_)
        if self.available is not None:
            self.allowed = layout.joint(self.available).reshape(self.allowed.shape)
        self._euler = Euler(self.allowed, episodes, generator) if settings.method == "paper" else None

    def _next_batch(self) -> tuple[Int[Array, "policies H S"], Int[Array, "n"], int]:
        """The policies, which of them each episode plays, and how many episodes only train EULER."""
        if self._euler is not None:
            return self._euler.batch(self._generator)
        to_checkpoint = CHECKPOINT_EPISODES - self.episode % CHECKPOINT_EPISODES
        room = min(self._episodes - self.episode, to_checkpoint)
        batch = shared_batch(self.tally, self._pooled, self.allowed, self.episode, room, self._generator)
        return *batch, 0

    def _play(self, policies: Int[Array, "policies H S"], which: Int[Array, "n"]) -> Episodes:
        layout = self._layout

        def mix(step: int, states: Tensor, part: slice) -> Array:
            cells = policies[which[part], step, states.numpy()][:, None]
            actions = cells // layout.strides % layout.num_actions
            strategies = np.zeros((len(cells), layout.width))
            np.put_along_axis(strategies, actions + layout.offsets[:-1], 1.0, 1)
            if self._euler is None:
                return strategies
            return np.where(cells == UNIFORM, strategies_of(None, self._game, step, states), strategies)

        return play(self._game, mix, len(which), self._generator, rewards=True)

    def _estimate_from(self, played: Episodes) -> None:
        episodes, horizon, players = played.actions.shape
        self.samples.add(
            np.tile(np.arange(horizon), episodes),
            played.states[:, :-1].numpy().ravel(),
            (played.actions.numpy() @ self._layout.strides).ravel(),
            played.rewards.numpy().reshape(-1, players),
        )
        if self._keep:
            self.log.append(*played)

    def _advance(self, events: Events | None) -> Progress:
        policies, which, learning = self._next_batch()
        played = self._play(policies, which)
        rows = next(rows_of(Dataset(played.states, played.actions), self._game))
        self.tally = self.tally.merged(Tally.of(rows, self._layout, self.tally.horizon, self.tally.states))
        if self._euler is not None:
            cells = played.actions[:learning].numpy() @ self._layout.strides
            self._euler.learn(which[:learning], played.states[:learning].numpy(), cells)
        if learning < len(which):
            self._estimate_from(Episodes(*(part[learning:] for part in played)))
        self.episode += len(which)
        if events is not None and self.samples.count.any():
            self._track(events)
        return Progress(self.episode)

    def _track(self, events: Events) -> None:
        open_cases = self.allowed & reachable(self.tally)[..., None]
        counts = np.broadcast_to(self.samples.count, open_cases.shape)[open_cases]
        errors = self.samples.standard_errors()[self.samples.count > 0]
        values = {
            "coverage/states_reached": reachable(self.tally).mean(),
            "coverage/cases_seen": (counts > 0).mean(),
            "coverage/least_count": counts.min(),
            "train/reward_standard_error": errors.mean(),
            "eval/value_error": self.true_error(),
        }
        events.scalars(self.episode, values)

    def true_error(self) -> float | None:
        """The largest error in any player's value of any policy. An unseen case counts as mid-range."""
        if not is_transparent(self._game):
            return None
        table = reward_table(self._game)
        truth = np.concatenate([table.leader[:, :, None], table.followers], 2)
        truth = np.moveaxis(truth.reshape(*truth.shape[:3], self._layout.cells), 2, 3)
        middle = np.mean(self.samples.limits(), 0)
        guess = np.where(self.samples.count[..., None] > 0, self.samples.mean, middle)
        return worst_error(self._game, guess - truth, self.allowed)

    def initial(self) -> Float[Array, "S"]:
        return start_of(self._game, self.tally.starts)

    def estimate(self, doubt: float | Array = 0.0) -> EstimatedGame:
        return EstimatedGame(
            self.samples,
            self._game.horizon,
            names_for(self._game),
            self.initial(),
            self.available,
            doubt=doubt,
        )

    def state_dict(self) -> State:
        counts = self.tally.counts
        return {
            "episode": self.episode,
            "generator": self._generator.get_state(),
            "samples": list(self.samples),
            "tally": [counts.data, counts.indices, counts.indptr],
            "euler": self._euler and [self._euler.counts, self._euler.rounds],
            "log": list(self.log.whole()) if len(self.log) else None,
        }

    def load_state_dict(self, state: State) -> None:
        self.episode = state["episode"]
        self.log = Log(state.get("log"))
        self._generator.set_state(state["generator"])
        self.samples = Samples(*(part.numpy() for part in state["samples"]))
        entries = tuple(part.numpy() for part in state["tally"])
        self.tally = self.tally._replace(counts=scipy.sparse.csr_array(entries, self.tally.counts.shape))
        self.tally = self.tally._replace(starts=self.tally.visits()[0].sum(1))
        if self._euler is not None:
            counts, self._euler.rounds = state["euler"]
            self._euler.counts = counts.numpy()
