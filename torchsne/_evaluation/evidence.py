"""A log as the intervals read it. Where the states cannot be listed, the logged ones stand in for them."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchsne._arrays import Array, as_array
from torchsne._heads.features import FeatureMap
from torchsne._heads.finite import FiniteHead
from torchsne._learn.coverage import alphas_of
from torchsne._logs.rows import CONTINUES, Parts, Rows
from torchsne._logs.tally import Tally
from torchsne.games._base import Game, horizon_for, layout_for, stage_games
from torchsne.games._known import start_of
from torchsne.games._tabular import RewardTable

_MOST_ROWS = 30_000
_MOST_CASES = 8_000_000
"""A longer log of unlisted states is thinned to these sizes. That only widens the intervals."""
_COMPONENTS = 6
"""How many numbers describe an unlisted state when the logged choices are regressed on it."""


class Entries(NamedTuple):
    """The distinct logged steps. Outcome S is the end of the game, and S + 1 one that the log lacks."""

    steps: Int[Array, "e"]
    states: Int[Array, "e"]
    cells: Int[Array, "e"]
    outcomes: Int[Array, "e"]
    counts: Float[Array, "e"]

    @classmethod
    def of(cls, tally: Tally) -> "Entries":
        visits = tally.visits()
        seen = tally.stacked(pooled=False)
        unseen = visits.ravel() - seen.sum(1)
        lacking = np.flatnonzero(unseen > 0)
        listed = seen.tocoo()
        steps, states, cells = np.unravel_index(np.concatenate([listed.row, lacking]), visits.shape)
        outcomes = np.concatenate([listed.col, np.full(len(lacking), tally.states + 1)])
        return cls(
            steps, states, cells, outcomes, np.concatenate([listed.data, unseen[lacking]]).astype(float)
        )


class Evidence(NamedTuple):
    """What a log says of a game, and how the run regresses on it."""

    game: Game
    states: Tensor
    table: RewardTable
    tally: Tally
    initial: Float[Array, "S"]
    rows: Int[Array, "S cells"]
    """The row of features of each case."""
    features: Float[Array, "rows d"] | None
    """None if they are one-hot."""
    alphas: Float[Array, "steps"]
    """The most transitions that each step borrows from the others."""
    descriptions: Float[Array, "S k"] | None = None
    """Of unlisted states, for the regression of the logged choices."""
    thinning: int = 1
    """One in this many logged steps is used."""

    @property
    def starts_are_sampled(self) -> bool:
        """Whether the first state's distribution is only the log's frequencies."""
        starts = self.tally.starts
        return bool(np.allclose(self.initial, starts / max(starts.sum(), 1), rtol=0, atol=1e-12))


def stand_ins(evidence: Evidence, entries: Entries) -> Float[Array, "steps"]:
    """How many episodes were cut off before each step. If the run pools, other steps stand in for those.

    Otherwise a late step's play would be that of the few longest episodes.
    """
    steps = len(evidence.alphas)
    visits = np.bincount(entries.steps, entries.counts, steps)
    ends = np.bincount(entries.steps, entries.counts * (entries.outcomes == len(evidence.states)), steps)
    lost = visits[0] - visits - (ends.cumsum() - ends)
    return np.minimum(lost.clip(min=0), evidence.alphas * len(evidence.states))


def listed_evidence(game: Game, head: FiniteHead, tally: Tally) -> Evidence:
    """From a head that has learned from the tally."""
    return Evidence(
        game=game,
        states=torch.arange(head.states),
        table=head.table,
        tally=tally,
        initial=start_of(game, tally.starts),
        rows=head.rows,
        features=head.statistics.features,
        alphas=alphas_of(head),
    )


def _size(rows: Rows) -> int:
    return len(rows.steps)


def _thinned(every: int, unending: bool, rows: Rows) -> Rows:
    """Whole episodes if they are short and can be told apart, and else single steps."""
    if unending or rows.episodes is None:
        kept = torch.arange(len(rows.steps)) % every == 0
        if rows.starts is not None:
            kept |= rows.starts & (rows.starts.cumsum(0) % every == 1)
    else:
        kept = rows.episodes.unique(return_inverse=True)[1] % every == 0
    return rows.take(kept)._replace(episodes=None, commitments=None)


def _table_in(game: Game, states: Tensor) -> RewardTable:
    layout = layout_for(game)
    leader, stages = zip(*(stage_games(game, step, states) for step in range(horizon_for(game).steps)))
    available = None
    if any(part.available is not None for part in stages):
        everything = np.ones((len(states), layout.matrix.width), np.bool_)
        available = np.stack([everything if part.available is None else part.available for part in stages])
    return RewardTable(layout, np.stack(leader), np.stack([part.followers for part in stages]), available)


def _descriptions(*blocks: Float[Array, "S _"]) -> Float[Array, "S k"]:
    """A constant and the leading principal components of the blocks, which count alike."""
    centred = [block - block.mean(0) for block in blocks]
    joined = np.hstack([block / (np.linalg.norm(block) or 1.0) for block in centred])
    sizes, directions = np.linalg.eigh(joined.T @ joined)
    leading = np.flatnonzero(sizes > 1e-9)[-_COMPONENTS:]
    components = joined @ directions[:, leading] * np.sqrt(len(joined) / sizes[leading])
    return np.column_stack([np.ones(len(joined)), components])


def sampled_evidence(
    game: Game, parts: Parts, features: FeatureMap, alphas: Float[Array, "steps"]
) -> Evidence:
    """The finite game on the logged states."""
    layout = layout_for(game)
    horizon = horizon_for(game)
    room = min(_MOST_ROWS, max(_MOST_CASES // (horizon.steps * layout.cells), horizon.steps))
    every = math.ceil(sum(parts.map(_size)) / room)
    kept = list(parts.map(functools.partial(_thinned, every, horizon.unending)))
    rows = Rows(*(None if column[0] is None else torch.cat(column) for column in zip(*kept)))  # type: ignore[arg-type]

    going_on = rows.fate == CONTINUES
    met = torch.cat([rows.states, rows.next_states[going_on]])
    _, first, index = np.unique(
        met.reshape(len(met), -1).numpy(), axis=0, return_index=True, return_inverse=True
    )
    states = met[first]
    own, onward = torch.from_numpy(index.ravel()).split([len(going_on), int(going_on.sum())])
    following = torch.zeros_like(own).masked_scatter(going_on, onward)
    tally = Tally.of(rows._replace(states=own, next_states=following), layout, horizon, len(states))

    table = _table_in(game, states)
    by_state = features.tables(states)
    blocks = by_state.mean(1), table.leader[0], table.followers[0]
    return Evidence(
        game=game,
        states=states,
        table=table,
        tally=tally,
        initial=tally.starts / tally.starts.sum(),
        rows=features.rows(len(states)),
        features=by_state.reshape(-1, features.dim),
        alphas=alphas,
        descriptions=_descriptions(*(block.reshape(len(states), -1) for block in blocks)),
        thinning=every,
    )


def logged_play(evidence: Evidence, coverage: Float[Array, "steps S T"] | None = None) -> Array:
    """The leader's logged frequencies `[steps, S, commitment]`, NaN where the log never goes.

    A log without commitments shows a target's coverage only when it is attacked.
    """
    layout = evidence.table.layout
    counts = evidence.tally.visits().reshape(-1, len(evidence.states), layout.num_actions[0], layout.profiles)
    visits = counts.sum((2, 3))[..., None]
    with np.errstate(invalid="ignore", divide="ignore"):
        if layout.resources is None:
            return counts.sum(3) / visits
        return counts[:, :, 1] / counts.sum(2) if coverage is None else coverage / visits


def _coverage_sums(shape: tuple[int, int, int], rows: Rows) -> Float[Array, "steps S T"] | None:
    if rows.commitments is None:
        return None
    sums = np.zeros(shape)
    np.add.at(sums, (rows.steps.numpy(), rows.states.numpy()), as_array(rows.commitments))
    return sums


def logged_coverage(evidence: Evidence, parts: Parts) -> Float[Array, "steps S T"] | None:
    """The sum of the logged coverages in a security game whose log has them."""
    layout = evidence.table.layout
    if layout.resources is None:
        return None
    shape = len(evidence.alphas), len(evidence.states), layout.commitment
    sums = list(parts.map(functools.partial(_coverage_sums, shape)))
    return None if any(part is None for part in sums) else np.sum(sums, 0)  # type: ignore[arg-type]
