"""A game from nothing but a log with reward columns."""

from collections.abc import Mapping, Sequence

from torchsne._errors import InputError, suggest
from torchsne._io.endings import ends_game
from torchsne._io.labels import in_natural_order, label, snake
from torchsne._io.log import LogRules, logged_steps
from torchsne._io.notices import notify, report_lookalikes
from torchsne._io.players import players_in
from torchsne._io.states import with_seen_states
from torchsne._io.table import Table
from torchsne._io.timeline import Timing
from torchsne._logs.dataset import Dataset
from torchsne._logs.estimates import Averaging, estimated_from
from torchsne.games._names import Names
from torchsne.games._tabular import TabularGame


def _actions(
    table: Table, players: Sequence[str], declared: Mapping[str, Sequence[str]]
) -> tuple[tuple[str, ...], ...]:
    """Each player's actions as declared, or else as the log shows them."""
    given = {snake(player): labels for player, labels in declared.items()}
    strangers = sorted(given.keys() - set(map(snake, players)))
    if strangers:
        raise InputError(
            f"actions has {strangers[0]!r}, who is not a player of {table.name}. "
            f"{suggest(strangers[0], players)}"
        )
    actions = []
    inferred = []
    for player in players:
        if given.get(snake(player)):
            actions.append(in_natural_order(map(label, given[snake(player)])))
        else:
            actions.append(table[f"{snake(player)}_action"].open_labels())
            inferred.append(f"{player}: {', '.join(actions[-1])}")
    if inferred:
        notify(
            f"The actions were inferred from {table.name} ({'; '.join(inferred)}). If more exist, declare "
            "them: --actions leader=a,b, or actions= in Python."
        )
    return tuple(actions)


def game_from_log(
    table: Table, actions: Mapping[str, Sequence[str]], averaging: Averaging, timing: Timing
) -> tuple[TabularGame, Dataset]:
    """The game whose rewards are the log's averages, and the log."""
    players = players_in(table)
    names = with_seen_states(Names((), players, _actions(table, players, actions)), table, ends_game(table))
    report_lookalikes(table.name, names)
    data = logged_steps(table, LogRules(names, timing=timing), rewards=True).dataset()
    return estimated_from(data, names, averaging), data
