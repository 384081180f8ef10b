"""How far estimated rewards can be trusted: the value error over all policies, and the paper's gap_ε."""

import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.simplex import maximise_each
from torchsne._equilibrium.stages import Solution, Stages
from torchsne._logs.estimates import Samples
from torchsne._logs.tally import Tally
from torchsne._play.planning import optimum
from torchsne.followers import FollowerModel, Rational
from torchsne.followers._fixed import Committed
from torchsne.games._base import Game
from torchsne.games._known import initial_of, known, reward_table
from torchsne.games._transitions import expected

_RESAMPLES = 40

Onward = Callable[[int, Float[Array, "S k"]], Float[Array, "S cells k"]]
"""From a step and the next step's values to their mean after each case."""


class _Lenient(FollowerModel):
    """Followers who give up as much as `slack` to please the leader."""

    def __init__(self, slack: float) -> None:
        self._slack = slack

    def commit(self, q: Float[Array, "n A J"], stages: Stages) -> Solution:
        return solve_pure(q, stages, margin=-self._slack)


def reachable(tally: Tally) -> Bool[Array, "H S"]:
    return tally.visits().sum(2) > 0


def _best_values(
    rewards: Float[Array, "steps S cells k"], allowed: Bool[Array, "H S cells"], onward: Onward
) -> Float[Array, "H+1 S k"]:
    """The most that any joint policy collects, for k reward functions at once."""
    values = np.zeros((len(allowed) + 1, rewards.shape[1], rewards.shape[3]))
    for step in reversed(range(len(allowed))):
        q = rewards[step % len(rewards)] + onward(step, values[step + 1])
        values[step] = np.where(allowed[step, ..., None], q, -np.inf).max(1)
    return values


def _truly(game: Game) -> Onward:
    transitions = known(game, "The report")
    return lambda step, values: np.stack(
        [expected(transitions, step, column.copy()) for column in values.T], -1
    )


def worst_error(
    game: Game, errors: Float[Array, "steps S cells players"], allowed: Bool[Array, "H S cells"]
) -> float:
    """The largest value error over all policies and players of a known game, given the rewards' errors."""
    return float(
        (
            initial_of(game) @ _best_values(np.concatenate([errors, -errors], 3), allowed, _truly(game))[0]
        ).max()
    )


def likely_error(
    samples: Samples, tally: Tally, allowed: Bool[Array, "H S cells"], initial: Float[Array, "S"]
) -> float:
    """An estimate of that error from the samples alone: its 95th percentile in a parametric bootstrap.

    An unseen case may be off by the whole range of the rewards, and an unseen outcome may be the worst.
    """
    groups, (low, high) = tally.grouped(len(samples.count) == 1), samples.limits()
    errors, seen, rng = samples.standard_errors(), samples.count[..., None] > 0, np.random.default_rng(0)

    def onward(step: int, values: Array) -> Array:
        counts = groups[step % len(groups)][:, :-1]
        n = counts.sum(1)[:, None]
        return np.where(n > 0, counts @ values / np.maximum(n, 1), values.max(0)).reshape(
            *allowed.shape[1:], -1
        )

    worst = []
    for _ in range(_RESAMPLES):
        noise = errors * rng.standard_normal(errors.shape)
        both = np.concatenate([np.where(seen, sign * noise, high - low) for sign in (1, -1)], 3)
        worst.append((initial @ _best_values(both, allowed, onward)[0]).max())
    return float(np.quantile(worst, 0.95))


def gap_bounds(game: Game, accuracy: float, allowed: Bool[Array, "H S cells"]) -> tuple[float, float]:
    """A lower and an upper bound on gap_ε, for followers who may give up ε/H at each step.

    The lower one is the gap of the policy that is best against such a follower. The upper one holds for
    every policy: where the two responses first differ, it grants the best future to one and the worst to
    the other. With several followers the bounds are 0 and the range of all values.
    """
    table, onward, initial, slack = (
        reward_table(game),
        _truly(game),
        initial_of(game),
        accuracy / len(allowed),
    )
    layout, (_, states, actions, profiles) = table.layout, table.leader.shape
    own = table.leader.reshape(-1, states, layout.cells, 1)
    most, least = np.moveaxis(_best_values(np.concatenate([own, -own], 3), allowed, onward) * (1, -1), 2, 0)
    if layout.followers > 1:
        return 0.0, float(initial @ (most[0] - least[0]))
    loose = optimum(game, _Lenient(slack))
    strict = optimum(game, Committed(Rational(), loose.strategies[..., :actions], 0.0))
    gap, hopes = np.zeros(states), np.vstack([loose.value, np.zeros(states)])
    for step in reversed(range(len(allowed))):
        rewards, stages = table.at(step)
        later = onward(step, np.stack([gap, hopes[step + 1], least[step + 1]], 1))
        same, best, worst = np.moveaxis(later.reshape(*rewards.shape, 3), 3, 0)
        usable, payoffs = allowed[step].reshape(rewards.shape), stages.followers[:, 0]
        gap, barred = np.zeros(states), -1.0 * ~usable.any(2)[..., None]
        for near, exact in itertools.product(range(profiles), repeat=2):
            c = (
                same[..., near]
                if near == exact
                else (rewards + best)[..., near] - (rewards + worst)[..., exact]
            )
            rows = [
                (payoffs[..., j, None] - payoffs + room) * usable for j, room in ((near, slack), (exact, 0.0))
            ]
            value = maximise_each(np.ascontiguousarray(c), np.concatenate([*rows, barred], 2))[0]
            gap = np.maximum(gap, np.where(usable.any(1)[:, [near, exact]].all(1), value, 0.0))
    lower = max(float(initial @ (loose.value[0] - strict.value[0])), 0.0)
    return lower, max(lower, min(float(initial @ gap), float(initial @ (loose.value[0] - least[0]))))
