"""The commands that train. Each returns its figures and a readable summary."""

import contextlib
import dataclasses
import operator
import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torchsne
from torchsne import _config
from torchsne._cli import flags as cli
from torchsne._cli.inputs import check_out, game_and_log, literal, pairs, run_folder, settings_of, write_out
from torchsne._cli.report import Report, aligned, case_line, number
from torchsne._errors import InputError
from torchsne._runs.folder import CHECKPOINT

__all__ = ["explore", "offline", "online", "sweep"]

_APPROXIMATE = (
    "The plan counts on a follower who gives up a little. An exact one can cost the leader up to "
    "gap_epsilon.\n--response margin plans for an exact follower."
)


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


def _report(
    summary: Mapping[str, Any], rows: Mapping[str, Any], folder: Path, out: Path | None, notes: str = ""
) -> Report:
    where = {
        "run folder": folder,
        "policy": out,
        "curves": f"tensorboard --logdir {shlex.quote(str(folder))}",
    }
    return {**summary, "run_dir": str(folder)}, "\n\n".join(
        filter(None, [aligned(rows), notes, aligned(where)])
    )


def _values(summary: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "value of the learned policy": summary.get("policy_value"),
        "value of the optimum": summary.get("optimal_value"),
    }


def online(flags: cli.Online) -> Report:
    game, folder = game_and_log(flags)[0], run_folder(flags, "online")
    check_out(flags, game)
    features, settings = (
        game.features if flags.features == "game" else None,
        settings_of(flags, _config.Training),
    )
    with _resumable(folder):
        run = torchsne.train_online(
            game, flags.episodes, features=features, run_dir=folder, resume=flags.resume, **settings
        )
    write_out(run.policy, flags)
    rows = {
        "episodes": run.summary["episodes"],
        "total regret": run.summary["regret"],
        **_values(run.summary),
    }
    rows["value if the followers answer afresh"] = run.summary.get("answered_value")
    rows["mean return, last tenth"] = run.summary["recent_return"]
    return _report(run.summary, rows, folder, flags.out, run.summary.get("caveat", ""))


def _coverage(run: Any) -> str:
    figures, lines = run.summary["coverage"], []
    share = f"{figures['thin_share']:.0%} of the policy's steps rest on cases with under 5 logged visits"
    lines.append(
        f"Coverage: {'thin. ' * (figures['thin_share'] >= 0.05)}{share} (mean width "
        f"{figures['mean_width']:.2f})."
    )
    lines += map(case_line, run.coverage.thin[:5])
    if run.coverage.unlogged_actions:
        lines.append(
            "Not covered, never in the log: "
            + ", ".join(f"{player} {action!r}" for player, action in run.coverage.unlogged_actions[:12])
        )
    if "unknown_rewards" in run.summary:
        lines.append(
            f"Rewards are estimated from the log. {run.summary['unknown_rewards']:,} cases are unknown, and "
            "count as worse than any seen."
        )
        lines += ["The reward or the response is unsure on the policy's path in:"] * bool(run.unsure)
        lines += map(case_line, run.unsure[:5])
    return "\n".join(lines)


def offline(flags: cli.Offline) -> Report:
    (game, data), folder = game_and_log(flags), run_folder(flags, "offline")
    check_out(flags, game)
    if (data is None) == (flags.episodes is None):
        raise InputError(
            "Give either --log FILE, or --episodes K to learn from random play in a game that can be played."
        )
    if data is None:
        data = torchsne.collect(game, episodes=flags.episodes or 0, seed=flags.seed)
    features, settings = (
        game.features if flags.features == "game" else None,
        settings_of(flags, _config.Offline),
    )
    run = torchsne.train_offline(
        game, data, features=features, run_dir=folder, resume=flags.resume, **settings
    )
    write_out(run.policy, flags)
    rows = {
        "logged episodes": run.summary["episodes"],
        "horizon": game.horizon,
        "pessimistic value": run.pessimistic_value,
        "plain estimate": run.estimated_value,
        f"proven lower bound at confidence {flags.confidence}": run.lower_bound,
    }
    return _report(run.summary, {**rows, **_values(run.summary)}, folder, flags.out, _coverage(run))


def explore(flags: cli.Explore) -> Report:
    game, folder = game_and_log(flags)[0], run_folder(flags, "explore")
    check_out(flags, game)
    if flags.out is not None and not flags.commit:
        raise InputError("--no-commit gives no policy for --out. Leave one of them out.")
    common: dict[str, Any] = {"run_dir": folder, "resume": flags.resume}
    with _resumable(folder):
        if flags.commit:
            features = game.features if flags.features == "game" else None
            settings = settings_of(flags, _config.Commit)
            del settings["follower_model"], settings["sees"]
            run = torchsne.explore_then_commit(game, flags.episodes, features=features, **common, **settings)
            write_out(run.policy, flags)
            summary = run.summary
        else:
            summary = torchsne.explore(
                game, flags.episodes, **common, **settings_of(flags, _config.Exploring)
            ).summary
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
    return _report(summary, rows, folder, flags.out, advice)


def sweep(flags: cli.Sweep) -> Report:
    (game, data), folder = game_and_log(flags), run_folder(flags, "sweep")
    # A setting of another trainer is passed on if it was changed, so that the sweep refuses it by name.
    fields = {
        field.name: field.default for kind in _config.TRAINERS.values() for field in dataclasses.fields(kind)
    }
    settings = {
        name: getattr(flags, name)
        for name, default in fields.items()
        if getattr(flags, name) != default and name != "seed"
    }
    grid = {
        name.replace("-", "_"): list(map(literal, values.split(",")))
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
            **settings,
        )
    except KeyboardInterrupt as stop:
        stop.add_note(
            "Finished trials are kept. For the rest, run the same command with --run-dir "
            f"{shlex.quote(str(folder))}"
        )
        raise
    points, rows = result.summary.to_dict("records"), {}
    for point in points:
        name = " ".join(f"{key}={point[key]}" for key in grid) or "all trials"
        parts = [
            f"{title} {number(point[key])} [{number(point[key + '_low'])}, {number(point[key + '_high'])}]"
            for title, key in (("mean", "mean"), ("IQM", "iqm"))
        ]
        rows[name] = f"{'   '.join(parts)}   ({point['seeds']} seeds)"
    figures = {
        name: column.astype(object).where(column.notna(), None).tolist()
        for name, column in result.results.items()
    }
    summary = {
        "regret": [None] * len(result.results),
        **figures,
        "metric": result.metric,
        "summary": points,
        "failed": result.failed,
    }
    notes = "\n".join(
        [
            f"All trials: {folder / 'results.csv'}",
            *(f"Failed: {name}: {error}" for name, error in result.failed.items()),
        ]
    )
    figures, text = _report(summary, rows, folder, None, notes)
    return figures, f"{result.metric}, with 95% bootstrap intervals over seeds:\n" * bool(rows) + text
