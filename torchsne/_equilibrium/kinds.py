"""The stages other than a plain mix of rows: coverage, followers of unknown type, and a seen action."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import SUM_TOLERANCE, Array, Data, as_array, first_index
from torchsne._equilibrium.stages import Layout, layout_of, pick
from torchsne._errors import InputError, check_number

COVER = "uncovered", "covered"
"""What stands for the defender's action in a security game: whether the attacked target was covered."""


class _ByChances(Layout):
    """A stage whose averages and draws follow from its `chances`."""

    def average(self, payoffs: Float[Array, "n *payoffs"], strategies: Float[Array, "n T"]) -> Array:
        return (self.chances(strategies) * payoffs).sum(tuple(range(1, payoffs.ndim)))

    def draw(
        self, strategies: Float[Array, "n T"], draws: Float[Array, "players n 1"]
    ) -> Int[Array, "n players"]:
        joint = self.joint(strategies)
        rows = pick(joint.sum(2), draws[0])
        profiles = pick(joint[np.arange(len(rows)), rows], draws[1])
        return np.column_stack([rows, self.actions[profiles]])


class Covering(_ByChances):
    """The commitment is each target's chance of being covered, and the follower attacks one target.

    A cell is whether the attacked target was covered, and which it was.
    """

    name = "coverage"
    resources: float

    def __init__(self, targets: int, resources: float) -> None:
        super().__init__((2, targets))
        self.resources = check_number(resources, "resources", "the number of patrols, 0 or more")
        self._hold([(targets,), (targets,)])

    def chances(self, strategies: Float[Array, "*batch T"]) -> Float[Array, "*batch 2 targets"]:
        coverage, attack = self.split(strategies)
        chances = np.empty((*strategies.shape[:-1], *self.num_actions), strategies.dtype)
        covered = np.multiply(coverage, attack, out=chances[..., 1, :])
        np.subtract(attack, covered, out=chances[..., 0, :])
        return chances

    def facing(
        self, payoffs: Float[Array, "n 2 targets"], commitments: Float[Array, "n targets"]
    ) -> Float[Array, "n 1 targets"]:
        return ((1 - commitments) * payoffs[:, 0] + commitments * payoffs[:, 1])[:, None]

    def even(self, games: int, available: Bool[Array, "n actions"] | None) -> Float[Array, "n T"]:
        targets = self.commitment
        row = np.repeat([min(self.resources / targets, 1.0), 1 / targets], targets)
        return np.tile(row, (games, 1))


class Typed(_ByChances):
    """One commitment meets a follower whose type is drawn afresh. Each type has its payoffs and response."""

    def __init__(self, base: Layout, shares: Float[Array, "K"]) -> None:
        if base.followers > 1:
            raise InputError("types is for one follower, and this game has several. Leave one of them out.")
        super().__init__(base.num_actions)
        self.base = base
        self.name = f"{base.name} with types"
        self.resources = base.resources
        self.shares = shares
        self.type_axes = (len(shares),)
        self.cell_shape = (1, *base.cell_shape)
        self._hold([base.strategy_shapes[0], (len(shares), base.profiles)])

    def chances(self, strategies: Float[Array, "*batch T"]) -> Float[Array, "*batch K A B"]:
        commitment, responses = self.split(strategies)
        repeated = np.broadcast_to(commitment[..., None, :], (*responses.shape[:-1], self.commitment))
        return self.base.chances(np.concatenate([repeated, responses], -1)) * self.shares[:, None, None]

    def joint(self, strategies: Float[Array, "*batch T"]) -> Float[Array, "*batch A B"]:
        commitment, responses = self.split(strategies)
        return self.base.joint(np.concatenate([commitment, self.shares @ responses], -1))

    def facing(
        self, payoffs: Float[Array, "n K A B"], commitments: Float[Array, "n commitment"]
    ) -> Float[Array, "n K B"]:
        return np.hstack([self.base.facing(part, commitments) for part in payoffs.swapaxes(0, 1)])

    def even(self, games: int, available: Bool[Array, "n actions"] | None) -> Float[Array, "n T"]:
        commitment, response = self.base.split(self.base.even(games, available))
        return np.hstack([commitment, np.tile(response, len(self.shares))])

    def earned(
        self, payoffs: Float[Array, "n K A B"], strategies: Float[Array, "n T"], cells: Int[Array, "n"]
    ) -> Float[Array, "n"]:
        games = np.arange(len(cells))
        shape = len(cells), len(self.shares), self.cells
        weights = self.chances(strategies).reshape(shape)[games, :, cells]
        return (weights * payoffs.reshape(shape)[games, :, cells]).sum(1) / weights.sum(1)


class Observed(_ByChances):
    """The followers see the action that was drawn, so the strategies hold their answer to each row."""

    def __init__(self, base: Layout) -> None:
        super().__init__(base.num_actions)
        self.base = base
        self.shares = base.shares
        self.type_axes = base.type_axes
        self.cell_shape = base.cell_shape
        self._hold([(base.commitment,), (base.commitment, base.width - base.commitment)])

    def chances(self, strategies: Float[Array, "*batch T"]) -> Float[Array, "*batch_payoffs"]:
        commitment, answers = self.split(strategies)
        rows = commitment[..., None] * np.eye(self.commitment)
        return self.base.chances(np.concatenate([rows, answers], -1)).sum(strategies.ndim - 1)

    def joint(self, strategies: Float[Array, "*batch T"]) -> Float[Array, "*batch A J"]:
        chances = self.chances(strategies)
        return chances.sum(-3) if self.type_axes else chances


def as_shares(types: Data) -> Float[Array, "K"]:
    """The types' shares, checked."""
    shares = as_array(types, "types")
    if shares.ndim != 1 or len(shares) == 0:
        raise InputError(f"types has shape {shares.shape}. Give one share for each type, such as [0.7, 0.3].")
    wrong = ~(shares >= 0)
    if wrong.any():
        (index,) = first_index(wrong)
        raise InputError(f"types has {shares[index]:g} at index {index}. A share may not be negative or NaN.")
    if abs(shares.sum() - 1) > SUM_TOLERANCE:
        raise InputError(f"The shares in types sum to {shares.sum():.6g}. They must sum to 1.")
    return shares / shares.sum()


def stage_of(num_actions: tuple[int, ...], types: Data | None = None, resources: Any = None) -> Layout:
    """The stage with these cells: a coverage if there are resources, and with types if there are shares."""
    base = layout_of(num_actions) if resources is None else Covering(num_actions[1], resources)
    return base if types is None else Typed(base, as_shares(types))


def described(layout: Layout) -> dict[str, Any]:
    """The arguments of `stage_of` beside the action counts, as plain values."""
    return {"types": layout.shares.tolist() if layout.type_axes else None, "resources": layout.resources}
