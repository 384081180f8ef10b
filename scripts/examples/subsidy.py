"""Learn the cheapest subsidy that makes a follower cooperate, by gradient descent through the layer.

A regulator inspects or rests; a firm cheats or complies. Inspections are costly, and the firm complies only
if they are likely enough. A subsidy for complying, paid from a budget that wastes more as it grows, lets the
regulator inspect less. The layer says how much less, and a grid search checks the answer.
"""

import torch
from torch import Tensor

import torchsne

REGULATOR = torch.tensor([[-6.0, -2.0], [-8.0, 0.0]], dtype=torch.float64)  # inspect, rest x cheat, comply
FIRM = torch.tensor([[-1.0, 0.0], [2.0, 0.0]], dtype=torch.float64)
COMPLIES = torch.tensor([0.0, 1.0], dtype=torch.float64)


def firm(subsidy: Tensor) -> Tensor:
    return FIRM + subsidy[..., None, None] * COMPLIES


def cost(subsidy: Tensor, value: Tensor) -> Tensor:
    return 0.2 * subsidy + 0.3 * subsidy**2 - value


def descend(steps: int = 80) -> float:
    layer = torchsne.nn.StackelbergLayer()
    subsidy = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.SGD([subsidy], lr=0.2)
    for _ in range(steps):
        optimiser.zero_grad()
        cost(subsidy, layer(REGULATOR, firm(subsidy)).value).backward()
        optimiser.step()
    return subsidy.item()


def search() -> float:
    subsidies = torch.linspace(0, 3, 3001, dtype=torch.float64)
    return subsidies[cost(subsidies, torchsne.solve(REGULATOR, firm(subsidies)).value).argmin()].item()


if __name__ == "__main__":
    found = descend()
    answer = torchsne.solve(REGULATOR, firm(torch.tensor(found)))
    print(f"subsidy by gradient descent {found:.3f}, by grid search {search():.3f}")
    print(
        f"the regulator inspects with probability {answer.leader[0]:.3f}; the firm complies: "
        f"{bool(answer.followers[0][1])}"
    )
