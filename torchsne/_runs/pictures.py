"""The figures of `torchsne plot` and TensorBoard. They use no pyplot, so they change nothing global."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array, as_array
from torchsne._play.policy import TablePolicy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_LABELS, _MAX_PANELS = 30, 16


def _figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure((width, height), dpi=100, layout="constrained")


def _literal(text: str) -> str:
    """A user's label, shortened, and safe from being read as mathematics."""
    return (text if len(text) <= 40 else text[:39] + "…").replace("$", r"\$")


def _heat_map(axes: Any, table: Float[Array, "H S"], states: Sequence[str], title: str, **style: Any) -> Any:
    image = axes.imshow(table.T, aspect="auto", interpolation="nearest", **style)
    axes.set(title=_literal(title), xlabel="step")
    axes.set_xticks(range(0, len(table), math.ceil(len(table) / 8)))
    shown = range(0, len(states), math.ceil(len(states) / _MAX_LABELS))
    axes.set_yticks(shown, [_literal(states[k]) for k in shown])
    return image


def _height(states: int) -> float:
    return 1.6 + 0.22 * min(states, _MAX_LABELS)


def commitment_figure(policy: TablePolicy) -> "Figure":
    """One panel for each of the leader's actions, or for those that it plays most."""
    names, chances = policy.names, as_array(policy.strategies)[..., : policy.num_actions[0]]
    shown = np.sort(np.argsort(-chances.sum((0, 1)), kind="stable")[:_MAX_PANELS])
    columns, rows = min(len(shown), 4), math.ceil(len(shown) / 4)
    figure = _figure(2.6 + 2.4 * columns, rows * _height(len(names.states)))
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for axes, action in zip(panels, shown):
        image = _heat_map(
            axes, chances[..., action], names.states, names.actions[0][action], vmin=0, vmax=1, cmap="Blues"
        )
    for axes in panels[len(shown) :]:
        axes.set_visible(False)
    panels[0].set_ylabel("state")
    figure.colorbar(image, ax=panels.tolist(), label="probability")
    note = f" (the {len(shown)} most played of {chances.shape[2]} actions)" * (len(shown) < chances.shape[2])
    figure.suptitle(f"The leader's commitment{note}")
    return figure


def coverage_figure(visits: Int[Array, "H S"], thin: Float[Array, "H S"], states: Sequence[str]) -> "Figure":
    from matplotlib.colors import LogNorm

    figure = _figure(11, _height(len(states)))
    left, right = figure.subplots(1, 2, sharey=True)
    scale = LogNorm(1, max(10, visits.max()))
    image = _heat_map(
        left, np.where(visits > 0, visits, np.nan), states, "Visits in the log (white: none)", norm=scale
    )
    figure.colorbar(image, ax=left, label="logged steps")
    image = _heat_map(
        right,
        thin,
        states,
        "Where the policy leaves the log",
        vmin=0,
        vmax=max(thin.max(), 0.01),
        cmap="Reds",
    )
    figure.colorbar(image, ax=right, label="chance of a thinly logged case")
    left.set_ylabel("state")
    return figure


def regret_figure(curves: Mapping[str, Float[Array, "seeds K"]]) -> "Figure":
    """The mean cumulative regret of each group of runs, with a 95% t interval over its seeds."""
    from scipy.stats import t

    figure = _figure(7, 4.2)
    axes, lines = figure.subplots(), []
    for regret in curves.values():
        seeds, episodes = regret.shape
        x = np.unique(np.linspace(1, episodes, 500).astype(int))
        totals = regret.cumsum(1)[:, x - 1]
        lines += axes.plot(x, totals.mean(0))
        if seeds > 1:
            half = t.ppf(0.975, seeds - 1) * totals.std(0, ddof=1) / math.sqrt(seeds)
            axes.fill_between(
                x, totals.mean(0) - half, totals.mean(0) + half, color=lines[-1].get_color(), alpha=0.2, lw=0
            )
    labels = [f"{_literal(name)} ({len(runs)} seed{'s' * (len(runs) > 1)})" for name, runs in curves.items()]
    axes.legend(lines, labels, frameon=False)
    axes.set(xlabel="episode", ylabel="cumulative regret", title="Regret: mean, and 95% interval over seeds")
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def as_png(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
