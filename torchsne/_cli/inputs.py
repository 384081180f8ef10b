"""From flags to a game, a log, a policy and the paths to write."""

import ast
import dataclasses
import importlib
import inspect
import os
import re
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torchsne
from torchsne import games
from torchsne._cli import flags as cli
from torchsne._config import Settings
from torchsne._errors import InputError, suggest
from torchsne._logs.dataset import Dataset
from torchsne._logs.rows import Source
from torchsne._play.policy import Policy
from torchsne._runs.folder import CHECKPOINT, POLICY
from torchsne.games._base import Game, layout_for
from torchsne.games._tabular import TabularGame


def pairs(items: Sequence[str], flag: str) -> dict[str, str]:
    found = dict(item.partition("=")[::2] for item in items)
    if len(found) < len(items) or not all(found) or not all(found.values()):
        raise InputError(
            f"{flag} is {' '.join(items)!r}. Give name=value pairs, each name once, with spaces between."
        )
    return found


def literal(text: str) -> Any:
    """A number, a truth value or None if the text is one, and else the text."""
    try:
        return ast.literal_eval(text.capitalize() if text.lower() in ("true", "false", "none") else text)
    except (ValueError, SyntaxError):
        return text


def settings_of(flags: Any, kind: type[Settings]) -> dict[str, Any]:
    return {field.name: getattr(flags, field.name) for field in dataclasses.fields(kind)}


def _factory(name: str) -> Any:
    if ":" not in name:
        if name not in games.__all__:
            raise InputError(
                f"There is no built-in game {name!r}. {suggest(name, games.__all__)} For your own, give "
                "my_module:factory."
            )
        return getattr(games, name)
    where, _, attribute = name.rpartition(":")
    folder, where = (
        (str(Path(where).resolve().parent), Path(where).stem)
        if where.endswith(".py")
        else (os.getcwd(), where)
    )
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        module = importlib.import_module(where)
    except (ImportError, ValueError, TypeError) as error:
        raise InputError(
            f"--game is {name!r}, but {where!r} cannot be imported ({error}). Run from its folder, or "
            "install it."
        ) from None
    if not hasattr(module, attribute):
        public = [key for key in vars(module) if not key.startswith("_")]
        raise InputError(f"The module {where!r} has no {attribute!r}. {suggest(attribute, public)}")
    return getattr(module, attribute)


def _named_game(flags: cli.GameSource, name: str) -> Game:
    made, arguments = (
        _factory(name),
        {key: literal(value) for key, value in pairs(flags.game_args, "--game-args").items()},
    )
    builds = callable(made) and not isinstance(made, Game)
    accepted = inspect.signature(made).parameters if builds else {}
    if flags.horizon is not None and "horizon" in accepted:
        arguments["horizon"] = flags.horizon
    if flags.discount is not None:
        arguments["discount"] = flags.discount
    if getattr(flags, "reward_noise", None) is not None:
        arguments["reward_noise"] = flags.reward_noise  # type: ignore[attr-defined]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values()):
        for key in arguments.keys() - accepted.keys():
            raise InputError(
                f"The game {name!r} takes no argument {key!r}. "
                f"{suggest(key, accepted) if accepted else 'It takes none.'}"
            )
    game = made(**arguments) if builds else made
    if not isinstance(game, Game) and hasattr(game, "reset") and hasattr(game, "step"):
        game = torchsne.from_pettingzoo(game, horizon=flags.horizon)
    if not isinstance(game, Game):
        raise InputError(
            f"{name} gives a {type(game).__name__}. It must give a torchsne.Game or a PettingZoo ParallelEnv."
        )
    layout_for(game)
    if flags.horizon not in (None, game.horizon):
        raise InputError(
            f"--horizon is {flags.horizon}, but {name} has {game.horizon} steps and takes no horizon. Leave "
            "it out."
        )
    game._name = name + (
        f"({', '.join(f'{key}={value}' for key, value in sorted(arguments.items()))})" if arguments else ""
    )
    return game


def _initial(items: Sequence[str]) -> str | dict[str, float] | None:
    if len(items) < 2:
        return items[0].removesuffix("=1") if items else None
    try:
        return {state: float(chance) for state, _, chance in (item.rpartition("=") for item in items)}
    except ValueError:
        raise InputError(
            f"--initial is {' '.join(items)!r}. Give one state, or pairs such as low=0.5 high=0.5."
        ) from None


