"""Array types and the few array helpers that every layer needs."""

from collections.abc import Callable
from functools import wraps
from itertools import pairwise
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# Stand-ins for 0 and infinity, whose products and quotients stay finite.
TINY, HUGE = 1e-100, 1e100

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


def norm(values: Array) -> float:
    """The Euclidean norm, which is infinite if any entry is NaN."""
    length = float(values @ values) ** 0.5
    return length if length == length else np.inf


def clip(values: Array, lower: Array | float, upper: Array | float) -> Array:
    """As np.clip, at a third of its overhead."""
    return np.minimum(np.maximum(values, lower), upper)


def finite_or(values: Array, substitute: Array | float) -> Array:
    return np.where(np.isfinite(values), values, substitute)


def typical(values: Array, default: float = 1.0) -> float:
    """The median of the positive, finite entries."""
    positive = np.sort(values[(values > 0) & (values < np.inf)])
    return float(positive[positive.size // 2]) if positive.size else default


def spans(keys: Array) -> list[slice]:
    """The runs of equal keys."""
    if not len(keys):
        return []
    changes = (np.flatnonzero(keys[1:] != keys[:-1]) + 1).tolist()
    return [slice(start, stop) for start, stop in pairwise([0, *changes, len(keys)])]


def ranges(starts: Array, counts: Array) -> Array:
    """arange(start, start + count) for each pair, end to end."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def power_of_two(values: Array) -> Array:
    """The nearest. Scaling by these is exact, so a point on a bound stays on it."""
    return np.exp2(np.round(np.log2(clip(finite_or(values, 1.0), 1e-150, 1e150))))
