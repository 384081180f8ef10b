"""Logit followers: accuracy, speed beside SLSQP, and the bound's gap.

Run: python -m scripts.benchmarks.logit [games for each size and rationality]
"""

import argparse
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.optimize
import torch

from scripts.benchmarks.common import duration, table
from torchsne._equilibrium.logit import logit_equilibrium, solve_logit, solve_logit_followers
from torchsne._equilibrium.logit.one_follower import all_starts, normalised
from torchsne._equilibrium.stages import Solution, Stages, layout_of

SHAPES = [(2, 2), (3, 3), (4, 4), (6, 6), (10, 10), (3, 10), (10, 3)]
RATIONALITIES = [0.5, 2.0, 5.0, 10.0, 30.0]
MISS = 1e-3
ONE_TYPE = np.ones(1)

ACCURACY_HEADER = ["game", "games", "within 1e-3 of a dense search", "worst shortfall", "bound broken"]
TIMING_HEADER = ["game", "rationality", "starts", "torchsne", "cheap bound", "SLSQP", "times faster"]
GAP_RATIONALITIES = [0.0, 0.5, 5.0, 30.0, 1e3, 1e6]
GAP_HEADER = ["median gap (greatest) at rationality", *(f"{value:g}" for value in GAP_RATIONALITIES)]
FOLLOWERS_HEADER = ["game", "rationality", "a game", "within 1e-3 of 1,000 samples", "median gap"]


def random_games(count: int, shape: tuple[int, ...], seed: int) -> np.ndarray:
    """The leader's and the follower's payoffs, uniform on [-1, 1]."""
    return np.random.default_rng([seed, *shape]).uniform(-1, 1, (2, count, *shape))


def solve(games: np.ndarray, rationality: float, tight_bound: bool = True) -> Solution:
    leader, follower = games[:, :, None]
    return solve_logit(leader, follower, ONE_TYPE, None, rationality, tight_bound=tight_bound)


def cpu_seconds(function: Callable[[], Any], repeats: int = 3) -> float:
    timings = []
    for _ in range(repeats):
        began = time.process_time()
        function()
        timings.append(time.process_time() - began)
    return min(timings)


def slsqp(leader: np.ndarray, follower: np.ndarray, rationality: float, starts: np.ndarray) -> float:
    """The best value that SciPy's SLSQP finds from the starts, given the exact gradient."""

    def loss(commitment: np.ndarray) -> tuple[float, np.ndarray]:
        scores = rationality * (commitment @ follower)
        chances = np.exp(scores - scores.max())
        chances /= chances.sum()
        paid = commitment @ leader
        value = chances @ paid
        return -value, -(leader @ chances + rationality * follower @ (chances * (paid - value)))

    ones = np.ones(len(leader))
    simplex = {"type": "eq", "fun": lambda x: x.sum() - 1, "jac": lambda x: ones}
    options = dict(jac=True, method="SLSQP", bounds=[(0, 1)] * len(leader), constraints=simplex, tol=1e-10)
    ends = [scipy.optimize.minimize(loss, start, **options).x.clip(0) for start in starts]
    return max(-loss(end / end.sum())[0] for end in ends)


def dense_points(actions: int) -> np.ndarray:
    """A grid on every edge of the simplex, and 20,000 random points that favour its small faces."""
    corners = np.eye(actions)
    grid = np.linspace(0, 1, 101)[:, None]
    edges = [grid * first + (1 - grid) * second for first, second in itertools.combinations(corners, 2)]
    generator = np.random.default_rng(1)
    inside = [generator.dirichlet(np.full(actions, weight), 5000) for weight in (0.1, 0.2, 0.5, 1.0)]
    return np.concatenate(edges + inside)


def dense_search(leader: np.ndarray, follower: np.ndarray, rationality: float, points: np.ndarray) -> float:
    """The best of the points, with SLSQP from the best one for each of the three best likeliest responses."""
    scores = rationality * (follower.T @ points.T)
    weights = np.exp(scores - scores.max(0))
    values = (weights * (leader.T @ points.T)).sum(0) / weights.sum(0)
    order = np.argsort(-values)
    _, firsts = np.unique(scores.argmax(0)[order], return_index=True)
    return max(values.max(), slsqp(leader, follower, rationality, points[order[np.sort(firsts)[:3]]]))


