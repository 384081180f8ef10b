"""The leader's reward in each case: as estimated, and at the worst and the best where it is not known."""

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._equilibrium.stages import Layout
from torchsne._evaluation.evidence import Evidence, logged_play
from torchsne._evaluation.luck import luck_in
from torchsne._logs.estimates import EstimatedGame
from torchsne._recursion import LEADER
from torchsne.followers import FollowerModel
from torchsne.followers._seeing import answering_layout

_ANY_TYPE = 1e-9
"""Where no type is expected to play a cell, all count by their shares."""


def _known(rewards: Float[Array, "steps S *cells"]) -> Float[Array, "steps S cells 3"]:
    return np.repeat(rewards.reshape(*rewards.shape[:2], -1, 1), 3, 3)


def _sampled(game: EstimatedGame) -> tuple[Float[Array, "steps S cells"], Float[Array, "steps S cells"]]:
    """The means, which are NaN where there is no sample, and their variances."""
    means = game.mean[:, :, LEADER].flatten(2).numpy()
    variances = np.nan_to_num(game.standard_error[:, :, LEADER].flatten(2).numpy() ** 2)
    if game.count.max() == 1:  # No case repeats, so all the spread may be noise.
        variances = np.where(np.isnan(means), 0.0, np.nanvar(means))
    return means, variances


def _over_types(evidence: Evidence, chances: Float[Array, "steps S K A B"]) -> Array:
    """Each cell's mean reward over the types that play it."""
    weights = chances + _ANY_TYPE * evidence.table.layout.shares[:, None, None]
    return (weights * evidence.table.leader).sum(2) / weights.sum(2)


def played_rewards(evidence: Evidence, layout: Layout, strategies: Array) -> Float[Array, "steps S cells 3"]:
    """Under strategies that say what each type does. The first axis may have size 1."""
    if isinstance(evidence.game, EstimatedGame):
        means = _sampled(evidence.game)[0]
        unknown = np.array([np.nanmean(means), np.nanmin(means), np.nanmax(means)])
        return np.where(np.isnan(means)[..., None], unknown, means[..., None])
    if layout.type_axes:
        return _known(_over_types(evidence, layout.chances(strategies)))
    return _known(evidence.table.leader)


def typed_rewards(evidence: Evidence, model: FollowerModel, trusted: bool) -> Float[Array, "steps S cells 3"]:
    """Under the logged habits of a follower with types.

    No log shows the type. So the rewards range from all types choosing alike to each choosing by the model,
    and the estimate is the latter if the model is `trusted`.
    """
    table = evidence.table
    layout = answering_layout(model, table.layout)
    chances = []
    for step, logged in enumerate(logged_play(evidence)):
        rewards, stages = table.at(step)
        even = table.layout.even(len(logged), stages.available)[:, : layout.commitment]
        answer = model.answer(rewards, stages, np.where(np.isnan(logged), even, logged))
        chances.append(layout.chances(answer.strategies))
    by_model = _over_types(evidence, np.stack(chances))
    alike = _over_types(evidence, np.zeros((len(chances), 1, 1, 1, 1)))
    columns = by_model if trusted else alike, np.minimum(by_model, alike), np.maximum(by_model, alike)
    return np.stack(columns, -1).reshape(len(chances), *evidence.rows.shape, 3)


def reward_errors(evidence: Evidence, mass: Float[Array, "steps S cells"]) -> tuple[float, float]:
    """The variance of `mass · rewards` if those were estimated, and how much of that sum is luck."""
    if not isinstance(evidence.game, EstimatedGame):
        return 0.0, 0.0
    means, variances = _sampled(evidence.game)
    if len(means) == 1:
        mass = mass.sum(0, keepdims=True)
    counts = evidence.game.count.flatten(2).numpy()
    shares = counts / np.maximum(counts.sum(2, keepdims=True), 1)
    leads = np.nan_to_num(means - np.nansum(shares * means, 2, keepdims=True))
    luck = luck_in(leads, variances * (1 - shares), counts)
    return float((mass**2 * variances).sum()), float((mass * luck).sum())
