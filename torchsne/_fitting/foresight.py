"""What each joint action was worth to far-sighted followers, if play went on as it was logged."""

import math

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._fitting.habits import Habits
from torchsne._logs.tally import Tally
from torchsne.games._base import Game, horizon_for, layout_for
from torchsne.games._known import is_known, known, reward_table
from torchsne.games._transitions import expected

_BORROWED = 10.0
"""How many transitions the other steps count for, beside a step's own."""
_MOST_SWEEPS = 500
_TAIL = 1e-4
"""In an unending game, the share of the discounted weight that may be left out."""


class Future:
    """The next value after each case: by the game's transitions if it has them, and else by the log's."""

    def __init__(self, tally: Tally, game: Game) -> None:
        self._transitions = known(game, "The check") if is_known(game) else None
        self._by_step = tally.grouped(pooled=False)
        self._pooled = tally.stacked(pooled=True)
        self._pooled_visits = self._pooled.sum(1)

    def after(self, step: int, values: Float[Array, "S"]) -> Float[Array, "S cells"]:
        """A case that was never logged leads to the least value, so the followers were right to shun it."""
        if self._transitions is not None:
            return expected(self._transitions, step, values)
        outcomes = np.append(values, 0.0)
        mean = self._pooled @ outcomes / np.maximum(self._pooled_visits, 1)
        mean[self._pooled_visits == 0] = values.min()
        own = self._by_step[step]
        return np.asarray((own @ outcomes + _BORROWED * mean) / (own.sum(1) + _BORROWED)).reshape(
            len(values), -1
        )


def farsighted_payoffs(
    log: Habits, habits: Habits, game: Game, discount: float
) -> tuple[Float[Array, "n N A J"], Float[Array, "n"]]:
    """The followers' payoffs in `habits`' situations with their next values, and a rough error of those.

    The values follow the logged joint actions, and uniform play in a state that was never visited.
    """
    assert log.parts is not None
    layout = layout_for(game)
    horizon = horizon_for(game)
    tally = Tally.of_log(log.parts, game)
    future = Future(tally, game)
    table = reward_table(game)
    visits = tally.visits()
    states = habits.states.numpy()
    payoffs = np.empty((len(states), layout.followers, layout.cells))
    errors = np.zeros(len(states))
    steps = list(reversed(range(horizon.steps)))
    if horizon.unending:
        steps *= min(math.ceil(math.log(_TAIL) / math.log(discount)), _MOST_SWEEPS)
    values = np.zeros((layout.followers, tally.states))
    for step in steps:
        q = table.at(step)[1].followers.reshape(tally.states, layout.followers, layout.cells)
        later = np.zeros_like(q)
        if values.any():
            later = discount * np.stack([future.after(step, own) for own in values], 1)
        q = q + later
        seen = visits[step].sum(1)
        here = np.flatnonzero(habits.steps == step)
        payoffs[here] = q[states[here]]
        errors[here] = np.ptp(later[states[here]], 2).max(1) / np.sqrt(seen[states[here]])
        as_logged = np.einsum("sc,snc->ns", visits[step], q) / np.maximum(seen, 1)
        values = np.where(seen > 0, as_logged, q.mean(2).T)
    return payoffs.reshape(len(states), layout.followers, *layout.payoff_shape), errors
