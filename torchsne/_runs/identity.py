"""What a run's config records of its game, features and data, so that a resumed run can tell a change."""

import dataclasses
import hashlib
from collections.abc import Iterable
from typing import Any

from torch import nn

from torchsne._arrays import Data, as_tensor
from torchsne._config import Settings
from torchsne.games._base import Game
from torchsne.games._tabular import TabularGame


def digest(arrays: Iterable[Data | None]) -> str:
    total = hashlib.sha256()
    for array in arrays:
        if array is not None:
            tensor = as_tensor(array, "data").detach().cpu()
            total.update(
                (tensor.double() if tensor.is_floating_point() else tensor).contiguous().numpy().data
            )
    return total.hexdigest()[:12]


def _game(game: Game) -> str:
    text = f"horizon {game.horizon}, actions {tuple(map(int, game.num_actions))}"
    if isinstance(game, TabularGame):
        arrays = *game._table[1:], *(game._transitions or ()), game._initial, game.reward_noise
        return f"{game.num_states} states, {text}, contents {digest(arrays)}"
    return f"{type(game).__name__}, {text}"


def _features(features: nn.Module | None) -> str:
    if features is None:
        return "one-hot"
    learned = any(parameter.requires_grad for parameter in features.parameters())
    tensors = features.state_dict().values()
    contents = digest(list(tensor.shape) for tensor in tensors) if learned else digest(tensors)
    arguments = getattr(features, "_arguments", None)
    return f"{type(features).__name__} {arguments if arguments and not tensors else contents}"


def identity(
    mode: str, game: Game, features: nn.Module | None, settings: Settings, **more: Any
) -> dict[str, Any]:
    return {
        "mode": mode,
        "game": _game(game),
        "game_name": game._name,
        "features": _features(features),
        **dataclasses.asdict(settings),
        **more,
    }
