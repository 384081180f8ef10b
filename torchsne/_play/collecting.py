"""`torchsne.collect`."""

import numpy as np
from torch import Tensor

from torchsne._arrays import Array, check_size, uniform
from torchsne._config import Following, Sees
from torchsne._errors import InputError, check_count, check_number
from torchsne._logs.dataset import Dataset
from torchsne._play.answering import Answers
from torchsne._play.behaviour import Behaviour, strategies_of
from torchsne._play.rollouts import play, seeded
from torchsne.followers import FollowerModel
from torchsne.games._base import Game, horizon_for, layout_for


def collect(
    game: Game,
    policy: Behaviour | None = None,
    *,
    episodes: int,
    steps: int | None = None,
    randomness: float = 0.0,
    follower_model: FollowerModel | str | None = None,
    sees: Sees = "commitment",
    seed: int = 0,
) -> Dataset:
    """Log episodes of a game.

    Args:
        policy: A Policy, or a function of (step, states) that returns an Equilibrium or actions `[n, 1+N]`.
            None plays uniformly at random.
        episodes: How many to log.
        steps: Where each episode is cut off. Default: the horizon, or in an unending game where 1% of the
            discounted weight is left.
        randomness: The probability, at each step, that all players act uniformly at random instead. With a
            `follower_model`, only the leader does.
        follower_model: The followers answer each commitment by this model. Default: they play as `policy`
            says.
        sees: What those followers answer: the `"commitment"`, or the `"action"` drawn from it.
        seed: Feeds every draw.

    Returns:
        The log, with the rewards as observed (unless there are types), and with the commitments that the
        followers saw, unless all play was uniform.

    Example:
        >>> import torchsne
        >>> torchsne.collect(torchsne.games.chain(), episodes=3)
        Dataset(episodes=3, horizon=10, steps=30)
    """
    layout = layout_for(game)
    horizon = horizon_for(game)
    generator = seeded(seed)
    length = horizon.episode() if steps is None else check_count(steps, "steps")
    if not horizon.unending and length > horizon.steps:
        raise InputError(f"steps is {steps}, which is past the horizon. Use at most {horizon.steps}.")
    size = check_count(episodes, "episodes") * length
    check_size(size * len(layout.num_actions), "The log", "Collect it in parts.")
    randomness = check_number(randomness, "randomness", "a probability from 0 to 1", most=1)
    settings = Following(follower_model=follower_model, sees=sees)
    sees = settings.sees
    answers = None if settings == Following() else Answers(game, policy, settings)
    commitments = None
    if (answers is not None or policy is not None or layout.resources is not None) and sees == "commitment":
        check_size(size * layout.commitment, "The log's commitments", "Collect it in parts.")
        commitments = np.zeros((episodes, length, layout.commitment))

    def mix(time: int, states: Tensor, which: slice) -> Array:
        step = time % horizon.steps
        strategies = strategies_of(None, game, step, states)
        if policy is not None:
            at_random = uniform(generator, len(states), 1) < randomness
            strategies = np.where(at_random, strategies, strategies_of(policy, game, step, states))
        if commitments is not None:
            commitments[which, time] = strategies[:, : layout.commitment]
        return strategies if answers is None else answers(step, states, strategies)

    observed = not layout.type_axes
    played_in = layout if answers is None else answers.layout
    played = play(game, mix, episodes, generator, rewards=observed, length=length, layout=played_in)
    rewards = played.rewards if observed else None
    return Dataset(played.states, played.actions, rewards=rewards, commitments=commitments)
