"""An agent's observation as numbers, and the mask of actions that may come with it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from jaxtyping import Bool

from torchsne._arrays import Array
from torchsne._errors import InputError

_MASK_KEYS = ("action_mask", "action_masks")
_MAX_LABEL_LENGTH = 60


def _described_part(seen: Any, space: spaces.Space) -> Any:
    """Environments often return `{"observation": ..., "action_mask": ...}` and declare only the first."""
    if not isinstance(seen, Mapping):
        return seen
    if isinstance(space, spaces.Dict) and all(key in seen for key in space.spaces):
        return seen
    if "observation" in seen:
        return seen["observation"]
    others = [key for key in seen if key not in _MASK_KEYS]
    return seen[others[0]] if len(others) == 1 else seen


def flattened(agent: Any, seen: Any, space: spaces.Space) -> Array:
    try:
        return np.reshape(spaces.flatten(space, _described_part(seen, space)), spaces.flatdim(space))  # type: ignore[arg-type]
    except (TypeError, ValueError, IndexError, KeyError, OverflowError):
        raise InputError(
            f"{agent!r} observes {seen!r:.100}, which is not in its observation space {space}. Make them "
            "agree."
        ) from None


def legal_actions(agent: Any, seen: Any, info: Any, count: int) -> Bool[Array, "count"]:
    """The mask in the observation, or else in the info. Without one, or with an empty one, all are legal."""
    holders = [holder for holder in (seen, info) if isinstance(holder, Mapping)]
    masks = [holder[key] for holder in holders for key in _MASK_KEYS if holder.get(key) is not None]
    if not masks or not np.any(masks[0]):
        return np.ones(count, np.bool_)
    mask = np.asarray(masks[0], np.bool_).ravel()
    if len(mask) != count:
        raise InputError(
            f"{agent!r} has a mask of {len(mask)} entries, but {count} actions. Make them agree."
        )
    return mask


def summary(observations: Sequence[Any]) -> str:
    """The agents' distinct observations in a few characters."""
    texts = []
    for seen in observations:
        if isinstance(seen, Mapping):
            seen = seen.get("state", seen.get("observation", seen))
        texts.append(" ".join(str(seen).split()))
    return "/".join(dict.fromkeys(texts))[:_MAX_LABEL_LENGTH]
