"""Every kind of stage beside its fastest peer, in one run. Run: python -m scripts.benchmarks.peers

OpenSpiel, rlberry and QuantEcon are installed into environments of their own under .peers/. --highs-only
skips them.
"""

import argparse
import functools
import json
import os
import subprocess
import tempfile
import venv
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torchsne
from scripts.benchmarks import coverage, follower_types, followers, layer, logit, unending
from scripts.benchmarks.common import arrays_of, duration, seconds, table
from scripts.benchmarks.on_highs import highs_values

PEERS = {
    "open_spiel": ["open_spiel==2.0.2", "matplotlib", "cvxpy", "ecos", "nashpy"],
    "rlberry": ["rlberry-scool==0.7.3"],
    "quantecon": ["quantecon"],
}
BATCH = 20_000
PEER_BATCH = 2_000
"""HiGHS is timed, and its values are compared with ours, on so many of a batch's games."""
EPISODES = 2_000


class Race(NamedTuple):
    """The seconds that torchsne and a peer take for the same work."""

    work: str
    peer: str
    ours: float
    theirs: float

    def cells(self) -> list[str]:
        ratio = self.theirs / self.ours
        times = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.1f}"
        return [self.work, self.peer, duration(self.ours), duration(self.theirs), times]


def random_games(count: int, *shape: int, players: int = 2) -> np.ndarray:
    return np.random.default_rng(shape).uniform(-1, 1, (players, count, *shape))


def on_peer(name: str, **arrays: np.ndarray) -> dict[str, float]:
    """The timings that a peer's script prints for these arrays."""
    home = Path(".peers", name).resolve()
    if not (home / "ready").exists():
        venv.create(home, with_pip=True)
        subprocess.run([home / "bin" / "pip", "install", "--quiet", *PEERS[name]], check=True)
        (home / "ready").touch()
    script = Path(__file__).with_name(f"peer_{name}.py").resolve()
    with tempfile.TemporaryDirectory() as scratch:
        np.savez(Path(scratch, "input.npz"), **arrays)
        command = [home / "bin" / "python", "-P", script, "input.npz"]
        output = subprocess.check_output(command, cwd=scratch, env={**os.environ, "OMP_NUM_THREADS": "1"})
    return json.loads(output.splitlines()[-1])


def matrix_race(size: int, count: int, zero_sum: bool = False) -> Race:
    leader, follower = random_games(count, size, size)
    if zero_sum:
        follower = 0.01 * follower - leader
    few = leader[:PEER_BATCH], follower[:PEER_BATCH]
    np.testing.assert_allclose(torchsne.solve(*few).value, highs_values(*few), atol=1e-6)
    ours = seconds(lambda: torchsne.solve(leader, follower), 7) / count
    theirs = seconds(lambda: highs_values(*few), 2) / len(few[0])
    note = ", nearly zero-sum" if zero_sum else ""
    return Race(f"a {size}x{size} game{note}", "HiGHS with pruning", ours, theirs)


def several_race(size: int, count: int) -> Race:
    games = np.random.default_rng(size).random((count, 3, size, size, size))
    ours = followers.median_time([followers.ours(game) for game in games])
    theirs = followers.median_time([followers.scip_alone(game) for game in games])
    return Race(f"two followers, {size}x{size}x{size}, median", "SCIP", ours, theirs)


def layer_race(size: int) -> Race:
    theirs, ours = (layer.seconds_a_game(backend, size, 1024) for backend in layer.BACKENDS)
    return Race(f"the layer, {size}x{size}, forward and backward", "cvxpylayers", ours, theirs)


def logit_race(size: int, rationality: float = 5.0, count: int = 300) -> Race:
    games = random_games(count, size, size)
    ours = seconds(lambda: torchsne.solve(*games, follower_model=f"logit:{rationality}")) / count
    theirs = logit.slsqp_seconds(games[:, :8], rationality)[0]
    return Race(f"logit, {size}x{size}", "SLSQP, same starts", ours, theirs)


def types_race(size: int, types: int, count: int = 4) -> Race:
    games = random_games(count, types, size, size)
    shares = np.full(types, 1 / types)
    ours = seconds(lambda: torchsne.solve(*games, types=shares))
    theirs = seconds(lambda: [follower_types.mixed_integer(*game, shares) for game in zip(*games)], 1)
    work = f"{types} types, {size}x{size}"
    return Race(work, "a mixed-integer program in HiGHS", ours / count, theirs / count)


def coverage_race(targets: int) -> Race:
    defender, attacker = (payoffs[0, 0] for payoffs in coverage.usual_game(targets))
    ours = seconds(lambda: torchsne.solve_security(defender, attacker, resources=targets / 10), 20)
    theirs = seconds(lambda: coverage.by_lps(defender, attacker, targets / 10), 1)
    return Race(f"a coverage of {targets} targets", "an LP for each in HiGHS", ours, theirs)


