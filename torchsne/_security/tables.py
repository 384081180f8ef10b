"""`torchsne.read_targets`: a security game and its log from the user's tables."""

import functools
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse

from torchsne._config import DateOrder
from torchsne._errors import InputError, check_number
from torchsne._horizon import Horizon, horizon_of
from torchsne._io.cases import Cases, cases_in
from torchsne._io.formats.detect import TableSource
from torchsne._io.request import Renaming, with_state_columns
from torchsne._io.states import states_in
from torchsne._io.swaps import read_unless_swapped
from torchsne._io.table import Table
from torchsne._io.tables import logged_horizon, stated_start
from torchsne._io.timeline import Timing
from torchsne._io.transitions import chances_of_rows
from torchsne._logs.dataset import Dataset
from torchsne._logs.starts import logged_start
from torchsne._security.attacks import Log, read_attacks, report_other_resources
from torchsne._security.headers import COVERED, TARGET, SecurityRequest, spell_out_cover
from torchsne._security.targets import Targets, read_payoffs_of_targets
from torchsne.games._names import Names
from torchsne.games._security import SecurityGame


class SecurityTables(NamedTuple):
    """What `read_targets` gives: the game, and the log or None."""

    game: SecurityGame
    data: Dataset | None


def _read_transitions(
    source: TableSource, names: Names, columns: Renaming, decimal: str | None
) -> scipy.sparse.csr_array:
    """`[S·2·T, S]`"""
    required = ["state", COVERED, TARGET, "next_state", "probability"]
    request = SecurityRequest("transitions", required, [], with_state_columns(columns, names))
    table = Table(source, request, decimal)
    table[TARGET].indices(names.actions[1], "a known target")
    spell_out_cover(table)
    cases = _Cases(*cases_in(table, names))
    following = states_in(table, "next_state", names, of="the targets")
    chances = chances_of_rows(cases, following, np.ones(cases.size, np.bool_))
    return scipy.sparse.csr_array((chances, (cases.flat, following)), (cases.size, len(names.states)))


class _Cases(Cases):
    def describe(self, case: int, *, actions: bool = True) -> str:
        state, covered, target = np.unravel_index(case, (len(self.names.states), *self.layout.num_actions))
        cover, targets = self.names.actions
        return f"an attack on {targets[target]!r}, {cover[covered]}, in state {self.names.states[state]!r}"


def _span(
    targets: Targets, log: Log | None, moves: bool, horizon: int | None, discount: float | None
) -> Horizon:
    """The steps as stated, else as logged. If nothing links one day to the next, there is one."""
    several = len(targets.names.states) > 1
    ordered = log is not None and log.ordered
    if horizon is not None or discount is not None:
        span = horizon_of(horizon, discount)
        if several and not (moves or ordered) and span.length > 1:
            raise InputError(
                f"{targets.name} has several states, and nothing says how they follow each other. Give "
                "transitions or a log with steps, or leave out the horizon and the discount."
            )
        return span
    if several and log is not None and ordered:
        return horizon_of(logged_horizon(log.data), None)
    if several and moves:
        raise InputError(
            "With transitions, say how far to plan: --horizon, or --discount for an unending game (horizon= "
            "or discount= in Python)."
        )
    return horizon_of(1, None)


def read_targets(
    targets: TableSource,
    log: TableSource | None = None,
    *,
    resources: float,
    transitions: TableSource | None = None,
    horizon: int | None = None,
    discount: float | None = None,
    initial: str | Mapping[str, float] | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    decimal: Literal[".", ","] | None = None,
    dates: DateOrder | None = None,
    timezone: str | None = None,
) -> SecurityTables:
    """Read a security game, and a log of attacks if there is one, from tables.

    Each table is a file in any format that `read_tables` takes, or a DataFrame. docs/security.md lists their
    columns. A warning tells of anything that was not taken literally.

    Args:
        targets: A row for each `target`, and each `state` and `type` (with its `share`) if there are several.
            The payoffs are `defender_uncovered`, `defender_covered`, `attacker_uncovered` and
            `attacker_covered`.
        log: A row for each attack: its `target`, `covered`, and `coverage_<target>` for each target. Or a row
            for each `day` and `target`, with its `coverage` and its number of `attacks`.
        resources: How many targets can be covered at once.
        transitions: Rows of `state`, `target`, `covered`, `next_state` and `probability`.
        horizon: The number of steps. Default: that of a log with states and steps, or else 1.
        discount: What each step counts for beside the one before. With no horizon, the game is unending.
        initial: The first state, or states with their probabilities. Default: the log's, or all alike.
        columns: From standard column names to the tables' own.
        decimal: The decimal mark, if the numbers leave it open.
        dates, timezone: As for `read_tables`, if the log's steps are dates or times.

    Returns:
        `(game, data)`: a `SecurityGame` whose labels are in natural order, and a `Dataset` or None. If the
        states' moves are to be learned from the log, the game has no transitions.

    Raises:
        InputError: The resources are negative, a target is repeated or unknown, a payoff is missing, or a
            coverage is outside 0 to 1. For a table, it names the file, the row and the column.

    Example:
        >>> import pandas as pd, torchsne
        >>> targets = pd.DataFrame({
        ...     "target": ["gate", "river"],
        ...     "defender_uncovered": [-4, -2],
        ...     "defender_covered": [0, 0],
        ...     "attacker_uncovered": [3, 1],
        ...     "attacker_covered": [0, 0],
        ... })
        >>> game, _ = torchsne.read_targets(targets, resources=1)
        >>> torchsne.plan(game)(0, [0]).leader
        tensor([[0.7500, 0.2500]], dtype=torch.float64)
    """
    resources = check_number(resources, "resources", "the number of patrols, 0 or more")
    timing = Timing.checked(dates, timezone)._replace(unending=horizon is None and discount is not None)
    read = functools.partial(read_payoffs_of_targets, columns=columns, decimal=decimal)
    table = read_unless_swapped(read, targets, log, "targets")
    names = table.names
    states = len(names.states)
    matrix = None if transitions is None else _read_transitions(transitions, names, columns, decimal)
    attacks = None if log is None else read_attacks(log, names, columns, decimal, timing)
    if attacks is not None:
        report_other_resources(attacks.data, resources)
    span = _span(table, attacks, matrix is not None, horizon, discount)

    start = np.full(states, 1 / states)
    if initial is not None:
        start = stated_start(initial, names.states)
    elif attacks is not None:
        start = logged_start(attacks.data, states, span)
    # With one state or one step, where an attack leads has no bearing, and the game can be planned.
    anywhere = start.reshape(1, 1, 1, -1) if states == 1 or span.length == 1 else None
    game = SecurityGame(
        table.rewards,
        anywhere if matrix is None else matrix,
        start,
        resources=resources,
        horizon=span.public,
        discount=discount,
        types=table.shares,
        state_names=names.states,
        target_names=names.actions[1],
    )
    game.names = names
    return SecurityTables(game, None if attacks is None else attacks.data)
