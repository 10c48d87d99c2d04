"""Best replies to a point: by a local solve, and by a global search where that is not enough."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from pyomo_ep.core.arrays import Array, clip, finite_or, largest
from pyomo_ep.core.clock import Clock
from pyomo_ep.core.enclosure import Enclosure, bisect
from pyomo_ep.core.errors import SubproblemError
from pyomo_ep.core.problem import SHARED, Problem
from pyomo_ep.core.symbolic import parse, take
from pyomo_ep.gaps.convexity import sample_count
from pyomo_ep.gaps.oracle import Oracle
from pyomo_ep.gaps.residual import Defect

_REACH = 1e4  # times max(1, |x|): how far a local solve looks along an unbounded direction
_MOST_BRANCHED = 8  # variables of a block, for branch and bound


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

    def _limits(self, block: int) -> Array:
        """Which rows limit a block's reply."""
        return np.isin(self._structure.row_owner, (block, SHARED))

    def joint(self, alpha: float) -> Array | None:
        """The maximiser of the gap subproblem, or None if it could not be solved."""
        everything = np.ones(self._problem.n, bool)
        return self._solve(everything, np.ones(self._structure.m, bool), alpha, self._x)

    def local(self, block: int, start: Array | None = None) -> Reply | None:
        own = self._structure.owner == block
        y = self._solve(own, self._limits(block), 0.0, self._x if start is None else start)
        return None if y is None else self.judge(block, y)

    def _solve(self, free: Array, limiting: Array, alpha: float, start: Array) -> Array | None:
        problem, x, m = self._problem, self._x, self._structure.m
        task = self._oracle.task(x, alpha, start)
        reach = _REACH * np.maximum(1.0, np.maximum(np.abs(x), np.abs(start)))
        lower, upper = task.lower.copy(), task.upper.copy()
        lower[: problem.n] = np.where(free, finite_or(problem.lower, x - reach), x)
        upper[: problem.n] = np.where(free, finite_or(problem.upper, x + reach), x)
        row_lower, row_upper = task.row_lower.copy(), task.row_upper.copy()
        row_lower[:m] = np.where(limiting, row_lower[:m] + self._offset, -np.inf)
        row_upper[:m] = np.where(limiting, self._offset, np.inf)
        task = replace(task, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)
        try:
            y = self._oracle.solve(task).y
        except SubproblemError:
            return None
        return y if largest(y) < np.inf else None

    def gap(self, y: Array) -> float:
        """The objective of the gap subproblem at y."""
        oracle, x = self._oracle, self._x
        return oracle.program.gain(oracle.theta(x, 1.0), oracle.lift(x, x), oracle.lift(x, y))

    def _admissible(self, block: int, rows: Array) -> Array:
        limits = self._limits(block)
        excess = self._problem.violations(rows - self._offset)
        return np.asarray((excess <= self._row_noise)[..., limits].all(axis=-1))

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
        """Sampling, then branch and bound, then local solves from the best points found."""
        problem, x = self._problem, self._x
        own = self._structure.owner == block
        count = sample_count(problem, 2048 if thorough else 256)
        points = problem.scatter(problem.clip(x), count, rng)
        # Some points move one variable only, which is far likelier to keep the constraints.
        alone = rng.choice(np.flatnonzero(own), (count // 4, 1)) == np.arange(problem.n)
        points[: count // 4] = np.where(alone, points[: count // 4], x)
        points = np.where(own, points, x)
        gains, admissible = self._gains(block, points)
        order = np.lexsort((-gains, ~admissible))
        starts = [points[order[0]]]
        best = self.judge(block, starts[0])
        if not best.refutes and own.sum() <= _MOST_BRANCHED:
            starts += self._branch_and_bound(block, np.flatnonzero(own), 1000 if thorough else 100)
        if thorough:
            tries = 12 if problem.n <= 200 else 3
            starts += [*points[order[1 : tries // 3 + 1]], *points[-tries:]]
        for start in starts:
            self._clock.check()
            replies = [best, self.judge(block, start), self.local(block, start)]
            best = max(filter(None, replies), key=lambda reply: (reply.refutes, reply.gain))
        return best

    def _gains(self, block: int, points: Array) -> tuple[Array, Array]:
        terms, _, rows = self._structure.evaluate.batch(self._x, points, self._problem.p)
        gains = np.nan_to_num(self._terms[block] - terms[:, block], nan=-np.inf)
        return gains, self._admissible(block, rows)

    def _branch_and_bound(self, block: int, columns: Array, most_boxes: int) -> list[Array]:
        """Starting points in the boxes that intervals cannot rule out: it finds narrow wells."""
        problem, structure, x = self._problem, self._structure, self._x
        limits, own = np.flatnonzero(self._limits(block)), take(structure.y, columns)
        others = np.setdiff1d(np.arange(problem.n), columns)
        term = structure.trial_terms[block]
        outputs = ca.vertcat(term, ca.densify(ca.gradient(term, own)), take(structure.rows, limits))
        known = [(structure.x, x), (structure.p, problem.p), (take(structure.y, others), x[others])]
        enclose, count = Enclosure(parse(outputs, own, known)), len(columns)
        reach = _REACH * np.maximum(1.0, np.abs(x))
        lower = finite_or(problem.lower, x - reach)[columns][None]
        upper = finite_or(problem.upper, x + reach)[columns][None]
        width, best, starts = np.maximum(upper - lower, 1e-300), 0.0, []
        slack = self._offset[limits] + self._row_noise[limits]
        for _ in range(40 + 6 * count):
            self._clock.check()
            points = np.tile(x, (len(lower), 1))
            points[:, columns] = (lower + upper) / 2
            gains, admissible = self._gains(block, points)
            top = int(np.argmax(np.where(admissible, gains, -np.inf)))
            if admissible[top] and gains[top] > best:
                best, starts = gains[top], [points[top]]
            low, high, regular = enclose(lower, upper)
            slopes = np.maximum(-low, high)[:, 1 : count + 1]
            mean_value = np.where(
                regular, gains + (slopes * (upper - lower)).sum(axis=1) / 2, np.inf
            )
            most = np.fmin(self._terms[block] - low[:, 0], finite_or(mean_value, np.inf))
            outside = (low[:, count + 1 :] > slack) | (
                structure.equality[limits] & (high[:, count + 1 :] < -np.abs(slack))
            )
            margin = 1e-3 * best + 1e-12 * abs(self._terms[block])
            alive = np.flatnonzero(
                (most > best + margin) & ~outside.any(axis=1) & ~np.isnan(low[:, 0])
            )
            if not alive.size:
                return starts
            alive = alive[np.argsort(-most[alive], kind="stable")[:most_boxes]]
            sides = (upper - lower)[alive]
            priority = sides * clip(finite_or(slopes[alive], 1e100), 1e-100, 1e100)
            priority = sides / width if limits.size else priority
            lower, upper = bisect(lower[alive], upper[alive], priority)
        return [*starts, points[alive[0]]]
