"""A bound from the dual of the correlated-equilibrium LP, for games too large to solve that LP in time.

Give each follower's switch from action b to action t a price of 0 or more, and add to the leader's payoff in
each cell what the switches from it would lose, at those prices. No equilibrium pays more than the largest
sum, whatever the prices. L-BFGS-B lowers a soft maximum of the sums (Nesterov, 2005), so it can stop at any
time. It never forms the LP's matrix.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._equilibrium.deadline import Deadline
from torchsne._equilibrium.search.games import UnitGame

_TEMPERATURES = (3e-2, 1e-2, 3e-3, 1e-3, 1e-4, 1e-5)  # of the soft maximum, in turn
_MOST_PRICED = 150  # With more actions than this, a follower's price depends on t alone.
_UNDERFLOW = -100.0  # Exponents stop here, as arithmetic on subnormal numbers is slow.


class Relaxed(NamedTuple):
    bound: float
    marginals: Float[Array, "T"]
    """How each player plays in a nearly optimal correlated equilibrium: a hint for the search."""


class _Dual:
    """The soft maximum as a function of the prices. It remembers the best bound that it has seen."""

    def __init__(self, game: UnitGame) -> None:
        self._shape = game.layout.num_actions
        self._leader = game.leader.reshape(self._shape)
        self._payoffs = [self._by_action(own, 1 + i) for i, own in enumerate(game.followers)]
        sizes = [b * b if b <= _MOST_PRICED else b for b in self._shape[1:]]
        self._splits = np.cumsum(sizes)[:-1]
        self.size = sum(sizes)
        self.bound = self._leader.max()
        self._joint = np.full(self._shape, 1 / self._leader.size)

    def _by_action(self, cells: Array, player: int) -> Float[Array, "actions others"]:
        return np.moveaxis(cells.reshape(self._shape), player, 0).reshape(self._shape[player], -1)

    def marginals(self) -> Float[Array, "T"]:
        return np.concatenate([self._by_action(self._joint, p).sum(1) for p in range(len(self._shape))])

    def __call__(self, prices: Float[Array, "size"], temperature: float) -> tuple[float, Array]:
        sums = self._leader.copy()
        for player, (payoff, part) in enumerate(zip(self._payoffs, np.split(prices, self._splits)), start=1):
            price = np.maximum(part, 0.0).reshape(-1, len(payoff))
            lost = price.sum(1, keepdims=True) * payoff - price @ payoff
            view = np.moveaxis(sums, player, 0)
            view += lost.reshape(view.shape)
        largest = sums.max()
        weights = np.exp(np.maximum((sums - largest) / temperature, _UNDERFLOW))
        joint = weights / weights.sum()
        if largest <= self.bound:
            self.bound = largest
            self._joint = joint

        gradient = []
        for player, payoff in enumerate(self._payoffs, start=1):
            mass = self._by_action(joint, player)
            earned = (mass * payoff).sum(1, keepdims=True)
            if len(payoff) <= _MOST_PRICED:
                gradient.append((earned - mass @ payoff.T).ravel())
            else:
                gradient.append(earned.sum() - payoff @ mass.sum(0))
        return largest + temperature * np.log(weights.sum()), np.concatenate(gradient)


def relax(game: UnitGame, iterations: int, deadline: Deadline) -> Relaxed:
    """The best bound within the deadline, and within this many iterations at each temperature."""
    from scipy import optimize

    dual = _Dual(game)
    prices = np.zeros(dual.size)
    for done, temperature in enumerate(_TEMPERATURES):
        if deadline.passed():
            break
        phase = deadline.share(min(1.0, 2 / (len(_TEMPERATURES) - done)))

        def stop_in_time(_: Any, phase: Deadline = phase) -> None:
            if phase.passed():
                raise StopIteration

        prices = optimize.minimize(
            dual,
            prices,
            args=(temperature,),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(0.0, np.inf),
            callback=stop_in_time,
            options={"maxiter": iterations, "gtol": 1e-9, "ftol": 1e-12},
        ).x
    return Relaxed(float(dual.bound), dual.marginals())
