import json

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from scipy.special import softmax

import torchsne
from tests.followers.common import Trembling, arrays, game_of, mixed_policy
from torchsne import Dataset, InputError, TabularGame, collect, games, plan
from torchsne._config import Following
from torchsne._fitting import check_of, habits_of
from torchsne.followers import SUQR, Fit, Logit, Rational, fit


def bare(log):
    """Without its commitments, as a table would have it."""
    return Dataset(log.states, log.actions)


def checked(game, log, **options):
    """The line of an offline summary, without the training."""
    with log._parts(game) as parts:
        return check_of(habits_of(parts, game), game, Following(**options))


def one_state(payoffs, **options):
    payoffs = np.asarray(payoffs, float)
    return TabularGame(
        [[0 * payoffs, payoffs]], np.ones((1, *payoffs.shape[-2:], 1)), [1], horizon=1, **options
    )


def choices(*counts):
    """A log of one state and one leader action, with each response this many times."""
    responses = np.repeat(range(len(counts)), counts)
    return Dataset(np.zeros((len(responses), 1)), [[[0, response]] for response in responses])


@pytest.mark.parametrize("types", [None, [0.7, 0.3]])
@pytest.mark.parametrize("sees", ["commitment", "action"])
def test_the_estimate_maximises_the_likelihood_written_row_by_row(sees, types):
    game = game_of(0, types=types)
    log = collect(game, mixed_policy(0)[0], episodes=200, follower_model="logit:3", sees=sees)
    leader, follower = log.actions.reshape(-1, 2).T.numpy()
    seen = np.eye(2)[leader] if sees == "action" else log.commitments.reshape(-1, 2)
    payoffs = arrays(0, types=types)[0][log.states[:, :-1].ravel(), 1].reshape(800, -1, 2, 3)
    expected = np.einsum("na,nkab->nkb", seen, payoffs)

    def loss(rationality):
        return -np.log(softmax(rationality * expected, -1)[range(800), :, follower] @ (types or [1])).sum()

    best = minimize_scalar(loss, bounds=(0, 20))
    fitted = fit(game, log, sees=sees)
    assert isinstance(fitted, Fit)
    assert (fitted.rationality, fitted.log_likelihood) == pytest.approx((best.x, -best.fun), rel=1e-4)
    curvature = (loss(best.x + 0.01) - 2 * best.fun + loss(best.x - 0.01)) / 0.01**2
    assert fitted.standard_error == pytest.approx(curvature**-0.5, rel=0.25)
    assert fitted.held_out["uniform"] == pytest.approx(-800 * np.log(3))
    assert fitted.held_out["uniform"] < fitted.held_out["model"] < fitted.log_likelihood


def test_a_known_answer_in_any_unit():
    for unit in 1e-8, 1, 1e8:
        fitted = fit(one_state([[unit, 0]]), choices(75, 25))
        assert fitted.rationality * unit == pytest.approx(np.log(3), rel=1e-4)
        assert fitted.standard_error * unit == pytest.approx((100 * 0.75 * 0.25) ** -0.5, rel=1e-4)


@pytest.mark.parametrize(
    "game",
    [
        game_of(1, (2, 2, 2)),
        game_of(1, available=[[[1, 1], [1, 0], [1, 1]], [[1, 1, 0], [1, 1, 1], [0, 1, 1]]]),
        game_of(1, resources=1),
        game_of(1, discount=0.5),
        games.fishery(horizon=3),
    ],
    ids=["several", "masks", "coverage", "unending", "continuous"],
)
def test_a_known_rationality_is_recovered(game):
    for sees in ["commitment"] if isinstance(game, torchsne.SecurityGame) else ["commitment", "action"]:
        fitted = fit(game, collect(game, episodes=1000, follower_model="logit:3", sees=sees), sees=sees)
        assert abs(fitted.rationality - 3) < 3.5 * fitted.standard_error < 2


