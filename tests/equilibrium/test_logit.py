import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch
from scipy.integrate import solve_ivp

from torchsne._equilibrium.logit import (
    differentiable_logit,
    differentiable_logit_followers,
    logit_equilibrium,
    one_follower,
    solve_logit,
    solve_logit_followers,
)
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.stages import Stages, layout_of


def typed_games(count, types, actions, responses, tied=False):
    generator = np.random.default_rng([types, actions, responses])
    shape = (2, count, types, actions, responses)
    payoffs = generator.integers(-1, 2, shape).astype(float) if tied else generator.uniform(-1, 1, shape)
    return *payoffs, generator.dirichlet(np.ones(types))


def earned(leader, follower, shares, rationality, points):
    """What each of the points [n, m, A] earns, by SciPy's softmax."""
    chances = scipy.special.softmax(rationality * points[:, None] @ follower, -1)
    return shares @ (chances * (points[:, None] @ leader)).sum(-1)


def several(count, shape, tied=False):
    layout = layout_of(shape)
    generator = np.random.default_rng(shape)
    size = (1 + layout.followers, count, shape[0], layout.profiles)
    payoffs = generator.integers(0, 3, size).astype(float) if tied else generator.uniform(-1, 1, size)
    return payoffs[0], Stages(layout, np.ascontiguousarray(payoffs[1:].swapaxes(0, 1)))


def play_of_two(first, second, rationality):
    """The two followers' strategies, for payoffs [n, B1, B2] under a leader of one action."""
    layout = layout_of((1, *first.shape[1:]))
    stages = Stages(layout, np.stack([first, second], 1).reshape(len(first), 2, 1, -1))
    return layout.split(logit_equilibrium(stages, np.ones((len(first), 1)), rationality))[1:]


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("rationality", [0.0, 0.5, 5.0, 30.0, 1e6])
@pytest.mark.parametrize(
    "shape", [(1, 2, 4), (1, 3, 3), (1, 6, 5), (3, 2, 3), (2, 3, 3), (1, 34, 34), (1, 1, 1)]
)
def test_no_sampled_commitment_beats_the_value_or_the_bound(shape, rationality, tied):
    games = typed_games(3 if shape[1] > 10 else 12, *shape, tied)
    actions = shape[1]
    points = np.random.default_rng(0).dirichlet(np.full(actions, 0.4), (1, 1500))
    sampled = earned(*games, rationality, points).max(1)
    tight = solve_logit(*games, None, rationality, tight_bound=True)
    cheap = solve_logit(*games, None, rationality, tight_bound=False)
    for solution in (tight, cheap):
        commitments = solution.strategies[:, :actions].copy()
        assert (commitments >= 0).all()
        np.testing.assert_allclose(commitments.sum(1), 1, atol=1e-13)
        really = earned(*games, rationality, commitments[:, None])[:, 0]
        np.testing.assert_allclose(solution.value, really, atol=1e-9)
        scores = rationality * np.einsum("na,nkab->nkb", commitments, games[1])
        responses = scipy.special.softmax(scores, -1).reshape(len(scores), -1)
        np.testing.assert_allclose(solution.strategies[:, actions:], responses, atol=1e-9)
        assert (solution.value >= sampled - 1e-9).all()
    if actions == 2 or rationality == 0:
        assert (tight.bound - tight.value).max() < 1e-6
    elif rationality == 1e6 and not tied:
        assert (tight.bound - tight.value).max() < 1e-3


@pytest.mark.parametrize("rationality", [1.0, 8.0, 100.0, 1e6])
@pytest.mark.parametrize("shape", [(1, 2, 5), (1, 3, 4), (2, 4, 3)])
@pytest.mark.parametrize("largest_tree", [0, 100])
def test_the_bound_does_not_lean_on_the_search(shape, rationality, largest_tree, monkeypatch):
    games = typed_games(40, *shape)
    best = solve_logit(*games, None, rationality, tight_bound=False).value

    def give_up(games, starts, play, face, stop, commitments, values):
        commitments[:] = 1 / shape[1]

    monkeypatch.setattr(one_follower, "search", give_up)
    monkeypatch.setattr(one_follower, "_LARGEST_TREE", largest_tree)
    for tight in (False, True):
        assert (solve_logit(*games, None, rationality, tight_bound=tight).bound >= best - 1e-12).all()


