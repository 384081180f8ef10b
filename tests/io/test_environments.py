"""Environments as people write them, which is not always as PettingZoo's API says."""

import random

import numpy as np
import pytest
import torch
from gymnasium import spaces
from pettingzoo import ParallelEnv
from pettingzoo.utils.conversions import aec_to_parallel, parallel_to_aec

import torchsne
from torchsne import InputError, from_pettingzoo

AGENTS = ["boss", "worker"]


class Duel(ParallelEnv):
    """The boss earns 1 for action 1. The agents stay listed whatever the flags say."""

    metadata = {"is_parallelizable": True}
    render_mode = None
    possible_agents = AGENTS
    max_cycles = 3
    terminates = truncates = 99

    def observation_space(self, agent):
        return spaces.Discrete(9)

    def action_space(self, agent):
        return spaces.Discrete(2)

    def seen(self):
        return self.time

    def info(self):
        return {}

    def noise(self):
        return 0.0

    def reset(self, seed=None, options=None):
        self.agents = AGENTS[:]
        self.time = 0
        self.rng = np.random.default_rng(seed)
        self.start = self.rng.random()
        return dict.fromkeys(AGENTS, self.seen()), dict.fromkeys(AGENTS, self.info())

    def step(self, actions):
        self.time += 1
        rewards = {"boss": actions["boss"] + self.noise(), "worker": 0.0}
        parts = self.seen(), self.time >= self.terminates, self.time >= self.truncates, self.info()
        observations, terminations, truncations, infos = (dict.fromkeys(AGENTS, part) for part in parts)
        return observations, rewards, terminations, truncations, infos


def duel(base=Duel, **changes):
    return type("Changed", (base,), changes)()


def greedy_return(env, **options):
    game = from_pettingzoo(env, survey=60, **options)

    def policy(step, states):
        return torchsne.solve(*game.rewards(step, states).unbind(1))

    return float(torchsne.collect(game, policy=policy, episodes=1).rewards[..., 0].sum())


def mask(env):
    return np.array([1, env.time > 0], np.int8)


@pytest.mark.parametrize(
    "changes",
    [
        {"seen": lambda env: {"observation": env.time, "action_mask": mask(env)}},
        {"seen": lambda env: {"obs": env.time, "action_mask": mask(env).tolist()}},
        {"info": lambda env: {"action_mask": mask(env)}},
    ],
)
def test_masks_wherever_they_are_put(changes):
    game = from_pettingzoo(duel(**changes), survey=60)
    assert game.available(0, game.initial_states(1, torch.Generator()))[0].tolist() == [[True, False]]
    assert torchsne.evaluate(game, torchsne.train_online(game, 30).policy, episodes=5) == 2


@pytest.mark.parametrize("finite", [True, False])
@pytest.mark.parametrize("flag", ["terminates", "truncates"])
def test_flags_end_an_episode_whose_agents_stay_listed(flag, finite):
    assert greedy_return(duel(**{flag: 2}), finite=finite) == 2


def test_an_agent_that_is_out_earns_no_more():
    def step(env, actions):
        observations, rewards, _, truncations, infos = Duel.step(env, actions)
        return observations, rewards, {"boss": env.time == 1, "worker": False}, truncations, infos

    assert greedy_return(duel(step=step)) == 1


class Late(Duel):
    """Like the rock-paper-scissors of PettingZoo's guide: spaces that need a seed, and no max_cycles."""

    max_cycles = None
    truncates = 4

    def action_space(self, agent):
        return spaces.Discrete(2, seed=self.rng)

    def seen(self):
        return np.array(self.time)


def test_spaces_and_a_horizon_that_show_only_in_play():
    assert greedy_return(Late()) == 4
    assert greedy_return(duel(Late, possible_agents=None), horizon=2) == 2
    with pytest.raises(InputError, match="Give horizon="):
        from_pettingzoo(duel(Late, terminates=2))


