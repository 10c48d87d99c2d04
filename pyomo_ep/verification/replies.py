"""Best replies to a point: by a local solve, and by a global search where that is not enough."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from pyomo_ep.core.arrays import Array, finite_or
from pyomo_ep.core.clock import Clock
from pyomo_ep.core.problem import Problem
from pyomo_ep.core.symbolic import take
from pyomo_ep.gaps.oracle import Oracle
from pyomo_ep.verification.residual import Defect
from pyomo_ep.verification.unilateral import Unilateral, within_reach


@dataclass(frozen=True)
class Reply:
    """`refutes` says that the gain is more than the point's small defect can explain."""

    y: Array
    gain: float
    refutes: bool


class Replies:
    def __init__(self, problem: Problem, defect: Defect, tol: float, clock: Clock) -> None:
        self._problem, self._defect, self._tol, self._clock = problem, defect, tol, clock
        self._structure, self._oracle = problem.structure, Oracle(problem, clock)
        self._x = x = defect.z[: problem.n]
        self._terms, _, self._rows = self._structure.evaluate(x, x, problem.p)
        # The rows are moved just enough to admit a point that is feasible to within tol.
        row_scales = defect.row_scales[: self._structure.m]
        is_near = problem.violations(self._rows) <= tol * row_scales
        offset = np.where(self._structure.equality, self._rows, np.maximum(self._rows, 0.0))
        self._offset, self._row_noise = np.where(is_near, offset, 0.0), 1e-9 * row_scales

    def joint(self, alpha: float) -> Array | None:
        """The maximiser of the gap subproblem, or None if it could not be solved."""
        everything = np.ones(self._problem.n, bool)
        return self._solve(everything, np.ones(self._structure.m, bool), alpha)

    def local(self, block: int) -> Reply | None:
        own = self._structure.owner == block
        y = self._solve(own, self._structure.limits(block), 0.0)
        return None if y is None else self.judge(block, y)

    def _solve(self, free: Array, limiting: Array, alpha: float) -> Array | None:
        problem, x, m = self._problem, self._x, self._structure.m
        task = self._oracle.task(x, alpha)
        lower, upper = task.lower.copy(), task.upper.copy()
        lower[: problem.n], upper[: problem.n] = np.where(free, within_reach(problem, x, x), x)
        row_lower, row_upper = task.row_lower.copy(), task.row_upper.copy()
        row_lower[:m] = np.where(limiting, row_lower[:m] + self._offset, -np.inf)
        row_upper[:m] = np.where(limiting, self._offset, np.inf)
        task = replace(task, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)
        return self._oracle.maximiser(task)

    def gap(self, y: Array) -> float:
        """The objective of the gap subproblem at y."""
        oracle, x = self._oracle, self._x
        return oracle.program.gain(oracle.theta(x, 1.0), oracle.lift(x, x), oracle.lift(x, y))

    def _admissible(self, block: int, rows: Array) -> bool:
        excess = self._problem.violations(rows - self._offset)
        return bool((excess <= self._row_noise)[self._structure.limits(block)].all())

    def judge(self, block: int, y: Array) -> Reply:
        """A convex block gains at most what the slopes of its Lagrangian at x predict."""
        problem, defect, x, n = self._problem, self._defect, self._x, self._problem.n
        y = np.where(self._structure.owner == block, y, x)
        step, unit = y - x, problem.unit(x)
        terms, _, rows = self._structure.evaluate(x, y, problem.p)
        halfway = self._structure.evaluate(x, x + step / 2, problem.p)[0]
        gain = float(self._terms[block] - terms[block])
        if not (gain > 0 and self._admissible(block, rows)):
            return Reply(x, 0.0, False)
        moved, multipliers = step != 0, defect.z[n : n + len(rows)]
        near = np.maximum(np.abs(x), unit)
        bulk = defect.scales / unit * near * np.maximum(near, np.abs(y))
        allowance = (
            2 * np.maximum(-defect.value[:n] * step, 0.0)[moved].sum()
            + 2 * np.maximum(finite_or(multipliers * (rows - self._rows), 0.0), 0.0).sum()
            + 1e-3
            * self._tol
            * float(finite_or(np.abs(halfway - self._terms), 0.0)[block])  # a tie
            + 1e-14 * (abs(self._terms[block]) + bulk[moved].sum())  # rounding
        )
        if self._structure.nodes.kinks:  # x may lie just beside one
            allowance += 2 * defect.residual * (defect.scales * unit)[moved].sum()
        return Reply(y, gain, gain > allowance)

    def search(self, block: int, thorough: bool, rng: np.random.Generator) -> Reply:
        """The best reply that a global search finds."""
        structure, x, columns = self._structure, self._x, self._structure.columns[block]
        limits = np.flatnonzero(self._structure.limits(block))
        if limits.size:  # a row that the block cannot move would make its problem degenerate
            own = take(structure.y, columns)
            limits = limits[ca.which_depends(take(structure.rows, limits), own, 1, True)]
        rows = take(structure.rows, limits) - ca.DM(self._offset[limits])
        equality, noise = structure.equality[limits], self._row_noise[limits]
        alone = Unilateral(self._problem, block, x, rows, equality, noise, self._clock)
        best, y = Reply(x, 0.0, False), x.copy()
        for candidate in alone.candidates(thorough, rng):
            y[columns] = candidate
            best = max(best, self.judge(block, y), key=lambda reply: (reply.refutes, reply.gain))
        return best
