"""The checks of a run's features that come before any work."""

from torch import nn

from torchsne._config import Training
from torchsne._errors import InputError
from torchsne._heads.features import FeatureMap, as_device
from torchsne._learn.encoder import optimiser_for, optimiser_kind
from torchsne.games._base import Game, horizon_for, layout_for


def checked_features(game: Game, features: nn.Module | None, settings: Training) -> FeatureMap | None:
    """The features of a run, checked against its game and settings. None is one-hot."""
    layout = layout_for(game)
    horizon_for(game)
    optimiser_kind(settings)
    if settings.device is not None:
        as_device(settings.device)
    if features is None and game.num_states is None:
        own = "" if game.features is None else " This game suggests some: features=game.features."
        raise InputError(
            f"{type(game).__name__} has no num_states, so features=None, which means one-hot, cannot work. "
            "Pass features, such as torchsne.nn.MLPEncoder; the command line takes them from the game's "
            f"attribute `features`. Or set num_states, if the states are indices.{own}"
        )
    mapping = None if features is None else FeatureMap(features, layout, settings.device)
    if settings.feature_loss == "decision" and not (mapping and mapping.trainable):
        raise InputError("feature_loss='decision' needs features with trainable parameters. Pass an encoder.")
    if mapping and mapping.trainable and callable(settings.optimizer):
        optimiser_for(mapping, settings)  # Online, the first fit is many episodes away.
    return mapping
