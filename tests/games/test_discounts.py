import numpy as np
import pytest

import torchsne
from torchsne import InputError, games

USUAL_HORIZONS = {
    "chain": 10,
    "fishery": 10,
    "linear": 6,
    "market_entry": 5,
    "patrol": 8,
    "riverswim": 20,
    "taxation": 6,
    "wildlife": 20,
}


@pytest.mark.parametrize("name", games.__all__)
def test_a_discount_alone_makes_a_game_unending(name):
    make = getattr(games, name)
    assert make().horizon == USUAL_HORIZONS[name]
    assert (make(discount=0.5).horizon, make(discount=0.5).discount) == (None, 0.5)
    assert (make(discount=0.5, horizon=3).horizon, make(discount=0.5, horizon=3).discount) == (3, 0.5)
    for wrong in ({"discount": 1.0}, {"discount": -0.1}, {"horizon": 0}):
        with pytest.raises(InputError, match=next(iter(wrong))):
            make(**wrong)


@pytest.mark.parametrize(
    "make", [games.chain, games.wildlife, lambda **span: games.fishery(**span).reference(9)]
)
def test_an_unending_game_is_the_limit_of_long_ones(make):
    unending = torchsne.plan(make(discount=0.6))
    long = torchsne.plan(make(discount=0.6, horizon=45))
    np.testing.assert_allclose(unending.values[0], long.values[0], atol=1e-7)


def test_the_flag_alone_makes_a_game_unending(cli):
    game = games.chain(discount=0.9)
    value = torchsne.evaluate(game, torchsne.plan(game))
    assert cli("plan --game chain --discount 0.9")["value"] == pytest.approx(value)
