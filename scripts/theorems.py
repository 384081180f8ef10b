"""Draw what the paper's theorems predict, with fitted slopes. As in the paper, no steps are pooled.

Run: python scripts/theorems.py [PICTURE]
"""

import itertools
import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import torchsne
from scripts.benchmarks.common import arrays_of, in_parallel, slope, table
from torchsne._arrays import Array

EPISODES, SEEDS = 4000, range(3)
CHECKS, LOG_SIZES = np.unique(np.geomspace(10, EPISODES, 40).astype(int)), (30, 100, 300, 1000, 3000, 10_000)
LOGS = {"expert": 0.0, "mixed": 0.3, "random": 1.0}


def regret(name: str, arguments: tuple[tuple[str, Any], ...], settings: tuple[tuple[str, Any], ...]) -> Array:
    game = getattr(torchsne.games, name)(**dict(arguments))
    runs = (
        torchsne.train_online(
            game,
            EPISODES,
            features=game.features,
            seed=seed,
            stationary=False,
            progress=False,
            **dict(settings),
        )
        for seed in SEEDS
    )
    return np.mean([run.regret.cumsum(0)[CHECKS - 1].numpy() for run in runs], 0)


def theorem_bound(game: torchsne.TabularGame, data: torchsne.Dataset) -> float:
    """3β' times the expected sum of √(φᵀΛ⁻¹φ) under the optimal policy, with C = 1 and p = 0.05."""
    phi, best, horizon = game.features.table.numpy().reshape(20, 16, -1), torchsne.plan(game), game.horizon
    reached, widths = game.initial.numpy(), 0.0
    for step, moves in enumerate(arrays_of(game)["transitions"]):
        seen = phi[data.states[:, step], data.actions[:, step].numpy() @ (4, 1)]
        inverse, answer = np.linalg.inv(seen.T @ seen + np.eye(phi.shape[2])), best(step, range(20))
        chance = (
            reached[:, None] * (answer.leader[:, :, None] * answer.followers[0][:, None]).flatten(1).numpy()
        )
        widths += (chance * np.sqrt(np.einsum("sci,ij,scj->sc", phi, inverse, phi))).sum()
        reached = np.einsum("sc,sct->t", chance, moves)
    return (
        3
        * phi.shape[2]
        * horizon
        * math.sqrt(math.log(2 * phi.shape[2] * horizon * len(data) / 0.05))
        * widths
    )


def suboptimality(log: str, beta: float | None) -> Array:
    """For each log size, the mean suboptimality and the mean of the theorem's bound."""
    game, found = torchsne.games.linear(), []
    for episodes, seed in itertools.product(LOG_SIZES, range(10)):
        data = torchsne.collect(game, torchsne.plan(game), episodes=episodes, randomness=LOGS[log], seed=seed)
        summary = torchsne.train_offline(
            game, data, features=game.features, stationary=False, beta=beta
        ).summary
        found.append((summary["optimal_value"] - summary["policy_value"], theorem_bound(game, data)))
    return np.reshape(found, (len(LOG_SIZES), -1, 2)).mean(1).T


def online_case(name: str, misspecification: float | None = None, **settings: Any) -> tuple[Any, ...]:
    return (
        name,
        (("misspecification", misspecification),) * (misspecification is not None),
        tuple(settings.items()),
    )


ONLINE = {
    "Regret against K, linear": {
        "default bonus": online_case("linear"),
        "the theorem's β": online_case("linear", bonus="paper"),
        "no bonus": online_case("linear", beta=0),
    },
    "Optimism against no bonus": {
        f"{name}, {title}": online_case(name, beta=beta)
        for name in ("chain", "riverswim")
        for title, beta in (("optimism", None), ("no bonus", 0))
    },
    "Both tie rules": {
        f"{name}, {ties}": online_case(name, ties=ties)
        for name in ("taxation", "market_entry")
        for ties in ("optimistic", "pessimistic")
    },
    "Misspecification, taxation": {
        f"ϱ = {rho}": online_case("taxation", rho) for rho in (0.0, 0.1, 0.2, 0.4)
    },
}


def main(picture: str) -> None:
    online = in_parallel(regret, {case for curves in ONLINE.values() for case in curves.values()})
    offline = in_parallel(suboptimality, itertools.product(LOGS, (None, 0)))
    panels: dict[str, dict[str, tuple[Sequence[int], Array]]] = {
        title: {label: (CHECKS, online[case]) for label, case in curves.items()}
        for title, curves in ONLINE.items()
    }
    panels["Offline suboptimality and its bound, linear"] = {
        f"{log} log{note}": (LOG_SIZES, offline[log, None][k])
        for k, note in enumerate(("", ", bound"))
        for log in LOGS
    }
    panels["Pessimism against no bonus, linear"] = {
        f"{log} log, {title}": (LOG_SIZES, offline[log, beta][0])
        for title, beta in (("pessimism", None), ("no bonus", 0))
        for log in LOGS
    }
    figure, rows = Figure((15, 8.5), dpi=80, layout="constrained"), []
    for axes, (title, curves) in zip(figure.subplots(2, 3).flat, panels.items()):
        for k, (label, (x, y)) in enumerate(curves.items()):
            kept = np.asarray(x) >= (EPISODES / 8 if title in ONLINE else 0)
            fitted = slope(np.asarray(x)[kept], y[kept])
            style = {} if title in ONLINE else {"color": f"C{k % 3}", "linestyle": "--" if k >= 3 else "-"}
            axes.loglog(x, np.maximum(y, 1e-4), label=f"{label}: slope {fitted:.2f}", **style)
            rows.append(
                [
                    title if k == 0 else "",
                    label,
                    f"{y[-1]:,.0f}" if y[-1] > 100 else f"{y[-1]:.3g}",
                    f"{fitted:.2f}",
                ]
            )
        axes.set(
            title=title,
            xlabel="episodes K",
            ylabel="cumulative regret" if title in ONLINE else "suboptimality",
        )
        axes.legend(frameon=False, fontsize=9)
    figure.savefig(picture)
    table(["panel", "curve", "last value", "slope"], rows)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "theorems.png")
