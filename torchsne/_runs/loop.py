"""The loop around every trainer that plays episodes: progress, checkpoints, Ctrl-C and the callback."""

import contextlib
import signal
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from tqdm import tqdm

from torchsne._interrupts import on_main_thread
from torchsne._runs.events import Events
from torchsne._runs.folder import RunFolder
from torchsne._storage import State

CHECKPOINT_EPISODES = 1_000
_CHECKPOINT_SECONDS = 30.0
_SPEED_EPISODES = 50


class Progress(NamedTuple):
    """What a callback, or a loop over an `OnlineLearner`, sees after an episode. What is not known is None.

    Attributes:
        episode: How many have been played, this one included.
        regret: How much less than the optimum this episode's policy earns, in expectation. Known only if
            the game's transitions are.
        total_regret: The sum of that over all the episodes so far.
        leader_return: The leader's mean rewards along this episode, discounted as the game says.
        value: What the leader expected from this episode's first state, bonus included.

    Example:
        >>> import torchsne
        >>> def go_on(progress):
        ...     return progress.episode < 3
        >>> torchsne.train_online(torchsne.games.chain(), 100, callback=go_on).summary["episodes"]
        3
    """

    episode: int
    regret: float | None = None
    total_regret: float | None = None
    leader_return: float | None = None
    value: float | None = None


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
    if not (wanted and on_main_thread() and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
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


def _crossed(before: int, after: int, period: int) -> bool:
    """Whether a multiple of the period was reached. One advance may play many episodes."""
    return after // period > before // period


class _Keeper:
    """Logs the speed and writes the checkpoints, each when it is due."""

    def __init__(self, trainer: Trainer, folder: RunFolder) -> None:
        self._trainer = trainer
        self._folder = folder
        self._timed_episode = self._saved_episode = trainer.episode
        self._timed_at = self._saved_at = time.perf_counter()

    def after(self, episode: int, last: bool) -> None:
        now = time.perf_counter()
        if self._timed_episode == 0 or _crossed(self._timed_episode, episode, _SPEED_EPISODES):
            speed = (episode - self._timed_episode) / (now - self._timed_at)
            self._folder.events.scalars(episode, {"time/episodes_per_second": speed})
            self._timed_episode = episode
            self._timed_at = now
        overdue = now > self._saved_at + _CHECKPOINT_SECONDS
        if last or overdue or _crossed(self._saved_episode, episode, CHECKPOINT_EPISODES):
            self._folder.checkpoint(self._trainer.state_dict(), episode)
            self._saved_episode = episode
            self._saved_at = time.perf_counter()


def _progress_bar(
    played: int, episodes: int, wanted: bool
) -> "contextlib.AbstractContextManager[tqdm | None]":
    if not wanted:
        return contextlib.nullcontext()
    return tqdm(total=episodes, initial=played, unit=" episodes", leave=False, disable=None)


def drive(
    trainer: Trainer, episodes: int, folder: RunFolder | None, callback: Callback | None, progress: bool
) -> None:
    """Go on, from the folder's checkpoint if it has one, until `episodes` have been played in all."""
    events = keeper = None
    if folder is not None:
        if folder.restored is not None:
            trainer.load_state_dict(folder.restored)
        events = folder.events
        keeper = _Keeper(trainer, folder)
    with (
        _deferred_interrupt(folder is not None) as pressed,
        _progress_bar(trainer.episode, episodes, progress) as bar,
    ):
        going = trainer.episode < episodes
        while going:
            before = trainer.episode
            reached = trainer._advance(events)
            answer = None if callback is None else callback(reached)
            stopped = answer is not None and not answer
            going = reached.episode < episodes and not pressed and not stopped
            if bar is not None:
                bar.update(reached.episode - before)
            if keeper is not None:
                keeper.after(reached.episode, last=not going)
