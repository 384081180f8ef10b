import numpy as np
import pytest
import scipy.sparse
import torch

import torchsne
from torchsne import OnlineLearner, collect, games, train_offline, train_online
from torchsne._bonuses.base import OPTIMISM, Extent, Range, Situation
from torchsne._bonuses.bernstein import Bernstein
from torchsne._heads.counts import Counts, _left_out_scores
from torchsne._heads.dense import Dense
from torchsne._heads.features import FeatureMap
from torchsne._heads.finite import FiniteHead
from torchsne._heads.pooling import GRID, StepSums, chosen_alphas
from torchsne._logs.tally import Tally
from torchsne.nn import TableFeatures

STEPS = 5
STATES = 5
ROWS = 4
ODD = 2
WHICH_DRAW = {"equal": [0] * STEPS, "differ": range(STEPS), "one odd": [0, 0, 1, 0, 0]}


def linear_game(steps, with_features, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.dirichlet(np.full(4, 0.2), (STATES, 2, 2))
    measures = rng.dirichlet(np.full(STATES, 0.3), (STEPS, 4))[list(WHICH_DRAW[steps])]
    rewards = rng.uniform(-1, 1, (STATES, 2, 2, 2))
    initial = np.full(STATES, 1 / STATES)
    game = torchsne.TabularGame(rewards, features @ measures[:, None, None], initial, horizon=STEPS)
    game.features = TableFeatures(features) if with_features else None
    return game


def some_counts(seed=0):
    counts = np.random.default_rng(seed).poisson(1.0, (STEPS, ROWS, STATES + 1))
    counts[1:, 0] = 0  # A row that only one step has seen.
    counts[..., -1] = 0
    return counts


def started(statistics, counts):
    statistics.start_from([scipy.sparse.csr_array(part) for part in counts])
    return statistics


@pytest.mark.parametrize("alpha", [0.0, 3.0, np.inf])
def test_counts_and_features_give_the_weighted_ridge_regression(alpha):
    counts = some_counts()
    values = np.linspace(-1, 2, STATES)
    counted = started(Counts(STEPS, None, ROWS, STATES), counts)
    dense = started(Dense(STEPS, None, np.eye(ROWS), STATES), counts)
    counted.alphas = dense.alphas = np.full(STEPS, alpha)
    dense._solve(dense._own())
    targets = np.append(values, 0) - 0.5
    for step in range(STEPS):
        others = counts.sum(0) - counts[step]
        total = others.sum(1, keepdims=True)
        share = 1.0 if alpha == np.inf else alpha / np.maximum(alpha + total, 1)
        weighted = counts[step] + share * others
        u = 1 / (1 + weighted.sum(1))
        for statistics in (counted, dense):
            weights, _, found_u = statistics.regress(step, values, 0.5)
            np.testing.assert_allclose(found_u, u)
            np.testing.assert_allclose(weights.T, [u * (weighted @ targets), u * (weighted @ targets**2)])
    assert counted.pooled_share() == pytest.approx(dense.pooled_share())
    assert counted.logdet() == pytest.approx(dense.logdet())


def test_the_scores_are_those_of_leaving_each_transition_out():
    counts = some_counts(1)
    kept = started(Counts(STEPS, None, ROWS, STATES), counts)
    expected = np.zeros((STEPS, len(GRID)))
    for step, row, following in np.argwhere(counts):
        rest = counts[:, row, :STATES].copy()
        rest[step, following] -= 1
        others = rest.sum(0) - rest[step]
        for k, alpha in enumerate(GRID.clip(1e-12, 1e12)):
            weights = rest[step] + others * alpha / (alpha + others.sum()) + 1 / STATES
            expected[step, k] += counts[step, row, following] * np.log(weights[following] / weights.sum())
    found = _left_out_scores(kept.entries, kept.sizes, kept.heads, kept.visits, GRID, STATES)
    np.testing.assert_allclose(found, expected)


def test_nothing_is_pooled_without_evidence():
    rising = np.tile(np.linspace(0, 1, len(GRID)), (STEPS, 1))
    assert not chosen_alphas(0 * rising).any()
    assert not chosen_alphas(0.1 * rising).any()
    assert chosen_alphas(10 * rising).min() >= 1000


def alphas_offline(game):
    features = game.features and FeatureMap(game.features, game._table.layout)
    head = FiniteHead(game, features, None)
    with collect(game, episodes=1000)._parts(game) as parts:
        head.start_from(Tally.of_log(parts, game))
    return head.statistics.alphas


def alphas_online(game):
    learner = OnlineLearner(game, 512, features=game.features)
    learner.fit()
    return learner._agent.head.statistics.alphas


@pytest.mark.parametrize("alphas_of", [alphas_offline, alphas_online])
@pytest.mark.parametrize("with_features", [False, True])
def test_equal_steps_are_pooled_and_an_odd_one_stands_apart(alphas_of, with_features):
    assert np.median(alphas_of(linear_game("equal", with_features))) >= 100
    assert alphas_of(linear_game("differ", with_features)).max() <= 10
    alphas = alphas_of(linear_game("one odd", with_features))
    assert alphas[ODD] <= 3
    assert alphas[ODD] < np.delete(alphas, ODD).min()


@pytest.mark.parametrize("with_features", [False, True])
def test_the_summary_says_how_much_was_pooled(with_features):
    def shares(steps, stationary):
        game = linear_game(steps, with_features)
        options = {"features": game.features, "stationary": stationary}
        runs = train_online(game, 256, **options), train_offline(game, collect(game, episodes=500), **options)
        return np.array([run.summary["pooled_share"] for run in runs])

    assert shares("equal", None).min() > 0.5
    assert shares("differ", None).max() < 0.1
    assert (shares("differ", True) == 1).all()
    assert (shares("equal", False) == 0).all()


class Walk(torchsne.Game):
    """A point on the line. At each step the leader's second action pushes it by that step's amount."""

    horizon = STEPS
    num_actions = 2, 1

    def __init__(self, pushes):
        self.pushes = pushes

    def initial_states(self, n, generator):
        return torch.randn(n, 1, generator=generator, dtype=torch.float64)

    def rewards(self, step, states):
        return states.tanh()[:, :, None, None].expand(-1, 2, 2, 1)

    def next_states(self, step, states, actions, generator):
        return (
            0.5 * states
            + self.pushes[step] * actions[:, :1]
            + 0.3 * self.initial_states(len(states), generator)
        )


class WalkFeatures(torch.nn.Module):
    def forward(self, states):
        basis = torch.cat([torch.ones_like(states), states, states.sin(), states.cos(), states.abs()], 1)
        by_action = torch.eye(2)[:, :, None] * basis[:, None, None, :]
        return by_action.flatten(2)[:, :, None]


@pytest.mark.parametrize("online", [False, True])
def test_infinite_states_are_pooled_only_if_their_steps_agree(online):
    def share(game):
        if online:
            return train_online(game, 200, features=WalkFeatures()).summary["pooled_share"]
        return train_offline(game, collect(game, episodes=200), features=WalkFeatures()).summary[
            "pooled_share"
        ]

    assert share(Walk([1] * STEPS)) > 1 / 3
    assert share(Walk([1, -1, 2, -2, 3])) < 0.1


@pytest.mark.parametrize(("bias", "pooled"), [(0.015, True), (0.05, False)])
def test_a_slight_misfit_of_the_features_does_not_keep_sampled_steps_apart(bias, pooled):
    rng = np.random.default_rng(0)
    samples = 2000
    x = np.eye(16)[rng.integers(16, size=(10, samples))]
    weights = rng.normal(0, 0.1, (16, 1)) + rng.normal(0, bias, (10, 16, 1))
    y = x @ weights + rng.normal(0, 0.1, (10, samples, 1))
    rows = x.swapaxes(1, 2)
    sums = StepSums(rows @ x, rows @ y, (y**2).sum((1, 2)), np.full(10, samples))
    assert sums.borrowed(chosen_alphas(sums.scores())) < 0.2
    assert (sums.borrowed(chosen_alphas(sums.scores(sparing=True))) > 0.5) == pooled


def test_the_odd_step_of_infinite_states_keeps_its_own_policy():
    game = Walk([1, 1, -1, 1, 1])
    policy = train_offline(game, collect(game, episodes=200), features=WalkFeatures()).policy
    pushes = [float(policy(step, torch.zeros(1, 1)).leader[0, 1]) for step in range(STEPS - 1)]
    assert pushes == [1, 1, 0, 1]


def test_the_proven_bound_ignores_automatic_pooling():
    rewards = np.zeros((STATES, 2, 1, 1))
    rewards[:, 0, 0, 0] = np.arange(STATES)
    transitions = np.random.default_rng(0).dirichlet(np.full(STATES, 0.3), (STATES, 1, 1))
    game = torchsne.TabularGame(rewards, transitions, np.full(STATES, 1 / STATES), horizon=STEPS)
    data = collect(game, episodes=300)  # With one action, all three runs bound the same policy.
    automatic, apart, told = (
        train_offline(game, data, stationary=choice, confidence=0.9) for choice in (None, False, True)
    )
    assert automatic.summary["pooled_share"] > 0.5
    assert automatic.lower_bound == apart.lower_bound < told.lower_bound


def test_the_papers_bonus_stays_unpooled():
    assert train_online(games.chain(), 50, bonus="paper").summary["pooled_share"] == 0


@pytest.mark.parametrize("with_features", [False, True])
@pytest.mark.parametrize("stop", [1, 37, 64])
def test_a_pooling_run_resumes_exactly(with_features, stop):
    game = linear_game("one odd", with_features)
    first = OnlineLearner(game, stop, features=game.features)
    first.fit()
    second = OnlineLearner(game, 100, features=game.features)
    second.load_state_dict(first.state_dict())
    assert torch.equal(second.fit().regret, first.fit(100).regret)


@pytest.mark.parametrize("one_hot", [False, True])
def test_the_compiled_bonus_is_the_formula(one_hot):
    rng = np.random.default_rng(0)
    bonus = Bernstein.suited(Situation(OPTIMISM, 12, one_hot, STEPS, False, 100, automatic=True), None, None)
    frame = bonus.frame(Extent(Range(-1.0, 2.0), Range(-1.0, 2.0), 3, 1.0))
    moments = rng.uniform([-1.5, 0], [1, 2], (12, 2))
    u = 1 / rng.choice([1, 2, 10, 1000], 12)
    rows = np.arange(12).reshape(4, 3)
    np.testing.assert_allclose(
        bonus.apply(moments, u, u, rows, frame), bonus.formula(moments[rows], u[rows], frame)
    )


@pytest.mark.parametrize("name", ["chain", "riverswim"])
def test_the_default_learns_about_as_fast_as_when_it_is_told(name):
    game = getattr(games, name)()
    automatic, told = (
        sum(train_online(game, 200, stationary=choice, seed=seed).summary["regret"] for seed in range(2))
        for choice in (None, True)
    )
    assert automatic < 1.3 * told


def test_a_step_checks_an_action_that_the_others_found_useless():
    rewards = np.zeros((STEPS, 2, 2, 2, 1))
    rewards[-1, 1, 0] = 1
    rewards[ODD, 0, 0, 1] = -0.01  # Only at the odd step does the second action lead anywhere.
    rewards[:ODD, 0, 0, 1] = 0.01
    transitions = np.zeros((STEPS, 2, 2, 1, 2))
    transitions[:, 0, :, :, 0] = transitions[:, 1, :, :, 1] = 1
    transitions[ODD, 0, 1, 0] = 0, 1
    run = train_online(torchsne.TabularGame(rewards, transitions, [1, 0]), 300)
    assert run.regret[-100:].mean() < 0.05
