import numpy as np
import pytest
import torch

import torchsne
from torchsne import InputError, games


def test_a_raid_takes_a_level_unless_it_is_covered():
    game = games.wildlife(sites=2)
    full = torch.full((4000,), game.names.states.index("herds-22"))
    generator = torch.Generator().manual_seed(0)

    def after(covered, site):
        actions = torch.tensor([covered, site]).expand(len(full), 2)
        return np.array(game.names.states)[game.next_states(0, full, actions, generator)]

    assert set(after(1, 0)) == {"herds-22"}
    assert (after(0, 0) == "herds-12").mean() == pytest.approx(0.98, abs=0.01)
    assert (after(0, 1) == "herds-21").mean() == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize(
    ("options", "ahead", "myopic"),
    [({}, 15.5, 11.2), ({"margin": 0.02}, 15.4, 10.6), ({"follower_model": "logit:5"}, 13.9, 11.9)],
)
def test_planning_ahead_gains_what_the_docs_say(options, ahead, myopic):
    game = games.wildlife()
    assert torchsne.evaluate(game, torchsne.plan(game, **options)) == pytest.approx(ahead, abs=0.05)
    assert torchsne.evaluate(game, torchsne.plan(game, myopic=True, **options)) == pytest.approx(
        myopic, abs=0.05
    )


def test_too_many_sites():
    with pytest.raises(InputError, match="triples"):
        games.wildlife(sites=30)


def test_the_environment_draws_the_cover_and_keeps_to_the_resources():
    env = torchsne.to_pettingzoo(games.wildlife(sites=2, horizon=1))
    env.reset(seed=0)
    caught = []
    for _ in range(400):
        env.reset()
        _, rewards, _, _, infos = env.step({"leader": np.array([0.25, 1.0]), "follower": 0})
        caught.append(rewards["follower"] < 0)
    assert infos["leader"]["played_instead"] == pytest.approx([0.2, 0.8])
    assert np.mean(caught) == pytest.approx(0.2, abs=0.06)
    env.reset()
    with pytest.raises(InputError, match="coverage from 0 to 1"):
        env.step({"leader": 1, "follower": 0})