def test_standard_errors_cover_when_the_commitments_are_estimated():
    scores = []
    for seed in range(40):
        game = game_of(seed)
        log = collect(game, mixed_policy(seed)[0], episodes=100, follower_model="logit:4", seed=seed)
        fitted = fit(game, bare(log))
        scores.append((fitted.rationality - 4) / fitted.standard_error)
    assert abs(np.mean(scores)) < 0.6
    assert 0.65 < np.std(scores) < 1.4


def test_repeating_each_choice_within_its_episode_adds_no_precision():
    game = one_state([[1, 0, 0.5]])
    log = collect(game, episodes=500, follower_model="logit:2")
    repeated = Dataset(torch.zeros(500, 9), log.actions.expand(-1, 9, -1))
    assert fit(game, repeated).standard_error == pytest.approx(fit(game, log).standard_error, rel=0.3)


def test_one_long_series_is_held_out_in_blocks():
    game = game_of(1, discount=0.9)
    fitted = fit(game, collect(game, episodes=1, steps=300, follower_model="logit:3"))
    assert fitted.held_out["uniform"] < fitted.held_out["model"] < fitted.log_likelihood


def test_shards_give_the_same_estimate(tmp_path):
    game = game_of(1)
    log = collect(game, episodes=300, follower_model="logit:3", sees="action")
    for part in range(3):
        torchsne.write_log(log[part::3], game, tmp_path / f"{part}.parquet")
    sharded = fit(game, torchsne.Shards(tmp_path), sees="action")
    assert sharded.rationality == pytest.approx(fit(game, log, sees="action").rationality)


@pytest.mark.parametrize(
    "game",
    [games.patrol(), game_of(1, types=[0.6, 0.4]), game_of(1, (2, 2, 2)), games.market_entry()],
    ids=["ties", "types", "several", "mixed equilibria"],
)
@pytest.mark.parametrize("keep", [lambda log: log, bare], ids=["logged", "estimated"])
def test_followers_who_always_best_respond_fit_as_rational(game, keep):
    log = keep(collect(game, plan(game), episodes=1500))
    fitted = fit(game, log)
    assert (fitted.model, fitted.rationality) == (Rational(), np.inf)
    line = checked(game, log)
    assert line["agreement"] > 0.95
    assert not line["fits_badly"]


def test_one_error_is_enough_for_a_logit_and_worse_than_chance_is_zero():
    assert fit(one_state([[1, 0]]), choices(999, 1)).rationality == pytest.approx(np.log(999), rel=1e-4)
    contrary = fit(one_state([[1, 0]]), choices(20, 80))
    assert contrary.model == Logit(0)
    assert "no better than chance" in str(contrary)


@pytest.mark.parametrize(
    ("game", "log", "options", "message"),
    [
        (one_state([[1]]), choices(9), {}, "more than one action"),
        (one_state([[1, 1]]), choices(9, 3), {}, "paid them the same"),
        (one_state([[[1, 0]], [[0, 1]]], types=[0.5, 0.5]), choices(9, 3), {}, "cancel"),
        (one_state([[1, 0]]), choices(9, 3), {"model": "suqr"}, "matrix game"),
        (one_state([[1, 0]]), choices(9, 3), {"model": "probit"}, "'logit'"),
        (one_state([[1, 0]]), Dataset([[0]], [[[0, 0]]], commitments=[[[0.2]]]), {}, "sums to 0.2"),
        (one_state([[1, 0]]), Dataset([[0]], [[[0, 0]]], commitments=[[[1, 0]]]), {}, "2 entries"),
        (game_of(0, resources=1), choices(9, 3), {}, "coverages"),
        (
            game_of(0, resources=1),
            collect(game_of(0, resources=1), episodes=50),
            {"model": "suqr"},
            "on coverage",
        ),
        (games.fishery(), bare(collect(games.fishery(), episodes=20)), {}, "hardly repeat"),
    ],
)
def test_a_log_that_cannot_identify_the_model_is_refused_with_the_cause(game, log, options, message):
    with pytest.raises(InputError, match=message):
        fit(game, log, **options)


