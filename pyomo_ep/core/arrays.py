"""Array types and the few array helpers that every layer needs."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_P = ParamSpec("_P")
_R = TypeVar("_R")


def quiet(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Silence floating-point warnings: NaN and infinity are expected values here."""

    @wraps(function)
    def silenced(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return silenced


def largest(values: Array) -> float:
    """The maximum norm: 0 for an empty array, and infinite if any entry is NaN."""
    norm = float(np.abs(values).max()) if values.size else 0.0
    return norm if norm == norm else np.inf


def clip(values: Array, lower: Array | float, upper: Array | float) -> Array:
    """As np.clip, at a third of its overhead."""
    return np.minimum(np.maximum(values, lower), upper)


def finite_or(values: Array, substitute: Array | float) -> Array:
    return np.where(np.isfinite(values), values, substitute)


def typical(values: Array, default: float = 1.0) -> float:
    """The median of the positive, finite entries."""
    positive = np.sort(values[(values > 0) & (values < np.inf)])
    return float(positive[positive.size // 2]) if positive.size else default
