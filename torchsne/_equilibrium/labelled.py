"""Payoffs that come with labels, as pandas frames do."""

from collections.abc import Sequence

from torchsne._arrays import Data
from torchsne._errors import InputError


def is_labelled(data: Data) -> bool:
    """Whether it is a pandas frame or series. This doesn't import pandas."""
    return hasattr(data, "reindex") and hasattr(data, "axes")


def in_order(data: Data, labels: Sequence[Sequence[object]], name: str, source: str) -> Data:
    """A frame or series with each axis in the order of these labels, which are those of `source`."""
    for axis, (own, wanted) in enumerate(zip(data.axes, labels)):
        own_labels = [str(label) for label in own]
        wanted_labels = [str(label) for label in wanted]
        numbered = [str(place) for place in range(len(own_labels))]
        if own_labels == wanted_labels:
            continue
        if sorted(own_labels) == sorted(wanted_labels) and len(set(own_labels)) == len(own_labels):
            place = {label: k for k, label in enumerate(own_labels)}
            data = data.take([place[label] for label in wanted_labels], axis=axis)
        elif numbered not in (own_labels, wanted_labels):  # Labels that are just the places say nothing.
            raise InputError(
                f"{name} has the labels {own_labels[:8]} where {source} has {wanted_labels[:8]}. Give them "
                "the same labels, or pass .to_numpy() to match them by position."
            )
    return data


def aligned(payoffs: Sequence[Data], names: Sequence[str]) -> list[Data]:
    """The payoffs, with every frame in the order of the first frame."""
    frames = [k for k, data in enumerate(payoffs) if is_labelled(data)]
    result = list(payoffs)
    for k in frames[1:]:
        result[k] = in_order(payoffs[k], payoffs[frames[0]].axes, names[k], names[frames[0]])
    return result