def test_an_aec_environment_is_told_how_to_convert():
    with pytest.raises(InputError, match=r"aec_to_parallel\(env\)"):
        from_pettingzoo(parallel_to_aec(Duel()))
    assert greedy_return(aec_to_parallel(parallel_to_aec(Duel()))) == 3


def test_observations_that_do_not_fit_are_named():
    with pytest.raises(InputError, match="'boss' observes 20, which is not in"):
        from_pettingzoo(duel(seen=lambda env: 20))
    with pytest.raises(InputError, match="mask of 3 entries"):
        from_pettingzoo(duel(info=lambda env: {"action_mask": [1, 1, 1]}))


class Floating(Duel):
    """Each seed shows other observations."""

    def observation_space(self, agent):
        return spaces.Box(0, 9, (1,))

    def seen(self):
        return np.float32([self.time + self.start])


def seeds_globally(env, seed=None, options=None):
    random.seed(seed)
    return Duel.reset(env, seed)


@pytest.mark.parametrize(
    "changes",
    [
        {"noise": lambda env: env.rng.normal()},
        {"noise": lambda env: float(env.rng.random() < 0.2)},
        {"noise": lambda env: random.random(), "reset": seeds_globally},
        {"noise": lambda env: env.start, "seen": lambda env: np.float32([env.time])},
    ],
)
def test_replays_never_show_the_players_a_rewards_noise(changes):
    with pytest.raises(InputError, match="rewards are random.*rewards="):
        from_pettingzoo(duel(Floating, **changes))
    means = torch.tensor([[[0.0, 0], [1, 1]], [[0, 0], [0, 0]]])
    game = from_pettingzoo(duel(Floating, **changes), rewards=lambda step, states: means[None])
    assert game.rewards(0, game.initial_states(1, torch.Generator())).tolist() == [means.tolist()]


def test_noise_that_starts_late_is_caught_in_play():
    late = duel(Floating, noise=lambda env: env.rng.normal() if env.time > 9 else 0.0)
    game = from_pettingzoo(late, horizon=10)
    with pytest.raises(InputError, match="random: at step 9"):
        torchsne.collect(game, episodes=1)


def test_random_moves_with_sure_rewards_are_replayed_and_global_generators_kept():
    before = random.getstate(), np.random.get_state()[1].tolist()
    env = duel(Floating, seen=lambda env: np.float32([env.rng.random()]))
    game = from_pettingzoo(env)
    assert (random.getstate(), np.random.get_state()[1].tolist()) == before
    after_features = torch.get_rng_state()
    assert game.rewards(0, game.initial_states(1, torch.Generator()))[0, 0].tolist() == [[0, 0], [1, 1]]
    assert torch.equal(torch.get_rng_state(), after_features)


def test_a_masked_action_is_never_played():
    game = from_pettingzoo(duel(Floating, info=lambda env: {"action_mask": mask(env)}))
    start = game.initial_states(1, torch.Generator())
    assert game.sample_rewards(0, start, torch.tensor([[1, 0]]), torch.Generator()).tolist() == [[0, 0]]

    offers_last = torchsne.TabularGame(
        torch.zeros(1, 2, 2, 1), [[[[1.0]]]], [1], horizon=1, available=([0, 1], None)
    )
    env = torchsne.to_pettingzoo(offers_last)
    env.reset(seed=0)
    assert env.step({"leader": 0, "follower": 0})[-1] == {"leader": {"played_instead": 1}, "follower": {}}


def test_given_rewards_stop_when_the_episode_does():
    game = from_pettingzoo(duel(Floating, terminates=1), rewards=lambda step, states: torch.ones(1, 2, 2, 2))
    start = game.initial_states(1, torch.Generator())
    after = game.next_states(0, start, torch.tensor([[0, 0]]), torch.Generator())
    assert game.rewards(0, start).all()
    assert not game.rewards(1, after).any()


def test_what_a_survey_missed():
    env = Duel()
    with pytest.warns(UserWarning, match="never tried 9 joint"):
        game = from_pettingzoo(env, survey=1)
    env.seen = lambda: 8
    assert game.names.states[game.initial_states(1, torch.Generator())] == "(unsurveyed)"
