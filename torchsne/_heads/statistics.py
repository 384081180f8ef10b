"""What a finite game's regression keeps of its data. Its size doesn't grow with the episodes."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._storage import State

if TYPE_CHECKING:
    import scipy.sparse

Fit = tuple[Float[Array, "d 2"], Float[Array, "d *d"], Float[Array, "rows"]]
"""The weights, Λ⁻¹ or its diagonal, and each row's φᵀΛ⁻¹φ."""


class Statistics:
    """The interface of `Counts` and `Dense`.

    Args:
        stationary: Pool all steps, none, or with None as far as the data bears it out.
    """

    features: Float[Array, "rows d"] | None = None
    reach = 1.0
    """A bound on the features' 1-norm."""
    stored: tuple[str, ...]
    """The arrays that a checkpoint keeps."""

    def __init__(self, steps: int, stationary: bool | None, dim: int, states: int) -> None:
        self.groups = 1 if stationary else steps
        self.automatic = stationary is None and steps > 1
        self.dim = dim
        self.states = states
        self.alphas: Float[Array, "groups"] = np.zeros(self.groups)
        """The most samples that each step borrows from the others."""

    def start_from(self, counts: list["scipy.sparse.csr_array"]) -> None:
        """Take in each group's counts `[rows, S+1]`, before any episode."""
        raise NotImplementedError

    def add(self, rows: Int[Array, "length"], following: Int[Array, "length"]) -> None:
        """Take in one episode."""
        raise NotImplementedError

    def review(self, episodes: int) -> None:
        """Keep the pooling up to date, ever more rarely, so that an episode's mean cost stays flat."""
        raise NotImplementedError

    def regress(self, step: int, values: Float[Array, "S"], centre: float) -> Fit:
        """Fit the next value less `centre`, and the square of that."""
        raise NotImplementedError

    def doubt(self, step: int, u: Float[Array, "rows"]) -> None:
        """For exploring: raise the u of a fit where what the step borrows should be put to the test."""

    def carry(self, step: int, mass: Float[Array, "rows"]) -> Float[Array, "S+1"]:
        """Where the data says that this mass goes. What it has never seen goes nowhere."""
        raise NotImplementedError

    def logdet(self) -> float:
        """The mean over the steps of log det Λ."""
        raise NotImplementedError

    def _borrowed(self) -> float:
        raise NotImplementedError

    def pooled_share(self) -> float:
        """How much of the other steps' data a step uses, from 0 to 1."""
        return self._borrowed() if self.automatic else float(self.groups == 1)

    def state(self) -> State:
        return {name: getattr(self, name) for name in self.stored}

    def restore(self, state: State) -> None:
        for name in self.stored:
            setattr(self, name, state[name].numpy().copy())
