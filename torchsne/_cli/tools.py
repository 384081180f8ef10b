"""The commands that don't train. Each returns its figures and a readable summary."""

import inspect
import warnings
from typing import Any

import numpy as np

import torchsne
from torchsne import _config
from torchsne import games as built_in
from torchsne._cli import flags as cli
from torchsne._cli.inputs import check_out, game_and_log, policy_from, settings_of, stage_game, write_out
from torchsne._cli.report import Report, aligned, comparison_text, number, paragraphs
from torchsne._cli.ties import planned_ties, ties_in, ties_line
from torchsne._equilibrium.kinds import described
from torchsne._equilibrium.stages import incentive
from torchsne._errors import InputError
from torchsne._evaluation.assumed import DEVIATION
from torchsne._io.policy_table import named_mixes
from torchsne._logs.rows import Source
from torchsne._play.behaviour import tabulate
from torchsne._play.policy import Policy
from torchsne.followers import Rational
from torchsne.followers._choosing import bare_model, to_be_fitted
from torchsne.games._base import Game, horizon_for, layout_for, names_for
from torchsne.games._known import initial_of, is_known, reward_table
from torchsne.games._tabular import TabularGame, stock

__all__ = ["collect", "evaluate", "games", "plan", "solve"]

_NAME_WIDTH = 14


def solve(flags: cli.Solve) -> Report:
    game = stage_game(flags)
    settings = settings_of(flags, _config.Following)
    answer = torchsne.solve(*game.rewards(0, [0])[0], types=described(layout_for(game))["types"], **settings)
    players, mixes = named_mixes(game, answer)
    ties = ties_in([reward_table(game).at(0)], _config.Following(**settings))
    figures = {
        "value": float(answer.value),
        "bound": float(answer.bound),
        "leader": mixes[0],
        "followers": dict(zip(players[1:], mixes[1:])),
    }
    rows = {"value": figures["value"], "proven bound": figures["bound"]}
    for k, (player, mix) in enumerate(zip(players, mixes)):
        verb = "answers" if k else "commits to"
        played = [f"{action}: {number(chance)}" for action, chance in mix.items() if chance > 0]
        rows[f"{player} {verb}"] = ", ".join(played)
    return figures, paragraphs(aligned(rows), ties_line(ties))


def _length(game: Game) -> dict[str, Any]:
    """The rows that say what a discounted value adds up."""
    horizon = horizon_for(game)
    if horizon.discount == 1:
        return {}
    return {"horizon": horizon.public or "unending", "discount": horizon.discount}


def plan(flags: cli.Plan) -> Report:
    game = game_and_log(flags)[0]
    check_out(flags, game)
    if flags.myopic and game.num_states is None:
        raise InputError(
            "The command plans for finite states. In Python, torchsne.plan(game, myopic=True) covers any "
            "game."
        )
    settings = settings_of(flags, _config.Following)
    policy = torchsne.plan(game, myopic=flags.myopic, **settings)
    write_out(policy, flags)
    value = torchsne.evaluate(game, policy) if is_known(game) else None
    bound = None
    if not flags.myopic:
        bound = float(initial_of(game) @ policy(0, np.arange(game.num_states or 0)).bound.numpy())
    ties = planned_ties(game, policy, _config.Following(**settings), flags.myopic)
    rows = {"value": value, "proven bound": bound, **_length(game), "policy": flags.out}
    return {"value": value, "bound": bound}, paragraphs(aligned(rows), ties_line(ties))


def _warn_if_followers_deviate(game: Game, policy: Policy) -> None:
    table = reward_table(game)
    strategies = tabulate(policy, game)
    gains = np.stack([incentive(table.at(step)[1], played) for step, played in enumerate(strategies)])
    step, state = map(int, np.unravel_index(gains.argmax(), gains.shape))
    if gains[step, state] > DEVIATION * np.ptp(table.followers):
        warnings.warn(
            f"The policy's followers don't best-respond: in state {names_for(game).states[state]!r} at step "
            f"{step} one gains {gains[step, state]:.3g} by deviating. --followers optimistic or pessimistic "
            "lets them answer afresh. If it was planned for another model, name that with --follower-model.",
            stacklevel=2,
        )