@pytest.mark.parametrize("rationality", [3.0, 1e3, 1e6, 1e14])
def test_the_value_converges_to_that_of_a_scalar_search(rationality):
    leader = np.array([[[[2.0, 4.0], [1.0, 3.0]]]])
    follower = np.eye(2)[None, None]

    def loss(lead):
        chance = scipy.special.expit(lead)
        return -(1.5 - lead / rationality / 2 + 2 * chance)

    best = scipy.optimize.minimize_scalar(loss, bounds=(0, min(rationality, 50)), options={"xatol": 1e-10})
    solution = solve_logit(leader, follower, np.ones(1), None, rationality, tight_bound=True)
    assert solution.value[0] == pytest.approx(-best.fun, abs=1e-10)


@pytest.mark.parametrize(("scale", "offset"), [(1e-150, 0.0), (1e150, 0.0), (1.0, 1e6)])
def test_scale_and_offset_change_nothing(scale, offset):
    leader, follower, shares = typed_games(20, 2, 4, 3)
    plain = solve_logit(leader, follower, shares, None, 6.0, tight_bound=False)
    moved = (scale * leader + offset, scale * follower - offset)
    solution = solve_logit(*moved, shares, None, 6.0 / scale, tight_bound=False)
    np.testing.assert_allclose((solution.value - offset) / scale, plain.value, atol=1e-8)


@pytest.mark.parametrize("scale", [1e6, 1e300])
def test_huge_payoffs_make_the_follower_rational(scale):
    leader, follower, shares = typed_games(50, 1, 4, 4)
    rational = solve_pure(leader[:, 0].copy(), Stages(layout_of((4, 4)), follower))
    solution = solve_logit(leader, scale * follower, shares, None, 1e6, tight_bound=True)
    np.testing.assert_allclose(solution.value, rational.value, atol=1e-7)


@pytest.mark.parametrize("rationality", [0.0, 7.0, 1e6])
def test_a_mask_is_the_smaller_game(rationality):
    leader, follower, shares = typed_games(20, 2, 4, 4)
    available = np.tile([False, True, True, True, True, True, False, True], (20, 1))
    small = [np.ascontiguousarray(payoffs[:, :, 1:][..., [0, 1, 3]]) for payoffs in (leader, follower)]
    for payoffs in (leader, follower):
        payoffs[:, :, 0] = payoffs[..., 2] = 1e30
    masked = solve_logit(leader, follower, shares, available, rationality, tight_bound=True)
    expected = solve_logit(*small, shares, None, rationality, tight_bound=True)
    np.testing.assert_allclose(masked.value, expected.value, atol=1e-10)
    np.testing.assert_allclose(masked.bound, expected.bound, atol=1e-7)
    assert not masked.strategies[:, [0, 6, 10]].any()


def test_a_game_is_solved_alike_in_any_batch():
    leader, follower, shares = typed_games(1500, 1, 4, 4)
    whole = solve_logit(leader, follower, shares, None, 12.0, tight_bound=True)
    part = solve_logit(leader[-3:], follower[-3:], shares, None, 12.0, tight_bound=True)
    for together, alone in zip(whole, part):
        np.testing.assert_array_equal(together[-3:], alone)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("rationality", [0.0, 4.0, 1e3, 1e6])
def test_two_followers_answer_each_other(rationality, tied):
    _, stages = several(600, (1, 5, 5), tied)
    first, second = stages.followers.reshape(-1, 2, 5, 5).swapaxes(0, 1)
    row, column = play_of_two(first, second, rationality)
    replies = (np.einsum("nab,nb->na", first, column), np.einsum("nab,na->nb", second, row))
    for play, payoffs in zip((row, column), replies):
        expected = scipy.special.softmax(rationality * payoffs, 1)
        np.testing.assert_allclose(play, expected, atol=1e-12 + 1e-10 * rationality)


