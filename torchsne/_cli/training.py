"""The commands that train. Each returns its figures and a readable summary."""

import contextlib
import dataclasses
import operator
import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torch import nn

import torchsne
from torchsne import _config
from torchsne._cli import flags as cli
from torchsne._cli.inputs import check_out, game_and_log, literal, pairs, run_folder, settings_of, write_out
from torchsne._cli.report import (
    Report,
    aligned,
    case_lines,
    comparison_text,
    number,
    paragraphs,
    pooling_line,
)
from torchsne._cli.ties import learned_ties, ties_line
from torchsne._errors import InputError, counted
from torchsne._runs.folder import CHECKPOINT, REPORT
from torchsne._train.offline import OfflineRun, random_log
from torchsne.games._base import Game

__all__ = ["explore", "offline", "online", "sweep"]

_APPROXIMATE = (
    "The plan counts on a follower who gives up a little. An exact one can cost the leader up to "
    "gap_epsilon.\n--response margin plans for an exact follower."
)
_THIN_SHARE = 0.05
"""A policy's coverage is called thin from this share of thin steps."""
_SHOWN_ACTIONS = 12


@contextlib.contextmanager
def _resumable(folder: Path) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as stop:
        if (folder / CHECKPOINT).exists():
            stop.add_note(
                f"To go on, run the same command with --run-dir {shlex.quote(str(folder))} --resume"
            )
        raise


def _features(flags: cli.Trains, game: Game) -> nn.Module | None:
    return game.features if flags.features == "game" else None


def _report(summary: Mapping[str, Any], folder: Path, out: Path | None, *parts: str) -> Report:
    """The parts of the text, and then where the results are."""
    where = {
        "run folder": folder,
        "report": folder / REPORT if (folder / REPORT).exists() else None,
        "policy": out,
        "curves": f"tensorboard --logdir {shlex.quote(str(folder))}",
    }
    return {**summary, "run_dir": str(folder)}, paragraphs(*parts, aligned(where))


def _values(summary: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "value of the learned policy": summary.get("policy_value"),
        "value of the optimum": summary.get("optimal_value"),
    }


def online(flags: cli.Online) -> Report:
    game = game_and_log(flags)[0]
    folder = run_folder(flags, "online")
    check_out(flags, game)
    settings = settings_of(flags, _config.Training)
    with _resumable(folder):
        run = torchsne.train_online(
            game,
            flags.episodes,
            features=_features(flags, game),
            run_dir=folder,
            resume=flags.resume,
            **settings,
        )
    write_out(run.policy, flags)
    summary = run.summary
    rows = {
        "episodes": summary["episodes"],
        "total regret": summary["regret"],
        **_values(summary),
        "value if the followers answer afresh": summary.get("answered_value"),
        "mean return, last tenth": summary["recent_return"],
    }
    ties = learned_ties(game, run.policy, _config.Following.among(settings))
    pooling = pooling_line(summary["pooled_share"], game.horizon)
    notes = summary.get("caveat", ""), pooling, ties_line(ties)
    return _report(summary, folder, flags.out, aligned(rows), *notes)


def _coverage(run: OfflineRun) -> str:
    figures = run.summary["coverage"]
    pooled = run.summary["pooled_share"] == 1
    opening = "Coverage: thin." if figures["thin_share"] >= _THIN_SHARE else "Coverage:"
    lines = [
        f"{opening} {figures['thin_share']:.0%} of the policy's steps rest on cases with under 5 "
        f"logged visits (mean width {figures['mean_width']:.2f}).",
        *case_lines(run.coverage.thin, pooled),
    ]
    unlogged = [f"{player} {action!r}" for player, action in run.coverage.unlogged_actions[:_SHOWN_ACTIONS]]
    if unlogged:
        lines.append(f"Not covered, never in the log: {', '.join(unlogged)}")
    if "unknown_rewards" in run.summary:
        lines.append(
            f"Rewards are estimated from the log. {run.summary['unknown_rewards']:,} cases are unknown, and "
            "count as worse than any seen."
        )
    if run.unsure:
        lines.append("The reward or the response is unsure on the policy's path in:")
        lines += case_lines(run.unsure, pooled)
    return "\n".join(lines)


def offline(flags: cli.Offline) -> Report:
    game, data = game_and_log(flags)
    folder = run_folder(flags, "offline")
    check_out(flags, game)
    if (data is None) == (flags.episodes is None):
        raise InputError(
            "Give either --log FILE, or --episodes K to learn from random play in a game that can be played."
        )
    settings = settings_of(flags, _config.Offline)
    if data is None:
        data = random_log(game, flags.episodes or 0, flags)
    run = torchsne.train_offline(
        game, data, features=_features(flags, game), run_dir=folder, resume=flags.resume, **settings
    )
    write_out(run.policy, flags)
    summary = run.summary
    rows = {
        "logged episodes": summary["episodes"],
        "horizon": game.horizon,
        "discount": None if summary["discount"] == 1 else summary["discount"],
        "pessimistic value": run.pessimistic_value,
        "plain estimate": run.estimated_value,
        f"proven lower bound at confidence {flags.confidence}": run.lower_bound,
        **_values(summary),
    }
    followers = _config.Following.among({**settings, "follower_model": run.fit or flags.follower_model})
    ties = learned_ties(game, run.policy, followers)
    pooling = pooling_line(summary["pooled_share"], game.horizon)
    parts = comparison_text(summary), pooling, aligned(rows), _coverage(run), ties_line(ties)
    return _report(summary, folder, flags.out, *parts)


