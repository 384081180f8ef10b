"""Stage games in the form that the search takes: only the available actions, and payoffs in [0, 1]."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array
from torchsne._equilibrium.stages import Layout, Stages, layout_of


class UnitGame(NamedTuple):
    """One stage game with only its available actions, and each player's payoffs mapped onto [0, 1]."""

    leader: Float[Array, "A J"]
    followers: Float[Array, "N A J"]
    layout: Layout
    kept: Bool[Array, "T"]
    """Which of the original actions it has."""
    low: float
    """The leader's least original payoff."""
    scales: Float[Array, "1+N"]
    """The range of each player's original payoffs."""

    @classmethod
    def of(cls, leader: Float[Array, "n A J"], stages: Stages, g: int) -> "UnitGame":
        return UnitGames.of(leader[g : g + 1], stages.take(slice(g, g + 1))).game(0)

    def as_batch(self) -> tuple[Float[Array, "1 A J"], Stages]:
        return self.leader[None], Stages(self.layout, self.followers[None])

    def facing(self, commitments: Float[Array, "k A"]) -> tuple[Float[Array, "k 1 J"], Stages]:
        """The games that these commitments leave to the followers."""
        followers = np.einsum("ka,naj->knj", commitments, self.followers, order="C")[:, :, None]
        stages = Stages(layout_of((1, *self.layout.num_actions[1:])), followers)
        return (commitments @ self.leader)[:, None], stages

    def committed(self, commitment: Float[Array, "A"]) -> "UnitGame":
        """The game in which this commitment is the leader's only action."""
        leader, stages = self.facing(commitment[None])
        return self._replace(leader=leader[0], followers=stages.followers[0], layout=stages.layout)

    def only(self, actions: Bool[Array, "T"]) -> "UnitGame":
        """The game with only these actions, in the same units. Its `restore` leads back to this game."""
        layout, payoffs = _restrict(np.concatenate([self.leader[None], self.followers]), self.layout, actions)
        return self._replace(leader=payoffs[0], followers=payoffs[1:], layout=layout, kept=actions)

    def restore(self, strategies: Float[Array, "k kept"]) -> Float[Array, "k T"]:
        """Strategies over all the original actions."""
        full = np.zeros((len(strategies), len(self.kept)))
        full[:, self.kept] = strategies
        return full


class UnitGames(NamedTuple):
    """A batch of unit games that have the same available actions."""

    leader: Float[Array, "n A J"]
    stages: Stages
    kept: Bool[Array, "T"]
    low: Float[Array, "n"]
    scales: Float[Array, "n 1+N"]

    @classmethod
    def of(cls, leader: Float[Array, "n A J"], stages: Stages) -> "UnitGames":
        layout = stages.layout
        payoffs = np.concatenate([leader[:, None], stages.followers], 1)
        kept = np.ones(layout.width, np.bool_)
        if stages.available is not None:
            kept = stages.available[0]
            layout, payoffs = _restrict(payoffs, layout, kept)
        low = payoffs.min((2, 3), keepdims=True)
        scales = payoffs.max((2, 3), keepdims=True) - low
        payoffs = (payoffs - low) / np.where(scales > 0, scales, 1.0)
        unit_stages = Stages(layout, payoffs[:, 1:].copy())
        return cls(payoffs[:, 0].copy(), unit_stages, kept, low[:, 0, 0, 0], scales[:, :, 0, 0])

    def game(self, g: int) -> UnitGame:
        layout, followers, *_ = self.stages
        return UnitGame(self.leader[g], followers[g], layout, self.kept, self.low[g], self.scales[g])


def _restrict(
    payoffs: Float[Array, "*batch A J"], layout: Layout, kept: Bool[Array, "T"]
) -> tuple[Layout, Float[Array, "*batch _ _"]]:
    smaller = layout_of(tuple(int(part.sum()) for part in layout.split(kept)))
    cells = np.ascontiguousarray(payoffs[..., layout.joint(kept)])
    return smaller, cells.reshape(*payoffs.shape[:-2], smaller.num_actions[0], smaller.profiles)
