"""A log of attacks: a row for each attack, or a row for each day and target with its count of attacks."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array, check_size
from torchsne._errors import InputError
from torchsne._io.commitments import commitments_in
from torchsne._io.formats.detect import TableSource
from torchsne._io.log import LogRules, logged_steps
from torchsne._io.notices import notify
from torchsne._io.quantities import probabilities_in, rewards_in
from torchsne._io.request import COMMITMENT, Renaming, with_state_columns
from torchsne._io.states import states_in
from torchsne._io.table import Table
from torchsne._io.timeline import Timing
from torchsne._logs.dataset import Dataset
from torchsne._security.furniture import drop_summaries
from torchsne._security.headers import (
    ATTACKS,
    COVERAGE,
    COVERED,
    TARGET,
    SecurityRequest,
    cover_in,
    set_labels,
    spell_out_cover,
)
from torchsne.games._names import Names

_OPTIONAL = (COVERED, COVERAGE, ATTACKS, "state", "next_state", "episode", "step", "terminal", "truncated")
_ROUNDING = 0.01
"""About what two decimals may add to a total coverage, for each square root of the number of targets."""
_GIVE_COVERAGE = (
    "Give a column coverage_<target> for each target, or a row for each day and target with its coverage "
    "and its attacks."
)


class Log(NamedTuple):
    data: Dataset
    ordered: bool
    """Whether it shows which step followed which. Otherwise each attack is an episode of its own."""


class _Attacks(NamedTuple):
    states: Int[Array, "n"]
    targets: Int[Array, "n"]
    covered: Bool[Array, "n"] | None
    coverages: Float[Array, "n T"] | None


def _counts(table: Table) -> Int[Array, "n"]:
    counts = rewards_in(table, [ATTACKS])[:, 0]
    wrong = (counts < 0) | (counts != np.floor(counts))
    if wrong.any():
        row = wrong.argmax()
        raise table[ATTACKS].error(row, f"{counts[row]:g} is not a count of attacks. Use 0, 1, 2, ...")
    if not counts.any():
        raise InputError(f"{table.name} has no attacks, so there is nothing to learn from it. Leave it out.")
    return counts.astype(np.int64)


def _coverage_by_period(
    table: Table, periods: Int[Array, "n"], targets: Int[Array, "n"], names: Names
) -> Float[Array, "periods T"]:
    """Every period, which is a day in a state, must give every target's coverage once."""
    labels = names.actions[1]
    written = probabilities_in(table, COVERAGE)
    count = int(periods.max()) + 1
    places = periods * len(labels) + targets
    _, firsts, numbers = np.unique(places, return_index=True, return_inverse=True)
    repeated = firsts[numbers] != np.arange(len(table))
    if repeated.any():
        row = repeated.argmax()
        hint = "" if "episode" in table else " If they are for different days, add a column 'day'."
        raise table[TARGET].error(
            row,
            f"the target {labels[targets[row]]!r} is repeated: row {table.number_of(firsts[numbers[row]])} "
            f"has it for the same day. Keep one.{hint}",
        )
    short = np.bincount(periods)[periods] < len(labels)
    if short.any():
        row = short.argmax()
        lacking = np.setdiff1d(np.arange(len(labels)), targets[periods == periods[row]])[0]
        raise table.error(
            row, f"its day has no row for the target {labels[lacking]!r}. Add one, with its coverage."
        )

    coverages = np.empty((count, len(labels)))
    coverages[periods, targets] = written.values.clip(max=1)
    return coverages


def _periods(table: Table, states: Int[Array, "n"]) -> Int[Array, "n"]:
    keys = [states, *(table[name].groups() for name in ("episode", "step") if name in table)]
    return np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()


