"""The built-in security game."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._errors import InputError, check_count
from torchsne.games._length import steps_of
from torchsne.games._security import SecurityGame

_LEVELS = 3
"""A site's herd is gone, thin or full."""
_MOST_SITES = 8
"""With these the transitions have 6 million entries, and each further site multiplies them by five."""
_UNCOVERED, _COVERED = range(2)
_DEFENDER, _ATTACKER = range(2)

# Each pair is for the first site and the last. The others lie evenly between.
_PRICE = (1.0, 0.6)
"""What a raid on a full herd brings the poacher."""
_REGROWTH = (0.02, 0.5)
"""The chance, at each step, that a herd gains a level."""
_DAMAGE = (0.1, 0.15)
"""What a raid on a full herd costs the park at once. The herds that recover fastest are nearest the lodge."""
_FINE = 0.5
_CREDIT = 0.05
"""What catching the poacher is worth to the park."""


def _rewards(herds: Int[Array, "S T"]) -> Float[Array, "S 2 2 T"]:
    states, sites = herds.shape
    fullness = herds / (_LEVELS - 1)
    wildlife = fullness.mean(1, keepdims=True)
    rewards = np.empty((states, 2, 2, sites))
    rewards[:, _DEFENDER, _UNCOVERED] = wildlife - np.linspace(*_DAMAGE, sites) * fullness
    rewards[:, _DEFENDER, _COVERED] = wildlife + _CREDIT
    rewards[:, _ATTACKER, _UNCOVERED] = np.linspace(*_PRICE, sites) * fullness
    rewards[:, _ATTACKER, _COVERED] = -_FINE
    return rewards


def _transitions(herds: Int[Array, "S T"]) -> Any:
    """A sparse matrix `[S·2·T, S]`. A raid that succeeds takes a level, and then each herd may regrow."""
    import scipy.sparse

    states, sites = herds.shape
    level_up = np.eye(_LEVELS, k=1)
    level_up[-1, -1] = 1.0
    by_site = [
        (1 - chance) * np.eye(_LEVELS) + chance * level_up for chance in np.linspace(*_REGROWTH, sites)
    ]
    regrowth = functools.reduce(functools.partial(scipy.sparse.kron, format="csr"), by_site)

    place_values = _LEVELS ** np.arange(sites)[::-1]
    after_raid = np.empty((states, 2, sites), np.int64)
    after_raid[:] = np.arange(states)[:, None, None]
    after_raid[:, _UNCOVERED] -= (herds > 0) * place_values
    return regrowth[after_raid.ravel()]


def wildlife(
    *,
    sites: int = 4,
    resources: float = 1.0,
    horizon: int | None = None,
    discount: float | None = None,
    reward_noise: float = 0.0,
) -> SecurityGame:
    """Rangers cover a park's sites against a poacher, whose raids deplete the herds.

    Each site's herd is gone, thin or full. A state's name has a digit for each, from 0 to 2, and all start
    full. A raid on an uncovered site takes its herd down a level. At each step the park earns the herds'
    mean fullness, less the raid's damage. The first sites pay the poacher most and hardly recover, but a raid
    there does the least damage at once, so a defender who ignores the future lets them be emptied.

    Args:
        sites: How many, 2 to 8. There are 3**sites states.
        resources: How many sites the rangers can cover at once.
        horizon: The number of steps. Default: 20, or with a discount no end.
        discount: What each step counts for beside the one before.
        reward_noise: The standard deviation of the noise in sampled rewards.

    Raises:
        InputError: An argument is out of range.

    Example:
        >>> import torchsne
        >>> game = torchsne.games.wildlife(discount=0.95)
        >>> ahead = torchsne.evaluate(game, torchsne.plan(game))
        >>> ahead > torchsne.evaluate(game, torchsne.plan(game, myopic=True))
        True
    """
    if check_count(sites, "sites", 2) > _MOST_SITES:
        raise InputError(
            f"sites is {sites}, and each site triples the states. Use at most {_MOST_SITES}, or build a "
            "SecurityGame whose states say less."
        )
    herds = np.indices((_LEVELS,) * sites).reshape(sites, -1).T
    all_full = (herds == _LEVELS - 1).all(1)
    return SecurityGame(
        _rewards(herds),
        _transitions(herds),
        all_full.astype(float),
        resources=resources,
        horizon=steps_of(horizon, discount, usual=20),
        discount=discount,
        reward_noise=reward_noise,
        state_names=["herds-" + "".join(map(str, levels)) for levels in herds],
        target_names=[f"site-{site + 1}" for site in range(sites)],
    )
