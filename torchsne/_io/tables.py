"""`torchsne.read_tables`: a game and its log from the user's tables."""

import functools
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array, Data, as_array
from torchsne._config import DateOrder
from torchsne._equilibrium.stages import layout_of
from torchsne._errors import InputError, check_count, suggest
from torchsne._horizon import Horizon, checked_discount, horizon_of
from torchsne._io.formats.detect import TableSource
from torchsne._io.labels import Vocabulary, label
from torchsne._io.log import LogRules, log_request, log_table, logged_steps
from torchsne._io.log_alone import game_from_log
from torchsne._io.notices import notify
from torchsne._io.payoffs import PayoffsTable, read_payoffs
from torchsne._io.quantities import Probabilities
from torchsne._io.rounding import report_rescaling, sums_of
from torchsne._io.shards import Shards
from torchsne._io.swaps import read_unless_swapped
from torchsne._io.table import Table
from torchsne._io.timeline import Timing
from torchsne._io.transitions import read_transitions
from torchsne._logs.dataset import Dataset
from torchsne._logs.estimates import Averaging
from torchsne._logs.starts import logged_start, start_in
from torchsne.games._tabular import TabularGame

_MANY_EPISODES = 20
"""Among this many, a single longest episode looks like a mistake."""
_LONG_SERIES = 100
"""A single episode of more steps than this is hardly one play of a game with a last step."""


class Tables(NamedTuple):
    """What `read_tables` gives: the game, and the log or None."""

    game: TabularGame
    data: Dataset | Shards | None


def _agreed_horizon(stated: Mapping[str, int | None]) -> int | None:
    """The number of steps, if any of these sources gives one."""
    counts = {source: steps for source, steps in stated.items() if steps is not None}
    if len(set(counts.values())) > 1:
        told = ", ".join(f"{source} has {steps}" for source, steps in counts.items())
        raise InputError(f"The numbers of steps differ: {told}. Make them agree.")
    return next(iter(counts.values()), None)


def stated_start(initial: str | Mapping[str, float], states: Sequence[str]) -> Float[Array, "S"]:
    given = initial if isinstance(initial, Mapping) else {initial: 1.0}
    values = as_array(list(given.values()), "initial")
    vocabulary = Vocabulary(states)
    start = np.zeros(len(states))
    for state, chance in zip(given, values):
        match = vocabulary.find(label(state))
        if match.place < 0:
            raise InputError(
                f"initial has {state!r}, which is not a state of the payoffs. {suggest(label(state), states)}"
            )
        if match.respelled:
            notify(f"initial has {state!r}, which is read as {states[match.place]!r}.")
        start[match.place] += chance
    sums = sums_of(Probabilities.of(values), np.zeros(len(values), np.int64), 1)
    if not sums.is_one.all():
        return start  # The game refuses it.
    report_rescaling("initial", sums.total)
    return start / sums.total


def logged_horizon(data: Dataset | Shards) -> int:
    """The steps of the longest episode. The user is told where that is unlikely to be what they want."""
    if isinstance(data, Shards):
        steps = data.horizon
        is_one_series = data._is_one_series(unending=False)
    else:
        steps = data._steps_spanned
        is_one_series = data._series == 1
        if data._series == len(data) >= _MANY_EPISODES and (data.lengths == steps).sum() == 1:
            notify(
                f"Only one of the {len(data):,} episodes in the log has {steps} steps, and it sets the "
                "horizon. Check it, or confirm with --horizon (horizon=)."
            )
    if is_one_series and steps > _LONG_SERIES:
        notify(
            f"The log is one series, and its {steps:,} steps set the horizon. For a game with no last step, "
            "give --discount (discount=); for a shorter one, --horizon (horizon=)."
        )
    return steps


def game_of(
    payoffs: PayoffsTable, transitions: Data | None, start: Float[Array, "S"] | None, horizon: Horizon
) -> TabularGame:
    """Without `start`, the game's first states are those of its shards."""
    names = payoffs.names
    masks = None
    if payoffs.available is not None:
        layout = layout_of(tuple(map(len, names.actions)))
        masks = layout.split(payoffs.available if payoffs.has_steps else payoffs.available[0])
    game = TabularGame(
        payoffs.rewards[0] if horizon.unending else payoffs.rewards,
        transitions,
        np.full(len(names.states), 1 / len(names.states)) if start is None else start,
        horizon=None if payoffs.has_steps else horizon.public,
        discount=None if horizon.discount == 1 else horizon.discount,
        types=payoffs.shares,
        available=masks,
        state_names=names.states,
        action_names=names.actions,
        player_names=names.players,
    )
    game.names = names
    game._starts_as_logged = start is None
    return game


