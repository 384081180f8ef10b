"""`torchsne.load_policy`."""

import warnings

from torch import nn

from torchsne import _storage
from torchsne._config import Following, Training
from torchsne._equilibrium.kinds import stage_of
from torchsne._equilibrium.stages import Solution
from torchsne._errors import InputError
from torchsne._learn.policies import LearnedPolicy, LearnedTable
from torchsne._learn.stored_features import features_from
from torchsne._play.policy import Policy, TablePolicy
from torchsne._storage import Location, State
from torchsne.followers import FollowerModel
from torchsne.followers._choosing import BUILT_IN, bare_model
from torchsne.games._base import Game, horizon_for, layout_for
from torchsne.games._names import Names


def _table(content: State, features: nn.Module | None, path: Location) -> Policy:
    names = Names.from_stored(content["names"])
    stage = stage_of(tuple(map(len, names.actions)), **content["stage"])
    solution = Solution(*(content[name].double().numpy() for name in ("strategies", "values", "bounds")))
    learned = content["learned"]
    kind = TablePolicy if learned is None else LearnedTable
    policy = kind(solution, names, stage, unending=content["unending"], rounding=content["rounding"])
    policy.to(content["strategies"].dtype)
    if isinstance(policy, LearnedTable):
        stored = learned["features"]
        policy.holding(learned, None if stored is None else features_from(stored, features, None, path))
    return policy


def load_policy(
    path: Location,
    game: Game | None = None,
    *,
    features: nn.Module | None = None,
    follower_model: FollowerModel | None = None,
) -> Policy:
    """Read what `Policy.save` or a trainer wrote, in this release or an earlier one.

    Args:
        path: The .pt file.
        game: Needed if the states are not finite, because the policy then solves the game's stage games.
        features: Then also needed if they are your own module: a new one, which receives the stored weights.
        follower_model: Likewise, if it is your own class.

    Raises:
        InputError: The file is damaged or holds something else, or an argument that it needs is missing.

    Example:
        >>> import tempfile, torchsne
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     torchsne.plan(torchsne.games.chain()).save(f"{folder}/policy.pt")
        ...     torchsne.load_policy(f"{folder}/policy.pt").horizon
        10
    """
    content = _storage.load(path, "policy")
    if content["form"] == "table":
        return _table(content, features, path)
    if game is None:
        raise InputError(
            f"The policy in {path} solves stage games as it goes, so it needs their rewards. Pass the game."
        )
    learned = content["learned"]
    steps = len(learned["grams"])
    counts = tuple(content["num_actions"])
    if (steps, counts) != (horizon_for(game).steps, layout_for(game).num_actions):
        raise InputError(
            f"The policy in {path} has horizon {steps} and actions {counts}, but the game has "
            f"{game.horizon} and {tuple(game.num_actions)}. Use the game that it was made for."
        )
    settings = content["settings"]
    if settings["follower_model"].partition(":")[0] not in BUILT_IN:
        if follower_model is None:
            raise InputError(
                f"The policy in {path} plans for {settings['follower_model']}, whose code it doesn't hold. "
                "Pass one as follower_model=."
            )
        given = bare_model(Following(follower_model=follower_model))._name
        if given.partition("(")[0] != settings["follower_model"].partition("(")[0]:
            raise InputError(
                f"The policy in {path} plans for {settings['follower_model']}, not for {given}. Pass that."
            )
        if given != settings["follower_model"]:
            warnings.warn(
                f"The policy in {path} was learned for {settings['follower_model']}, and will now commit "
                f"against {given}. Its values are still those that it learned.",
                stacklevel=2,
            )
        settings["follower_model"] = follower_model
    module = features_from(learned["features"], features, game.features, path)
    return LearnedPolicy(game, module, learned, Training(**settings), content["state_type"])