def accuracy_rows(count: int) -> Iterator[list[str]]:
    for shape in SHAPES:
        points = dense_points(shape[0])
        shortfalls = []
        broken = 0
        for seed, rationality in enumerate(RATIONALITIES):
            games = random_games(count, shape, seed)
            solution = solve(games, rationality)
            dense = np.array([dense_search(*game, rationality, points) for game in zip(*games)])
            shortfalls.extend(dense - solution.value)
            broken += (dense > solution.bound + 1e-12).sum()
        within = np.mean(np.array(shortfalls) <= MISS)
        yield [name(shape), str(len(shortfalls)), f"{within:.2%}", f"{max(shortfalls):.1e}", str(broken)]


def slsqp_seconds(games: np.ndarray, rationality: float) -> tuple[float, float]:
    """SLSQP's time for a game from the solver's own starts, and the mean number of those."""
    batch, _, _ = normalised(games[0, :, None], games[1, :, None], ONE_TYPE, None, rationality)
    starts = [points[points.any(1)] for points in all_starts(batch)]
    cases = list(zip(*games, starts))
    took = cpu_seconds(lambda: [slsqp(*case[:2], rationality, case[2]) for case in cases], 2)
    return took / len(cases), np.mean([len(points) for points in starts])


def timing_row(size: int, rationality: float, count: int = 300, compared: int = 8) -> list[str]:
    """CPU time for a game in a batch, beside SLSQP from the very same starts."""
    games = random_games(count, (size, size), 0)
    tight = cpu_seconds(lambda: solve(games, rationality)) / count
    cheap = cpu_seconds(lambda: solve(games, rationality, tight_bound=False)) / count
    theirs, starts = slsqp_seconds(games[:, :compared], rationality)
    cells = [f"{starts:.0f}", *map(duration, (tight, cheap, theirs))]
    return [name((size, size)), f"{rationality:g}", *cells, f"{theirs / tight:.0f}"]


def timing_rows() -> list[list[str]]:
    return [timing_row(size, rationality) for size in (2, 3, 4, 10) for rationality in (0.5, 5.0, 30.0)]


def gap_rows(count: int = 200) -> Iterator[list[str]]:
    for shape in SHAPES[:5] + [(2, 10)]:
        solutions = [solve(random_games(count, shape, 0), rationality) for rationality in GAP_RATIONALITIES]
        gaps = [solution.bound - solution.value for solution in solutions]
        yield [name(shape), *(f"{np.median(gap):.0e} ({gap.max():.0e})" for gap in gaps)]


def followers_row(shape: tuple[int, ...], rationality: float, count: int = 40) -> list[str]:
    layout = layout_of(shape)
    generator = np.random.default_rng(shape)
    leader = generator.uniform(-1, 1, (count, shape[0], layout.profiles))
    stages = Stages(layout, generator.uniform(-1, 1, (count, layout.followers, *leader.shape[1:])))
    solution = solve_logit_followers(leader, stages, rationality)
    took = cpu_seconds(lambda: solve_logit_followers(leader, stages, rationality)) / count
    points = generator.dirichlet(np.full(shape[0], 0.5), 1000)
    sampled = []
    for g in range(count):
        strategies = logit_equilibrium(stages.take(np.full(len(points), g)), points, rationality)
        sampled.append((layout.joint(strategies) * leader[g]).sum((1, 2)).max())
    within = np.mean(sampled <= solution.value + MISS)
    gap = np.median(solution.bound - solution.value)
    return [name(shape), f"{rationality:g}", duration(took), f"{within:.0%}", f"{gap:.2f}"]


def followers_rows() -> list[list[str]]:
    return [followers_row(shape, value) for shape in ((3, 2, 2), (3, 3, 3)) for value in (2.0, 10.0, 1e6)]


def name(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("games", nargs="?", type=int, default=100, help="for each size and rationality")
    games = parser.parse_args().games
    torch.set_num_threads(1)
    table(TIMING_HEADER, timing_rows())
    table(GAP_HEADER, gap_rows())
    table(ACCURACY_HEADER, accuracy_rows(games))
    table(FOLLOWERS_HEADER, followers_rows())


if __name__ == "__main__":
    main()
