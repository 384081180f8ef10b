"""Giving an environment other luck in the middle of an episode, to see whether its rewards depend on luck."""

import collections
import contextlib
import itertools
import random
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)
_MAX_OBJECTS = 2000
_MAX_ITEMS = 100


def _parts_of(holder: Any) -> list[Any]:
    if isinstance(holder, type | types.ModuleType):
        return []
    if isinstance(holder, dict):
        return list(itertools.islice(holder.values(), _MAX_ITEMS))
    if isinstance(holder, list | tuple):
        return list(holder[:_MAX_ITEMS])
    return list(getattr(holder, "__dict__", {}).values())


def _generators_in(env: Any) -> list[Any]:
    """The random generators among the environment's attributes and theirs, searched nearest first."""
    found = []
    seen = {id(env)}
    waiting = collections.deque([env])
    while waiting and len(seen) < _MAX_OBJECTS:
        for part in _parts_of(waiting.popleft()):
            if id(part) in seen:
                continue
            seen.add(id(part))
            if isinstance(part, _GENERATORS):
                found.append(part)
            else:
                waiting.append(part)
    return found


def _skip(generator: Any, draws: int) -> None:
    if isinstance(generator, torch.Generator):
        torch.rand(draws, generator=generator, device=generator.device)
    else:
        for _ in range(draws):
            generator.random()


@contextlib.contextmanager
def other_luck(env: Any, draws: int) -> Iterator[None]:
    """Skip some draws of the environment's generators and the global ones, which are put back after."""
    numpy_state = np.random.get_state()
    python_state = random.getstate()
    torch_state = torch.get_rng_state()
    try:
        for generator in (*_generators_in(env), np.random, random, torch.default_generator):
            _skip(generator, draws)
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)
        torch.set_rng_state(torch_state)