def _explored(flags: cli.Explore, game: Game, folder: Path) -> dict[str, Any]:
    """The run's summary."""
    common: dict[str, Any] = {"run_dir": folder, "resume": flags.resume}
    if not flags.commit:
        return torchsne.explore(
            game, flags.episodes, **common, **settings_of(flags, _config.Exploring)
        ).summary
    settings = settings_of(flags, _config.Commit)
    del settings["follower_model"], settings["sees"]
    features = _features(flags, game)
    run = torchsne.explore_then_commit(game, flags.episodes, features=features, **common, **settings)
    write_out(run.policy, flags)
    return run.summary


def explore(flags: cli.Explore) -> Report:
    game = game_and_log(flags)[0]
    folder = run_folder(flags, "explore")
    check_out(flags, game)
    if flags.out is not None and not flags.commit:
        raise InputError("--no-commit gives no policy for --out. Leave one of them out.")
    with _resumable(folder):
        summary = _explored(flags, game, folder)
    rows = {
        "episodes": summary["episodes"],
        "estimated value, if the follower plays as planned": summary.get("estimated_value"),
        "true value, against an exact follower": summary.get("policy_value"),
        "value of the optimum": summary.get("optimal_value"),
        "gap_epsilon": " to ".join(map(number, summary.get("gap") or ())),
        "least epsilon that the samples support": summary.get("accuracy"),
        "value error, likely at most": summary["likely_value_error"],
        "value error, true": summary["value_error"],
        "steps and states not reached": summary["unreached"],
        "states never reached": ", ".join(summary["states_never_reached"]),
    }
    advice = "" if flags.response == "margin" or not flags.commit else _APPROXIMATE
    return _report(summary, folder, flags.out, aligned(rows), advice)


def _changed_settings(flags: cli.Sweep) -> dict[str, Any]:
    """Another trainer's setting is passed on too if it was changed, so that the sweep refuses it by name."""
    changed = {}
    for kind in _config.TRAINERS.values():
        for field in dataclasses.fields(kind):
            if field.name != "seed" and getattr(flags, field.name) != field.default:
                changed[field.name] = getattr(flags, field.name)
    return changed


def _point_line(point: Mapping[str, Any]) -> str:
    parts = []
    for title, key in (("mean", "mean"), ("IQM", "iqm")):
        low = number(point[f"{key}_low"])
        high = number(point[f"{key}_high"])
        parts.append(f"{title} {number(point[key])} [{low}, {high}]")
    seeds = counted(point["seeds"], "seed")
    return f"{'   '.join(parts)}   ({seeds})"


def sweep(flags: cli.Sweep) -> Report:
    game, data = game_and_log(flags)
    folder = run_folder(flags, "sweep")
    grid = {
        name.replace("-", "_"): [literal(value) for value in values.split(",")]
        for name, values in pairs(flags.grid, "--grid").items()
    }
    try:
        result = torchsne.sweep(
            game,
            run_dir=folder,
            seeds=range(flags.seed, flags.seed + flags.seeds),
            grid=grid,
            trainer=flags.trainer,
            episodes=flags.episodes,
            features=operator.attrgetter("features") if flags.features == "game" else None,
            data=data if flags.trainer == "offline" else None,  # type: ignore[arg-type]
            workers=flags.workers,
            ray=flags.ray,
            ray_address=flags.ray_address,
            **_changed_settings(flags),
        )
    except KeyboardInterrupt as stop:
        stop.add_note(
            "Finished trials are kept. For the rest, run the same command with --run-dir "
            f"{shlex.quote(str(folder))}"
        )
        raise

    points = result.summary.to_dict("records")
    rows = {}
    for point in points:
        name = " ".join(f"{key}={point[key]}" for key in grid)
        rows[name or "all trials"] = _point_line(point)
    columns = {
        name: column.astype(object).where(column.notna(), None).tolist()
        for name, column in result.results.items()
    }
    summary = {
        "regret": [None] * len(result.results),
        **columns,
        "metric": result.metric,
        "summary": points,
        "failed": result.failed,
    }
    means = f"{result.metric}, with 95% bootstrap intervals over seeds:\n{aligned(rows)}" if rows else ""
    failures = [f"Failed: {name}: {error}" for name, error in result.failed.items()]
    return _report(
        summary, folder, None, means, "\n".join([f"All trials: {folder / 'results.csv'}", *failures])
    )
