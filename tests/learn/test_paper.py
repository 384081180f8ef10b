"""`bonus="paper"` against the algorithm boxes."""

import math

import numpy as np
import pytest
import torch

import torchsne
from tests.reference import backward_pass, random_arrays
from torchsne._bonuses import bonus_for
from torchsne._bonuses.base import Extent, Range, Situation
from torchsne._config import Training
from torchsne._heads.regression import Regression
from torchsne._recursion import Batch

ARRAYS = random_arrays(0)
DENSE = np.random.default_rng(0).dirichlet(np.ones(5), (4, 3, 2))
FEATURES = {"one-hot": np.eye(24).reshape(4, 3, 2, 24), "dense": DENSE, "leader-controller": DENSE[:, :, :1]}


class Recorded(torchsne.TabularGame):
    """Keeps what is played."""

    def initial_states(self, n, generator):
        states = super().initial_states(n, generator)
        self.seen.append(([int(states)], []))
        return states

    def next_states(self, step, states, actions, generator):
        following = super().next_states(step, states, actions, generator)
        self.seen[-1][0].append(int(following))
        self.seen[-1][1].append(actions[0].tolist())
        return following


def module_and_table(name):
    table = FEATURES[name]
    return None if name == "one-hot" else torchsne.nn.TableFeatures(table), np.broadcast_to(
        table, (4, 3, 2, table.shape[3])
    )


@pytest.mark.parametrize("name", FEATURES)
def test_online(name):
    game, (module, table) = Recorded(*ARRAYS), module_and_table(name)
    game.seen = []
    learner = torchsne.OnlineLearner(game, 12, features=module, bonus="paper", beta=0.7, epsilon=0)
    for progress in learner:
        earlier = game.seen[:-1]
        values, _ = backward_pass(ARRAYS[0], table, [x for x, _ in earlier], [a for _, a in earlier], 0.7)
        assert progress.value == pytest.approx(values[0, game.seen[-1][0][0]], abs=1e-9)
    values, commitments = backward_pass(ARRAYS[0], table, *zip(*game.seen), 0.7)
    np.testing.assert_allclose(learner.policy.strategies[..., :3], commitments, atol=1e-8)


@pytest.mark.parametrize("beta", [0.4, None])
@pytest.mark.parametrize("name", FEATURES)
def test_offline(name, beta):
    game, (module, table) = torchsne.TabularGame(*ARRAYS), module_and_table(name)
    data, dim = torchsne.collect(game, episodes=60), table.shape[3]
    run = torchsne.train_offline(game, data, features=module, bonus="paper", beta=beta, epsilon=0)
    beta = beta or dim * 3 * math.sqrt(math.log(2 * dim * 3 * 60 / 0.05))
    values, commitments = backward_pass(ARRAYS[0], table, data.states.tolist(), data.actions.tolist(), -beta)
    assert run.pessimistic_value == pytest.approx(ARRAYS[2] @ values[0], abs=1e-9)
    np.testing.assert_allclose(run.policy.strategies[..., :3], commitments, atol=1e-8)


def test_states_that_are_not_listed_give_the_same_values():
    class Unlisted(torchsne.Game):
        horizon, num_actions = 3, (3, 2)

        def rewards(self, step, states):
            return torch.from_numpy(ARRAYS[0][step])[states]

    data = torchsne.collect(torchsne.TabularGame(*ARRAYS), episodes=60)
    run = torchsne.train_offline(
        Unlisted(), data, features=module_and_table("dense")[0], bonus="paper", beta=0.4, epsilon=0
    )
    values, _ = backward_pass(ARRAYS[0], DENSE, data.states.tolist(), data.actions.tolist(), -0.4)
    np.testing.assert_allclose(run.policy(0, range(4)).value, values[0], atol=1e-9)
    assert run.pessimistic_value == pytest.approx(values[0, data.states[:, 0]].mean())


@pytest.mark.parametrize("epsilon", [1.0, 0.1, 1e-4])
@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("kind", ["paper", "span", "bernstein"])
def test_the_rounded_q_is_within_epsilon(kind, sign, epsilon):
    rng = np.random.default_rng(0)
    seen, features = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in rng.normal(size=(2, 300, 6)))
    bonus = bonus_for(
        Training(bonus=kind, beta=0.8, epsilon=epsilon), Situation(sign, 6, False, 5, False, 100)
    )
    inverse, targets = np.linalg.inv(seen.T @ seen + np.eye(6)), seen[:, :1] ** [1, 2] + seen[:, 1:2]
    frame = bonus.frame(Extent(Range(-3.0, 2.0), Range(-2.0, 2.0), 4, 1))
    regression = Regression(inverse @ seen.T @ targets, inverse, frame, bonus, 6**0.5)
    prediction = regression.at(Batch(None, None, np.arange(300).reshape(100, 3), features))
    assert 0 < np.abs(prediction.later - prediction.coarse).max() <= epsilon
