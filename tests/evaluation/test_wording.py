"""What the verdict and the followers' line say."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import torchsne
from torchsne import Dataset, Policy, TabularGame
from torchsne._cli.report import case_lines
from torchsne._learn.coverage import Case

LOW, HIGH = BUY, PASS = range(2)


def shop(high_pays=3.0, buys_at_high=1.0, **length):
    rewards = [[[[1.0, 0.0], [high_pays, 0.0]], [[1.0, 0.0], [buys_at_high, 0.0]]]]
    return TabularGame(rewards, [[[[1.0]]]], [1.0], **(length or {"horizon": 4}))


def playing(price, answer=BUY, steps=4):
    return Policy.from_strategies(*(np.tile(np.eye(2)[action], (steps, 1, 1)) for action in (price, answer)))


def log(episodes=100, steps=4, passing=0.0, **options):
    """Both prices equally often."""
    actions = np.random.default_rng(0).random((episodes, steps, 2)) < [0.5, passing]
    return Dataset(np.zeros((episodes, steps + 1)), actions.astype(int), **options)


@pytest.mark.parametrize(
    ("length", "unit", "weight"),
    [
        ({"horizon": 4}, "per episode of 4 steps.", 4),
        ({"horizon": 8}, "per episode of 8 steps (the logged episodes average 4).", 8),
        ({"horizon": 4, "discount": 0.5}, "per episode of 4 steps, at a discount of 0.5.", 1.875),
        ({"discount": 0.9}, "over all time, at a discount of 0.9.", 10),
    ],
)
def test_the_verdict_has_a_unit(length, unit, weight):
    policy = playing(HIGH, steps=length.get("horizon", 1))
    found = torchsne.compare(shop(**length), log(), policy, stationary=True)
    assert f"totals {unit}" in found.verdict.text
    per_step = float(found.verdict.text.partition("the gains are ")[2].split()[0])
    assert per_step == pytest.approx(found.gain.estimate / weight, rel=1e-3)


def test_a_worse_policy_is_called_so():
    worse = "No gain shown. The policy is worse than the logged play"
    assert torchsne.compare(shop(), log(), playing(LOW)).verdict.text.startswith(f"{worse}, and more data")
    shunned = torchsne.compare(shop(buys_at_high=-1.0), log(), playing(HIGH), follower_model="rational")
    assert shunned.verdict.text.startswith(f"{worse} if the followers answer as assumed")


def test_well_logged_cases_are_not_blamed():
    game = shop(high_pays=1.0)
    text = torchsne.compare(game, log(), playing(HIGH)).verdict.text
    assert text.startswith("No gain shown") and "are well logged" in text
    text = torchsne.compare(game, log(passing=0.5), playing(HIGH), follower_model="logit:0.01").verdict.text
    assert text.startswith("No gain shown") and "need more data" not in text
    found = torchsne.compare(game, log(), playing(HIGH), follower_model="logit:1")
    assert "model fits the log badly" in found.verdict.text
    assert "likeliest choice 100% of the time; if it were true, that would be 73%" in found.followers["text"]


def test_planned_responses_are_not_checked_as_rational_ones():
    planned = torchsne.compare(shop(), log(passing=0.5), playing(HIGH, PASS))
    assert planned.followers["agreement"] is None and not planned.followers["fits_badly"]
    assert "rational" not in planned.followers["text"] + " ".join(planned.assumptions)
    assert torchsne.compare(shop(), log(passing=0.5), playing(HIGH, BUY)).followers["fits_badly"]


def test_one_episode_leaves_the_logged_value_open():
    found = torchsne.compare(shop(horizon=40), log(1, 40), playing(HIGH, steps=40))
    assert found.logged_value.low < 40 * 2 < found.logged_value.high
    assert found.logged_value.high - found.logged_value.low > 2 * 40**0.5
    assert "single episode" in found.verdict.text


def test_scattered_steps_are_counted():
    cases = [
        Case(step=step, state="s", actions=("a", "x"), probability=0.1, logged=0) for step in range(0, 99, 2)
    ]
    assert case_lines(cases, pooled=False) == [
        "  50 steps between 0 and 98, state s, actions a / x: chance up to 10%, never logged"
    ]


@pytest.mark.parametrize(("options", "warned"), [("", True), ("--follower-model logit:1", False)])
def test_filled_in_best_responses_are_told_only_if_they_are_used(cli, monkeypatch, options, warned):
    Path("payoffs.csv").write_text("leader_action,follower_action,leader_reward,follower_reward\na,x,1,1\n")
    Path("policy.csv").write_text("Price\na\n")
    said = []
    monkeypatch.setattr(warnings, "warn", lambda message, **_: said.append(message))
    cli(f"evaluate --payoffs payoffs.csv --policy policy.csv --columns action=Price {options}")
    assert any("best-respond" in message for message in said) == warned