def _followers(flags: cli.Evaluate, game: Game, data: Source | None) -> Any:
    """The follower model of the flags, fitted to the log if they ask for that."""
    wanted: Any = to_be_fitted(_config.Following(follower_model=flags.follower_model))
    if wanted is None:
        return flags.follower_model
    if data is None:
        raise InputError("--follower-model fitted needs the followers' choices. Give --log.")
    return torchsne.followers.fit(game, data, sees=flags.sees, model=wanted)


def _compared(flags: cli.Evaluate, game: Game, data: Source, policy: Policy, model: Any) -> dict[str, Any]:
    if flags.followers != "planned":
        rule = _config.Following(follower_model=model, ties=flags.followers)
        model = Rational(ties=flags.followers) if model is None else bare_model(rule)
    own = getattr(policy, "features", None)
    comparison = torchsne.compare(
        game,
        data,
        policy,
        flags.level,
        follower_model=model,
        sees=flags.sees,
        features=game.features if own is None else own,
        stationary=flags.stationary,
        seed=flags.seed,
    )
    return comparison._figures()


def _can_be_played(game: Game) -> bool:
    return not (isinstance(game, TabularGame) and game._transitions is None and stock(game, "next_states"))


def _names_no_model(flags: cli.Followers) -> bool:
    return flags.follower_model is None and flags.sees == "commitment"


def evaluate(flags: cli.Evaluate) -> Report:
    game, data = game_and_log(flags)
    as_planned = flags.followers == "planned" and _names_no_model(flags)
    policy = policy_from(flags.policy, game, flags, as_planned)
    model = _followers(flags, game, data)
    compared = {}
    if data is not None and flags.player == 0:
        compared = _compared(flags, game, data, policy, model)
    value = error = None
    if _can_be_played(game) or not compared:
        found = torchsne.evaluate(
            game,
            policy,
            follower_model=model,
            sees=flags.sees,
            followers=flags.followers,
            player=flags.player,
            episodes=flags.episodes,
            seed=flags.seed,
        )
        value = float(found)
        error = getattr(found, "standard_error", None)
    if as_planned and game.num_states is not None:
        _warn_if_followers_deviate(game, policy)
    rows = aligned({"value": value, "standard error": error, **_length(game)})
    text = paragraphs(comparison_text(compared) if compared else "", rows)
    return {"value": value, "standard_error": error, **compared}, text


def collect(flags: cli.Collect) -> Report:
    game = game_and_log(flags)[0]
    check_out(flags, game)
    policy = None if flags.policy is None else policy_from(flags.policy, game, flags, _names_no_model(flags))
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
        torchsne.write_log(data, game, flags.out, commitments=flags.commitments or None)
    figures = {"episodes": len(data), "out": str(flags.out)}
    return figures, aligned({"episodes": len(data), "steps in each": data.horizon, "log": flags.out})


def games(flags: cli.Games) -> Report:
    figures = {}
    rows = {}
    for name in built_in.__all__:
        make = getattr(built_in, name)
        game = make()
        about = make.__doc__.splitlines()[0]
        arguments = {key: parameter.default for key, parameter in inspect.signature(make).parameters.items()}
        figures[name] = {
            "about": about,
            "horizon": game.horizon,
            "num_states": game.num_states,
            "num_actions": game.num_actions,
            "arguments": arguments,
        }
        size = f"{game.num_states or 'continuous'} states, {'x'.join(map(str, game.num_actions))} actions"
        defaults = " ".join(f"{key}={value}" for key, value in arguments.items())
        rows[name] = f"{about}\n{'':{_NAME_WIDTH}}{size}; --game-args {defaults}"
    return figures, aligned(rows)
