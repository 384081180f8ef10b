"""Summaries over seeds."""

import numpy as np
import scipy.stats
from jaxtyping import Float

from torchsne._arrays import Array

_RESAMPLES = 2_000


def summarise(values: Float[Array, "seeds"]) -> dict[str, float]:
    """The mean and the interquartile mean, each with its 95% percentile bootstrap interval."""
    resampled, summary = np.random.default_rng(0).choice(values, (_RESAMPLES, len(values))), {}
    for name, cut in (("mean", 0.0), ("iqm", 0.25)):
        ends = (
            np.quantile(scipy.stats.trim_mean(resampled, cut, axis=1), (0.025, 0.975))
            if len(values) > 1
            else (np.nan,) * 2
        )
        summary.update(
            {
                name: float(scipy.stats.trim_mean(values, cut)),
                f"{name}_low": float(ends[0]),
                f"{name}_high": float(ends[1]),
            }
        )
    return summary
