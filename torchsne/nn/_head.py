"""Ridge regression with an uncertainty width: the least-squares step of value iteration."""

from collections.abc import Callable
from typing import Any, Self

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchsne._arrays import Data, as_array, as_indices, as_tensor, check_finite, check_size
from torchsne._errors import InputError, check_count


class LSVIHead(nn.Module):
    """Keeps Λ = Σ φφᵀ + ridge·I and Σ φy. Predicts the mean φᵀΛ⁻¹Σφy and the width √(φᵀΛ⁻¹φ).

    Args:
        dim: The number of features.
        outputs: The number of targets that share the features. None means one, with no axis for it.
        ridge: The regularisation.
        one_hot: Take features as indices below `dim`, and keep counts in place of a matrix.
    """

    gram: Float[Tensor, "dim *dim"]
    """Σ φφᵀ without the ridge, so that two heads' statistics add. With `one_hot`, its diagonal."""
    moment: Float[Tensor, "dim *outputs"]

    def __init__(
        self, dim: int, *, outputs: int | None = None, ridge: float = 1.0, one_hot: bool = False
    ) -> None:
        super().__init__()
        self.dim, self.ridge, self.one_hot = check_count(dim, "dim"), float(ridge), one_hot
        if not 0 < self.ridge < float("inf"):
            raise InputError(f"ridge is {ridge}. Use a positive number.")
        check_size(dim if one_hot else dim * dim, "The head's matrix", "Use fewer features, or one_hot=True.")
        extra = () if outputs is None else (check_count(outputs, "outputs"),)
        self.register_buffer("gram", torch.zeros((dim,) if one_hot else (dim, dim), dtype=torch.float64))
        self.register_buffer("moment", torch.zeros((dim, *extra), dtype=torch.float64))
        self._graph: tuple[Tensor, Tensor] | None = None  # The last fit's statistics, with their gradients.

    def _features(self, features: Data) -> Tensor:
        if self.one_hot:
            return as_indices(features, "features", self.dim).to(self.gram.device)
        tensor = as_tensor(features, "features")
        if tensor.shape[-1:] != (self.dim,):
            raise InputError(f"features has shape {tuple(tensor.shape)}. Its last axis must be {self.dim}.")
        if not tensor.isfinite().all():
            check_finite(as_array(tensor), "features")
        return tensor.to(self.gram.device, torch.float64)

    def _statistics(self, features: Data, targets: Data) -> tuple[Tensor, Tensor]:
        x, y = self._features(features), as_tensor(targets, "targets").to(self.gram.device, torch.float64)
        wanted = (*(x.shape if self.one_hot else x.shape[:-1]), *self.moment.shape[1:])
        if y.shape != wanted:
            raise InputError(f"targets has shape {tuple(y.shape)}. For these features it must be {wanted}.")
        if not y.isfinite().all():
            check_finite(as_array(y), "targets")
        y = y.reshape(-1, *self.moment.shape[1:])
        if self.one_hot:
            counts = torch.bincount(x.flatten(), minlength=self.dim).double()
            return counts, y.new_zeros(self.moment.shape).index_add(0, x.flatten(), y)
        x = x.reshape(-1, self.dim)
        return x.T @ x, x.T @ y

    @torch.no_grad()
    def update(self, features: Data, targets: Data) -> Self:
        """Add samples: features `[..., dim]` and targets `[...]`. No gradient is kept."""
        gram, moment = self._statistics(features, targets)
        self.gram, self.moment, self._graph = (
            (self.gram + gram).to(self.gram),
            (self.moment + moment).to(self.moment),
            None,
        )
        return self

    def fit(self, features: Data, targets: Data) -> Self:
        """Replace the statistics with these samples'. Predictions are differentiable in the samples."""
        gram, moment = self._statistics(features, targets)
        self.gram, self.moment = gram.detach().to(self.gram), moment.detach().to(self.moment)
        self._graph = (gram, moment) if gram.requires_grad or moment.requires_grad else None
        return self

    def _factor(self) -> tuple[Tensor, Float[Tensor, "dim *outputs"]]:
        """The Cholesky factor of Λ (its diagonal for one-hot features), and the weights."""
        gram, moment = self._graph or (self.gram.double(), self.moment.double())
        columns = moment.reshape(self.dim, -1)
        if self.one_hot:
            return (gram + self.ridge).sqrt(), (columns / (gram + self.ridge)[:, None]).reshape(moment.shape)
        factor, failed = torch.linalg.cholesky_ex(gram + self.ridge * torch.eye(self.dim).to(gram))
        if failed:
            raise InputError("The features are too large for the regression. Scale them to norm 1 or less.")
        return factor, torch.cholesky_solve(columns, factor).reshape(moment.shape)

    @property
    def weight(self) -> Float[Tensor, "dim *outputs"]:
        """w = Λ⁻¹ Σ φy."""
        return self._factor()[1]

    @property
    def covariance(self) -> Float[Tensor, "dim *dim"]:
        """Λ⁻¹. With `one_hot`, its diagonal."""
        factor = self._factor()[0]
        return factor**-2 if self.one_hot else torch.cholesky_inverse(factor)

    @property
    def logdet(self) -> Float[Tensor, ""]:
        """log det Λ."""
        factor = self._factor()[0]
        return 2 * (factor if self.one_hot else factor.diagonal()).log().sum()

    def forward(self, features: Data) -> tuple[Float[Tensor, "*batch_outputs"], Float[Tensor, "*batch"]]:
        """The mean and the width at features `[..., dim]`."""
        x, (factor, weight) = self._features(features), self._factor()
        if self.one_hot:
            mean, width = weight[x], 1 / factor[x]
        else:
            solved = torch.linalg.solve_triangular(factor, x.reshape(-1, self.dim).T, upper=False)
            mean, width = x @ weight, torch.linalg.vector_norm(solved, dim=0).reshape(x.shape[:-1])
        given = as_tensor(features, "features")
        dtype = given.dtype if given.is_floating_point() else torch.float64
        return mean.to(given.device, dtype), width.to(given.device, dtype)

    def extra_repr(self) -> str:
        return f"dim={self.dim}, ridge={self.ridge}, one_hot={self.one_hot}"

    # A fit's graph belongs to the buffers that it made: a copy, a move or a load leaves it behind.
    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_graph": None}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._graph = None
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._graph = None
        self.gram, self.moment = self.gram.clone(), self.moment.clone()
        super()._load_from_state_dict(*args, **kwargs)
