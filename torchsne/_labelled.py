"""Numbers that come with labels, as pandas frames do."""

from collections.abc import Sequence
from typing import Any

from torchsne._errors import InputError


def is_labelled(data: Any) -> bool:
    """Whether it is a pandas frame or series. This doesn't import pandas."""
    return hasattr(data, "reindex") and hasattr(data, "axes")


def in_order(data: Any, labels: Sequence[Sequence[object]], name: str, source: str) -> Any:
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


def aligned(payoffs: Sequence[Any], names: Sequence[str]) -> list[Any]:
    """The payoffs, with every frame in the order of the first frame."""
    frames = [k for k, data in enumerate(payoffs) if is_labelled(data)]
    result = list(payoffs)
    for k in frames[1:]:
        result[k] = in_order(payoffs[k], payoffs[frames[0]].axes, names[k], names[frames[0]])
    return result


def aligned_inside(data: Any, name: str) -> Any:
    """Nested lists, with every frame or series in them in the order of the first."""
    first: list[Any] = []

    def visit(part: Any) -> Any:
        if is_labelled(part):
            if not first:
                first.append(part)
            return in_order(part, first[0].axes, f"A part of {name}", "its first part")
        holds_more = isinstance(part, list | tuple) and len(part) > 0 and hasattr(part[0], "__len__")
        return [visit(inner) for inner in part] if holds_more else part

    return visit(data)
