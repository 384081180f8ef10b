"""The command `security`: from a table of targets to a coverage and a roster."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import torchsne
from torchsne._cli import flags as cli
from torchsne._cli.inputs import first_states, pairs
from torchsne._cli.report import Report, aligned, wrapped
from torchsne._cli.ties import favoured_attack_line
from torchsne._config import Following
from torchsne._errors import InputError, check_count
from torchsne._io.states import state_columns
from torchsne._io.writing import check_suffix, write_frame
from torchsne._logs.dataset import Dataset
from torchsne._play.policy import Policy
from torchsne.followers import Fit, fit
from torchsne.followers._choosing import to_be_fitted
from torchsne.games._known import is_known
from torchsne.games._security import SecurityGame

_SHOWN_TARGETS = 40
_SHOWN_DAYS = 14
_NO_COVER = 1e-9


class _Plan(NamedTuple):
    policy: Policy
    values: dict[str, float | None]
    followers: Following
    fit: Fit | None
    comparison: dict[str, Any]
    """The verdict's figures, as an offline run's summary has them. Empty without a log."""


def _coverage_path(flags: cli.Security) -> Path | None:
    if flags.coverage is not None or flags.out is None:
        return flags.coverage
    return flags.out.with_stem(f"{flags.out.stem}-coverage")


def _check_paths(flags: cli.Security) -> None:
    """Refuse the files to write before the work, not after it."""
    taken = {}
    for name in ("targets", "transitions", "log"):
        given = getattr(flags, name)
        if given is not None:
            taken[given.resolve()] = name
            taken[Path(str(given).partition("#")[0]).resolve()] = name
    for name, path in (("out", flags.out), ("coverage", _coverage_path(flags))):
        if path is None:
            continue
        check_suffix(path)
        if path.is_dir():
            raise InputError(f"--{name} is {path}, which is a folder. Give a file.")
        if path.resolve() in taken:
            raise InputError(
                f"--{name} is {path}, which would overwrite --{taken[path.resolve()]}. Choose another file."
            )
        taken[path.resolve()] = name


def _planned(game: SecurityGame, data: Dataset | None, flags: cli.Security) -> _Plan:
    """Exactly if the transitions are known, and otherwise by learning them from the log."""
    options: dict[str, Any] = {
        name: getattr(flags, name) for name in ("follower_model", "ties", "margin", "time_limit")
    }
    fitted = None
    kind = to_be_fitted(Following(**options))
    if kind is not None:
        if data is None:
            raise InputError(f"--follower-model {flags.follower_model} needs attacks to fit. Give --log.")
        fitted = fit(game, data, model=kind)
        options["follower_model"] = fitted
    followers = Following(**options)

    if data is not None and not is_known(game):
        run = torchsne.train_offline(game, data, **options)
        values = {"value": run.estimated_value, "pessimistic_value": run.pessimistic_value}
        return _Plan(run.policy, values, followers, fitted, run._compared()._figures())

    policy = torchsne.plan(game, **options)
    first = policy(0, np.arange(game.num_states))
    values = {"value": float(game.initial @ first.value), "bound": float(game.initial @ first.bound)}
    if data is None:
        return _Plan(policy, values, followers, fitted, {})
    comparison = torchsne.compare(game, data, policy, follower_model=options["follower_model"])
    return _Plan(policy, values, followers, fitted, comparison._figures())


def _coverage_frame(game: SecurityGame, policy: Policy) -> pd.DataFrame:
    """Each target's coverage and chance of attack. Steps and states have columns if there are several."""
    layout = policy._layout
    strategies = policy.get_buffer("strategies").numpy()
    coverage = strategies[..., : layout.commitment]
    step, state, target = np.indices(coverage.shape).reshape(3, -1)
    columns: dict[str, Any] = {"step": step} if len(coverage) > 1 else {}
    if game.num_states > 1:
        columns.update(state_columns(game.names, state))
    columns["target"] = pd.Categorical.from_codes(target, game.names.actions[1])
    columns["coverage"] = coverage.ravel()
    columns["attack_chance"] = layout.joint(strategies).sum(-2).ravel()
    return pd.DataFrame(columns)


def _shown(frame: pd.DataFrame, rows: int, flag: str) -> str:
    first = frame.head(rows).astype(object)
    text = first.where(first.notna(), "-").to_string(index=False, float_format="{:.4f}".format)
    return text if len(frame) <= rows else f"{text}\n... and {len(frame) - rows:,} more rows. {flag} has all."


def _records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def _findings(plan: _Plan) -> list[str]:
    """What the log shows, in words."""
    if not plan.comparison:
        return []
    attackers = plan.comparison["followers"]["text"] if plan.fit is None else plan.fit.text
    return [attackers, plan.comparison["verdict"]["text"]]


def _caveats(game: SecurityGame, plan: _Plan, coverage: pd.DataFrame) -> list[str]:
    """What may surprise in the plan, in words."""
    caveats = [favoured_attack_line(game, plan.policy, plan.followers)]
    if game.resources > 0 and coverage["coverage"].max() < _NO_COVER:
        caveats.append(
            "No target is covered, so the roster is empty: by these payoffs, cover does the defender no "
            "good. Check their signs. More is better for each player, so a loss is negative."
        )
    return caveats


def _fit_figures(fitted: Fit) -> dict[str, Any]:
    return {
        "model": fitted.model._name,
        "standard_errors": fitted.standard_errors,
        "log_likelihood": fitted.log_likelihood,
        "held_out": fitted.held_out,
        "text": fitted.text,
    }


def security(flags: cli.Security) -> Report:
    check_count(flags.days, "--days")
    _check_paths(flags)
    game, data = torchsne.read_targets(
        flags.targets,
        flags.log,
        resources=flags.resources,
        transitions=flags.transitions,
        horizon=flags.horizon,
        discount=flags.discount,
        initial=first_states(flags.initial),
        columns=pairs(flags.columns, "--columns"),
        decimal=flags.decimal,
        dates=flags.dates,
        timezone=flags.timezone,
    )
    plan = _planned(game, data, flags)
    coverage = _coverage_frame(game, plan.policy)
    roster = torchsne.roster(plan.policy, flags.days, seed=flags.seed)
    files = {"roster": flags.out, "coverage": _coverage_path(flags)}
    for frame, path in zip((roster, coverage), files.values()):
        if path is not None:
            write_frame(frame, path)

    figures: dict[str, Any] = {
        **plan.values,
        **plan.comparison,
        "fit": None if plan.fit is None else _fit_figures(plan.fit),
        "files": {name: None if path is None else str(path) for name, path in files.items()},
    }
    if flags.json:
        figures["coverage"] = _records(coverage)
        figures["roster"] = _records(roster)
    rows = {
        "value": plan.values["value"],
        "proven bound": plan.values.get("bound"),
        "pessimistic value": plan.values.get("pessimistic_value"),
    }
    remarks = [*_caveats(game, plan, coverage), *_findings(plan)]
    parts = [_shown(coverage, _SHOWN_TARGETS, "--coverage FILE"), aligned(rows), *map(wrapped, remarks)]
    if flags.out is None:
        parts.append(_shown(roster, _SHOWN_DAYS, "--out FILE"))
    if game.resources % 1 and game.resources < game.num_actions[1]:
        parts.append("The fraction of a resource is a part-time patrol. Keep its hours unforeseeable.")
    if flags.seed is not None:
        parts.append("Anyone who knows --seed can predict this roster. For real patrols, leave it out.")
    parts.append(aligned(files))
    return figures, "\n\n".join(filter(None, parts))
