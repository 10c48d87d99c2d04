"""The global search for one block's best reply, on a problem that holds that block alone."""

from collections.abc import Iterator
from dataclasses import replace

import casadi as ca
import numpy as np

from pyomo_ep.convexity.assessment import sample_count
from pyomo_ep.core.arrays import Array, clip, finite_or
from pyomo_ep.core.clock import Clock
from pyomo_ep.core.enclosure import Enclosure, bisect
from pyomo_ep.core.problem import Problem, Structure
from pyomo_ep.core.statement import Statement
from pyomo_ep.core.symbolic import SX, parse, take
from pyomo_ep.gaps.oracle import Oracle

_REACH = 1e4  # times max(1, |x|): how far a reply is sought along an unbounded direction
_MOST_BRANCHED = 8  # variables of a block, for branch and bound


def within_reach(problem: Problem, x: Array, start: Array) -> tuple[Array, Array]:
    """Finite bounds for a reply."""
    reach = _REACH * np.maximum(1.0, np.maximum(np.abs(x), np.abs(start)))
    return finite_or(problem.lower, x - reach), finite_or(problem.upper, x + reach)


def _alone(problem: Problem, block: int, x: Array, rows: SX, equality: Array) -> Problem:
    """The rivals' values are folded in, so that many rivals do not slow the search."""
    structure, columns = problem.structure, problem.structure.columns[block]
    others = np.setdiff1d(np.arange(problem.n), columns)
    known = [(structure.x, x), (structure.p, problem.p), (take(structure.y, others), x[others])]
    outputs = ca.densify(ca.vertcat(structure.trial_terms[block], rows))
    parsed = parse(outputs, take(structure.y, columns), known)
    graph = parsed.graph
    trials = [graph.append("y") for _ in columns]
    statement = Statement(
        graph, parsed.inputs, trials, [], parsed.outputs[:1], {}, parsed.outputs[1:]
    )
    owners = np.zeros(len(columns), int), np.zeros(len(equality), int)
    alone = Structure(statement, ["player"], *owners, equality, structure.labels)
    bounds = problem.lower[columns], problem.upper[columns]
    return Problem(alone, np.zeros(0), *bounds, x[columns], *bounds)


class Unilateral:
    """Points hold the block's variables only. Each row must hold to within its `noise`."""

    def __init__(
        self,
        problem: Problem,
        block: int,
        x: Array,
        rows: SX,
        equality: Array,
        noise: Array,
        clock: Clock,
    ) -> None:
        self._problem = alone = _alone(problem, block, x, rows, equality)
        self._x, self._noise, self._clock = alone.values, noise, clock
        self._cost = alone.structure.evaluate(self._x, self._x, alone.p)[0][0]
        self._oracle = Oracle(alone, clock)

    def candidates(self, thorough: bool, rng: np.random.Generator) -> Iterator[Array]:
        """Sampling, then branch and bound, and local solves from the best points found."""
        problem, x = self._problem, self._x
        count = sample_count(problem, 2048 if thorough else 256)
        points = problem.scatter(problem.clip(x), count, rng)
        # Some points move one variable only, which is far likelier to keep the constraints.
        moves = rng.integers(problem.n, size=(count // 4, 1)) == np.arange(problem.n)
        points[: count // 4] = np.where(moves, points[: count // 4], x)
        gains, admissible = self._gains(points)
        order = np.lexsort((-gains, ~admissible))
        starts, is_exhaustive = [points[order[0]]], False
        if problem.n <= _MOST_BRANCHED:
            found, is_exhaustive = self._branch_and_bound(1000 if thorough else 100)
            starts += found
        if thorough and not is_exhaustive:
            tries = 12 if problem.n <= 200 else 3
            starts += [*points[order[1 : tries // 3 + 1]], *points[-tries:]]
        for start in starts:
            self._clock.check()
            yield start
            if (y := self._descend(start)) is not None:
                yield y

    def _descend(self, start: Array) -> Array | None:
        task, n = self._oracle.task(self._x, 0.0, start), self._problem.n
        lower, upper = task.lower.copy(), task.upper.copy()
        lower[:n], upper[:n] = within_reach(self._problem, self._x, start)
        return self._oracle.maximiser(replace(task, lower=lower, upper=upper))

    def _gains(self, points: Array) -> tuple[Array, Array]:
        """And whether each point is admissible."""
        problem = self._problem
        terms, _, rows = problem.structure.evaluate.batch(self._x, points, problem.p)
        gains = np.nan_to_num(self._cost - terms[:, 0], nan=-np.inf)
        return gains, np.asarray((problem.violations(rows) <= self._noise).all(axis=1))

    def _branch_and_bound(self, most_boxes: int) -> tuple[list[Array], bool]:
        """Starts that intervals cannot rule out, as in narrow wells; and if no other is left."""
        structure, n = self._problem.structure, self._problem.n
        gradient = ca.densify(ca.gradient(structure.trial_terms, structure.y))
        outputs = ca.vertcat(structure.trial_terms, gradient, structure.rows)
        enclose = Enclosure(parse(outputs, structure.y))
        lower, upper = (bound[None] for bound in within_reach(self._problem, self._x, self._x))
        width, best, starts, is_whole = np.maximum(upper - lower, 1e-300), 0.0, [], True
        for _ in range(40 + 6 * n):
            self._clock.check()
            points = (lower + upper) / 2
            gains, admissible = self._gains(points)
            top = int(np.argmax(np.where(admissible, gains, -np.inf)))
            if admissible[top] and gains[top] > best:
                best, starts = gains[top], [points[top]]
            low, high, regular = enclose(lower, upper)
            slopes = np.maximum(-low, high)[:, 1 : n + 1]
            mean_value = np.where(
                regular, gains + (slopes * (upper - lower)).sum(axis=1) / 2, np.inf
            )
            most = np.fmin(self._cost - low[:, 0], finite_or(mean_value, np.inf))
            outside = (low[:, n + 1 :] > self._noise) | (
                structure.equality & (high[:, n + 1 :] < -self._noise)
            )
            margin = 1e-3 * best + 1e-12 * abs(self._cost)
            alive = np.flatnonzero(
                (most > best + margin) & ~outside.any(axis=1) & ~np.isnan(low[:, 0])
            )
            if not alive.size:
                return starts, is_whole
            is_whole &= alive.size <= most_boxes
            alive = alive[np.argsort(-most[alive], kind="stable")[:most_boxes]]
            sides = (upper - lower)[alive]
            priority = sides * clip(finite_or(slopes[alive], 1e100), 1e-100, 1e100)
            priority = sides / width if structure.m else priority
            lower, upper = bisect(lower[alive], upper[alive], priority)
        return [*starts, points[alive[0]]], False
