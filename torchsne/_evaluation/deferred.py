"""Results that are computed when they are first asked for."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from torchsne._evaluation.results import FIGURES, Comparison


class Deferred:
    """A comparison, computed once. A copy or a pickle holds the result, and not the game or the log."""

    def __init__(self, source: Callable[[], Comparison] | Comparison) -> None:
        self._source = source

    def __call__(self) -> Comparison:
        if not isinstance(self._source, Comparison):
            self._source = self._source()
        return self._source

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred, (self(),)


class Summary(dict[str, Any]):
    """A run's figures. Those of the comparison are filled in when one of them, or the whole, is read."""

    def __init__(self, figures: Mapping[str, Any] = {}, comparison: Deferred | None = None) -> None:
        super().__init__(figures)
        self._comparison = comparison

    def _fill(self) -> None:
        if self._comparison is not None:
            figures = {**self._comparison()._figures(), **dict(super().items())}
            self._comparison = None
            super().clear()
            super().update(figures)

    def __missing__(self, key: str) -> Any:
        if self._comparison is None or key not in FIGURES:
            raise KeyError(key)
        self._fill()
        return self[key]

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or (self._comparison is not None and key in FIGURES)

    def get(self, key: str, default: Any = None) -> Any:
        if key not in self:
            return default
        return self[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self.items()),)


def _filling(name: str) -> Callable[..., Any]:
    method = getattr(dict, name)

    @functools.wraps(method)
    def filled(*arguments: Any) -> Any:
        for argument in arguments:
            if isinstance(argument, Summary):
                argument._fill()
        return method(*arguments)

    return filled


_WHOLE = "__iter__ __reversed__ __len__ __repr__ __eq__ __ne__ __or__ __ror__ __delitem__"
for _name in f"{_WHOLE} keys values items copy pop popitem setdefault clear".split():
    setattr(Summary, _name, _filling(_name))
