"""The best commitment against pure responses: one LP for each profile of the followers' actions.

Profiles are taken in falling order of the most that they can pay the leader, until none can beat the best.
With one follower that is the whole problem, under either tie rule.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.simplex import FAILED, OPTIMAL, PRIMAL, dual_simplex, on_highs, workspace
from torchsne._equilibrium.stages import NO_MASK, Solution, Stages
from torchsne._equilibrium.threads import Stop, over_games
from torchsne._jit import kernel

_ROUNDING = 4.5e-16  # Payoffs closer than this share of their size are equal.
_STRICT = 1e-6  # The default margin under pessimistic ties, as a share of the follower's payoff range.
_THINNEST = 1e-9  # A best-response region with no room for this margin has no interior.
_LOSS = 2e-5  # The default margin shrinks while it costs more than this share of the leader's range.
_NO_DOUBT = np.zeros((0, 0, 0, 0))


@kernel
def _solve_games(
    leader: Float[Array, "n A J"],
    followers: Float[Array, "n N A J"],
    available: Bool[Array, "n T"],
    doubt: Float[Array, "n N A J"],
    offsets: Int[Array, "2+N"],
    strides: Int[Array, "1+N"],
    slots: Int[Array, "J N"],
    pessimistic: bool,
    margin: float,
    stop: Bool[Array, "1"],
    strategies: Float[Array, "n T"],
    values: Float[Array, "n"],
    bounds: Float[Array, "n"],
) -> None:
    games, count, actions, profiles = followers.shape
    deviations = offsets[-1] - actions - count
    f, labels, tableau = workspace(actions, deviations)
    c, rows = np.empty(actions), np.empty((actions, deviations))
    ceiling, unit, own = np.empty(profiles), np.empty(count), np.arange(actions)
    room = np.empty(deviations)  # For each constraint, what a margin of 1 takes from it.
    masked, n = len(available) > 0, actions

    for g in range(games):
        if masked:
            n = 0
            for a in range(actions):
                if available[g, a]:
                    own[n] = a
                    n += 1
        for j in range(profiles):
            ceiling[j] = leader[g, own[0], j]
        for a in range(1, n):
            for j in range(profiles):
                ceiling[j] = max(ceiling[j], leader[g, own[a], j])
        if masked:
            for j in range(profiles):
                for i in range(count):
                    if not available[g, slots[j, i]]:
                        ceiling[j] = -np.inf

        # Each follower's payoffs count in units of their range. Far from zero they carry rounding error.
        noise = 0.0
        for i in range(count):
            low, high = np.inf, -np.inf
            for j in range(profiles):
                if ceiling[j] > -np.inf:
                    for a in range(n):
                        low = min(low, followers[g, i, own[a], j])
                        high = max(high, followers[g, i, own[a], j])
            unit[i] = 1.0 / (high - low) if high - low > 1e-300 else 1.0
            if high > low:
                noise = max(noise, _ROUNDING * max(low, -high) * unit[i])

        if pessimistic and noise > 0.01:  # The follower's payoffs differ by nothing but that error.
            unit[0], noise = unit[0] * (margin > 0), 0.0

        # The leader's payoffs count down from the greatest, `top`.
        top, best, supremum, floor = -np.inf, -np.inf, -np.inf, -np.inf
        for _ in range(profiles):
            if stop[0]:
                return
            j = 0
            for other in range(1, profiles):
                if ceiling[other] > ceiling[j]:
                    j = other
            top = max(top, ceiling[j])
            if ceiling[j] - top <= floor:
                break
            ceiling[j] = -np.inf
            least = 0.0
            for a in range(n):
                c[a] = leader[g, own[a], j] - top
                least = min(least, c[a])

            m = 0
            for i in range(count):
                for t in range(offsets[1 + i], offsets[2 + i]):
                    if t == slots[j, i] or (masked and not available[g, t]):
                        continue
                    other, largest = j + (t - slots[j, i]) * strides[1 + i], 0.0
                    for a in range(n):
                        mine = followers[g, i, own[a], j]
                        gap = mine - followers[g, i, own[a], other]
                        rows[a, m] = gap * unit[i] if abs(gap) > _ROUNDING * abs(mine) else 0.0
                    if len(doubt):
                        for a in range(n):
                            rows[a, m] -= (doubt[g, i, own[a], j] + doubt[g, i, own[a], other]) * unit[i]
                    room[m] = unit[i]
                    if pessimistic:
                        for a in range(n):
                            largest = max(largest, abs(rows[a, m]))
                        if margin == 0:
                            room[m] = min(1.0, 1e3 * largest)
                        if (
                            largest == 0 and margin == 0
                        ):  # An identical action: this must be the leader's worse.
                            room[m] = 0.0
                            for a in range(n):
                                rows[a, m] = leader[g, own[a], other] - leader[g, own[a], j]
                                largest = max(largest, abs(rows[a, m]))
                            for a in range(n):
                                rows[a, m] /= max(largest, 1e-300)
                    m += 1

            # Optimistic ties need one LP. Pessimistic ties need the closed region for the supremum, then a
            # margin, which shrinks if the region is thin. `taken` is the margin that the rows now hold.
            wanted, taken, closed = (0.0 if pessimistic else margin), 0.0, -np.inf
            while True:
                if wanted != taken:
                    for a in range(n):
                        for i in range(m):
                            rows[a, i] -= (wanted - taken) * room[i]
                    taken = wanted
                cut = -np.inf if pessimistic and taken > 0 else floor
                status, value = dual_simplex(c, rows, n, m, cut, noise, f, labels, tableau)
                if status == FAILED:
                    value = on_highs(c, rows, n, m, f)
                elif status != OPTIMAL:
                    value = -np.inf
                if pessimistic and taken == 0:
                    if value <= floor:
                        break
                    wanted, closed = (margin if margin > 0 else max(_STRICT, 4 * noise)), value
                    continue
                if value > -np.inf:
                    supremum = max(supremum, closed, value)
                if value > floor:
                    best, floor = value, value + 1e-12 * abs(value) + _ROUNDING * abs(top)
                    for t in range(offsets[-1]):
                        strategies[g, t] = 0.0
                    for a in range(n):
                        strategies[g, own[a]] = f[PRIMAL, a]
                    for i in range(count):
                        strategies[g, slots[j, i]] = 1.0
                wanted = taken / 10
                if not pessimistic or margin > 0 or value >= closed + _LOSS * least:
                    break
                if wanted < max(0.9 * _THINNEST, 4 * noise):
                    break
        values[g], bounds[g] = top + best, top + (supremum if pessimistic else best)


def solve_pure(
    leader: Float[Array, "n A J"], stages: Stages, *, pessimistic: bool = False, margin: float = 0.0
) -> Solution:
    """Solve the batch, on as many threads as torch uses if it is large.

    Each follower's action must be best by `margin`; a negative one lets it fall short. `pessimistic` is for
    one follower. With a margin, `bound` holds only for the responses that allow it.
    """
    n, layout = len(leader), stages.layout
    solution = Solution(np.zeros((n, layout.width)), np.empty(n), np.empty(n))

    def solve(games: slice, stop: Stop) -> None:
        _solve_games(
            leader[games],
            stages.followers[games],
            NO_MASK if stages.available is None else stages.available[games],
            _NO_DOUBT if stages.doubt is None else stages.doubt[games],
            layout.offsets,
            layout.strides,
            layout.slots,
            pessimistic,
            margin,
            stop,
            solution.strategies[games],
            solution.value[games],
            solution.bound[games],
        )

    over_games(solve, n, layout.cells * max(1, min(layout.num_actions[0], layout.profiles) // 16) ** 2)
    return solution
