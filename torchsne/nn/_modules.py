"""Handling users' modules, whatever torch has wrapped them in."""

import copy
import functools
from collections.abc import Iterable, Mapping

from torch import Tensor, nn

_COMPILED = "_orig_mod"


def uncompiled(module: nn.Module) -> nn.Module:
    """The module inside `torch.compile`. It has the same parameters, and takes any batch size."""
    return getattr(module, _COMPILED, module)


def uncompiled_keys(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {key.replace(f"{_COMPILED}.", ""): tensor for key, tensor in state.items()}


def copied(module: nn.Module) -> nn.Module:
    """A deep copy. `weight_norm` and its like keep a computed weight, which `deepcopy` alone refuses."""
    module = uncompiled(module)
    held = (value for part in module.modules() for value in vars(part).values())
    computed = {
        id(value): value.detach() for value in held if isinstance(value, Tensor) and not value.is_leaf
    }
    return copy.deepcopy(module, computed)


def tensors_at(module: nn.Module, keys: Iterable[str]) -> dict[str, Tensor]:
    """The tensors that these keys name as attributes, so a reparametrised weight comes as it is used."""
    return {key: functools.reduce(getattr, key.split("."), module) for key in keys}  # type: ignore[misc]
