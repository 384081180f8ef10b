"""For a user's own model: a name that is the same in every process, and checks of its results."""

import functools
import inspect
import numbers
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchsne._arrays import SUM_TOLERANCE, Array, digest
from torchsne._equilibrium.stages import Solution, Stages
from torchsne._errors import InputError
from torchsne._labelled import is_labelled

_DEEPEST = 3
"""How far into the attributes' attributes a description goes."""


def _parameters(holder: object) -> dict[str, Any]:
    """The public attributes, and the private ones that are named after an argument of the constructor."""
    arguments = inspect.signature(type(holder).__init__).parameters
    attributes = sorted(getattr(holder, "__dict__", {}).items())
    return {name: value for name, value in attributes if name[0] != "_" or name.lstrip("_") in arguments}


def described(value: Any, depth: int = 0) -> str:
    """Like `repr`, but with no addresses, and with a fingerprint for an array or a frame."""
    if value is None or isinstance(value, str | bool | numbers.Number):
        return repr(value.item() if isinstance(value, np.generic) else value)
    if isinstance(value, Tensor) or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf"):
        return f"array {digest([value])}"
    if isinstance(value, nn.Module):
        return f"{type(value).__name__} {digest(value.state_dict().values())}"
    if is_labelled(value):
        return f"{type(value).__name__} {zlib.crc32(value.to_csv().encode()):08x}"
    if isinstance(value, functools.partial):
        return f"partial {described([value.func, value.args, value.keywords], depth)}"
    if inspect.isroutine(value) or inspect.isclass(value):
        return str(value.__name__)
    if depth > _DEEPEST:
        return type(value).__name__
    if isinstance(value, np.ndarray):
        return described(value.tolist(), depth)
    if isinstance(value, set | frozenset):
        return f"{{{', '.join(sorted(described(item, depth + 1) for item in value))}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(described(item, depth + 1) for item in value)}]"
    fields = value if isinstance(value, dict) else _parameters(value)
    inside = ", ".join(f"{name}={described(item, depth + 1)}" for name, item in fields.items())
    return f"{type(value).__name__}({inside})"


def check_commitments(commitments: Array, stages: Stages, name: str) -> None:
    """Refuse what the leader cannot commit to."""
    layout = stages.layout
    totals = commitments.sum(1)
    if layout.resources is None:
        wanted = "chances that sum to 1"
        is_valid = np.abs(totals - 1) <= SUM_TOLERANCE
    else:
        wanted = f"coverages from 0 to 1 that sum to at most {layout.resources:g}"
        is_valid = totals <= layout.resources + SUM_TOLERANCE
    is_valid &= ((commitments >= -SUM_TOLERANCE) & (commitments <= 1 + SUM_TOLERANCE)).all(1)
    if stages.available is not None and layout.resources is None:
        wanted += ", with none on an unavailable action"
        is_valid &= ~(commitments * ~stages.available[:, : layout.commitment]).any(1)
    if not is_valid.all():
        game = int(is_valid.argmin())
        raise InputError(
            f"{name} commits to {str(commitments[game].tolist()):.80} in {stages.where(game)}. Give {wanted}."
        )


def with_checks(commit: Callable[..., Solution]) -> Callable[..., Solution]:
    """A user's `commit`, whose result is checked before anything is built on it."""

    @functools.wraps(commit)
    def checked(model: object, q: Array, stages: Stages) -> Solution:
        solution: object = commit(model, q, stages)
        name = f"{type(model).__name__}.commit"
        if not isinstance(solution, Solution) or solution.strategies.shape != (len(q), stages.layout.width):
            raise InputError(
                f"{name} gave a {type(solution).__name__} that is no answer to these games. Return "
                "self.answer(q, stages, commitments)."
            )
        check_commitments(solution.strategies[:, : stages.layout.commitment], stages, name)
        return solution

    return checked
