"""Sparse LU factorisation of KKT matrices, by SciPy's SuperLU."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_ep.core.arrays import Array, largest
from pyomo_ep.core.clock import Clock

Solve = Callable[[Array], Array]

# Pivots on the diagonal are many times faster, and stable enough on a shifted monotone system.
_DIAGONAL = {
    "diag_pivot_thresh": 0.0,
    "relax": 1,
    "panel_size": 8,
    "options": {"SymmetricMode": True},
}
_SMALL_GROUP = 60  # variables and their neighbours, which are cheap to eliminate together


class Elimination:
    """The order of elimination for one sparsity pattern, whose `leading` unknowns are x."""

    def __init__(self, pattern: Any, leading: int) -> None:
        self._order = order = fill_reducing_order(pattern, leading)
        self._back = np.argsort(order)
        positions = pattern.copy()
        positions.data = np.arange(1.0, pattern.nnz + 1)
        self._permuted = positions[order][:, order].tocsc()
        self._permuted.sort_indices()
        self._sources = self._permuted.data.astype(int) - 1

    def factorise(self, values: Array, clock: Clock | None = None) -> "SparseLU":
        matrix = self._permuted.copy()
        matrix.data = values[self._sources]
        matrix.eliminate_zeros()
        return SparseLU(matrix, self._order, self._back)


class SparseLU:
    """Its answers are NaN if the matrix is singular."""

    def __init__(self, matrix: Any, order: Array, back: Array) -> None:
        self._matrix, self._order, self._back = matrix, order, back
        self._factors = _superlu(matrix, permc_spec="NATURAL", **_DIAGONAL)
        self._solve = self._factors.solve if self._factors else lambda right: right * np.nan
        self._is_pivoted = False

    def solve(self, right: Array) -> Array:
        right = right[self._order]
        answer, error = _refine(self._matrix, self._solve, right)
        if not (error <= 0.1 or self._is_pivoted) and largest(right) < np.inf:
            self._is_pivoted = True
            factors = _superlu(
                self._matrix, permc_spec="NATURAL", **_DIAGONAL | {"diag_pivot_thresh": 1e-6}
            )
            if factors:
                self._solve = factors.solve
                answer, _ = _refine(self._matrix, self._solve, right)
        return answer[self._back]

    def pivots(self) -> Array:
        if self._factors is None:
            return np.zeros(len(self._back))
        return self._factors.U.diagonal()[self._factors.perm_c][self._back]


def fill_reducing_order(matrix: Any, leading: int) -> Array:
    """Small groups of the first `leading` unknowns, then the rest by minimum degree.

    On a network, minimum degree alone starts with the constraints and fills three times as much.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    pattern = matrix.copy()
    pattern.data[:] = 1.0
    pattern = (pattern + pattern.T).tocsr()
    count, group = connected_components(pattern[:leading, :leading], directed=False)
    members = csr_array((np.ones(leading), (group, np.arange(leading))), (count, matrix.shape[0]))
    neighbours = (members @ pattern).tocsr()
    is_small = np.diff(neighbours.indptr) <= _SMALL_GROUP
    first = np.flatnonzero(is_small[group])
    rest = np.setdiff1d(np.arange(matrix.shape[0]), first)
    cliques = neighbours[is_small][:, rest]
    remainder = pattern[rest][:, rest] + cliques.T @ cliques
    return np.concatenate([first, rest[_minimum_degree(remainder.tocsc())]])


def _minimum_degree(pattern: Any) -> Array:
    """With the nearly full rows and columns, which slow it down, put last."""
    from scipy.sparse import diags_array

    pattern.data[:] = 1.0
    degree = np.diff(pattern.indptr)
    full = degree > max(50, 10 * np.sqrt(len(degree)))
    rest = np.flatnonzero(~full)
    if rest.size:
        dominant = (pattern[rest][:, rest] + diags_array(2.0 * degree[rest] + 1)).tocsc()
        rest = rest[np.argsort(_superlu(dominant, permc_spec="MMD_AT_PLUS_A", **_DIAGONAL).perm_c)]
    return np.concatenate([rest, np.flatnonzero(full)])


def _superlu(matrix: Any, **settings: Any) -> Any:
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix, **settings)
    except RuntimeError:  # exactly singular
        return None


def _refine(matrix: Any, solve: Solve, right: Array) -> tuple[Array, float]:
    """Iterative refinement. Also gives the relative residual that remains."""
    answer = solve(right)
    residual = right - matrix @ answer
    for _ in range(5):
        if largest(residual) <= 1e-10 * largest(right):
            break
        better = answer + solve(residual)
        remaining = right - matrix @ better
        if not largest(remaining) < 0.5 * largest(residual):
            break
        answer, residual = better, remaining
    return answer, largest(residual) / max(largest(right), 1e-300)