def test_the_branch_is_the_one_that_a_differential_equation_traces():
    first, second = np.random.default_rng(0).uniform(-2, 2, (2, 20, 3, 3))
    # Few branches turn back, so two games whose branches do are given.
    first[0] = np.array([[-9, -17, -2], [63, 65, 25], [42, 91, 27]]) / 50
    second[0] = np.array([[19, -88, -40], [38, -11, 92], [0, 32, -23]]) / 50
    first[1] = np.array([[-46, 2, 72], [28, 76, -67], [2, 27, -31]]) / 50
    second[1] = np.array([[-98, 65, -30], [-51, -68, -63], [-7, 55, 81]]) / 50
    found = np.concatenate(play_of_two(first, second, 25.0), 1)
    turned = 0

    def chances(point):
        weights = np.exp(point[:6]).reshape(2, 3)
        return (weights / weights.sum(1, keepdims=True)).ravel()

    def tangent(_, point, payoffs):
        play = chances(point)
        spread = np.diag(play) - np.outer(play, play) * np.kron(np.eye(2), np.ones((3, 3)))
        jacobian = np.column_stack([np.eye(6) - point[6] * payoffs @ spread, -payoffs @ play])
        direction = np.linalg.svd(jacobian)[2][-1]
        return direction * np.sign(np.linalg.det(np.vstack([jacobian, direction])))

    def arrived(_, point, payoffs):
        return point[6] - 25

    arrived.terminal = True
    for g in range(len(found)):
        payoffs = np.block([[np.zeros((3, 3)), first[g]], [second[g].T, np.zeros((3, 3))]])
        path = solve_ivp(
            tangent, (0, 1e4), np.zeros(7), events=arrived, args=(payoffs,), rtol=1e-6, atol=1e-8
        )
        turned += (np.diff(path.y[6]) < 0).any()
        np.testing.assert_allclose(found[g], chances(path.y[:, -1]), atol=1e-3)
    assert turned >= 2


@pytest.mark.parametrize("rationality", [2.0, 30.0, 1e6])
def test_symmetric_followers_stay_symmetric(rationality):
    payoffs = np.random.default_rng(0).uniform(-1, 1, (1000, 3, 3))
    np.testing.assert_allclose(*play_of_two(payoffs, payoffs.swapaxes(1, 2), rationality), atol=1e-7)
    matching = np.eye(2)[None]
    np.testing.assert_allclose(play_of_two(matching, matching, rationality), 0.5)


def test_a_stag_hunt_ends_at_the_risk_dominant_equilibrium():
    payoffs = np.array([[[4.0, 0.0], [3.0, 2.0]]])
    np.testing.assert_allclose(play_of_two(payoffs, payoffs.swapaxes(1, 2), 1e6), [[[0, 1]]] * 2, atol=1e-12)


@pytest.mark.parametrize("rationality", [0.0, 3.0, 1e6])
@pytest.mark.parametrize("shape", [(3, 2, 2), (2, 2, 3, 2)])
def test_several_followers_value_and_bound(shape, rationality):
    leader, stages = several(8, shape)
    available = np.ones((8, stages.layout.width), bool)
    available[::2, -1] = available[::3, 0] = False
    stages = stages._replace(available=available)
    solution = solve_logit_followers(leader, stages, rationality)
    assert not solution.strategies[~available].any()
    again = logit_equilibrium(stages, solution.strategies[:, : shape[0]], rationality)
    np.testing.assert_array_equal(again, solution.strategies)
    np.testing.assert_allclose(solution.value, (stages.layout.joint(again) * leader).sum((1, 2)), atol=1e-13)

    games = np.repeat(np.arange(8), 100)
    points = np.random.default_rng(0).exponential(size=(800, shape[0])) ** 2 * available[games, : shape[0]]
    strategies = logit_equilibrium(stages.take(games), points / points.sum(1, keepdims=True), rationality)
    sampled = (stages.layout.joint(strategies) * leader[games]).sum((1, 2)).reshape(8, -1).max(1)
    assert (sampled <= solution.bound + 1e-12).all()
    if rationality < 10:
        assert (sampled <= solution.value + 1e-9).all()
    if rationality == 0:
        np.testing.assert_allclose(solution.bound, solution.value, atol=1e-12)


