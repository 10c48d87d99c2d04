"""Sparse LU factorisation of KKT matrices, by SciPy's SuperLU.

Pivots are taken along the diagonal, in an order that is chosen once for each pattern. That is many
times faster than searching for them, it is stable on a shifted monotone system, and its cost is
known before it is begun. Where it proves unstable, the columns are first permuted to put the
largest entries on the diagonal (Duff and Koster's matching, as in MUMPS and SuperLU_DIST).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pyomo_ep.core.arrays import Array, largest
from pyomo_ep.core.background import Background
from pyomo_ep.core.clock import checkpoint
from pyomo_ep.core.memory import require_memory
from pyomo_ep.core.ordering import (
    elimination_cost,
    fill_reducing_order,
    minimum_degree,
    symmetric_pattern,
)

_ALONG_THE_DIAGONAL = {
    "permc_spec": "NATURAL",
    "diag_pivot_thresh": 0.0,
    "relax": 1,
    "panel_size": 8,
    "options": {"SymmetricMode": True},
}
_BYTES = 24  # for each entry of the factors, which SuperLU copies as they grow
_SPEED = 2e10  # operations a second: more than one core gives, so that no step is refused wrongly
_LONG = 1e9  # operations, from which a factorisation must be open to Ctrl-C and the time limit
_REFINEMENTS = 5
_ACCURATE, _UNSTABLE = 1e-10, 0.1  # relative residuals of a solve


class Elimination:
    """Of matrices with one pattern. `order` says which unknown comes when."""

    def __init__(self, pattern: Any, order: Array) -> None:
        self.order, self.back = order, np.argsort(order)
        positions = pattern.tocsc(copy=True)
        positions.data = np.arange(1.0, pattern.nnz + 1)
        self._permuted = positions[order][:, order].tocsc()
        self._permuted.sort_indices()
        self._sources = self._permuted.data.astype(int) - 1
        checkpoint()
        self._cost = elimination_cost(symmetric_pattern(self._permuted))
        require_memory(_BYTES * self._cost.entries, "Factorising the model's Jacobian")

    @staticmethod
    def of_kkt(pattern: Any, leading: int) -> "Elimination":
        """The first `leading` unknowns are x."""
        return Elimination(pattern, fill_reducing_order(pattern, leading))

    def factorise(self, matrix: Any) -> "DiagonalLU":
        checkpoint(self._cost.operations / _SPEED)
        permuted = self._permuted.copy()
        permuted.data = matrix.data[self._sources]
        permuted.eliminate_zeros()
        work = partial(_superlu, permuted)
        return DiagonalLU(self, Background(work, is_long=self._cost.operations > _LONG))


def _superlu(matrix: Any) -> Any:
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix, **_ALONG_THE_DIAGONAL)
    except RuntimeError:  # exactly singular
        return None


class DiagonalLU:
    """Factors whose pivots are the diagonal's. Their answers are NaN if that was singular."""

    def __init__(self, elimination: Elimination, factors: Background) -> None:
        self._elimination, self._factors = elimination, factors

    def solve(self, right: Array) -> Array:
        if (factors := self._factors.result) is None:
            return np.full(len(right), np.nan)
        return factors.solve(right[self._elimination.order])[self._elimination.back]

    def pivots(self) -> Array:
        if (factors := self._factors.result) is None:
            return np.zeros(len(self._elimination.back))
        return factors.U.diagonal()[factors.perm_c][self._elimination.back]


class SparseLU:
    """Solves with a matrix in CSC form, by refinement, and with the stronger pivots if need be."""

    def __init__(self, matrix: Any, elimination: Elimination) -> None:
        self._matrix, self.diagonal = matrix, elimination.factorise(matrix)
        self._matched: Callable[[Array], Array] | None = None

    def solve(self, right: Array) -> Array:
        if self._matched is None:
            answer, error = _refine(self._matrix, self.diagonal.solve, right)
            if error <= _UNSTABLE or largest(right) == np.inf:
                return answer
            self._matched = _matched_solver(self._matrix) or self.diagonal.solve
        return _refine(self._matrix, self._matched, right)[0]


def _matched_solver(matrix: Any) -> Callable[[Array], Array] | None:
    """With the columns in the order that maximises the product of the diagonal."""
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    if largest(matrix.data) == np.inf:
        return None
    costs = matrix.tocsr(copy=True)
    costs.eliminate_zeros()
    sizes = np.log2(np.abs(costs.data))
    costs.data = 1 + np.round(sizes.max(initial=0.0) - sizes)  # whole, so that the search ends
    try:
        columns = min_weight_full_bipartite_matching(costs)[1]
    except ValueError:  # singular by its pattern
        return None
    matched = matrix[:, columns].tocsc()
    matched.eliminate_zeros()
    factors = Elimination(matched, minimum_degree(symmetric_pattern(matched))).factorise(matched)
    back = np.argsort(columns)
    return lambda right: factors.solve(right)[back]


def _refine(matrix: Any, solve: Callable[[Array], Array], right: Array) -> tuple[Array, float]:
    """Iterative refinement. Also gives the relative residual that remains."""
    answer, size = solve(right), largest(right)
    residual = right - matrix @ answer
    for _ in range(_REFINEMENTS):
        if largest(residual) <= _ACCURATE * size:
            break
        better = answer + solve(residual)
        remaining = right - matrix @ better
        if not largest(remaining) < largest(residual) / 2:
            break
        answer, residual = better, remaining
    return answer, largest(residual) / size if size else 0.0
