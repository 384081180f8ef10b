"""What the online agents share. In an episode they plan with optimism, play, and keep what happened."""

from typing import NamedTuple

from torch import Generator

from torchsne._bonuses import bonus_for
from torchsne._bonuses.base import OPTIMISM, Bonus, Situation
from torchsne._config import Training
from torchsne._heads.features import FeatureMap
from torchsne._heads.looking import Featured
from torchsne._learn.decision import train_features
from torchsne._learn.encoder import ITERATIONS
from torchsne._learn.opponents import Opponents
from torchsne._logs.dataset import Dataset, rows_of
from torchsne._logs.rows import Rows
from torchsne._play.policy import Policy
from torchsne._play.rollouts import Log
from torchsne._recursion import Recursion
from torchsne._runs.events import Events
from torchsne._storage import State
from torchsne.followers import FollowerModel
from torchsne.games._base import Game, horizon_for, layout_for
from torchsne.nn import MLPEncoder

_FIRST_FIT = 32


class Played(NamedTuple):
    leader_return: float
    value: float
    bonus: float | None = None
    """This and the rest are computed only for the curves."""
    log_det: float | None = None
    incentive: float | None = None
    open_gap: float | None = None


class Agent:
    """The stored episodes, and the encoder's schedule."""

    def __init__(
        self,
        game: Game,
        features: FeatureMap | None,
        settings: Training,
        generator: Generator,
        slack: float = 0.0,
    ) -> None:
        self._game = game
        self._horizon = horizon_for(game)
        self._layout = layout_for(game)
        self._features = features
        self._settings = settings
        self._stationary = settings.stationary
        self._generator = generator
        self.opponents = Opponents(game, settings, slack)
        self._learns_features = features is not None and features.trainable
        self._log = Log()
        self._fits = 0

    def _optimism(self, dim: int, one_hot: bool, episodes: int, automatic: bool = False) -> Bonus:
        horizon = self._horizon
        situation = Situation(OPTIMISM, dim, one_hot, horizon.length, horizon.unending, episodes, automatic)
        return bonus_for(self._settings, situation)

    def _recursion(self, followers: FollowerModel, bonus: Bonus) -> Recursion:
        return Recursion(self._horizon, self._layout, followers, bonus)

    def _rows(self, episodes: int) -> Rows:
        states, actions, _ = self._log.whole()
        return next(rows_of(Dataset(states[:episodes], actions[:episodes]), self._game))

    def _refit(self, episodes: int, events: Events | None) -> bool:
        """Fit the encoder if the data has doubled. Returns whether the features have changed."""
        if self._features is None or not self._learns_features or episodes == 0:
            return False
        if episodes >= _FIRST_FIT * 2**self._fits:
            featured = Featured(self._game, self._features)
            done = self._fits * ITERATIONS
            train_features(featured, self._rows(episodes), self._settings, self._generator, events, done)
            self._fits += 1
            return True
        module = self._features.module
        if self._fits == 0 and episodes.bit_count() == 1 and isinstance(module, MLPEncoder):
            module.standardise(self._rows(episodes).states)
            return True
        return False

    def play(self, episode: int, events: Events | None) -> Played:
        """Play the episode that follows this many."""
        raise NotImplementedError

    def policy(self, episodes: int) -> Policy:
        """The policy that this many episodes support. It leaves the run as it is."""
        raise NotImplementedError

    def pooled_share(self) -> float:
        raise NotImplementedError

    def state(self) -> State:
        encoder = (
            dict(self._features.module.state_dict()) if self._features and self._learns_features else None
        )
        return {
            "log": list(self._log.whole()) if len(self._log) else None,
            "fits": self._fits,
            "encoder": encoder,
            "stationary": self._stationary,
        }

    def restore(self, state: State) -> None:
        """The run goes on with the pooling that it was stored with."""
        self._log = Log(state.get("log"))
        self._fits = state["fits"]
        self._stationary = state["stationary"]
        if state["encoder"] is not None and self._features is not None:
            self._features.module.load_state_dict(state["encoder"])
