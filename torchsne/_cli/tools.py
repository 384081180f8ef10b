"""The commands that don't train. Each returns its figures and a readable summary."""

import inspect
import warnings

import numpy as np

import torchsne
from torchsne import _config
from torchsne import games as built_in
from torchsne._cli import flags as cli
from torchsne._cli.inputs import (
    check_out,
    game_and_log,
    policy_from,
    settings_of,
    stage_game,
    write_out,
)
from torchsne._cli.report import Report, aligned, number
from torchsne._equilibrium.kinds import described
from torchsne._equilibrium.stages import incentive
from torchsne._errors import InputError
from torchsne._io.policy_table import named_mixes
from torchsne._play.behaviour import tabulate
from torchsne._play.policy import Policy
from torchsne.games._base import Game, layout_for, names_for
from torchsne.games._known import initial_of, is_known, reward_table

__all__ = ["collect", "evaluate", "games", "plan", "solve"]


def solve(flags: cli.Solve) -> Report:
    game = stage_game(flags)
    settings = settings_of(flags, _config.Following)
    answer = torchsne.solve(*game.rewards(0, [0])[0], types=described(layout_for(game))["types"], **settings)
    players, mixes = named_mixes(game, answer)
    figures = {
        "value": float(answer.value),
        "bound": float(answer.bound),
        "leader": mixes[0],
        "followers": dict(zip(players[1:], mixes[1:])),
    }
    rows = {"value": figures["value"], "proven bound": figures["bound"]}
    for k, (player, mix) in enumerate(zip(players, mixes)):
        played = ", ".join(f"{action}: {number(chance)}" for action, chance in mix.items() if chance > 0)
        rows[f"{player} {'answers' if k else 'commits to'}"] = played
    return figures, aligned(rows)


def plan(flags: cli.Plan) -> Report:
    game = game_and_log(flags)[0]
    check_out(flags, game)
    if flags.myopic and game.num_states is None:
        raise InputError(
            "The command plans for finite states. In Python, torchsne.plan(game, myopic=True) covers any "
            "game."
        )
    policy = torchsne.plan(game, myopic=flags.myopic, **settings_of(flags, _config.Following))
    write_out(policy, flags)
    value = torchsne.evaluate(game, policy) if is_known(game) else None
    bound = (
        None
        if flags.myopic
        else float(initial_of(game) @ policy(0, np.arange(game.num_states or 0)).bound.numpy())
    )
    return {"value": value, "bound": bound}, aligned(
        {"value": value, "proven bound": bound, "policy": flags.out}
    )


def _warn_if_followers_deviate(game: Game, policy: Policy) -> None:
    table, gains = reward_table(game), []
    for step, strategies in enumerate(tabulate(policy, game)):
        gains.append(incentive(table.at(step)[1], strategies))
    step, state = map(int, np.unravel_index(np.argmax(gains), np.shape(gains)))
    if gains[step][state] > 1e-5 * np.ptp(table.followers):
        warnings.warn(
            f"The policy's followers don't best-respond: in state {names_for(game).states[state]!r} at step "
            f"{step} one gains {gains[step][state]:.3g} by deviating. --followers optimistic or pessimistic "
            "lets them answer afresh.",
            stacklevel=2,
        )


def evaluate(flags: cli.Evaluate) -> Report:
    game = game_and_log(flags)[0]
    policy = policy_from(flags.policy, game)
    value = torchsne.evaluate(
        game,
        policy,
        follower_model=flags.follower_model,
        sees=flags.sees,
        followers=flags.followers,
        player=flags.player,
        episodes=flags.episodes,
        seed=flags.seed,
    )
    as_planned = flags.followers == "planned" and flags.follower_model is None and flags.sees == "commitment"
    if as_planned and game.num_states is not None:
        _warn_if_followers_deviate(game, policy)
    error = getattr(value, "standard_error", None)
    return {"value": float(value), "standard_error": error}, aligned(
        {"value": float(value), "standard error": error}
    )


def collect(flags: cli.Collect) -> Report:
    game = game_and_log(flags)[0]
    check_out(flags, game)
    policy = None if flags.policy is None else policy_from(flags.policy, game)
    data = torchsne.collect(
        game,
        policy,
        episodes=flags.episodes,
        steps=flags.steps,
        follower_model=flags.follower_model,
        sees=flags.sees,
        randomness=flags.randomness,
        seed=flags.seed,
    )
    if flags.out.suffix == ".pt":
        data.save(flags.out)
    else:
        torchsne.write_log(data, game, flags.out)
    return {"episodes": len(data), "out": str(flags.out)}, aligned({"episodes": len(data), "log": flags.out})


def games(flags: cli.Games) -> Report:
    figures, rows = {}, {}
    for name in built_in.__all__:
        game, about = (make := getattr(built_in, name))(), make.__doc__.splitlines()[0]
        arguments = {key: parameter.default for key, parameter in inspect.signature(make).parameters.items()}
        figures[name] = {
            "about": about,
            "horizon": game.horizon,
            "num_states": game.num_states,
            "num_actions": game.num_actions,
            "arguments": arguments,
        }
        size = f"{game.num_states or 'continuous'} states, {'x'.join(map(str, game.num_actions))} actions"
        rows[name] = (
            f"{about}\n{'':14}{size}; --game-args "
            f"{' '.join(f'{key}={value}' for key, value in arguments.items())}"
        )
    return figures, aligned(rows)
