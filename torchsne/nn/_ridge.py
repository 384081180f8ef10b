"""Ridge regression. Every head, and the encoder's loss, solves through this."""

import torch
from jaxtyping import Float
from torch import Tensor

from torchsne._errors import InputError


class Ridge:
    """Λ = gram + ridge·I, factored. It is differentiable, and leading axes are a batch.

    Args:
        gram: Σ φφᵀ, `[..., d, d]`.
        diagonal: The features are one-hot, and `gram` is only the diagonal, `[..., d]`.
    """

    def __init__(
        self, gram: Float[Tensor, "*batch_d_d"], ridge: float = 1.0, *, diagonal: bool = False
    ) -> None:
        self._diagonal = diagonal
        if diagonal:
            self._factor = gram + ridge
            return
        self._factor, failed = torch.linalg.cholesky_ex(gram + ridge * torch.eye(gram.shape[-1]).to(gram))
        if failed.any() and not gram.isnan().any():  # What is not a number stays so, for the caller to name.
            raise InputError("The features are too large for the regression. Scale them to norm 1 or less.")

    def solve(self, moments: Float[Tensor, "*batch d k"]) -> Float[Tensor, "*batch d k"]:
        """Λ⁻¹ · moments. For Σ φyᵀ, those are the weights."""
        if self._diagonal:
            return moments / self._factor[..., None]
        return torch.cholesky_solve(moments, self._factor)

    def covariance(self) -> Float[Tensor, "*batch_d_d"]:
        """Λ⁻¹, or its diagonal."""
        return 1 / self._factor if self._diagonal else torch.cholesky_inverse(self._factor)

    def logdet(self) -> Float[Tensor, "*batch"]:
        if self._diagonal:
            return self._factor.log().sum(-1)
        return 2 * self._factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def widths(self, features: Float[Tensor, "*batch n d"]) -> Float[Tensor, "*batch n"]:
        """√(φᵀΛ⁻¹φ) for dense features."""
        whitened = torch.linalg.solve_triangular(self._factor, features.mT, upper=False)
        return torch.linalg.vector_norm(whitened, dim=-2)
