"""From flags to a game, a log, a policy and the paths to write."""

import ast
import dataclasses
import re
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import torchsne
from torchsne._cli import flags as cli
from torchsne._cli.named_games import named_game
from torchsne._config import Settings
from torchsne._errors import InputError
from torchsne._horizon import horizon_of
from torchsne._io.nfg import is_nfg, led_by
from torchsne._io.payoffs import read_payoffs
from torchsne._io.policy_reading import policy_in
from torchsne._io.shards import Shards
from torchsne._io.tables import game_of
from torchsne._logs.dataset import Dataset
from torchsne._logs.rows import Source
from torchsne._play.policy import Policy
from torchsne._runs.folder import CHECKPOINT, POLICY
from torchsne.games._base import Game
from torchsne.games._tabular import TabularGame

_TABLE_SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx")


def pairs(items: Sequence[str], flag: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for item in items:
        name, _, value = item.partition("=")
        if not name or not value or name in found:
            raise InputError(
                f"{flag} is {' '.join(items)!r}. Give name=value pairs, each name once, with spaces between."
            )
        found[name] = value
    return found


def literal(text: str) -> Any:
    """A number, a truth value or None if the text is one, and else the text."""
    try:
        return ast.literal_eval(text.capitalize() if text.lower() in ("true", "false", "none") else text)
    except (ValueError, SyntaxError):
        return text


def settings_of(flags: Any, kind: type[Settings]) -> dict[str, Any]:
    return {field.name: getattr(flags, field.name) for field in dataclasses.fields(kind)}


def _game_arguments(flags: cli.GameSource) -> dict[str, Any]:
    arguments = {key: literal(value) for key, value in pairs(flags.game_args, "--game-args").items()}
    for name in ("discount", "reward_noise"):
        if getattr(flags, name, None) is not None:
            arguments[name] = getattr(flags, name)
    return arguments


def first_states(items: Sequence[str]) -> str | dict[str, float] | None:
    if len(items) < 2:
        return items[0].removesuffix("=1") if items else None
    chances = {}
    for item in items:
        state, _, chance = item.rpartition("=")
        try:
            chances[state] = float(chance)
        except ValueError:
            raise InputError(
                f"--initial is {' '.join(items)!r}. Give one state, or pairs such as low=0.5 high=0.5."
            ) from None
    return chances


def _declared_actions(flags: cli.GameSource) -> dict[str, list[str]]:
    declared = pairs(getattr(flags, "actions", ()), "--actions")
    return {player: labels.split(",") for player, labels in declared.items()}


def _log_options(flags: cli.GameSource) -> dict[str, Any]:
    """What every reader of a log takes."""
    return {"columns": pairs(flags.columns, "--columns"), "dates": flags.dates, "timezone": flags.timezone}


def _stored_log(flags: cli.GameSource) -> Dataset | Shards | None:
    """The log, if it is one that can be opened without its game."""
    cluster: dict[str, Any] = {}
    if isinstance(flags, cli.Offline):
        cluster = {"ray": flags.ray, "ray_address": flags.ray_address}
    if flags.log is not None and flags.log.is_dir():
        return Shards(flags.log, **_log_options(flags), **cluster)
    if any(cluster.values()):
        raise InputError("--ray reads a log in shards. Give --log a folder of Parquet files.")
    if flags.log is not None and flags.log.suffix == ".pt":
        return Dataset.load(flags.log)
    return None


def _from_tables(flags: cli.GameSource, stored: Dataset | Shards | None) -> tuple[Game, Source | None]:
    if (flags.payoffs is None and flags.log is None) or flags.game_args:
        raise InputError(
            "Say which game: --game NAME (see `torchsne games`), with any --game-args; or --payoffs FILE."
        )
    steps: dict[str, Any] = {
        "horizon": flags.horizon,
        "discount": flags.discount,
        "stationary": bool(getattr(flags, "stationary", False)),
    }
    if isinstance(stored, Dataset):
        if flags.payoffs is not None:
            raise InputError(
                f"{flags.log} holds indices, not the names in {flags.payoffs}. Give the log as a table."
            )
        return torchsne.estimate_game(stored, **steps), stored
    game, data = torchsne.read_tables(
        flags.payoffs,
        stored or flags.log,
        transitions=flags.transitions,
        initial=first_states(flags.initial),
        actions=_declared_actions(flags),
        decimal=flags.decimal,
        **steps,
        **_log_options(flags),
    )
    noise = getattr(flags, "reward_noise", None)
    if noise is not None:
        game.reward_noise = noise
    return game, data


def game_and_log(flags: cli.GameSource) -> tuple[Game, Source | None]:
    stored = _stored_log(flags)
    if flags.game is None:
        return _from_tables(flags, stored)
    if flags.payoffs or flags.transitions or flags.initial or _declared_actions(flags):
        raise InputError(
            "--game brings its own payoffs, transitions, first state and actions. Give it or those, not both."
        )
    game = named_game(flags.game, _game_arguments(flags), flags.horizon)
    if stored is not None or flags.log is None:
        return game, stored
    return game, torchsne.read_log(flags.log, game, **_log_options(flags))


def stage_game(flags: cli.Solve) -> TabularGame:
    """The one-shot game in a Gambit file or a payoffs table."""
    if is_nfg(flags.file):
        return torchsne.read_nfg(flags.file, leader=flags.leader)
    table = read_payoffs(flags.file, pairs(flags.columns, "--columns"), flags.decimal)
    steps, states = table.rewards.shape[:2]
    if steps > 1 or states > 1:
        raise InputError(
            f"{table.name} has {states} state(s) and {steps} step(s), and solve takes one of each. Use "
            "`torchsne plan`."
        )
    if table.shares is None:
        return led_by(table.rewards[0, 0], table.names.players, table.names.actions, flags.leader)
    if flags.leader not in ("1", "leader"):
        raise InputError(f"{table.name} has types, which only a follower can have. Leave out --leader.")
    return game_of(table, None, np.ones(1), horizon_of(1, None))


def run_folder(flags: cli.Trains, mode: str) -> Path:
    if flags.run_dir is not None:
        return flags.run_dir
    if getattr(flags, "resume", False):
        raise InputError("--resume needs the folder of the run. Give --run-dir.")
    name = re.sub(r"[^\w.-]+", "-", flags.game or (flags.payoffs or flags.log or Path()).stem)
    stem = f"{name}__{mode}__{getattr(flags, 'seed', 0)}__{time.strftime('%Y%m%d-%H%M%S')}"
    folder = Path("runs", stem)
    namesakes = 0
    while folder.exists():
        namesakes += 1
        folder = Path("runs", f"{stem}-{namesakes}")
    return folder


def check_out(flags: Any, game: Game) -> None:
    """Refuse --out before the work, not after it."""
    out: Path | None = flags.out
    if out is None:
        return
    if out.suffix.lower() not in (*_TABLE_SUFFIXES, ".pt") or out.is_dir():
        raise InputError(f"--out is {out}. Give a file that ends in .csv, .tsv, .parquet, .xlsx or .pt.")
    if game.num_states is None and out.suffix != ".pt" and not isinstance(flags, cli.Collect):
        raise InputError(
            f"--out is {out}, but only a policy for finite states can be a table. End it in .pt."
        )
    for name in ("payoffs", "transitions", "log", "policy"):
        given = getattr(flags, name, None)
        if given is None:
            continue
        without_sheet = Path(str(given).partition("#")[0])
        if out.resolve() in (given.resolve(), without_sheet.resolve()):
            raise InputError(f"--out is {out}, which would overwrite --{name}. Choose another file.")


def write_out(policy: Policy, flags: cli.Runs | cli.Plan) -> None:
    if flags.out is None:
        return
    if flags.out.suffix == ".pt":
        policy.save(flags.out)
    else:
        torchsne.write_policy(policy, flags.out, compact=flags.compact)


def policy_from(path: Path, game: Game, flags: cli.TableOptions, as_planned: bool) -> Policy:
    """`as_planned` says that the policy's own followers will be used, and no model in their place."""
    if (path / CHECKPOINT).exists() and not (path / POLICY).exists():
        raise InputError(f"The run in {path} has no policy yet. Finish it with --resume.")
    if path.is_dir() or path.suffix == ".pt":
        return torchsne.load_policy(path / POLICY if path.is_dir() else path, game)
    return policy_in(path, game, pairs(flags.columns, "--columns"), flags.decimal, as_planned=as_planned)
