"""What the logged followers faced, and what they chose."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._config import Sees
from torchsne._equilibrium.stages import Stages
from torchsne._errors import InputError
from torchsne._fitting.commitments import Estimate, estimated, rough_coverage, steps_are_alike
from torchsne._fitting.habits import Habits, merged, numbered, summed_over_folds
from torchsne.followers._seeing import single_rows
from torchsne.games._base import Game, layout_for, stage_games
from torchsne.games._known import reward_table

_ROUNDING = 0.005
"""How far each entry of a logged commitment may be off, as when it is written with two decimals."""

StageGames = tuple[Float[Array, "n *payoffs"], Stages]


class Situations(NamedTuple):
    """A batch of stage games, each with a commitment and with the followers' logged answers to it.

    For followers who see the action, each of the leader's actions is a game of its own, with one row.
    """

    leader: Float[Array, "n *payoffs"]
    stages: Stages
    commitments: Float[Array, "n commitment"]
    counts: scipy.sparse.csr_array
    """`[n, folds·J]`"""
    folds: int
    origins: Int[Array, "n"]
    """Which of the habits' situations each comes from."""
    places: Int[Array, "n"]
    """The same number for the same state, and for the same action if that is seen."""
    estimate: Estimate | None = None
    """Set if the commitments are the leader's frequencies."""

    def chosen(self, folds: Bool[Array, "folds"] | None = None) -> Float[Array, "n J"]:
        """How often each profile was played, in these folds or in all."""
        return summed_over_folds(self.counts, np.ones(self.folds) if folds is None else folds * 1.0)

    def offered(self) -> Bool[Array, "n J"]:
        """The profiles that exist."""
        layout = self.stages.layout
        if self.stages.available is None:
            return np.ones((len(self.leader), layout.profiles), np.bool_)
        return np.asarray(self.stages.available[:, layout.slots].all(-1))


def stage_games_of(habits: Habits, game: Game) -> StageGames:
    """The leader's rewards and the followers' side in each situation."""
    layout = layout_for(game)
    if game.num_states is not None:
        table = reward_table(game)
        index = habits.steps % len(table.leader), habits.states.numpy()
        mask = None if table.available is None else table.available[index]
        return table.leader[index], Stages(layout, table.followers[index], mask)
    count = len(habits.steps)
    leader = np.empty((count, *layout.payoff_shape))
    followers = np.empty((count, layout.followers, *layout.payoff_shape))
    available = np.ones((count, layout.matrix.width), np.bool_)
    for step in np.unique(habits.steps).tolist():
        rows = np.flatnonzero(habits.steps == step)
        leader[rows], stages = stage_games(game, step, habits.states[torch.from_numpy(rows)])
        followers[rows] = stages.followers
        if stages.available is not None:
            available[rows] = stages.available
    return leader, Stages(layout, followers, None if available.all() else available)


def _by_leader_action(habits: Habits, game: Game) -> Float[Array, "n A"]:
    return habits.by_cell().reshape(len(habits.steps), game.num_actions[0], -1).sum(2)


def condensed(habits: Habits, game: Game, sees: Sees) -> Habits:
    """The habits without the distinctions that these myopic followers cannot have seen."""
    if sees == "action" and habits.commitments is not None:
        habits = merged(habits._replace(commitments=None), game.num_states)
    if game.num_states is None or not habits.steps.any() or len(reward_table(game).leader) > 1:
        return habits
    unknown = sees == "commitment" and habits.commitments is None
    if unknown and not steps_are_alike(_by_leader_action(habits, game), habits.places()):
        return habits
    return merged(habits._replace(steps=np.zeros_like(habits.steps)), game.num_states)


def _checked(commitments: Float[Array, "n commitment"], stages: Stages) -> Float[Array, "n commitment"]:
    layout = stages.layout
    if commitments.shape[1] != layout.commitment:
        entry = "of the leader's actions" if layout.resources is None else "target"
        raise InputError(
            f"The log's commitments have {commitments.shape[1]} entries a step. Give {layout.commitment}: "
            f"one for each {entry}."
        )
    if layout.resources is not None:
        return commitments
    totals = commitments.sum(1, keepdims=True)
    wrong = ~(np.abs(totals - 1) <= min(_ROUNDING * layout.commitment, 0.5) + 1e-9)
    if wrong.any():
        raise InputError(
            f"One of the log's commitments sums to {totals[wrong][0]:.4g}. Give the chance of each of the "
            "leader's actions, or leave the commitments out."
        )
    return commitments / totals


def _by_action(habits: Habits, games: StageGames) -> Situations:
    layout = games[1].layout
    entries = habits.counts.tocoo()
    fold, cell = np.divmod(entries.col, layout.cells)
    action, profile = np.divmod(cell, layout.profiles)
    examples, labels = numbered(entries.row.astype(np.int64) * layout.commitment + action)
    origins = entries.row[examples].astype(np.int64)
    shape = len(examples), habits.folds * layout.profiles
    counts = scipy.sparse.csr_array((entries.data, (labels, fold * layout.profiles + profile)), shape)
    leader, stages = single_rows(*games, origins, action[examples])
    places = numbered(habits.places()[origins] * layout.commitment + action[examples])[1]
    return Situations(leader, stages, np.ones((len(leader), 1)), counts, habits.folds, origins, places)


def situations_of(habits: Habits, games: StageGames, sees: Sees) -> Situations:
    """The situations as followers with this sight met them.

    Raises:
        InputError: The logged commitments don't suit the game.
    """
    if sees == "action":
        return _by_action(habits, games)
    leader, stages = games
    layout = stages.layout
    count = len(leader)
    places = habits.places()
    estimate = None
    if habits.commitments is not None:
        commitments = _checked(habits.commitments, stages)
    elif layout.resources is not None:
        commitments = rough_coverage(habits.by_cell().reshape(count, 2, -1), places, layout.resources)
    else:
        actions = habits.by_cell().reshape(count, layout.commitment, -1).sum(2)
        offered = actions >= 0 if stages.available is None else stages.available[:, : layout.commitment]
        estimate = estimated(actions, offered, places)
        commitments = estimate.mean
    entries = habits.counts.tocoo()
    columns = entries.col // layout.cells * layout.profiles + entries.col % layout.profiles
    shape = count, habits.folds * layout.profiles
    counts = scipy.sparse.csr_array((entries.data, (entries.row, columns)), shape)
    return Situations(leader, stages, commitments, counts, habits.folds, np.arange(count), places, estimate)
