"""Security games beside one LP for each target.

Run: python -m scripts.benchmarks.coverage [sizes] [peers] [types] [agreement] [training]
"""

import functools
import time
import tracemalloc
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse
import torch
from scipy.optimize import linprog

import torchsne
from scripts.benchmarks.common import chosen_tables, duration, in_new_process, peak_megabytes, table
from torchsne import solve_security
from torchsne.nn import TableFeatures

SIZE_HEADER = ["targets", "rational", "its memory", "pessimistic ties", "margin", "logit", "SUQR"]
TRAINING_HEADER = ["transitions", "task", "time", "peak memory", "result"]
PEER_HEADER = ["targets", "torchsne", "an LP for each target in HiGHS", "times faster"]
AGREEMENT_HEADER = ["payoffs", "games", "largest difference from the LPs"]
TYPES_HEADER = ["targets", "types", "rational", "its gap", "logit", "its gap"]


def by_lps(defender: np.ndarray, attacker: np.ndarray, resources: float, margin: float = 0.0) -> float:
    """The optimistic value of one game `[2, T]`, by one LP for each target that might be attacked."""
    targets = defender.shape[1]
    change = attacker[1] - attacker[0]
    everyone = np.arange(targets)
    best = -np.inf
    for t in range(targets):
        # Row s keeps target s under target t. Row t would be empty, so it holds the resources.
        others = np.delete(everyone, t)
        same = np.full(targets, t)
        weights = np.concatenate([change[others], np.full(targets - 1, -change[t]), np.ones(targets)])
        places = (np.concatenate([others, others, same]), np.concatenate([others, same[1:], everyone]))
        limits = np.where(everyone == t, resources, attacker[0, t] - attacker[0] - margin)
        loss = (everyone == t) * (defender[0] - defender[1])
        result = linprog(loss, scipy.sparse.coo_array((weights, places)), limits, bounds=(0, 1))
        if result.success:
            best = max(best, defender[0, t] - result.fun)
    return best


