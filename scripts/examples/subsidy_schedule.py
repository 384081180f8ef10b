"""Tune a subsidy for each step of a game, by gradient descent through the planner.

A regulator inspects or rests; a firm cheats or complies. The firm is either careful or lax, and a lax firm
gains more by cheating. A subsidy for complying lets the regulator inspect less. But inspections also keep
the firm careful, which matters most early on, so the best subsidy changes from step to step. A search
that needs no gradients, on `torchsne.plan`, checks the answer.
"""

import scipy.optimize
import torch
from torch import Tensor

import torchsne

HORIZON = 5
# The axes: the state (careful, lax), then inspect or rest, then cheat or comply.
REGULATOR = torch.tensor([[[-6.0, -2.0], [-8.0, 0.0]], [[-9.0, -3.0], [-12.0, -1.0]]], dtype=torch.float64)
FIRM = torch.tensor([[[-1.0, 0.0], [2.0, 0.0]], [[-1.0, 0.0], [3.0, 0.0]]], dtype=torch.float64)
COMPLIES = torch.tensor([0.0, 1.0], dtype=torch.float64)
# The next state depends on the regulator's action alone.
TRANSITIONS = torch.tensor([[0.9, 0.1], [0.6, 0.4]], dtype=torch.float64).reshape(1, 1, 2, 1, 2)


def rewards(subsidies: Tensor) -> Tensor:
    firm = FIRM + subsidies[:, None, None, None] * COMPLIES
    return torch.stack([REGULATOR.expand_as(firm), firm], 2)


def cost(subsidies: Tensor, value: Tensor | float) -> Tensor:
    return (0.3 * subsidies**2).sum() - value


def descend(steps: int = 40) -> Tensor:
    planner = torchsne.nn.StackelbergPlanner(torchsne.nn.StackelbergLayer(backend="native"))
    subsidies = torch.full((HORIZON,), 0.1, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.SGD([subsidies], lr=0.8)
    for _ in range(steps):
        optimiser.zero_grad()
        value = planner(rewards(subsidies), TRANSITIONS).value[0, 0]
        cost(subsidies, value).backward()
        optimiser.step()
    return subsidies.detach()


def planned_cost(subsidies: Tensor) -> float:
    transitions = TRANSITIONS.expand(HORIZON, 2, 2, 2, 2)
    game = torchsne.TabularGame(rewards(subsidies), transitions, [1, 0])
    return float(cost(subsidies, torchsne.evaluate(game, torchsne.plan(game))))


def search() -> Tensor:
    found = scipy.optimize.minimize(lambda x: planned_cost(torch.tensor(x)), [0.1] * HORIZON, method="Powell")
    return torch.tensor(found.x)


if __name__ == "__main__":
    schedules = {"no subsidy": torch.zeros(HORIZON), "gradient descent": descend(), "search": search()}
    for name, subsidies in schedules.items():
        listed = " ".join(f"{subsidy:.3f}" for subsidy in subsidies)
        print(f"{name:>16}: subsidies {listed}, cost {planned_cost(subsidies):.4f}")
