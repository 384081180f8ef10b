import numpy as np
import pytest

import torchsne
from tests.reference import random_game
from torchsne._equilibrium.stages import Layout, Stages, incentive
from torchsne._learn.corners import Cornered, by_corners
from torchsne._play.evaluating import scorer
from torchsne.followers import Farsighted, Rational


@pytest.mark.parametrize("shape", [(1, 3), (3, 1), (2, 2), (2, 7), (5, 3), (4, 4)])
@pytest.mark.parametrize("kind", ["real", "tied", "far from zero"])
def test_the_best_corner_is_worth_what_the_lp_finds(shape, kind):
    rng = np.random.default_rng(0)
    size = 300, 1, *shape
    payoffs = rng.normal(size=size) if kind == "real" else rng.integers(3, size=size).astype(float)
    if kind == "far from zero":
        payoffs = 5e4 + payoffs / 3
    stages = Stages(Layout(shape), payoffs)
    model = by_corners(Rational(), [stages])
    assert isinstance(model, Cornered)
    for _ in range(3):
        q = rng.normal(size=(300, *shape))
        found = model.commit(q, stages)
        np.testing.assert_allclose(found.value, Rational().commit(q, stages).value, atol=1e-8)
        np.testing.assert_allclose(found.value, stages.layout.average(q, found.strategies), atol=1e-12)
        np.testing.assert_allclose(found.strategies.sum(1), 2)
        assert found.strategies.min() >= 0
        assert incentive(stages, found.strategies).max() < 1e-9


def test_other_followers_and_badly_scaled_games_are_left_to_their_solvers():
    stages = Stages(Layout((2, 2)), np.eye(2)[None, None])
    for model in (Rational(ties="pessimistic"), Rational(margin=0.1), Farsighted(0.5)):
        assert by_corners(model, [stages]) is model
    masked = stages._replace(available=np.array([[True, False, True, True]]))
    penalised = stages._replace(followers=np.array([[[[-1e12, 0.0], [1.0, 0.0]]]]))
    for other in (masked, penalised):
        assert by_corners(Rational(), [stages, other]) == Rational()


@pytest.mark.parametrize("actions", [(3, 2), (2, 3, 2)])
def test_an_episodes_exact_score_is_what_evaluate_gives(actions):
    game = random_game(3, 4, actions, 3)
    policy = torchsne.plan(game, myopic=True)
    assert scorer(game)(policy.strategies.numpy()) == pytest.approx(torchsne.evaluate(game, policy))
