"""Draw what the paper's theorems predict, with fitted slopes. As in the paper, no steps are pooled.

Run: python scripts/theorems.py [PICTURE]
"""

import argparse
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import torchsne
from scripts.benchmarks.common import arrays_of, in_parallel, slope, table
from torchsne._arrays import Array

EPISODES = 4000
CHECKS = np.unique(np.geomspace(10, EPISODES, 40).astype(int))
FITTED_FROM = EPISODES / 8
ONLINE_SEEDS = range(3)

LOG_SIZES = (30, 100, 300, 1000, 3000, 10_000)
LOG_RANDOMNESS = {"expert": 0.0, "mixed": 0.3, "random": 1.0}
OFFLINE_SEEDS = range(10)
FAILURE = 0.05

LEAST_DRAWN = 1e-4  # A logarithmic axis has no zero.


class Online(NamedTuple):
    """A built-in game, and the settings of a run on it."""

    game: str
    misspecification: float | None = None
    bonus: str = "bernstein"
    beta: float | None = None
    ties: str = "optimistic"


class Offline(NamedTuple):
    """Means over the seeds, for each size of log."""

    suboptimality: Float[Array, "sizes"]
    bound: Float[Array, "sizes"]


class Curve(NamedTuple):
    episodes: Sequence[int]
    values: Float[Array, "points"]
    style: dict[str, Any]


class Panel(NamedTuple):
    title: str
    quantity: str
    curves: dict[str, Curve]
    fitted_from: float = 0


ONLINE = {
    "Regret against K, linear": {
        "default bonus": Online("linear"),
        "the theorem's β": Online("linear", bonus="paper"),
        "no bonus": Online("linear", beta=0),
    },
    "Optimism against no bonus": {
        "chain, optimism": Online("chain"),
        "chain, no bonus": Online("chain", beta=0),
        "riverswim, optimism": Online("riverswim"),
        "riverswim, no bonus": Online("riverswim", beta=0),
    },
    "Both tie rules": {
        f"{name}, {ties}": Online(name, ties=ties)
        for name in ("taxation", "market_entry")
        for ties in ("optimistic", "pessimistic")
    },
    "Misspecification, taxation": {
        f"ϱ = {rho}": Online("taxation", misspecification=rho) for rho in (0.0, 0.1, 0.2, 0.4)
    },
}


def regret(name: str, misspecification: float | None, bonus: str, beta: float | None, ties: str) -> Array:
    """The mean cumulative regret at each of the checks."""
    build = getattr(torchsne.games, name)
    game = build() if misspecification is None else build(misspecification=misspecification)
    curves = []
    for seed in ONLINE_SEEDS:
        run = torchsne.train_online(
            game,
            EPISODES,
            features=game.features,
            bonus=bonus,
            beta=beta,
            ties=ties,
            stationary=False,
            seed=seed,
            progress=False,
        )
        curves.append(run.regret.cumsum(0)[CHECKS - 1].numpy())
    return np.mean(curves, 0)


def theorem_bound(game: torchsne.TabularGame, best: torchsne.Policy, data: torchsne.Dataset) -> float:
    """3β' times the expected sum of √(φᵀΛ⁻¹φ) under the optimal policy, with C = 1."""
    leads, responses = game.num_actions
    phi = game.features.table.numpy().reshape(game.num_states, leads * responses, -1)
    dim = phi.shape[2]
    reached = game.initial.numpy()
    total_width = 0.0
    for step, moves in enumerate(arrays_of(game)["transitions"]):
        cells = data.actions[:, step].numpy() @ (responses, 1)
        seen = phi[data.states[:, step], cells]
        inverse = np.linalg.inv(seen.T @ seen + np.eye(dim))
        widths = np.sqrt(np.einsum("sci,ij,scj->sc", phi, inverse, phi))

        answer = best(step, range(game.num_states))
        joint = answer.leader[:, :, None] * answer.followers[0][:, None]
        chances = reached[:, None] * joint.flatten(1).numpy()
        total_width += (chances * widths).sum()
        reached = np.einsum("sc,sct->t", chances, moves)
    beta = dim * game.horizon * math.sqrt(math.log(2 * dim * game.horizon * len(data) / FAILURE))
    return 3 * beta * total_width


