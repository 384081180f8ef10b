"""The `torchsne` command."""

import atexit
import contextlib
import gc
import importlib
import json
import os
import shlex
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import torchsne
from torchsne._errors import InputError, SolverError, suggest
from torchsne._waiting import allowance

_SUMMARIES = {
    "online": "learn the leader's policy by playing",
    "offline": "learn it from a log",
    "explore": "learn it when the rewards are only sampled",
    "sweep": "train for many seeds and settings",
    "solve": "solve one matrix game: a Gambit file or a table",
    "security": "from a table of targets to a coverage and a roster",
    "plan": "compute the equilibrium of a known game",
    "evaluate": "compute a policy's expected return",
    "collect": "log episodes of a game",
    "plot": "draw regret, commitments and coverage",
    "report": "write one HTML page on a run, to send on",
    "games": "list the built-in games",
}
_HOMES = {
    **dict.fromkeys(("online", "offline", "explore", "sweep"), "training"),
    **dict.fromkeys(("solve", "plan", "evaluate", "collect", "games"), "tools"),
    "report": "page",
}
"""A command's module, unless that bears the command's name."""
_YOUNG_OBJECTS = 300_000


def _overview() -> str:
    commands = "\n".join(f"  {name:9} {summary}" for name, summary in _SUMMARIES.items())
    return (
        "usage: torchsne COMMAND [FLAGS]\n\nLearn what a leader should commit to when followers "
        f"best-respond.\n\n{commands}\n\nTry `torchsne online --game patrol`. `torchsne COMMAND --help` "
        "lists a command's flags."
    )


def _say(kind: str, message: object) -> None:
    print(f"torchsne: {kind}: {message}", file=sys.stderr)


@contextlib.contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Keep what games, solvers and workers print away from standard output."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def _with_truth_values(arguments: Sequence[str]) -> list[str]:
    """--stationary has three settings, and still works as a switch."""
    spelled = []
    for argument, following in zip(arguments, [*arguments[1:], ""]):
        if argument.replace("_", "-") == "--no-stationary":
            spelled += ["--stationary", "False"]
        elif argument == "--stationary" and following not in ("True", "False", "None"):
            spelled += ["--stationary", "True"]
        else:
            spelled.append(argument)
    return spelled


def _command(name: str) -> Any:
    """The function of this name. Only its own module is imported."""
    return getattr(importlib.import_module(f"torchsne._cli.{_HOMES.get(name, name)}"), name)


def _run(name: str, arguments: Sequence[str]) -> int:
    import tyro

    from torchsne._cli.flags import COMMANDS

    flags: Any = tyro.cli(COMMANDS[name], args=_with_truth_values(arguments), prog=f"torchsne {name}")
    with warnings.catch_warnings(), _output_to_stderr() if flags.json else contextlib.nullcontext():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        command = _command(name)
        from torchsne._runs.folder import COMMAND, plain

        token = COMMAND.set(shlex.join(["torchsne", name, *arguments]))
        try:
            with allowance.granted():
                figures, text = command(flags)
        finally:
            COMMAND.reset(token)
    print(json.dumps(plain(figures), allow_nan=False) if flags.json else text)
    return 1 if figures.get("failed") else 0


def _collect_garbage_rarely() -> None:
    """Importing torch and Numba makes a million objects that stay, and scanning them slows the start."""
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:  # The process is this command's own.
        _collect_garbage_rarely()
    name, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name in ("-h", "--help", "--version"):
        print(f"torchsne {torchsne.__version__}" if name == "--version" else _overview())
        return 0
    try:
        if name not in _SUMMARIES:
            raise InputError(f"There is no command {name!r}. {suggest(name, _SUMMARIES)}")
        return _run(name, rest)
    except KeyboardInterrupt as stop:
        _say("interrupted", " ".join(getattr(stop, "__notes__", ["Stopped."])))
        return 130
    except Exception as error:
        if os.environ.get("TORCHSNE_TRACEBACK"):
            raise
        if isinstance(error, InputError | SolverError | OSError | ImportError | NotImplementedError):
            _say("error", error)
        else:
            frames = traceback.extract_tb(error.__traceback__)
            frame = next(
                (frame for frame in frames[::-1] if "site-packages" not in frame.filename), frames[-1]
            )
            where = f"{frame.filename}, line {frame.lineno}. TORCHSNE_TRACEBACK=1 shows more."
            _say("error", f"{type(error).__name__}: {error}, in {where}")
        return 2 if isinstance(error, InputError) else 1
