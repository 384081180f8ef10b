import sys

import numpy as np
import pytest
import torch
from gymnasium import spaces
from pettingzoo import ParallelEnv
from pettingzoo.classic.rps.rps import parallel_env as rock_paper_scissors
from pettingzoo.test import parallel_api_test, parallel_seed_test

import torchsne
from tests.reference import random_game
from torchsne import InputError, from_pettingzoo, games, to_pettingzoo


class Tank(ParallelEnv):
    """Filling costs now and pays next step. The episode ends early if the tank overflows."""

    possible_agents, metadata = ["user", "owner"], {}

    def __init__(self, repeats=True):
        self._repeats, self._resets = repeats, 0

    def action_space(self, agent):
        return spaces.Discrete(2, start=1)

    def observation_space(self, agent):
        return spaces.Box(0, 2, (1,))

    def _seen(self):
        return dict.fromkeys(self.possible_agents, np.float32([self._level]))

    def reset(self, seed=None, options=None):
        self._resets += not self._repeats
        self.agents, self._level = (
            self.possible_agents[:],
            0.2 * np.random.default_rng(seed + self._resets).random(),
        )
        return self._seen(), {}

    def step(self, actions):
        fills = actions["owner"] - 1
        rewards = {"owner": self._level - 0.1 * fills, "user": float(actions["user"] == 2)}
        self._level += 0.5 * fills
        self.agents = self.agents if self._level < 1.5 else []
        return self._seen(), rewards, {}, {}, {}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "make",
    [*(getattr(games, name) for name in games.__all__), lambda: random_game(0, available=([0, 1, 1], None))],
)
def test_every_game_passes_pettingzoos_checks(make):
    parallel_api_test(env := to_pettingzoo(make()))
    parallel_seed_test(lambda: to_pettingzoo(make()))
    assert env.observation_space("leader").contains(env.reset()[0]["leader"])


def test_rock_paper_scissors():
    game = from_pettingzoo(rock_paper_scissors(max_cycles=3), survey=600)
    policy = torchsne.train_online(game, 20).policy
    answer = policy(0, game.initial_states(1, torch.Generator()))
    np.testing.assert_allclose(answer.leader, 1 / 3)
    assert torchsne.evaluate(game, policy, episodes=20) == pytest.approx(0, abs=1e-9)


def test_a_game_survives_the_round_trip():
    known = games.chain(states=3, horizon=5)
    game, best = (
        from_pettingzoo(to_pettingzoo(known), survey=300),
        torchsne.evaluate(known, torchsne.plan(known)),
    )
    for policy in (
        torchsne.train_online(game, 100).policy,
        torchsne.explore_then_commit(game, 300, accuracy=0.01).policy,
    ):
        assert torchsne.evaluate(game, policy, episodes=200) == pytest.approx(best, abs=0.15)
    with pytest.raises(InputError, match="in order"):
        game.next_states(2, torch.tensor([0]), torch.tensor([[0, 0]]), torch.Generator())
    with pytest.raises(InputError, match="max_states"):
        from_pettingzoo(to_pettingzoo(known), max_states=3)


def test_vector_states_that_can_only_be_stepped_in_order():
    game = from_pettingzoo(Tank(), horizon=4, leader="owner")
    run = torchsne.train_offline(game, torchsne.collect(game, episodes=150), features=game.features)
    assert torchsne.evaluate(game, run.policy, episodes=50) == pytest.approx(4 * 0.1 + 2.5 - 0.2, abs=0.1)


def test_an_environment_that_does_not_repeat_needs_its_rewards():
    with pytest.raises(InputError, match="rewards="):
        torchsne.collect(from_pettingzoo(Tank(repeats=False), horizon=2), episodes=1)
    game = from_pettingzoo(
        Tank(repeats=False), horizon=2, rewards=lambda step, states: torch.ones(len(states), 2, 2, 2)
    )
    assert torchsne.train_online(game, 3, features=game.features).returns.tolist() == [2, 2, 2]


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pettingzoo", None)
    with pytest.raises(ImportError, match=r"\[pettingzoo\]"):
        from_pettingzoo(Tank())


class Timeless(torchsne.Game):
    """An unending game that pays its step."""

    num_actions = (1, 1)
    num_states = 1
    discount = 0.1

    def initial_states(self, n, generator):
        return torch.zeros(n)

    def rewards(self, step, states):
        return torch.full((len(states), 2, 1, 1), float(step))

    def next_states(self, step, states, actions, generator):
        return states


def test_an_unending_game_stays_at_step_0_and_is_truncated():
    env = to_pettingzoo(Timeless())
    env.reset(seed=0)
    while env.agents:
        _, rewards, terminated, truncated, _ = env.step({"leader": 0, "follower": 0})
        assert rewards["leader"] == 0
    assert truncated["leader"] and not terminated["leader"]
