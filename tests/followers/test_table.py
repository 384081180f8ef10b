"""The table of what works with what, in docs/followers.md, says what the code does."""

from pathlib import Path

import numpy as np
import pytest
import torch

import torchsne
from tests.followers.common import STATES, Trembling, arrays, game_of
from torchsne import InputError, OnlineLearner, collect, evaluate, plan, train_offline
from torchsne.followers import fit

COVERAGE = {"resources": 1}
TYPES = {"types": [0.6, 0.4]}
SEVERAL = {"actions": (2, 2, 2)}
COLUMNS = {
    "`Rational`": ({}, {}),
    "`Farsighted`": ({}, {"follower_model": "farsighted:0.3"}),
    "`Logit`": ({}, {"follower_model": "logit:2"}),
    "`SUQR`": (COVERAGE, {"follower_model": "suqr:-3:1:1"}),
    "your own": ({}, {"follower_model": Trembling(0.2)}),
    '`sees="action"`': ({}, {"sees": "action"}),
    "types": (TYPES, {}),
    "several followers": (SEVERAL, {}),
    "coverage": (COVERAGE, {}),
}


class Network(torch.nn.Module):
    def __init__(self, game):
        super().__init__()
        shape = STATES, *game.num_actions, 2
        self.table = torch.nn.Parameter(torch.rand(shape, generator=torch.Generator().manual_seed(0)))

    def forward(self, states):
        return self.table[states]


def solved(shape, options, gradients=False):
    payoffs = torch.tensor(arrays(1, shape.get("actions", (2, 3)), shape.get("types"))[0][0])
    leader, *followers = payoffs.requires_grad_(gradients)
    stage = {name: value for name, value in shape.items() if name != "actions"}
    solver = torchsne.solve_security if "resources" in shape else torchsne.solve
    value = solver(leader, *followers, **stage, **options).value
    if gradients:
        value.backward()
    return value.item()


def played(shape, options):
    game = game_of(1, **shape)
    policy = plan(game, **options)
    collect(game, policy, episodes=2, **options)
    return evaluate(game, policy, **options)


def trained(shape, options):
    game = game_of(1, **shape)
    next(iter(OnlineLearner(game, 1, **options)))
    return train_offline(game, collect(game, episodes=9), **options).estimated_value


def with_network(shape, options):
    game = game_of(1, **shape)
    return next(iter(OnlineLearner(game, 1, features=Network(game), **options))).value


def fitted(shape, options):
    game = game_of(1, **shape)
    log = collect(game, plan(game), episodes=50, randomness=0.5, **options)
    model = "suqr" if "suqr" in options.get("follower_model", "") else "logit"
    return fit(game, log, sees=options.get("sees", "commitment"), model=model).log_likelihood


def planned(shape, options):
    return plan(game_of(1, **shape), **options).values[0, 0].item()


def explored(shape, options):
    game = game_of(1, **shape)
    return evaluate(game, torchsne.explore_then_commit(game, 60, **options).policy)


ROWS = {
    "`solve` or `solve_security`": solved,
    "`plan`, `evaluate`, `collect`": played,
    "both trainers, so also sweeps and shards": trained,
    "an unending game": lambda shape, options: planned({**shape, "discount": 0.1}, options),
    "learned features": with_network,
    "a matrix game": lambda shape, options: solved({k: shape[k] for k in shape.keys() - COVERAGE}, options),
    "a coverage": lambda shape, options: planned(shape | COVERAGE, options),
    '`sees="action"`': lambda shape, options: planned(shape, options | {"sees": "action"}),
    "`types`": lambda shape, options: planned(shape | TYPES, options),
    "several followers": lambda shape, options: planned(shape | SEVERAL, options),
    "`ties`, `margin`, `pure`": lambda shape, options: solved(shape, options | {"margin": 1e-3}),
    "`fit`": fitted,
    "gradients of `solve` in the followers' payoffs": lambda shape, options: solved(shape, options, True),
    '`feature_loss="decision"`': lambda shape, options: with_network(
        shape, options | {"feature_loss": "decision"}
    ),
    '`solver="cvxpylayers"`': lambda shape, options: (
        OnlineLearner(game_of(1, **shape), 1, solver="cvxpylayers", **options).episode
    ),
    "`explore_then_commit`": explored,
}


def cells():
    page = (Path(__file__).parents[2] / "docs" / "followers.md").read_text()
    section = page.partition("## What works with what")[2].partition("\n## ")[0]
    lines = [line for line in section.splitlines() if line.startswith("|")]
    (_, *header), _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return [(name, *pair) for name, *row in rows for pair in zip(header, row, strict=True) if pair[1] != "–"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("row", "column", "entry"), cells())
def test_the_cell_is_true(row, column, entry):
    if entry == "yes":
        assert np.isfinite(ROWS[row](*COLUMNS[column]))
    else:
        with pytest.raises(InputError):
            ROWS[row](*COLUMNS[column])