def planning_race() -> Race:
    rewards, transitions = unending.sparse_arrays(*unending.SIZES[0])
    game = unending.sparse_game(*unending.SIZES[0])
    theirs = on_peer(
        "quantecon",
        rewards=rewards[:, 0, :, 0],
        chances=transitions.data,
        targets=transitions.indices,
        starts=transitions.indptr,
        discount=np.array(unending.DISCOUNT),
        values=torchsne.plan(game).values[0].numpy(),
    )
    ours = seconds(lambda: torchsne.plan(game), 20)
    return Race("10,000 states, discount 0.99", "QuantEcon, modified policy iteration", ours, theirs["plan"])


def stage_games(game: torchsne.TabularGame) -> tuple[np.ndarray, np.ndarray]:
    """The leader's optimal Q and the follower's rewards at every step and state, each `[H·S, A, B]`."""
    arrays = arrays_of(game)
    next_values = np.vstack([torchsne.plan(game).values[1:], np.zeros(game.num_states)])
    later = np.einsum("hsct,ht->hsc", arrays["transitions"], next_values)
    q = arrays["rewards"][:, 0] + later.reshape(game.horizon, -1, *game.num_actions)
    follower = np.tile(arrays["rewards"][:, 1], (game.horizon, 1, 1))
    return q.reshape(follower.shape), follower


def episode_race() -> Race:
    game = torchsne.games.linear()
    took = seconds(lambda: torchsne.train_online(game, EPISODES, features=game.features, progress=False), 5)
    q, follower = stage_games(game)
    theirs = seconds(lambda: highs_values(q, follower), 10)
    peer = f"HiGHS on its {len(q)} stage games"
    return Race("an online episode of `linear`", peer, took / EPISODES, theirs)


def open_spiel_races(small: Race, large: Race, episode: Race) -> Iterator[Race]:
    """The same work as in three earlier races, with OpenSpiel as the peer."""
    theirs = on_peer(
        "open_spiel",
        small=random_games(30, 4, 4).swapaxes(0, 1),
        large=random_games(30, 10, 10).swapaxes(0, 1),
        **arrays_of(torchsne.games.linear()),
    )
    yield small._replace(peer="OpenSpiel `solve_stackelberg`", theirs=theirs["small"])
    yield large._replace(peer="OpenSpiel `solve_stackelberg`", theirs=theirs["large"])
    yield episode._replace(peer="OpenSpiel `MultiagentQLearner`", theirs=theirs["episode"])


def rlberry_race() -> Race:
    river = torchsne.games.riverswim()
    ours = seconds(lambda: torchsne.train_online(river, 100, progress=False))
    theirs = on_peer("rlberry", **arrays_of(river))
    return Race("100 episodes of `riverswim`", "rlberry-scool `LSVIUCBAgent`", ours, theirs["run"])


def races(highs_only: bool) -> Iterator[Race]:
    small = matrix_race(4, BATCH)
    yield small
    large = matrix_race(10, BATCH)
    yield large
    yield matrix_race(30, count=300)
    yield matrix_race(100, count=30)
    yield matrix_race(100, count=5, zero_sum=True)
    yield several_race(3, count=40)
    yield several_race(4, count=20)
    yield from map(layer_race, (4, 10))
    yield from map(logit_race, (4, 10))
    yield types_race(5, types=10)
    yield types_race(10, types=5)
    yield coverage_race(200)
    episode = episode_race()
    yield episode
    if not highs_only:
        yield planning_race()
        yield from open_spiel_races(small, large, episode)
        yield rlberry_race()


def large_batches() -> dict[str, Callable[[], object]]:
    solve = torchsne.solve
    native = torchsne.nn.StackelbergLayer(0.1, backend="native")
    learned = torch.tensor(random_games(20_000, 10, 10), requires_grad=True)
    several = random_games(400, 3, 3, 3, players=3)
    return {
        "4x4": functools.partial(solve, *random_games(400_000, 4, 4)),
        "10x10": functools.partial(solve, *random_games(100_000, 10, 10)),
        "two followers, 3x3x3": functools.partial(solve, *several),
        "the same, pessimistic ties": functools.partial(solve, *several[:, :24], ties="pessimistic"),
        "the layer, 10x10": lambda: native(*learned).value.sum().backward(),
        "logit, 4x4": functools.partial(solve, *random_games(3_000, 4, 4), follower_model="logit:5"),
        "10 types, 5x5": functools.partial(solve, *random_games(400, 10, 5, 5), types=np.full(10, 0.1)),
        "coverage, 200 targets": functools.partial(
            torchsne.solve_security, *random_games(20_000, 2, 200), resources=20
        ),
    }


def thread_rows() -> Iterator[list[str]]:
    for name, work in large_batches().items():
        took = []
        for threads in (1, 2):
            torch.set_num_threads(threads)
            took.append(seconds(work, 4))
        yield [name, *map(duration, took), f"{took[0] / took[1]:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--highs-only", action="store_true", help="skip the peers that must be installed")
    highs_only = parser.parse_args().highs_only
    torch.set_num_threads(1)
    table(["work", "peer", "torchsne", "the peer", "times faster"], map(Race.cells, races(highs_only)))
    table(["a large batch", "one thread", "two threads", "times faster"], thread_rows())


if __name__ == "__main__":
    main()
