"""The loop around every trainer that plays episodes: progress, checkpoints, Ctrl-C and the callback."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from tqdm import tqdm

from torchsne._runs.events import Events
from torchsne._runs.folder import RunFolder
from torchsne._storage import State

CHECKPOINT_EPISODES, _CHECKPOINT_SECONDS = 1_000, 30.0
_SPEED_EPISODES = 50


class Progress(NamedTuple):
    """What a callback or an iterator sees after an episode. What is not known is None."""

    episode: int
    """How many have been played."""
    regret: float | None = None
    """How much less than the optimum this episode's policy earns, in expectation."""
    total_regret: float | None = None
    leader_return: float | None = None
    """The leader's mean rewards along this episode."""
    value: float | None = None
    """V-hat at this episode's first state, bonus included."""


Callback = Callable[[Progress], bool | None]
"""Returns False to stop the run."""


class Trainer(Protocol):
    episode: int

    def _advance(self, events: Events | None) -> Progress: ...

    def state_dict(self) -> State: ...

    def load_state_dict(self, state: State) -> None: ...


@contextlib.contextmanager
def _deferred_interrupt(wanted: bool) -> Iterator[list[int]]:
    """Note the first Ctrl-C in the list, so that the episode can end. A second one acts at once."""
    pressed: list[int] = []
    main = threading.current_thread() is threading.main_thread()
    if not (wanted and main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
        yield pressed
        return

    def note(number: int, _: object) -> None:
        pressed.append(number)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed:
        raise KeyboardInterrupt


def drive(
    trainer: Trainer, episodes: int, folder: RunFolder | None, callback: Callback | None, progress: bool
) -> None:
    """Go on, from the folder's checkpoint if it has one, until `episodes` have been played in all."""
    if folder is not None and folder.restored is not None:
        trainer.load_state_dict(folder.restored)
    events = None if folder is None else folder.events
    saved = timed = trainer.episode
    saved_at = timed_at = time.perf_counter()
    bar = (
        tqdm(total=episodes, initial=saved, unit=" episodes", leave=False, disable=None) if progress else None
    )
    with _deferred_interrupt(folder is not None) as pressed, contextlib.nullcontext() if bar is None else bar:
        going = trainer.episode < episodes
        while going:
            before, report = trainer.episode, trainer._advance(events)
            verdict = None if callback is None else callback(report)
            going = report.episode < episodes and not pressed and (verdict is None or bool(verdict))
            if bar is not None:
                bar.update(report.episode - before)
            if folder is None:
                continue
            now = time.perf_counter()
            if before == 0 or report.episode // _SPEED_EPISODES > before // _SPEED_EPISODES:
                folder.events.scalars(
                    report.episode, {"time/episodes_per_second": (report.episode - timed) / (now - timed_at)}
                )
                timed, timed_at = report.episode, now
            due = report.episode // CHECKPOINT_EPISODES > saved // CHECKPOINT_EPISODES
            if due or not going or now > saved_at + _CHECKPOINT_SECONDS:
                folder.checkpoint(trainer.state_dict(), report.episode)
                saved, saved_at = report.episode, time.perf_counter()
