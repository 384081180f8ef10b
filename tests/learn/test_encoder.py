import copy

import pytest
import torch
from torch import nn

import torchsne
from tests.reference import curves, random_game
from torchsne import InputError, collect, evaluate, games, plan, train_offline, train_online
from torchsne._learn import decision
from torchsne.games._fishery import Fishery
from torchsne.nn import MLPEncoder, RandomFourierFeatures


@pytest.fixture(scope="module")
def gap_left():
    grid = games.fishery().reference(301)
    best, myopic = evaluate(grid, plan(grid)), evaluate(grid, plan(grid, myopic=True))
    return lambda game, policy: (best - evaluate(game, policy)) / (best - myopic)


class Pictures(torchsne.Game):
    """A lit pixel that the leader moves. Only the last column pays, and moving right costs."""

    horizon, num_actions = 4, (2, 1)

    def initial_states(self, n, generator):
        return self._draw(torch.randint(2, (n,), generator=generator))

    def _draw(self, column):
        return torch.eye(3)[column][:, None, None, :].expand(-1, 1, 2, 3)

    def rewards(self, step, states):
        return (states[:, 0, 0, 2, None] - torch.tensor([0, 0.1]))[:, None, :, None].expand(-1, 2, 2, 1)

    def next_states(self, step, states, actions, generator):
        return self._draw((states[:, 0, 0].argmax(1) + 2 * actions[:, 0] - 1).clamp(0, 2))


def network(*after):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(
            nn.Conv2d(1, 4, 2),
            nn.Flatten(),
            nn.Dropout(0.05),
            nn.Linear(8, 12),
            *after,
            nn.Unflatten(1, (2, 1, 6)),
        )


@pytest.mark.parametrize("noise_dims", [0, 10])
def test_the_learned_encoder_closes_the_gap_offline(gap_left, noise_dims, tmp_path):
    game = games.fishery(noise_dims=noise_dims)
    data, frozen = collect(game, episodes=2000), copy.deepcopy(game.features).requires_grad_(False)
    before = copy.deepcopy(frozen.state_dict())
    assert gap_left(game, train_offline(game, data, features=frozen).policy) > 0.2
    torch.testing.assert_close(frozen.state_dict(), before, rtol=0, atol=0)
    assert gap_left(game, train_offline(game, data, features=game.features, run_dir=tmp_path).policy) <= 0.1
    for tag in ("encoder/train_loss", "encoder/held_out_loss"):
        assert curves(tmp_path)[tag][-1][1] < curves(tmp_path)[tag][0][1]


def test_the_learned_encoder_closes_the_gap_online(gap_left):
    game = games.fishery()
    assert gap_left(game, train_online(game, 2000, features=game.features).policy) <= 0.1


def test_fixed_features_learn_online(gap_left):
    features = RandomFourierFeatures(1, (1, 3), low=0, high=1)
    assert (
        gap_left(
            games.fishery(), train_online(games.fishery(), 600, features=features, stationary=True).policy
        )
        < 0.2
    )


def test_the_states_units_do_not_matter():
    class Tonnes(Fishery):
        def rewards(self, step, states):
            return super().rewards(step, (states - 7e3) / 1e5)

    game = games.fishery(horizon=3)
    data = collect(game, episodes=200)
    plain = train_offline(game, data, features=MLPEncoder(1, (3, 3)))
    scaled = train_offline(
        Tonnes(horizon=3),
        torchsne.Dataset(data.states * 1e5 + 7e3, data.actions),
        features=MLPEncoder(1, (3, 3)),
    )
    assert scaled.pessimistic_value == pytest.approx(plain.pessimistic_value, abs=0.01)


@pytest.mark.parametrize("feature_loss", ["transition", "decision"])
def test_a_users_module_on_image_states(feature_loss, tmp_path):
    game = Pictures()
    run = train_offline(
        game, collect(game, episodes=300), features=network(), feature_loss=feature_loss, device="cpu"
    )
    assert evaluate(game, run.policy) == pytest.approx(2.2, abs=0.05)
    run.policy.save(tmp_path / "policy.pt")
    assert evaluate(game, torchsne.load_policy(tmp_path / "policy.pt", game, features=network())) == evaluate(
        game, run.policy
    )
    with pytest.raises(InputError, match="features="):
        torchsne.load_policy(tmp_path / "policy.pt", game)


def test_the_decision_loss_reaches_the_encoder(monkeypatch):
    game = games.fishery(horizon=2)
    data = collect(game, episodes=100)

    def trained():
        encoder = MLPEncoder(1, (3, 3), 4, hidden=8)
        train_offline(game, data, features=encoder, feature_loss="decision")
        return encoder.first.weight

    with_gradient = trained()
    earned = decision._earned
    monkeypatch.setattr(decision, "_earned", lambda *arguments: earned(*arguments).detach())
    assert (with_gradient - trained()).abs().max() > 1e-4


def test_an_encoder_in_a_finite_game():
    run = train_online(random_game(0), 150, features=MLPEncoder(1, (3, 2)))
    assert run.summary["policy_value"] > run.summary["optimal_value"] - 0.1


def test_several_followers_in_states_that_are_not_listed():
    known = games.taxation(horizon=3)

    class Unlisted(torchsne.Game):
        horizon, num_actions = 3, known.num_actions
        initial_states, rewards, next_states = known.initial_states, known.rewards, known.next_states

    run = train_online(Unlisted(), 150, features=known.features)
    assert evaluate(known, run.policy) == pytest.approx(evaluate(known, plan(known)), abs=0.03)


def test_a_diverging_encoder_is_named():
    class Root(nn.Module):
        def forward(self, x):
            return (x - x).sqrt()

    with pytest.raises(torchsne.SolverError, match="diverged: Sequential.forward"):
        train_offline(Pictures(), collect(Pictures(), episodes=20), features=network(Root()))


@pytest.mark.parametrize("method", ["initial_states", "rewards", "next_states"])
@pytest.mark.parametrize("damage", [lambda x: x.repeat_interleave(2, 0), lambda x: x * torch.nan])
def test_a_faulty_method_is_named(method, damage):
    game = Pictures()
    setattr(game, method, lambda *arguments: damage(getattr(Pictures(), method)(*arguments)))
    with pytest.raises(InputError, match=f"Pictures.{method}"):
        train_online(game, 2, features=network())


def test_faulty_or_missing_features_are_named():
    with pytest.raises(InputError, match="Sequential.forward has nan"):
        train_online(Pictures(), 2, features=network(nn.Threshold(9, torch.nan)))
    with pytest.raises(InputError, match="features=game.features"):
        train_online(games.fishery(), 2)
