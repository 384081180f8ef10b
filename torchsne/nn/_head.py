"""Ridge regression with an uncertainty width: the least-squares step of value iteration."""

from collections.abc import Callable
from typing import Any, Self

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchsne._arrays import Data, as_array, as_indices, as_tensor, check_finite, check_size
from torchsne._errors import InputError, check_count
from torchsne.nn._ridge import Ridge


class LSVIHead(nn.Module):
    """Keeps Λ = Σ φφᵀ + ridge·I and Σ φy. Predicts the mean φᵀΛ⁻¹Σφy and the width √(φᵀΛ⁻¹φ).

    Args:
        dim: The number of features.
        outputs: The number of targets that share the features. None means one, with no axis for it.
        ridge: The regularisation.
        one_hot: Take features as indices below `dim`, and keep counts in place of a matrix.

    Raises:
        InputError: A sample has the wrong shape or is not finite. The statistics then stay as they were.

    Example:
        >>> import torch, torchsne
        >>> head = torchsne.nn.LSVIHead(2).fit(torch.eye(2), torch.tensor([2.0, 4.0]))
        >>> mean, width = head(torch.eye(2))
        >>> mean
        tensor([1., 2.])
    """

    gram: Float[Tensor, "dim *dim"]
    """Σ φφᵀ without the ridge, so that two heads' statistics add. With `one_hot`, its diagonal."""
    moment: Float[Tensor, "dim *outputs"]

    def __init__(
        self, dim: int, *, outputs: int | None = None, ridge: float = 1.0, one_hot: bool = False
    ) -> None:
        super().__init__()
        self.dim = check_count(dim, "dim")
        self.ridge = float(ridge)
        self.one_hot = one_hot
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
        x = self._features(features)
        y = as_tensor(targets, "targets").to(self.gram.device, torch.float64)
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
        self.gram = (self.gram + gram).to(self.gram)
        self.moment = (self.moment + moment).to(self.moment)
        self._graph = None
        return self

    def fit(self, features: Data, targets: Data) -> Self:
        """Replace the statistics with these samples'. Predictions are differentiable in the samples."""
        gram, moment = self._statistics(features, targets)
        self.gram = gram.detach().to(self.gram)
        self.moment = moment.detach().to(self.moment)
        self._graph = (gram, moment) if gram.requires_grad or moment.requires_grad else None
        return self

    def _solved(self) -> tuple[Ridge, Float[Tensor, "dim *outputs"]]:
        """The regression, and its weights."""
        gram, moment = self._graph or (self.gram.double(), self.moment.double())
        ridge = Ridge(gram, self.ridge, diagonal=self.one_hot)
        return ridge, ridge.solve(moment.reshape(self.dim, -1)).reshape(moment.shape)

    @property
    def weight(self) -> Float[Tensor, "dim *outputs"]:
        """w = Λ⁻¹ Σ φy."""
        return self._solved()[1]

    @property
    def covariance(self) -> Float[Tensor, "dim *dim"]:
        """Λ⁻¹. With `one_hot`, its diagonal."""
        return self._solved()[0].covariance()

    @property
    def logdet(self) -> Float[Tensor, ""]:
        """log det Λ."""
        return self._solved()[0].logdet()

    def forward(self, features: Data) -> tuple[Float[Tensor, "*batch_outputs"], Float[Tensor, "*batch"]]:
        """The mean and the width at features `[..., dim]`."""
        x = self._features(features)
        ridge, weight = self._solved()
        if self.one_hot:
            mean = weight[x]
            width = ridge.covariance()[x].sqrt()
        else:
            mean = x @ weight
            width = ridge.widths(x.reshape(-1, self.dim)).reshape(x.shape[:-1])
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

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # As a fraction, the ridge stays what it is when two heads' state_dicts are added or averaged.
        destination[prefix + "ridge"] = torch.tensor([self.ridge, 1.0], dtype=torch.float64)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """A state_dict without a ridge leaves this head's as it is."""
        self._graph = None
        self.gram = self.gram.clone()
        self.moment = self.moment.clone()
        fraction = state_dict.pop(prefix + "ridge", None)
        if fraction is not None:
            self.ridge = float(fraction[0] / fraction[1])
        super()._load_from_state_dict(state_dict, prefix, *arguments)
