"""How much of a case's lead is luck, by empirical Bayes (Efron and Morris, 1975).

A policy that was chosen on the log goes where the log was lucky. The posterior mean is not fooled by that, so
this needs no knowledge of how the policy was chosen. But the prior must know what the chooser knew.
"""

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._evaluation.smoothing import Smoother

_PRIOR_SAMPLES = 5.0
"""A state's own variance is mixed with that of all states, which counts as this many samples."""
_FLAT = 1e-12
"""Payoffs whose variance within states is under this share of their square tell no cases apart."""
_TINY = 1e-300


def luck_in(
    estimates: Float[Array, "S k"], noise: Float[Array, "S k"], weights: Float[Array, "S k"]
) -> Float[Array, "S k"]:
    """How much of each estimate's distance from 0 is noise.

    Args:
        noise: Each estimate's variance.
        weights: How far each counts when the variance of the true values is estimated.
    """
    signal = max((weights * (estimates**2 - noise)).sum() / (weights.sum() or 1.0), 0.0)
    return estimates * noise / np.maximum(noise + signal, _TINY)


def _trend(
    leads: Float[Array, "S cells"], payoffs: Float[Array, "S p cells"], weights: Float[Array, "S cells"]
) -> tuple[Float[Array, "S cells"], Float[Array, "S cells"]]:
    """The regression of the leads on the payoffs, and its variance if `weights` are the leads' precisions."""
    shares = weights / np.maximum(weights.sum(1, keepdims=True), _TINY)
    scaled = payoffs / np.maximum(np.abs(payoffs).max((0, 2), keepdims=True), _TINY)
    centred = (scaled - scaled @ shares[..., None]).swapaxes(1, 2).reshape(leads.size, -1)
    weighted = centred * weights.reshape(-1, 1)
    sizes, directions = np.linalg.eigh(weighted.T @ centred)
    varying = sizes > _FLAT * weights.sum()
    basis = centred @ directions[:, varying] / np.sqrt(sizes[varying])
    trend = basis @ ((weights * leads).ravel() @ basis)
    return trend.reshape(leads.shape), (basis**2).sum(1).reshape(leads.shape)


def luck_in_moves(
    smoother: Smoother,
    rows: Array,
    targets: Float[Array, "u"],
    payoffs: Float[Array, "S p cells"] | None,
) -> Float[Array, "S cells"]:
    """The luck in each case's expected next value, beside the other cases of its state.

    Args:
        rows: `[S, cells]`, each case's row in the regression.
        targets: The next value of each of the smoother's entries.
        payoffs: Given if the features are one-hot. The policy was chosen by the payoffs too, and they often
            go with the next value, as when a raid both costs now and depletes. So the prior's mean is
            linear in them. And each state has its own noise, since luck is greatest where outcomes vary most.
    """
    fit = smoother.fit(targets[:, None])[:, 0]
    squares = smoother.counts * (targets - fit[smoother.rows]) ** 2
    freedom = smoother.counts * (1 - smoother.leverage[smoother.rows])
    overall = smoother.shares @ (targets - smoother.shares @ targets) ** 2
    variance = (squares.sum() + overall) / (freedom.sum() + 1)
    if variance == 0:
        return np.zeros(rows.shape)

    samples = ((smoother.blind < 1) / smoother.leverage)[rows]
    shares = samples / np.maximum(samples.sum(1, keepdims=True), _TINY)
    leads = fit[rows] - (shares * fit[rows]).sum(1, keepdims=True)
    noise = variance * smoother.contrast(rows, shares)
    if payoffs is None:
        return (samples > 0) * luck_in(leads, noise, samples)

    def by_state(amounts: Float[Array, "u"]) -> Float[Array, "S 1"]:
        return np.bincount(smoother.rows, amounts, len(fit))[rows].sum(1, keepdims=True)

    noisiness = (by_state(squares) / variance + _PRIOR_SAMPLES) / (by_state(freedom) + _PRIOR_SAMPLES)
    weights = samples / noisiness
    trend, trend_leverage = _trend(leads, payoffs, weights)
    trend_noise = variance * trend_leverage
    rest_noise = (noisiness * noise - trend_noise).clip(min=0)
    return (samples > 0) * (
        luck_in(trend, trend_noise, weights) + luck_in(leads - trend, rest_noise, weights)
    )