def usual_game(targets: int, types: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Rewards from 1 to 10 and penalties from -10 to -1, for both players."""
    sizes = np.random.default_rng(targets).uniform(1, 10, (2, 1, types, 2, targets))
    return sizes[0] * [[-1], [1]], sizes[1] * [[1], [-1]]


def processor_time(function: Callable[[], object], repeats: int = 5) -> float:
    timings = []
    for _ in range(repeats):
        began = time.process_time()
        function()
        timings.append(time.process_time() - began)
    return min(timings)


def allocated_megabytes(function: Callable[[], object]) -> float:
    """The most that NumPy and the kernels hold at once during a call."""
    tracemalloc.start()
    function()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 2**20


def size_rows() -> Iterator[list[str]]:
    """With a resource for every ten targets."""
    for targets in (10, 1000, 10_000, 100_000, 1_000_000):
        defender, attacker = usual_game(targets)
        solve = functools.partial(solve_security, defender[0, 0], attacker[0, 0], resources=targets / 10)
        yield [
            f"{targets:,}",
            duration(processor_time(solve)),
            f"{allocated_megabytes(solve):.3g} MB",
            duration(processor_time(functools.partial(solve, ties="pessimistic"))),
            duration(processor_time(functools.partial(solve, margin=0.01))),
            duration(processor_time(functools.partial(solve, follower_model="logit:0.5"), 2)),
            duration(processor_time(functools.partial(solve, follower_model="suqr:-4:0.5:0.5"), 2)),
        ]


def peer_rows() -> Iterator[list[str]]:
    for targets in (20, 200):
        defender, attacker = usual_game(targets)
        ours = functools.partial(solve_security, defender[0, 0], attacker[0, 0], resources=targets / 10)
        theirs = functools.partial(by_lps, defender[0, 0], attacker[0, 0], targets / 10)
        assert abs(ours().value - theirs()) < 1e-6
        quick = processor_time(ours, 20)
        slow = processor_time(theirs, 2)
        yield [str(targets), duration(quick), duration(slow), f"{slow / quick:,.0f}"]


def types_rows() -> Iterator[list[str]]:
    """The gap is the bound less the value, with payoffs from -10 to 10."""
    for targets, types in ((5, 2), (10, 3), (10, 8), (30, 3), (100, 3), (1000, 2)):
        defender, attacker = usual_game(targets, types)
        row = [f"{targets:,}", str(types)]
        for model in ("rational", "logit:0.5"):
            solve = functools.partial(solve_security, types=np.full(types, 1 / types), follower_model=model)
            solve(defender[..., :2], attacker[..., :2], resources=1)  # It compiles.
            began = time.process_time()
            answer = solve(defender, attacker, resources=targets / 5)
            row += [duration(time.process_time() - began), f"{(answer.bound - answer.value).item():.2g}"]
        yield row


def large_game(regions: int, states: int = 100, targets: int = 1000) -> torchsne.SecurityGame:
    """States differ in what they pay the defender, and each attack leads to one of three states.

    With `regions`, those depend only on the target's region and its cover, and the game's features say so.
    With 0 they are drawn afresh for each state, target and cover, so no attack tells anything about another.
    """
    rng = np.random.default_rng(0)
    rewards = rng.uniform(0.1, 1, (states, 2, 2, targets)) * np.array([[-1, 1], [1, -1]])[..., None]
    rewards[:, 0] += rng.uniform(-1, 1, (states, 1, 1))
    cases = states * 2 * targets
    _, covered, target = np.indices((states, 2, targets)).reshape(3, -1)
    kinds = covered * regions + target % regions if regions else np.arange(cases)
    chances = rng.dirichlet(np.ones(3), kinds.max() + 1)[kinds]
    following = rng.integers(states, size=(kinds.max() + 1, 3))[kinds]
    entries = chances.ravel(), (np.repeat(np.arange(cases), 3), following.ravel())
    transitions = scipy.sparse.csr_array(entries, (cases, states))
    first = np.full(states, 1 / states)
    game = torchsne.SecurityGame(rewards, transitions, first, resources=targets / 20, horizon=5)
    if regions:
        game.features = TableFeatures(np.eye(2 * regions)[kinds].reshape(states, 2, targets, -1))
    return game


def _train(task: str, game: torchsne.SecurityGame, episodes: int) -> str:
    if task == "plan":
        best = torchsne.evaluate(game, torchsne.plan(game))
        myopic = torchsne.evaluate(game, torchsne.plan(game, myopic=True))
        return f"value {best:.3f}, myopic {myopic:.3f}"
    if task == "offline":
        log = torchsne.collect(game, torchsne.plan(game, myopic=True), episodes=episodes, randomness=0.5)
        policy = torchsne.train_offline(game, log, features=game.features).policy
        return f"value {torchsne.evaluate(game, policy):.3f}"
    regret = torchsne.train_online(game, episodes, features=game.features).regret
    return "regret per episode, by fifths: " + ", ".join(f"{part.mean():.3f}" for part in regret.chunk(5))


def _training_row(regions: int, task: str, episodes: int) -> list[str]:
    torch.set_num_threads(1)
    _train(task, large_game(regions, 3, 20), 20)  # It compiles.
    began = time.process_time()
    result = _train(task, large_game(regions), episodes)
    return [
        f"by {regions} regions, with features" if regions else "all different, one-hot",
        f"{task}, {episodes:,} episodes" if episodes else task,
        duration(time.process_time() - began),
        f"{peak_megabytes():,.0f} MB",
        result,
    ]


def training_rows() -> Iterator[list[str]]:
    """100 states, 1,000 targets, 50 resources and 5 steps. Offline time includes collecting the log."""
    for regions in (10, 0):
        for task, episodes in (("plan", 0), ("offline", 2000), ("online", 300)):
            yield in_new_process(_training_row, regions, task, episodes)


def agreement_rows(count: int = 1000) -> Iterator[list[str]]:
    """Games of every sign pattern, with 2 to 8 targets, any resources, and a margin in every third."""
    rng = np.random.default_rng(0)
    for kind in ("random", "tied"):
        worst = 0.0
        for g in range(count):
            shape = (2, 1, 1, 2, rng.integers(2, 9))
            defender, attacker = (
                rng.normal(size=shape) if kind == "random" else 1.0 * rng.integers(-2, 3, shape)
            )
            resources = rng.integers(0, 2 * shape[-1] + 2) / 2
            margin = 0.5 if g % 3 == 0 else 0.0
            try:
                ours = solve_security(defender, attacker, resources=resources, margin=margin).value.item()
            except torchsne.InputError:  # No attack allows the margin.
                ours = -np.inf
            theirs = by_lps(defender[0, 0], attacker[0, 0], resources, margin)
            worst = worst if ours == theirs else max(worst, abs(ours - theirs))
        yield [kind, f"{count:,}", f"{worst:.1e}"]


TABLES = {
    "sizes": (SIZE_HEADER, size_rows),
    "peers": (PEER_HEADER, peer_rows),
    "types": (TYPES_HEADER, types_rows),
    "agreement": (AGREEMENT_HEADER, agreement_rows),
    "training": (TRAINING_HEADER, training_rows),
}

if __name__ == "__main__":
    torch.set_num_threads(1)
    for chosen in chosen_tables(__doc__, TABLES):
        header, rows = TABLES[chosen]
        table(header, rows())