def test_a_fit_serves_as_the_follower_model_with_what_its_followers_see():
    game = games.patrol()
    log = collect(game, episodes=200, follower_model="logit:2", sees="action")
    fitted = fit(game, log, sees="action")
    spelled_out = {"follower_model": fitted.model, "sees": "action"}
    assert torch.equal(plan(game, follower_model=fitted).strategies, plan(game, **spelled_out).strategies)


def test_suqr_is_recovered():
    game, truth = game_of(1, (2, 5), resources=2), SUQR(-4, 1.5, 1)
    log = collect(game, plan(game), episodes=1000, randomness=0.5, follower_model=truth)
    fitted = fit(game, log, model="suqr")
    for name, error in fitted.standard_errors.items():
        assert abs(getattr(fitted.model, name) - getattr(truth, name)) < 3.5 * error < 1.5


def test_the_attacks_of_people_give_the_known_figures(outside):
    source = json.loads((outside / "security.json").read_text())
    listed, logs = [], []
    for game in source["games"]:
        rewards = [[game["defender"], game["attacker"]]]
        listed.append(torchsne.SecurityGame(rewards, None, [1], resources=game["resources"], horizon=1))
        rounds = [choice for choice in source["choices"] if choice["game"] == game["name"]]
        targets = np.array([np.repeat(range(len(r["attacks"])), r["attacks"]) for r in rounds]).T
        coverages = [[r["coverage"] for r in rounds]] * len(targets)
        logs.append(Dataset(0 * targets, np.stack([0 * targets, targets], -1), commitments=coverages))
    logit, suqr = fit(listed, logs), fit(listed, logs, model="suqr")
    assert logit.choices == 875
    assert logit.rationality == pytest.approx(0.413, abs=5e-4)
    scores = logit.held_out["uniform"], logit.log_likelihood, suqr.log_likelihood
    assert scores == pytest.approx((-1799, -1707, -1364), abs=0.5)
    weights = suqr.model.coverage, suqr.model.reward, suqr.model.penalty
    assert weights == pytest.approx((-3.91, 0.47, 0.44), abs=5e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ({}, {"follower_model": "logit:5"}),
        ({}, {"follower_model": "logit:5", "sees": "action"}),
        ({}, {"follower_model": "farsighted:0.9"}),
        ({}, {"follower_model": Trembling(0.2)}),
        ({"types": [0.8, 0.2]}, {"follower_model": "logit:9"}),
        ({"actions": (2, 2, 2)}, {"follower_model": "logit:9"}),
        ({"actions": (2, 2, 2)}, {"sees": "action"}),
        ({"resources": 1}, {"follower_model": "suqr:-4:3:3"}),
    ],
)
def test_the_summary_tells_the_true_model_from_random_play(shape, options):
    game = game_of(1, **shape)
    true = checked(game, collect(game, episodes=500, **options), **options)
    assert true["agreement"] == pytest.approx(true["expected_agreement"], abs=0.04)
    assert not true["fits_badly"]
    wrong = checked(game, collect(game, episodes=500), **options)
    assert wrong["fits_badly"]
    assert "--follower-model fitted" in wrong["text"]


def test_the_summary_counts_best_responses_and_names_the_other_sight():
    game = game_of(1)
    log = collect(game, episodes=500, follower_model="logit:5", sees="action")
    payoffs = arrays(1)[0][log.states[:, :-1], 1, log.actions[..., 0]]
    share = (payoffs.argmax(-1) == log.actions[..., 1].numpy()).mean()
    assert checked(game, log, sees="action")["agreement"] == pytest.approx(share)
    blind = checked(game, collect(game, episodes=500, sees="action"))
    assert blind["fits_badly"]
    assert "--sees action" in blind["text"]
