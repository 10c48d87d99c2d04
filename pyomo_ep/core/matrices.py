"""The Jacobian of a complementarity system, dense when small and sparse otherwise.

Every Newton-type step here solves (J + diag(shift)) d = r on the variables that are not pinned.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pyomo_ep.core.arrays import Array, finite_or
from pyomo_ep.core.factorisation import Solve, factorise, fill_reducing_order

DENSE_LIMIT = 150  # unknowns; about where a sparse factorisation starts to pay


class Jacobian(Protocol):
    def times(self, vector: Array) -> Array: ...

    def magnitudes(self, vector: Array) -> Array:
        """|J| v."""

    def column_magnitudes(self, vector: Array) -> Array:
        """The product of v and |J|."""

    def diagonal(self) -> Array: ...

    def border(self, n: int) -> Any:
        """The first n rows of the columns after the nth: an array or a sparse array."""

    def scaled(self, rows: Array, columns: Array) -> "Jacobian": ...

    def factor(self, shift: Array | float, pinned: Array) -> Solve:
        """A solver whose answers are 0 on the pinned variables, and NaN if it is singular."""


@dataclass(frozen=True)
class DenseJacobian:
    matrix: Array

    def times(self, vector: Array) -> Array:
        return self.matrix @ vector

    def magnitudes(self, vector: Array) -> Array:
        return np.abs(self.matrix) @ vector

    def column_magnitudes(self, vector: Array) -> Array:
        return vector @ np.abs(self.matrix)

    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def border(self, n: int) -> Array:
        return self.matrix[:n, n:]

    def scaled(self, rows: Array, columns: Array) -> "DenseJacobian":
        return DenseJacobian(self.matrix * rows[:, None] * columns)

    def factor(self, shift: Array | float, pinned: Array) -> Solve:
        free = ~pinned
        matrix = self.matrix * free[:, None] * free
        matrix.flat[:: len(matrix) + 1] += np.where(pinned, 1.0, shift)

        def solve(right: Array) -> Array:
            try:
                return np.linalg.solve(matrix, np.where(pinned, 0.0, right))
            except np.linalg.LinAlgError:
                return np.full(len(right), np.nan)

        return solve


@dataclass
class Pivoting:
    """The order of elimination for one sparsity pattern, whose `leading` unknowns are x."""

    leading: int
    order: Array | None = None


@dataclass(frozen=True)
class SparseJacobian:
    """The bordered matrix [[A, B], [G, -I]], which stands for A + B G without forming it."""

    matrix: Any
    size: int
    pivoting: Pivoting

    def _pad(self, vector: Array, value: float) -> Array:
        return np.concatenate([vector, np.full(self.matrix.shape[0] - self.size, value)])

    def _product(self, matrix: Any, vector: Array) -> Array:
        padded = self._pad(vector, 0.0)
        if len(padded) > self.size:
            padded[self.size :] = (matrix @ padded)[self.size :]
        return (matrix @ padded)[: self.size]

    def times(self, vector: Array) -> Array:
        return self._product(self.matrix, vector)

    def magnitudes(self, vector: Array) -> Array:
        return self._product(abs(self.matrix), vector)

    def column_magnitudes(self, vector: Array) -> Array:
        return self._product(abs(self.matrix).T, vector)

    def diagonal(self) -> Array:
        matrix, size = self.matrix, self.size
        through_sums = matrix[:size, size:].multiply(matrix[size:, :size].T).sum(axis=1)
        return matrix.diagonal()[:size] + through_sums

    def border(self, n: int) -> Any:
        return self.matrix[:n, n : self.size]  # no aggregate holds a multiplier

    def scaled(self, rows: Array, columns: Array) -> "SparseJacobian":
        border = (abs(self.matrix) @ self._pad(columns, 0.0))[self.size :]
        border = np.where(border > 0, border, 1.0)
        rows, columns = np.concatenate([rows, 1 / border]), np.concatenate([columns, border])
        return SparseJacobian(_rescale(self.matrix, rows, columns), self.size, self.pivoting)

    def factor(self, shift: Array | float, pinned: Array) -> Solve:
        from scipy.sparse import diags_array

        free = self._pad(~pinned, 1.0)
        diagonal = diags_array(self._pad(np.where(pinned, 1.0, shift), 0.0))
        matrix = (_rescale(self.matrix, free, free) + diagonal).tocsc()
        if self.pivoting.order is None:
            self.pivoting.order = fill_reducing_order(self.matrix, self.pivoting.leading)
        solve = factorise(matrix, self.pivoting.order)
        return lambda right: solve(self._pad(np.where(pinned, 0.0, right), 0.0))[: self.size]


def _rescale(matrix: Any, rows: Array, columns: Array) -> Any:
    result = matrix.copy()
    result.data *= rows[matrix.indices] * np.repeat(columns, np.diff(matrix.indptr))
    return result


class Pattern:
    """The sparsity of a CasADi matrix, to wrap its evaluated nonzeros."""

    def __init__(self, sparsity: Any, leading: int = 0) -> None:
        self.shape = (sparsity.size1(), sparsity.size2())
        self.rows = np.array(sparsity.row(), np.int32)
        self._starts = np.array(sparsity.colind(), np.int32)
        self.columns = np.repeat(np.arange(self.shape[1]), np.diff(self._starts))
        self._pivoting = Pivoting(leading)

    def dense(self, values: Array) -> Array:
        matrix = np.zeros((*values.shape[:-1], *self.shape))
        matrix[..., self.rows, self.columns] = values
        return matrix

    def sparse(self, values: Array) -> Any:
        from scipy.sparse import csc_array

        return csc_array((values, self.rows, self._starts), shape=self.shape)

    def jacobian(self, values: Array, size: int) -> Jacobian:
        """Infinite slopes count as 0: they arise on a bound, which the step holds or leaves."""
        values = finite_or(values, 0.0)
        if size == self.shape[0] <= DENSE_LIMIT:
            return DenseJacobian(self.dense(values))
        return SparseJacobian(self.sparse(values), size, self._pivoting)
