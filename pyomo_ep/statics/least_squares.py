"""Sparse linear systems that may be singular or rectangular, and their null spaces."""

from typing import Any

import numpy as np

from pyomo_ep.core.arrays import Array, largest, power_of_two

# Singular values below this, in the equilibrated matrix, count as 0. It lies between the rounding
# in the entries and the 1e-8 of a second difference over 10,000 points.
_RANK = 1e-11
_NEGLIGIBLE = 1e-13  # of the largest value: one that says nothing about its variable's unit
_SWEEPS = 4  # of equilibration, each of which reaches one more layer of unknown units
_REFINEMENTS = 8  # each shrinks the error along a singular value s by (_RANK / s)**2
_CONVERGED = 1e-14  # of the solution: a residual that is all rounding error


def equilibrate(matrix: Any, values: Array) -> tuple[Array, Array]:
    """Factors r and c such that each row and column of diag(r) |A| diag(c) peaks near 1.

    Many factors do that. Starting from c = |values| picks those that follow the model's units.
    """
    entries = matrix.tocoo()
    i, j, sizes = entries.row, entries.col, np.abs(entries.data)
    columns = np.where(np.abs(values) > _NEGLIGIBLE * largest(values), np.abs(values), 0.0)

    def inverse_peaks(groups: Array, scaled: Array, count: int) -> Array:
        peaks = np.zeros(count)
        np.maximum.at(peaks, groups, scaled)
        return np.divide(1.0, peaks, out=np.zeros(count), where=peaks > np.finfo(float).tiny)

    for sweep in range(_SWEEPS + 1):
        if sweep == _SWEEPS:
            columns = np.where(columns > 0, columns, 1.0)
        rows = inverse_peaks(i, sizes * columns[j], matrix.shape[0])
        fitted = inverse_peaks(j, sizes * rows[i], matrix.shape[1])
        columns = np.where(fitted > 0, fitted, columns)
    return power_of_two(np.where(rows > 0, rows, 1.0)), power_of_two(columns)


def scaled(matrix: Any, rows: Array, columns: Array) -> Any:
    from scipy.sparse import diags_array

    return (diags_array(rows) @ matrix @ diags_array(columns)).tocsr()


class LeastSquares:
    """One LU factorisation of [[d I, A'], [A, -d I]] for an equilibrated A, with d = _RANK.

    Its solution for (d v, b) begins with (A'A + d^2 I)^-1 (d^2 v + A' b). Repeating that with v as
    the last answer converges to the least-squares solution nearest to the first v.
    """

    def __init__(self, matrix: Any) -> None:
        from scipy.sparse import block_array, eye_array
        from scipy.sparse.linalg import splu

        self.matrix, (height, self._width) = matrix, matrix.shape
        self._factors: Any = None
        if matrix.nnz:
            corners = _RANK * eye_array(self._width), -_RANK * eye_array(height)
            whole = block_array([[corners[0], matrix.T], [matrix, corners[1]]], format="csc")
            self._factors = splu(whole)

    def solve(self, right: Array) -> Array:
        """The shortest x that minimises |A x - right|."""
        x = self._nearest(np.zeros(self._width), right)
        # What A cannot meet is amplified by rounding along the null space.
        is_met = largest(right - self.matrix @ x) <= _RANK * largest(right)
        return x if is_met else x - self.null_part(x)

    def null_part(self, vector: Array) -> Array:
        """The orthogonal projection on the null space of A."""
        return self._nearest(vector, np.zeros(self.matrix.shape[0]))

    def _nearest(self, start: Array, right: Array) -> Array:
        x, previous = start, np.inf
        for _ in range(_REFINEMENTS if self._factors is not None else 0):
            residual = right - self.matrix @ x
            if largest(residual) <= _CONVERGED * max(largest(x), largest(start)):
                break
            whole = np.concatenate([np.zeros(self._width), residual])
            step = self._factors.solve(whole)[: self._width]
            if not largest(step) < previous:
                break
            x, previous = x + step, largest(step)
        return x