def check_derivatives(solve, differentiate, inputs, step):
    """Compare with central differences of the solver, along a random direction in each input."""
    generator = np.random.default_rng(0)
    solution = solve(*inputs)
    tensors = [torch.tensor(array, requires_grad=True) for array in inputs]
    played = differentiate(*tensors, solution.strategies)
    assert (played.commitment.amax(1) < 0.99).any()
    outputs = torch.cat([played.commitment, played.responses.flatten(1), played.value[:, None]], 1)
    np.testing.assert_allclose(outputs.detach(), np.column_stack(solution[:2]), atol=1e-12)
    weights = generator.normal(size=outputs.shape)
    loss = (outputs * torch.tensor(weights)).sum()
    gradients = torch.autograd.grad(loss, tensors, create_graph=True)
    for i, gradient in enumerate(gradients):
        direction = generator.normal(size=gradient.shape)
        ends = []
        for sign in (1, -1):
            moved = list(inputs)
            moved[i] = inputs[i] + sign * step * direction
            ends.append((np.column_stack(solve(*moved)[:2]) * weights).sum())
        slope = (gradient.detach().numpy() * direction).sum()
        assert slope == pytest.approx((ends[0] - ends[1]) / (2 * step), rel=1e-3, abs=1e-4)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(gradients[0].sum(), tensors[1])


@pytest.mark.parametrize("rationality", [4.0, 100.0, 1e6])
@pytest.mark.parametrize("types", [1, 2])
def test_one_followers_derivatives(types, rationality):
    leader, follower, shares = typed_games(20, types, 4, 4)
    available = np.ones((20, 8), bool)
    available[::2, -1] = available[::3, 0] = False
    check_derivatives(
        lambda own, other, sharp: solve_logit(own, other, shares, available, float(sharp), tight_bound=False),
        lambda own, other, *rest: differentiable_logit(own, other, torch.tensor(shares), available, *rest),
        [leader, follower, np.array(rationality)],
        step=1e-5,
    )


@pytest.mark.parametrize("shape", [(3, 2, 3), (3, 2, 2, 2)])
def test_several_followers_derivatives(shape):
    leader, stages = several(30, shape)
    available = np.ones((30, stages.layout.width), bool)
    available[::4, -1] = available[::5, 0] = False
    layout = stages.layout
    check_derivatives(
        lambda own, others, sharp: solve_logit_followers(
            own, Stages(layout, others, available), float(sharp)
        ),
        lambda own, others, *rest: differentiable_logit_followers(own, others, layout, available, *rest),
        [leader, stages.followers, np.array(2.0)],
        step=1e-4,
    )


def test_a_commitment_at_a_jump_is_held_fixed_with_a_warning():
    # The followers coordinate on the action that the leader plays more. It wants the first, at least cost.
    layout = layout_of((2, 2, 2))
    followers = np.tile([[2.0, 0, 0, 1], [1.0, 0, 0, 2]], (1, 2, 1, 1))
    leader = np.array([[[3.0, 0, 0, 0], [4.0, 1, 1, 1]]])
    solution = solve_logit_followers(leader, Stages(layout, followers), 10.0)
    assert solution.value[0] == pytest.approx(3.5, abs=1e-3)
    tensors = [torch.tensor(array, requires_grad=True) for array in (leader, followers)]
    with pytest.warns(RuntimeWarning, match="hold the commitment fixed"):
        played = differentiable_logit_followers(
            *tensors, layout, None, torch.tensor(10.0), solution.strategies
        )
    assert not torch.autograd.grad(played.commitment[0, 0], tensors[1])[0].any()