def read_tables(
    payoffs: TableSource | None = None,
    log: TableSource | Shards | None = None,
    *,
    transitions: TableSource | None = None,
    horizon: int | None = None,
    discount: float | None = None,
    initial: str | Mapping[str, float] | None = None,
    actions: Mapping[str, Sequence[str]] | None = None,
    stationary: bool = False,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    decimal: Literal[".", ","] | None = None,
    dates: DateOrder | None = None,
    timezone: str | None = None,
) -> Tables:
    """Read a game, and a log if there is one, from tables.

    Each table is a CSV, TSV, Parquet or xlsx file, which may be compressed, a folder of Parquet files, or a
    DataFrame. docs/formats.md lists their columns. A warning tells of anything that was not taken literally.

    Args:
        payoffs: Says which states and actions exist. Without it, the log's reward columns are averaged.
        log: Gives the first state's distribution, and the horizon if nothing else does.
        transitions: Makes the game playable, and its values exact.
        horizon: The number of steps, if no table gives it. Longer episodes start over after so many steps.
        discount: What each step counts for beside the one before. The game is then unending, unless
            `horizon` is given or the payoffs or transitions have a `step` column.
        initial: The first state, or states with their probabilities, if there is no log to give them.
        actions: Without payoffs: each player's actions. A warning says which were inferred in their place.
        stationary: Without payoffs: the rewards are the same at every step, so pool them.
        columns: From standard column names to the tables' own. `state` and `next_state` may be lists.
        decimal: The decimal mark, if the numbers leave it open.
        dates: `"day-first"`, `"month-first"` or `"year-first"`, if the log's dates leave it open.
        timezone: Where the log's local times were kept, such as `"Europe/London"`. It tells a clock change
            from a gap.

    Returns:
        `(game, data)`: a `TabularGame` whose labels are in natural order, and a `Dataset`, the given
        `Shards`, or None without a log.

    Raises:
        InputError: A table cannot be read, is ambiguous, or contradicts another. It names the file, the row
            and the column.

    Example:
        >>> import pandas as pd, torchsne
        >>> payoffs = pd.DataFrame({
        ...     "leader_action": ["up", "up", "down", "down"],
        ...     "follower_action": ["left", "right", "left", "right"],
        ...     "leader_reward": [2, 4, 1, 3],
        ...     "follower_reward": [1, 0, 0, 1],
        ... })
        >>> game, _ = torchsne.read_tables(payoffs)
        >>> game.names.actions
        (('down', 'up'), ('left', 'right'))
    """
    horizon = None if horizon is None else check_count(horizon, "horizon")
    discount = None if discount is None else checked_discount(discount)
    timing = Timing.checked(dates, timezone)
    if payoffs is None:
        if log is None or isinstance(log, Shards) or transitions is not None or initial is not None:
            raise InputError(
                "Give a payoffs table. Only a single log with reward columns, and no transitions or initial, "
                "can do without."
            )
        table = Table(log, log_request(["leader_action"], columns, rewards=True), decimal)
        timing = timing._replace(unending=horizon is None and discount is not None)
        return Tables(*game_from_log(table, actions or {}, Averaging(stationary, horizon, discount), timing))
    if actions:
        raise InputError("The payoffs table says which actions exist, so leave out actions.")

    read = functools.partial(read_payoffs, columns=columns, decimal=decimal)
    grid = read_unless_swapped(read, payoffs, None if isinstance(log, Shards) else log, "payoffs")
    one_state = len(grid.names.states) == 1
    stated = {"horizon": horizon, grid.name: len(grid.rewards) if grid.has_steps else None}
    matrix = None
    if transitions is not None:
        grid, matrix, stated["the transitions table"] = read_transitions(transitions, grid, columns, decimal)
    horizon = _agreed_horizon(stated)
    is_open = horizon is None and discount is None
    span = None if is_open else horizon_of(horizon, discount)
    states = grid.names.states
    start = None if initial is None else stated_start(initial, states)

    data: Dataset | Shards | None = None
    if isinstance(log, Shards):
        data = log._read_with(columns, timing)
    elif log is not None:
        # Payoffs or transitions by step say nothing of later steps, unless `horizon` has them recur.
        limit = horizon if stated["horizon"] is None else None
        timing = timing._replace(unending=span is not None and span.unending, horizon=limit)
        rules = LogRules(grid.names, grid.available, timing)
        data = logged_steps(log_table(log, grid.names, columns), rules).dataset()
    if span is None and data is not None:
        span = horizon_of(logged_horizon(data), None)
    if start is None and span is not None and isinstance(data, Dataset):
        start = logged_start(data, len(states), span)

    if one_state:  # It is the first state, and there is nowhere else to go.
        span = span or horizon_of(1, None)
        start = np.eye(len(states))[0]
        if matrix is None and log is None:
            matrix = np.ones((1,) * (2 + len(grid.names.players)))
    if span is None or (start is None and not isinstance(data, Shards)):
        raise InputError(
            f"{grid.name} has several states, and no table gives the number of steps and the first state. "
            "Add a log, or give --horizon and --initial (horizon= and initial= in Python). For an unending "
            "game, give --discount in place of --horizon."
        )
    game = game_of(grid, matrix, start, span)
    if start is not None or not isinstance(data, Shards):
        return Tables(game, data)
    # Training counts the shards' first states as it goes. Only these cases need a pass of their own.
    if matrix is not None or (span.unending and data._is_one_series(unending=True)):
        game = game_of(grid, matrix, start_in(data, game), span)
    return Tables(game, data)
