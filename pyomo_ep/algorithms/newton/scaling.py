"""The KKT system in units in which its variables and its conditions are all of order 1."""

import numpy as np

from pyomo_ep.algorithms.run import Run
from pyomo_ep.core.arrays import Array, clip, finite_or, largest, typical
from pyomo_ep.core.kkt import kkt_system
from pyomo_ep.core.matrices import DenseJacobian, Jacobian
from pyomo_ep.core.problem import SHARED, Problem

_SPREAD = 100.0  # conditions within this factor of the median share one scale


def _power_of_two(values: Array) -> Array:
    """Scaling by these is exact, so a point on a bound stays on it."""
    return np.exp2(np.round(np.log2(clip(finite_or(values, 1.0), 1e-150, 1e150))))


class Scaled:
    """A `System` around z, whose evaluations the run counts.

    Rows and columns are scaled alike wherever the units allow, which keeps a monotone system so.
    """

    def __init__(self, run: Run, z: Array, stage: str | None = None) -> None:
        problem, self._run, self._stage = run.problem, run, stage
        self._system = system = kkt_system(problem)
        run.count()
        n, m = problem.n, problem.structure.m
        value, jacobian, lengths = system.value(z), system.jacobian(z), problem.size(z[: problem.n])
        energies = stationarity_scales(problem, z, value, jacobian, lengths, lengths) * lengths
        energies = clip(np.full(n, typical(energies)), energies / _SPREAD, energies * _SPREAD)
        rows, columns = energies / lengths, lengths
        if len(z) > n:
            sizes = jacobian.magnitudes(np.concatenate([lengths, np.zeros(len(z) - n)]))[n:]
            sizes = np.maximum(sizes, 0.1 * finite_or(np.abs(value[n:]), 0.0))
            sizes = np.where(sizes > 0, sizes, 1.0)
            rows = np.concatenate([rows, sizes])
            prices = _row_energies(problem, energies) / sizes[:m]
            columns = np.concatenate([columns, prices, np.ones(len(z) - n - m)])
        self._rows, self._columns = _power_of_two(1 / rows), _power_of_two(columns)
        self.lower, self.upper = system.lower / self._columns, system.upper / self._columns
        self.floor, self.ceiling = system.floor / self._columns, system.ceiling / self._columns
        # Sparse factors are taken without pivoting, which needs more of a shift to be stable.
        self.least_shift = 1e-13 if isinstance(jacobian, DenseJacobian) else 3e-8
        self.start, self._first = z / self._columns, (value, jacobian)

    def value(self, z: Array) -> Array:
        if z is self.start:
            return self._rows * self._first[0]
        self._run.count()
        return self._rows * self._system.value(z * self._columns)

    def jacobian(self, z: Array) -> Jacobian:
        plain = self._first[1] if z is self.start else self._system.jacobian(z * self._columns)
        return plain.scaled(self._rows, self._columns)

    def unscale(self, z: Array) -> Array:
        return z * self._columns

    def watch(self, residual: float, z: Array) -> None:
        """A named stage's steps are iterations of the run; a local search's are not."""
        if self._stage is not None:
            self._run.iterate(self._stage, residual, z * self._columns)

    def is_stale(self, z: Array) -> bool:
        """Whether z is of another size than the point that set the units."""
        problem = self._run.problem
        ratio = problem.size(self.unscale(z)[: problem.n]) / self._columns[: problem.n]
        return largest(np.log2(ratio)) > 4


def _row_energies(problem: Problem, energies: Array) -> Array:
    structure = problem.structure
    by_block = np.full(len(structure.kinds) + 1, typical(energies))
    for block in set(structure.row_owner.tolist()) - {SHARED}:
        by_block[block] = typical(energies[structure.columns[block]], by_block[SHARED])
    return by_block[structure.row_owner]


def _block_maxima(problem: Problem, values: Array) -> Array:
    maxima = np.zeros(len(problem.structure.kinds))
    np.maximum.at(maxima, problem.structure.owner, values)
    return maxima[problem.structure.owner]


def stationarity_scales(
    problem: Problem, z: Array, value: Array, jacobian: Jacobian, lengths: Array, cross: Array
) -> Array:
    """The size of each variable's condition, if it moves by `lengths` and others by `cross`."""
    structure = problem.structure
    n, m = structure.n, structure.m
    x, extra = z[:n], np.zeros(len(z) - n)
    moves = np.concatenate([cross, np.zeros(m), np.ones(len(extra) - m)])
    scales = jacobian.magnitudes(moves)[:n] + np.abs(jacobian.diagonal()[:n]) * (lengths - cross)
    if m:
        value = kkt_system(problem).value(np.concatenate([x, np.zeros(m), z[n + m :]]))
    explained = jacobian.magnitudes(np.concatenate([np.abs(x), extra]))[:n]
    scales += finite_or(np.maximum(np.abs(value[:n]) - explained, 0.0), 0.0)
    if not m and scales.all():
        return scales
    ceiling = _block_maxima(problem, scales)
    if not scales.all():  # a variable that costs nothing is measured as its fellows are
        for block in np.unique(structure.owner[scales == 0]):
            columns = structure.columns[block]
            fellows = typical(scales[columns], typical(scales))
            scales[columns] = np.where(scales[columns] > 0, scales[columns], fellows)
    if m:
        # Multipliers count only up to the ceiling, or huge ones that cancel would excuse anything.
        def pull(multipliers: Array) -> Array:
            return jacobian.magnitudes(np.concatenate([np.zeros(n), multipliers, extra[m:]]))[:n]

        floor = np.where(pull(np.ones(m)) > 0, 1e-7 * ceiling, 0.0)
        scales += clip(finite_or(pull(np.abs(z[n : n + m])), 0.0), floor, ceiling)
    return scales
