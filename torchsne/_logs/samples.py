"""The rewards that were observed, summed up by case."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array, check_size
from torchsne._equilibrium.stages import Layout


class Samples(NamedTuple):
    """The rewards seen in each step, state and joint action. Pooled steps make a first axis of 1."""

    count: Int[Array, "steps S cells"]  # type: ignore[assignment]
    mean: Float[Array, "steps S cells players"]
    squares: Float[Array, "steps S cells players"]
    """The sum of squared deviations from the mean."""

    @classmethod
    def empty(cls, steps: int, states: int, layout: Layout) -> Self:
        shape = steps, states, layout.cells, len(layout.num_actions)
        check_size(int(np.prod(shape)), "The table of rewards", "Use fewer states, or stationary=True.")
        return cls(np.zeros(shape[:3], np.int64), np.zeros(shape), np.zeros(shape))

    def add(
        self,
        steps: Int[Array, "n"],
        states: Int[Array, "n"],
        cells: Int[Array, "n"],
        rewards: Float[Array, "n players"],
    ) -> None:
        """Merge in place, by Chan's formula, which loses no precision to large offsets."""
        flat = np.ravel_multi_index((steps % len(self.count), states, cells), self.count.shape)
        cases, first, which, new = np.unique(flat, return_index=True, return_inverse=True, return_counts=True)
        index = np.unravel_index(cases, self.count.shape)
        old = self.count[index]
        for player, column in enumerate(rewards.T):
            mean = column[first] + np.bincount(which, column - column[first][which]) / new
            shift = mean - self.mean[..., player][index]
            within = np.bincount(which, (column - mean[which]) ** 2)
            self.squares[..., player][index] += within + shift**2 * (old * new / (old + new))
            self.mean[..., player][index] += shift * (new / (old + new))
        self.count[index] += new

    def standard_errors(self) -> Float[Array, "steps S cells players"]:
        """Each variance counts one more deviation, of the player's pooled size, so few samples suffice."""
        pooled = self.squares.sum((0, 1, 2)) / max(np.maximum(self.count - 1, 0).sum(), 1)
        return np.sqrt(self.squares + pooled) / np.maximum(self.count, 1)[..., None]

    def limits(self) -> tuple[Float[Array, "players"], Float[Array, "players"]]:
        """Each player's least and greatest mean."""
        seen = self.mean[self.count > 0]
        return seen.min(0), seen.max(0)
