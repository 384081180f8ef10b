import numpy as np
import pytest
import torch

import torchsne
from scripts.examples import subsidy_schedule
from torchsne.nn import StackelbergLayer, StackelbergPlanner

PLANNER = StackelbergPlanner(StackelbergLayer(backend="native"))


def game(actions=(3, 3), horizon=4, states=3, seed=0):
    rng = np.random.default_rng(seed)
    rewards = torch.tensor(rng.uniform(-1, 1, (horizon, states, len(actions), *actions)))
    rewards[:, :, 2:] = rewards[:, :, 1:2]
    return rewards, torch.tensor(rng.normal(size=(horizon, states, *actions, states)))


def planned(rewards, logits):
    return torchsne.plan(torchsne.TabularGame(rewards, logits.softmax(-1), [1, 0, 0]), pure=True).values[:4]


@pytest.mark.parametrize("backend", ["cvxpylayers", "native"])
@pytest.mark.parametrize("actions", [(3, 3), (3, 2, 2)])
def test_values_and_gradients_match_plan(actions, backend):
    inputs = [part.requires_grad_() for part in game(actions)]
    values = StackelbergPlanner(StackelbergLayer(0, backend))(inputs[0], inputs[1].softmax(-1)).value
    gradients = torch.autograd.grad(values.square().sum(), inputs)
    with torch.no_grad():
        torch.testing.assert_close(values, planned(*inputs))
        for k, nudge in enumerate(game(actions, seed=1)):
            ends = []
            for step in (1e-6, -1e-6):
                moved = list(inputs)
                moved[k] = inputs[k] + step * nudge
                ends.append(planned(*moved).square().sum())
            numeric = (ends[0] - ends[1]) / 2e-6
            torch.testing.assert_close((gradients[k] * nudge).sum(), numeric, rtol=1e-5, atol=0)


def test_a_discount_is_a_weight_on_later_rewards():
    rewards, logits = game()
    weighted = rewards * 0.5 ** torch.arange(4.0).reshape(4, 1, 1, 1, 1)
    values = PLANNER(rewards, logits.softmax(-1), discount=0.5).value
    torch.testing.assert_close(values[0], planned(weighted, logits)[0])


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-5), (torch.bfloat16, 0.05)])
def test_transitions_broadcast_in_any_precision(dtype, error):
    rewards, logits = (part.to(dtype) for part in game())
    logits = logits[:1, :, :, :1]
    answer = PLANNER(rewards, logits.softmax(-1))
    assert (answer.value.dtype, answer.leader.shape, answer.followers[0].shape) == (
        dtype,
        (4, 3, 3),
        (4, 3, 3),
    )
    expected = planned(rewards.double(), logits.double().expand(4, 3, 3, 3, 3))
    torch.testing.assert_close(answer.value.double(), expected, atol=error, rtol=0)


def test_smoothed_planning_works_under_transforms():
    rewards, logits = game()
    planner = StackelbergPlanner(StackelbergLayer(0.1, "native"))

    def value(rewards, logits):
        return planner(rewards, logits.softmax(-1)).value[0].sum()

    both = torch.func.vmap(torch.func.grad(value), (None, 0))(rewards, torch.stack([-logits, logits]))
    torch.testing.assert_close(both[1], torch.autograd.functional.vjp(value, (rewards, logits))[1][0])
    assert torch.autograd.gradcheck(
        value, (rewards.requires_grad_(), logits.requires_grad_()), fast_mode=True
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r, p: PLANNER(r[0], p), "rewards has shape"),
        (lambda r, p: PLANNER(r, p[:2]), "transitions has shape"),
        (lambda r, p: PLANNER(r, p[0]), "transitions has shape"),
        (lambda r, p: PLANNER(r, 0.9 * p), "sum to 0.9"),
        (lambda r, p: PLANNER(r, p.log()), "negative"),
        (lambda r, p: PLANNER(r.log(), p), "rewards has nan"),
        (lambda r, p: PLANNER(r, p, discount=1.5), "discount"),
        (lambda r, p: StackelbergPlanner(0.1), "layer is"),
    ],
)
def test_bad_input_is_named(change, message):
    rewards, logits = game()
    with pytest.raises(torchsne.InputError, match=message):
        change(rewards, logits.softmax(-1))


def test_the_schedule_example_matches_a_search_on_plan():
    found = subsidy_schedule.descend()
    torch.testing.assert_close(found, subsidy_schedule.search(), atol=5e-3, rtol=0)
    assert found[-1] > found[0] + 0.05
