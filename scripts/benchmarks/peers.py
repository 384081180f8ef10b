"""torchsne beside HiGHS, OpenSpiel and rlberry, on one thread. Run: python -m scripts.benchmarks.peers

OpenSpiel and rlberry are installed into environments of their own under .peers/. --highs-only skips them.
"""

import argparse
import json
import os
import subprocess
import tempfile
import venv
from collections.abc import Iterator
from pathlib import Path

import highspy
import numpy as np
import torch

import torchsne
from scripts.benchmarks.common import duration, seconds, table
from torchsne._arrays import Array
from torchsne.games._transitions import expected

PEERS = {
    "open_spiel": ["open_spiel==2.0.2", "matplotlib", "cvxpy", "ecos", "nashpy"],
    "rlberry": ["rlberry-scool==0.7.3"],
}


def highs_values(leaders: Array, followers: Array) -> Array:
    """One LP for each response that could still beat the best, on one reused solver with no presolve."""
    solver, (_, actions, responses) = highspy.Highs(), leaders.shape
    for name, value in (("output_flag", False), ("presolve", "off"), ("solver", "simplex")):
        solver.setOptionValue(name, value)
    bounds = (
        np.zeros(actions),
        np.ones(actions),
        np.append(np.zeros(responses), 1),
        np.append(np.full(responses, np.inf), 1),
    )
    starts, columns = (
        np.arange(responses + 1, dtype=np.int32) * actions,
        np.tile(np.arange(actions, dtype=np.int32), responses + 1),
    )
    sizes = (
        actions,
        responses + 1,
        len(columns),
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMaximize),
        0.0,
    )
    values, rows, continuous = (
        np.full(len(leaders), -np.inf),
        np.ones((responses + 1, actions)),
        np.zeros(actions, np.int32),
    )
    for g, (leader, follower) in enumerate(zip(leaders, followers)):
        ceiling = leader.max(0)
        for b in np.argsort(-ceiling):
            if ceiling[b] <= values[g]:
                break
            rows[:-1] = follower[:, b] - follower.T
            solver.passModel(*sizes, leader[:, b].copy(), *bounds, starts, columns, rows.ravel(), continuous)
            solver.run()
            if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                values[g] = max(values[g], solver.getObjectiveValue())
    return values


def on_peer(name: str, **arrays: Array) -> dict[str, float]:
    home = Path(".peers", name).resolve()
    if not (home / "ready").exists():
        venv.create(home, with_pip=True)
        subprocess.run([home / "bin" / "pip", "install", "--quiet", *PEERS[name]], check=True)
        (home / "ready").touch()
    with tempfile.TemporaryDirectory() as scratch:
        np.savez(Path(scratch, "input.npz"), **arrays)
        command = [
            home / "bin" / "python",
            Path(__file__).with_name(f"peer_{name}.py").resolve(),
            "input.npz",
        ]
        output = subprocess.check_output(
            command, cwd=scratch, env={**os.environ, "OMP_NUM_THREADS": "1"}, text=True
        )
    return json.loads(output.splitlines()[-1])


def arrays_of(game: torchsne.TabularGame) -> dict[str, Array]:
    states = range(game.num_states)
    columns = [
        [expected(game._transitions, h, unit) for unit in np.eye(len(states))] for h in range(game.horizon)
    ]
    return {"rewards": game.rewards(0, states).numpy(), "transitions": np.moveaxis(columns, 1, -1)}


def compare(highs_only: bool) -> Iterator[tuple[str, str, float, float, int]]:
    rng, small = np.random.default_rng(0), {}
    for size, count, zero_sum in (
        (4, 20_000, 0),
        (10, 20_000, 0),
        (30, 300, 0),
        (30, 50, 1),
        (100, 30, 0),
        (100, 5, 1),
    ):
        leader, follower = rng.uniform(-1, 1, (2, count, size, size))
        follower = 0.01 * follower - leader if zero_sum else follower
        ours = seconds(lambda games=(leader, follower): torchsne.solve(*games), 7) / count
        theirs = seconds(lambda games=(leader, follower): highs_values(*games), 1) / count
        np.testing.assert_allclose(
            torchsne.solve(leader, follower).value[:500],
            highs_values(leader[:500], follower[:500]),
            atol=1e-6,
        )
        yield (
            f"a {size}x{size} game{', nearly zero-sum' * zero_sum}",
            "HiGHS with pruning",
            ours,
            theirs,
            100 if size <= 10 else 1,
        )
        small[size] = ours, np.stack([leader[:30], follower[:30]], 1)

    game = torchsne.games.linear()
    episode = (
        seconds(lambda: torchsne.train_online(game, 2000, features=game.features, progress=False), 5) / 2000
    )
    arrays, values = arrays_of(game), np.vstack([torchsne.plan(game).values[1:], np.zeros(20)])
    q = arrays["rewards"][:, 0].reshape(20, 16) + np.einsum("hsct,ht->hsc", arrays["transitions"], values)
    stage_games = q.reshape(120, 4, 4), np.tile(arrays["rewards"][:, 1], (6, 1, 1))
    yield (
        "an online episode of `linear`",
        "HiGHS on its 120 stage games",
        episode,
        seconds(lambda: highs_values(*stage_games), 10),
        20,
    )
    if highs_only:
        return
    theirs = on_peer("open_spiel", small=small[4][1], large=small[10][1], **arrays)
    yield "a 4x4 game", "OpenSpiel `solve_stackelberg`", small[4][0], theirs["small"], 10_000
    yield "a 10x10 game", "OpenSpiel `solve_stackelberg`", small[10][0], theirs["large"], 10_000
    yield "an online episode of `linear`", "OpenSpiel `MultiagentQLearner`", episode, theirs["episode"], 1_500
    river = torchsne.games.riverswim()
    ours = seconds(lambda: torchsne.train_online(river, 100, progress=False))
    yield (
        "100 episodes of `riverswim`",
        "rlberry-scool `LSVIUCBAgent`",
        ours,
        on_peer("rlberry", **arrays_of(river))["run"],
        100,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--highs-only", action="store_true")
    torch.set_num_threads(1)
    rows = (
        (
            work,
            peer,
            duration(ours),
            duration(theirs),
            f"{theirs / ours:,.0f}",
            f"{target:,}{', missed' * (theirs < target * ours)}",
        )
        for work, peer, ours, theirs, target in compare(parser.parse_args().highs_only)
    )
    table(["work", "peer", "torchsne", "the peer", "times faster", "target"], rows)