def _attacks_in(table: Table, names: Names) -> _Attacks:
    labels = names.actions[1]
    targets = table[TARGET].indices(labels, "a known target").astype(np.int64)
    states = states_in(table, "state", names, of="the targets").astype(np.int64)
    counts = _counts(table) if ATTACKS in table else np.ones(len(table), np.int64)
    total = int(counts.sum(dtype=np.float64))
    check_size(total * len(labels), f"The coverages of the attacks in {table.name}", "Use fewer attacks.")
    rows = np.repeat(np.arange(len(table)), counts)

    coverages = commitments_in(table, labels, len(labels))
    if coverages is not None:
        coverages = coverages[rows]
    elif COVERAGE in table and ATTACKS in table:
        periods = _periods(table, states)
        coverages = _coverage_by_period(table, periods, targets, names)[periods[rows]]
    covered = cover_in(table)[rows] if COVERED in table else None
    return _Attacks(states[rows], targets[rows], covered, coverages)


def _cover_at_its_rate(attacks: _Attacks, coverages: Float[Array, "n T"]) -> Bool[Array, "n"]:
    """Mark as many attacks on each target in each state as covered as its coverages lead one to expect."""
    order = np.lexsort((attacks.targets, attacks.states))
    expected = np.cumsum(coverages[order, attacks.targets[order]])
    covered = np.empty(len(order), np.bool_)
    covered[order] = np.diff(np.floor(expected + 0.5), prepend=0) > 0
    return covered


def _one_step_each(attacks: _Attacks, name: str) -> Dataset:
    covered = attacks.covered
    if covered is None:
        if attacks.coverages is None:
            raise InputError(f"{name} says neither the coverage nor 'covered'. {_GIVE_COVERAGE}")
        notify(
            f"{name} has no column 'covered', so attacks count as covered at the rate that their coverage "
            "gives. That bears on the logged play's value, and not on a fit."
        )
        covered = _cover_at_its_rate(attacks, attacks.coverages)
    actions = np.column_stack([covered, attacks.targets])
    commitments = None if attacks.coverages is None else attacks.coverages[:, None]
    return Dataset(attacks.states[:, None], actions[:, None], commitments=commitments)


def _check_lone_coverage(table: Table) -> None:
    """A coverage that cannot be used is still checked, and the user is told."""
    if COVERAGE in table and ATTACKS not in table:
        probabilities_in(table, COVERAGE)
        if not any(name.startswith(COMMITMENT) for name in table.columns):
            notify(
                f"{table.name} gives the coverage of the attacked target alone, which is not read. "
                f"{_GIVE_COVERAGE}"
            )


def report_other_resources(data: Dataset, resources: float) -> None:
    """The log may be from a time with more patrols. That suits a fit, but makes a comparison unfair."""
    if data.commitments is None:
        return
    most = float(data.commitments.sum(-1).max())
    if most > resources + _ROUNDING * data.commitments.shape[-1] ** 0.5:
        notify(
            f"The log has coverages that add up to {most:.4g}, and the resources are {resources:g}. A "
            "verdict will compare the plan with play that had more patrols."
        )


def read_attacks(
    source: TableSource, names: Names, columns: Renaming, decimal: str | None, timing: Timing
) -> Log:
    """The log, whatever resources it was played with."""
    required = [TARGET, "state"] if len(names.states) > 1 else [TARGET]
    request = SecurityRequest("log", required, _OPTIONAL, with_state_columns(columns, names))
    table = Table(source, request, decimal)
    drop_summaries(table, keep=names.actions[1])
    _check_lone_coverage(table)
    if "state" not in table:
        set_labels(table, "state", np.zeros(len(table), np.int8), names.states)
    if "step" not in table or ATTACKS in table:
        if "next_state" in table:
            notify(
                f"{table.name}: {table['next_state'].header!r} is read only beside 'step' and no 'attacks'."
            )
        return Log(_one_step_each(_attacks_in(table, names), table.name), ordered=False)

    if COVERED not in table:
        raise InputError(
            f"{table.name} has steps and no column 'covered'. Tomorrow's state depends on whether the attack "
            "was covered, so add that column."
        )
    table[TARGET].indices(names.actions[1], "a known target")
    spell_out_cover(table)
    rules = LogRules(names, timing=timing, resources=len(names.actions[1]))
    return Log(logged_steps(table, rules).dataset(), ordered=True)
