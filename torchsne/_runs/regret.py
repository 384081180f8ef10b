"""The regret figure of `torchsne plot`. It uses no pyplot, so it changes nothing global."""

import io
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._errors import counted
from torchsne._runs.heat import one_line
from torchsne._runs.seeds import LEVEL

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 500
_LONGEST_LABEL = 70


def _half_width(totals: Float[Array, "seeds points"]) -> Float[Array, "points"]:
    """Of Student's interval for the mean."""
    from scipy.stats import t

    seeds = len(totals)
    return t.ppf((1 + LEVEL) / 2, seeds - 1) * totals.std(0, ddof=1) / math.sqrt(seeds)


def _label(name: str, seeds: int) -> str:
    literal = one_line(name, _LONGEST_LABEL).replace("$", r"\$")  # Or it would be read as mathematics.
    return f"{literal} ({counted(seeds, 'seed')})"


def regret_figure(curves: Mapping[str, Float[Array, "seeds K"]]) -> "Figure":
    """The mean cumulative regret of each group of runs, with an interval where it has several seeds."""
    from matplotlib.figure import Figure

    figure = Figure((7, 4.2), dpi=100, layout="constrained")
    axes = figure.subplots()
    lines = []
    for regret in curves.values():
        episodes = np.unique(np.linspace(1, regret.shape[1], _POINTS).astype(int))
        totals = regret.cumsum(1)[:, episodes - 1]
        mean = totals.mean(0)
        (line,) = axes.plot(episodes, mean, marker="o" if len(episodes) == 1 else None)
        lines.append(line)
        if len(regret) > 1:
            half = _half_width(totals)
            axes.fill_between(episodes, mean - half, mean + half, color=line.get_color(), alpha=0.2, lw=0)
    axes.legend(lines, [_label(name, len(regret)) for name, regret in curves.items()], frameon=False)
    banded = any(len(regret) > 1 for regret in curves.values())
    title = f"Regret: mean, and {LEVEL:.0%} interval over seeds" if banded else "Regret"
    axes.set(xlabel="episode", ylabel="cumulative regret", title=title)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def regret_png(curves: Mapping[str, Float[Array, "seeds K"]]) -> bytes:
    buffer = io.BytesIO()
    regret_figure(curves).savefig(buffer, format="png")
    return buffer.getvalue()
