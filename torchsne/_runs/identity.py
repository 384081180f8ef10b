"""What a run's config records of its game, features and data, so that a resumed run can tell a change."""

import dataclasses
from typing import Any

from torch import nn

from torchsne._arrays import digest
from torchsne._config import Following, Settings
from torchsne._equilibrium.kinds import described
from torchsne.followers._choosing import recorded
from torchsne.games._base import Game, horizon_for, layout_for
from torchsne.games._tabular import TabularGame
from torchsne.nn._modules import uncompiled


def _game(game: Game) -> str:
    discount = horizon_for(game).discount
    extras = {"discount": None if discount == 1 else discount, **described(layout_for(game))}
    text = f"horizon {game.horizon}, actions {tuple(map(int, game.num_actions))}"
    text += "".join(f", {name} {value}" for name, value in extras.items() if value is not None)
    if isinstance(game, TabularGame):
        arrays = *game._table[1:], *(game._transitions or ()), game._initial, game.reward_noise
        return f"{game.num_states} states, {text}, contents {digest(arrays)}"
    return f"{type(game).__name__}, {text}"


def _features(features: nn.Module | None) -> str:
    if features is None:
        return "one-hot"
    features = uncompiled(features)
    learned = any(parameter.requires_grad for parameter in features.parameters())
    tensors = features.state_dict().values()
    arguments = getattr(features, "_arguments", None)
    if arguments and not tensors:
        contents = arguments
    elif learned:  # Training changes the weights, so only their shapes can be compared.
        contents = digest(list(tensor.shape) for tensor in tensors)
    else:
        contents = digest(tensors)
    return f"{type(features).__name__} {contents}"


def identity(
    mode: str, game: Game, features: nn.Module | None, settings: Settings, **more: Any
) -> dict[str, Any]:
    """A run's settings as plain values. Two runs with equal ones are the same run."""
    chosen = recorded(settings) if isinstance(settings, Following) else dataclasses.asdict(settings)
    chosen.pop("level", None)  # It changes nothing that is learned, and the summary has it.
    return {
        "mode": mode,
        "game": _game(game),
        "game_name": game._name,
        "features": _features(features),
        **chosen,
        **more,
    }
