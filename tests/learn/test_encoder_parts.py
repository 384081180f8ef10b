"""The parts of the encoder's training, each against a closed form or a brute-force answer."""

import numpy as np
import pytest
import torch

from tests.learn.test_sampled_unending import FEATURES, Investing
from torchsne import collect, games, train_offline
from torchsne._config import Training
from torchsne._heads.features import FeatureMap
from torchsne._heads.looking import Featured
from torchsne._learn import decision, objective
from torchsne._learn import encoder as training
from torchsne._learn.targets import targets_of, value_targets
from torchsne._logs.dataset import rows_of
from torchsne._logs.rows import ENDED
from torchsne._play.rollouts import seeded
from torchsne.games._base import layout_for
from torchsne.games._fishery import Fishery
from torchsne.nn import MLPEncoder, PolynomialFeatures


def logged(game, module, episodes):
    """The game with its features, and shuffled rows."""
    rows = next(rows_of(collect(game, episodes=episodes), game))
    features = FeatureMap(module, layout_for(game))
    features(rows.states[:1])
    return Featured(game, features), rows.take(torch.randperm(len(rows.steps), generator=seeded(0)))


def cubics():
    return PolynomialFeatures(1, (1, 3), 3, low=0, high=1)


def test_the_error_is_that_of_leaving_each_row_out():
    featured, rows = logged(games.fishery(horizon=2), cubics(), 25)
    values = rows.next_states.float()
    problem = objective.Objective(featured, rows, True, seeded(0))
    problem.aim_at(values)

    held_out = len(values) // 5
    x = featured.played(rows)[held_out:]
    y = values[held_out:, 0].numpy()
    squares = 0
    for row in range(len(y)):
        others = np.arange(len(y)) != row
        weights = np.linalg.solve(x[others].T @ x[others] + np.eye(12), x[others].T @ y[others])
        squares += (y[row] - x[row] @ weights) ** 2
    assert problem.errors().values.item() == pytest.approx(squares / (y @ y), rel=1e-4)


def test_the_value_targets_are_the_next_states_values():
    featured, rows = logged(Investing(), FEATURES["linear"](), 40)
    stock = rows.next_states[:, 0]
    values = value_targets(featured, rows, Training())
    np.testing.assert_allclose(values[:, 0], (stock - stock.mean()) / stock.std(), atol=0.05)


def test_where_the_game_ended_every_target_is_zero():
    featured, rows = logged(games.fishery(horizon=2), cubics(), 10)
    rows.fate[:3] = ENDED
    columns = targets_of(featured.game, rows, seeded(0)).columns
    assert not columns[:3].any()
    assert (columns[3:, -1] == 1).all()


def test_rows_with_rare_forecasts_are_drawn_more_often():
    featured, rows = logged(games.fishery(horizon=2), cubics(), 500)
    problem = objective.Objective(featured, rows, True, seeded(0))
    problem.aim_at((8 * rows.next_states).exp())
    rare = rows.next_states[:, 0] > rows.next_states.quantile(0.9)
    drawn = problem._drawn(torch.arange(len(rare)), 300)
    assert len(drawn.unique()) == 300
    assert rare[drawn].double().mean() > 0.15


class Alternating(Fishery):
    """The stock is mirrored at every other step."""

    def next_states(self, step, states, actions, generator):
        following = super().next_states(step, states, actions, generator)
        return 1 - following if step % 2 else following


def test_steps_that_differ_are_fitted_apart():
    featured, rows = logged(Alternating(horizon=3), cubics(), 400)

    def error(pooled):
        problem = objective.Objective(featured, rows, pooled, seeded(0))
        problem.aim_at(rows.next_states - 0.5)
        return (problem.errors().values + problem.errors().values).item() / 2

    assert error(False) < 0.2 * error(True)
    assert error(None) == pytest.approx((error(False) + error(True)) / 2, rel=0.2)


def test_the_head_pools_only_steps_that_are_alike():
    def pooled_share(game):
        return train_offline(game, collect(game, episodes=100), features=cubics()).summary["pooled_share"]

    assert pooled_share(Fishery(horizon=4)) > 0.5
    assert pooled_share(Alternating(horizon=4)) < 0.1


def test_a_fit_aims_at_the_values_and_keeps_its_best_weights(monkeypatch):
    monkeypatch.setattr(training, "_REPLAN_EVERY", 50)
    aimed = []
    monkeypatch.setattr(objective.Objective, "aim_at", lambda self, values: aimed.append(values))
    encoder = MLPEncoder(1, (3, 3), 4, hidden=8)
    history = []

    class Spoiling(torch.optim.Adam):
        def step(self):
            super().step()
            if len(history) >= 50:
                encoder.first.weight.data.zero_()
            history.append(encoder.first.weight.clone())

    game = games.fishery(horizon=2)
    train_offline(game, collect(game, episodes=100), features=encoder, optimizer=Spoiling)
    assert len(history) == 100
    assert torch.equal(encoder.first.weight, history[49])
    assert [values.shape for values in aimed] == [(200, 1)]


def test_the_lasso_shrinks_a_player_who_does_not_move_the_state(monkeypatch):
    game = games.fishery(horizon=2)

    def leaders_effect():
        encoder = MLPEncoder(1, (3, 3), 4, hidden=8)
        train_offline(game, collect(game, episodes=200), features=encoder)
        return encoder.rest[-1].weight.reshape(3, 3, -1).std(0).mean()

    with_lasso = leaders_effect()
    monkeypatch.setattr(training, "_PLAYER_LASSO", 0.0)
    assert with_lasso < leaders_effect()


def test_the_decision_stage_raises_what_the_commitments_earn(monkeypatch):
    featured, rows = logged(games.fishery(horizon=2), MLPEncoder(1, (3, 3), 4, hidden=8), 200)
    earned = decision._earned
    samples = []
    history = []

    def on_the_first_sample(features, sample):
        samples.append(sample)
        history.append(earned(features, samples[0]))
        return history[-1]

    monkeypatch.setattr(decision, "_earned", on_the_first_sample)
    decision._focus(featured, rows, Training(), seeded(0), lambda: torch.zeros(()))
    assert history[-1] > history[0] + 1e-3