def learned_offline(log: str, beta: float | None) -> Offline:
    game = torchsne.games.linear()
    best = torchsne.plan(game)
    losses = np.empty((len(LOG_SIZES), len(OFFLINE_SEEDS)))
    bounds = np.empty_like(losses)
    for (size, episodes), seed in itertools.product(enumerate(LOG_SIZES), OFFLINE_SEEDS):
        data = torchsne.collect(game, best, episodes=episodes, randomness=LOG_RANDOMNESS[log], seed=seed)
        run = torchsne.train_offline(game, data, features=game.features, stationary=False, beta=beta)
        losses[size, seed] = run.summary["optimal_value"] - run.summary["policy_value"]
        bounds[size, seed] = theorem_bound(game, best, data)
    return Offline(losses.mean(1), bounds.mean(1))


def online_panels() -> list[Panel]:
    regrets = in_parallel(regret, {case for cases in ONLINE.values() for case in cases.values()})
    panels = []
    for title, cases in ONLINE.items():
        curves = {label: Curve(CHECKS, regrets[case], {}) for label, case in cases.items()}
        panels.append(Panel(title, "cumulative regret", curves, FITTED_FROM))
    return panels


def by_log(note: str, values: Sequence[Array], linestyle: str) -> dict[str, Curve]:
    """A curve for each kind of log, which keeps its colour in every panel."""
    return {
        f"{log} log{note}": Curve(LOG_SIZES, values[k], {"color": f"C{k}", "linestyle": linestyle})
        for k, log in enumerate(LOG_RANDOMNESS)
    }


def offline_panels() -> list[Panel]:
    found = in_parallel(learned_offline, itertools.product(LOG_RANDOMNESS, (None, 0)))
    pessimistic = [found[log, None].suboptimality for log in LOG_RANDOMNESS]
    bounds = [found[log, None].bound for log in LOG_RANDOMNESS]
    plain = [found[log, 0].suboptimality for log in LOG_RANDOMNESS]
    beside_bound = by_log("", pessimistic, "-") | by_log(", bound", bounds, "--")
    beside_plain = by_log(", pessimism", pessimistic, "-") | by_log(", no bonus", plain, "--")
    return [
        Panel("Offline suboptimality and its bound, linear", "suboptimality", beside_bound),
        Panel("Pessimism against no bonus, linear", "suboptimality", beside_plain),
    ]


def draw(axes: Axes, panel: Panel) -> list[list[str]]:
    """Draw a panel, and give its rows of the table."""
    rows = []
    for label, curve in panel.curves.items():
        episodes = np.asarray(curve.episodes)
        kept = episodes >= panel.fitted_from
        fitted = f"{slope(episodes[kept], curve.values[kept]):.2f}"
        drawn = np.maximum(curve.values, LEAST_DRAWN)
        axes.loglog(episodes, drawn, label=f"{label}: slope {fitted}", **curve.style)

        last = curve.values[-1]
        shown = f"{last:,.0f}" if last > 100 else f"{last:.3g}"
        rows.append(["" if rows else panel.title, label, shown, fitted])
    axes.set(title=panel.title, xlabel="episodes K", ylabel=panel.quantity)
    axes.legend(frameon=False, fontsize=9)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", default="theorems.png", help="the file to draw in")
    picture = parser.parse_args().picture

    figure = Figure((15, 8.5), dpi=80, layout="constrained")
    rows = []
    for axes, panel in zip(figure.subplots(2, 3).flat, online_panels() + offline_panels()):
        rows += draw(axes, panel)
    table(["panel", "curve", "last value", "slope"], rows)
    figure.savefig(picture)


if __name__ == "__main__":
    main()
