"""A policy's features in a file, which holds tensors and no code."""

from torch import nn

from torchsne import nn as built_in
from torchsne._arrays import Array
from torchsne._errors import InputError
from torchsne._storage import Location, State
from torchsne.nn._modules import copied, tensors_at, uncompiled_keys


def features_state(module: nn.Module, table: Array | None) -> State:
    """The weights, and what rebuilds the module: a built-in one's arguments, or finite states' `table`."""
    kind = type(module)
    state = uncompiled_keys(module.state_dict())
    arguments = (
        getattr(module, "_arguments", None) if getattr(built_in, kind.__name__, None) is kind else None
    )
    plain = None
    if arguments is not None:
        keys = kind(**arguments).state_dict().keys()
        if keys != state.keys():  # It has been reparametrised, as by weight_norm.
            plain = tensors_at(module, keys)
    table = table if arguments is None else None
    return {"kind": kind.__name__, "arguments": arguments, "state": state, "plain": plain, "table": table}


def features_from(
    stored: State, given: nn.Module | None, suggested: nn.Module | None, path: Location
) -> nn.Module:
    """The module that was `given`, or else the one that the file rebuilds, or else the game's."""
    state = stored["state"]
    if given is None and stored["arguments"] is not None and stored["kind"] in built_in.__all__:
        module = getattr(built_in, stored["kind"])(**stored["arguments"])
        state = stored["plain"] or state
    elif given is None and stored["table"] is not None:
        return built_in.TableFeatures(stored["table"])
    elif (chosen := suggested if given is None else given) is not None:
        module = copied(chosen)
    else:
        raise InputError(
            f"{path} holds the weights of a {stored['kind']}, but not its code. Pass one as features=."
        )
    own_keys = dict(zip(uncompiled_keys(module.state_dict()), module.state_dict()))
    try:
        module.load_state_dict({own_keys.get(key, key): tensor for key, tensor in state.items()}, assign=True)
    except RuntimeError as error:
        raise InputError(
            f"features is not like the {stored['kind']} in {path}. Build it as in training. {error}"
        ) from None
    return module