def game_and_log(flags: cli.GameSource) -> tuple[Game, Dataset | Source | None]:
    columns, log = pairs(flags.columns, "--columns"), flags.log
    cluster: dict[str, Any] = (
        {"ray": flags.ray, "ray_address": flags.ray_address} if isinstance(flags, cli.Offline) else {}
    )
    stored: Any = None
    if log is not None and log.is_dir():
        stored = torchsne.Shards(log, columns=columns, **cluster)
    elif any(cluster.values()):
        raise InputError("--ray reads a log in shards. Give --log a folder of Parquet files.")
    elif log is not None and log.suffix == ".pt":
        stored = Dataset.load(log)
    actions = {
        player: labels.split(",")
        for player, labels in pairs(getattr(flags, "actions", ()), "--actions").items()
    }

    if flags.game is not None:
        if flags.payoffs or flags.transitions or flags.initial or actions:
            raise InputError(
                "--game brings its own payoffs, transitions, first state and actions. Give it or those, "
                "not both."
            )
        game = _named_game(flags, flags.game)
        return game, stored if stored is not None or log is None else torchsne.read_log(
            log, game, columns=columns
        )
    if (flags.payoffs is None and log is None) or flags.game_args:
        raise InputError(
            "Say which game: --game NAME (see `torchsne games`), with any --game-args; or --payoffs FILE."
        )
    stationary = bool(getattr(flags, "stationary", False))
    if isinstance(stored, Dataset):
        if flags.payoffs is not None:
            raise InputError(
                f"{log} holds indices, not the names in {flags.payoffs}. Give the log as a table."
            )
        return torchsne.estimate_game(stored, stationary=stationary), stored
    tables: tuple[TabularGame, Any] = torchsne.read_tables(
        flags.payoffs,
        stored or log,
        transitions=flags.transitions,
        horizon=flags.horizon,
        initial=_initial(flags.initial),
        actions=actions,
        stationary=stationary,
        columns=columns,
        decimal=flags.decimal,
    )
    if (noise := getattr(flags, "reward_noise", None)) is not None:
        tables[0].reward_noise = noise
    return tables


def run_folder(flags: cli.Trains, mode: str) -> Path:
    if flags.run_dir is not None:
        return flags.run_dir
    if getattr(flags, "resume", False):
        raise InputError("--resume needs the folder of the run. Give --run-dir.")
    name = flags.game or (flags.payoffs or flags.log or Path()).stem
    parts = re.sub(r"[^\w.-]+", "-", name), mode, getattr(flags, "seed", 0), time.strftime("%Y%m%d-%H%M%S")
    stem = "__".join(map(str, parts))
    return next(path for k in range(10**6) if not (path := Path("runs", stem + f"-{k}" * bool(k))).exists())


def check_out(flags: Any, game: Game) -> None:
    """Refuse --out before the work, not after it."""
    out: Path | None = flags.out
    if out is None:
        return
    if out.suffix.lower() not in (".csv", ".tsv", ".parquet", ".xlsx", ".pt") or out.is_dir():
        raise InputError(f"--out is {out}. Give a file that ends in .csv, .tsv, .parquet, .xlsx or .pt.")
    if game.num_states is None and out.suffix != ".pt" and not isinstance(flags, cli.Collect):
        raise InputError(
            f"--out is {out}, but only a policy for finite states can be a table. End it in .pt."
        )
    for name in ("payoffs", "transitions", "log", "policy"):
        given = getattr(flags, name, None)
        if given is not None and out.resolve() in (
            given.resolve(),
            Path(str(given).partition("#")[0]).resolve(),
        ):
            raise InputError(f"--out is {out}, which would overwrite --{name}. Choose another file.")


def write_out(policy: Policy, out: Path | None) -> None:
    if out is not None and out.suffix == ".pt":
        policy.save(out)
    elif out is not None:
        torchsne.write_policy(policy, out)


def policy_from(path: Path, game: Game) -> Policy:
    if (path / CHECKPOINT).exists() and not (path / POLICY).exists():
        raise InputError(f"The run in {path} has no policy yet. Finish it with --resume.")
    if path.is_dir() or path.suffix == ".pt":
        return torchsne.load_policy(path / POLICY if path.is_dir() else path, game)
    return torchsne.read_policy(path, game)
