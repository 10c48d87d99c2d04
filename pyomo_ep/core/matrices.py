"""The Jacobian of a complementarity system, dense when small and sparse otherwise.

Every Newton-type step here solves (J + diag(shift)) d = r on the variables that are not pinned.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pyomo_ep.core.arrays import Array, finite_or, largest

DENSE_LIMIT = 150  # unknowns; about where a sparse factorisation starts to pay

Solve = Callable[[Array], Array]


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

    def explicit(self) -> Any:
        """The matrix, as an array or a sparse array."""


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

    def explicit(self) -> Array:
        return self.matrix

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
    """What the factorisations of one sparsity pattern have learnt."""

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

    def explicit(self) -> Any:
        matrix, size = self.matrix, self.size
        return matrix[:size, :size] + matrix[:size, size:] @ matrix[size:, :size]

    def factor(self, shift: Array | float, pinned: Array) -> Solve:
        from scipy.sparse import diags_array

        free = self._pad(~pinned, 1.0)
        diagonal = diags_array(self._pad(np.where(pinned, 1.0, shift), 0.0))
        matrix = (_rescale(self.matrix, free, free) + diagonal).tocsc()
        solvers = [self._factor_on_the_diagonal(matrix)]

        def solve(right: Array) -> Array:
            right = self._pad(np.where(pinned, 0.0, right), 0.0)
            answer, error = _refine(matrix, solvers[-1], right)
            if not error <= 1e-3 and len(solvers) == 1:
                solvers.append(_superlu(matrix)[0])
                answer, _ = _refine(matrix, solvers[-1], right)
            return answer[: self.size]

        return solve

    def _factor_on_the_diagonal(self, matrix: Any) -> Solve:
        """Without pivoting, which is many times faster and stable enough on a monotone system."""
        settings = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        if self.pivoting.order is None:
            self.pivoting.order = _fill_reducing_order(self.matrix)
        order = self.pivoting.order
        solve, _ = _superlu(matrix[order][:, order].tocsc(), permc_spec="NATURAL", **settings)
        back = np.argsort(order)
        return lambda right: solve(right[order])[back]


def _rescale(matrix: Any, rows: Array, columns: Array) -> Any:
    result = matrix.copy()
    result.data *= rows[matrix.indices] * np.repeat(columns, np.diff(matrix.indptr))
    return result


def _fill_reducing_order(matrix: Any) -> Array:
    """Minimum degree, with the nearly full rows and columns, which slow it down, put last."""
    from scipy.sparse import diags_array

    pattern = matrix.copy()
    pattern.data[:] = 1.0
    pattern = (pattern + pattern.T).tocsc()
    degree = np.diff(pattern.indptr)
    full = degree > max(50, 10 * np.sqrt(len(degree)))
    rest = np.flatnonzero(~full)
    if rest.size:
        dominant = (pattern[rest][:, rest] + diags_array(2.0 * degree[rest] + 1)).tocsc()
        settings = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        rest = rest[np.argsort(_superlu(dominant, permc_spec="MMD_AT_PLUS_A", **settings)[1])]
    return np.concatenate([rest, np.flatnonzero(full)])


def _superlu(matrix: Any, **settings: Any) -> tuple[Solve, Array]:
    from scipy.sparse.linalg import splu

    try:
        factors = splu(matrix, **settings)
    except RuntimeError:  # exactly singular
        return lambda right: np.full(len(right), np.nan), np.arange(matrix.shape[0])
    return factors.solve, factors.perm_c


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


class Pattern:
    """The sparsity of a CasADi matrix, to wrap its evaluated nonzeros."""

    def __init__(self, sparsity: Any) -> None:
        self.shape = (sparsity.size1(), sparsity.size2())
        self.rows = np.array(sparsity.row(), np.int32)
        self._starts = np.array(sparsity.colind(), np.int32)
        self.columns = np.repeat(np.arange(self.shape[1]), np.diff(self._starts))
        self._pivoting = Pivoting()

    def dense(self, values: Array) -> Array:
        matrix = np.zeros((*values.shape[:-1], *self.shape))
        matrix[..., self.rows, self.columns] = values
        return matrix

    def sparse(self, values: Array) -> Any:
        from scipy.sparse import csc_array

        return csc_array((values, self.rows, self._starts), shape=self.shape)

    def jacobian(self, values: Array, size: int) -> Jacobian:
        """Infinite slopes count as 0: they arise on a bound, which the step then holds or leaves."""
        values = finite_or(values, 0.0)
        if size == self.shape[0] <= DENSE_LIMIT:
            return DenseJacobian(self.dense(values))
        return SparseJacobian(self.sparse(values), size, self._pivoting)
