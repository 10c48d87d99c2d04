"""Finding that no point is feasible, and which constraints are to blame."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pyomo_ep.convexity.assessment import PROVEN, VIOLATED, assess
from pyomo_ep.core.arrays import Array, largest
from pyomo_ep.core.clock import Clock
from pyomo_ep.core.errors import SubproblemError
from pyomo_ep.core.problem import Problem, Structure, cached
from pyomo_ep.gaps.feasible import joint_rows, jointly_nonlinear
from pyomo_ep.gaps.program import Program, Task
from pyomo_ep.gaps.routes import minimise

_MOST_VARIABLES = 500  # beyond them cutting planes go first, as they are far quicker
_MOST_ROUNDS = 12  # of cutting planes


@dataclass(frozen=True)
class Conflict:
    """Constraints that no point satisfies together. Only for convex ones is that certain."""

    description: str
    is_certain: bool


def crossed_bounds(problem: Problem) -> Conflict | None:
    for j in np.flatnonzero(problem.lower > problem.upper)[:1]:
        name = problem.structure.labels.variable(j)
        return Conflict(f"The lower bound of {name} is above its upper bound.", True)
    return None


def find_conflict(
    problem: Problem, tol: float, clock: Clock, hints: Sequence[Array] = ()
) -> Conflict | None:
    """`hints` are points that may be feasible."""
    structure = problem.structure
    for x in (problem.start, problem.clip(np.zeros(problem.n)), *hints):
        if largest(problem.violations(problem.rows_at(x))) <= 1e-12:
            return None
    if not problem.n:
        blame = problem.violations(problem.rows_at(problem.start))
    else:
        settled = _cutting_planes(problem, tol, clock) if problem.n > _MOST_VARIABLES else None
        blame = _least_violation(problem, tol, clock) if settled is None else settled
    culprits = np.argsort(-blame, kind="stable")[: np.count_nonzero(blame > 1e-6 * largest(blame))]
    if not culprits.size:
        return None
    is_convex = assess(problem, problem.start, rows_only=True).rows != VIOLATED
    is_certain = bool((is_convex & ~_is_curved_in_rivals(structure))[culprits].all())
    names = dict.fromkeys(map(structure.labels.row, culprits[:6]))
    listing = ", ".join(names) + (" and others" if len(culprits) > 6 else "")
    verb = "satisfies" if is_certain else "was found that satisfies"
    return Conflict(f"No point within the bounds {verb} {listing}.", is_certain)


def _is_curved_in_rivals(structure: Structure) -> Array:
    return structure.mentions_rival & jointly_nonlinear(structure)


@cached
def _elastic(structure: Structure) -> Program:
    equalities = np.flatnonzero(structure.equality).tolist()
    above, below = ca.SX.sym("above", structure.m), ca.SX.sym("below", len(equalities))
    weights = ca.SX.sym("weight", structure.m)
    rows = weights * joint_rows(structure) - above
    if equalities:
        rows[equalities] += below
    v, objective = ca.vertcat(structure.y, above, below), ca.sum1(ca.vertcat(above, below))
    return Program(v, ca.vertcat(structure.p, weights), objective, rows, structure.is_smooth)


def _linearise(problem: Problem, x: Array) -> tuple[Any, Array]:
    """The rows' slopes, and the weights that turn their violations into distances."""
    program, ones = _elastic(problem.structure), np.ones(problem.structure.m)
    v = np.append(x, np.zeros(program.n - problem.n))
    is_small = problem.n <= _MOST_VARIABLES and len(ones) <= 2000
    slopes = program.matrices(v, np.append(problem.p, ones), 0 * ones, is_small)[1][:, : problem.n]
    moved = abs(slopes) @ problem.unit(x)
    return slopes, 1 / np.where((moved > 0) & (moved < np.inf), moved, 1.0)


def _least_violation(problem: Problem, tol: float, clock: Clock) -> Array:
    """Each row's share of the blame: all 0 unless the least total violation is positive."""
    structure, program, x = problem.structure, _elastic(problem.structure), problem.start
    extra, weights = np.zeros(program.n - problem.n), np.ones(structure.m)
    limits = np.append(problem.lower, extra), np.append(problem.upper, extra + np.inf)
    row_limits = np.where(structure.equality, 0.0, -np.inf), np.zeros(structure.m)
    for _ in range(2):  # the second pass weighs each row by its slope at the first one's answer
        start = np.append(x, extra)
        task = Task(np.append(problem.p, weights), start, start, *limits, *row_limits)
        try:
            solution = minimise(program, task, clock)
        except SubproblemError:
            return 0 * weights
        x = solution.v[: problem.n]
        excess = problem.violations(problem.rows_at(x))
        weights = _linearise(problem, x)[1]
        # Where a slope vanishes, a violation that is tiny in itself looks like a long way.
        if not tol < largest(excess * weights) < np.inf or largest(excess) < 1e-12:
            return 0 * weights
        weights = np.minimum(weights, 1e3 / largest(excess))
    return np.abs(solution.multipliers) * (1 + (excess * weights > tol))


def _cutting_planes(problem: Problem, tol: float, clock: Clock) -> Array | None:
    """As `_least_violation`, over tangents of the rows proven convex. None if undecided."""
    from scipy import sparse
    from scipy.optimize import linprog

    structure, x, n, m = problem.structure, problem.start, problem.n, problem.structure.m
    usable = (assess(problem, x, rows_only=True).rows == PROVEN) & ~_is_curved_in_rivals(structure)
    bounds = np.vstack(
        [np.column_stack([problem.lower, problem.upper]), np.tile([0, np.inf], (m, 1))]
    )
    cuts: list[Any] = []
    limits, sources = [], []
    for _ in range(_MOST_ROUNDS):
        clock.check()
        rows, (slopes, weights) = problem.rows_at(x), _linearise(problem, x)
        is_violated = problem.violations(rows) * weights > tol
        new = usable & np.isfinite(rows) & (is_violated if cuts else ~structure.nonlinear_rows)
        if cuts and not new.any():
            return None if is_violated.any() else np.zeros(m)
        for sign, chosen in ((1, new), (-1, new & structure.equality)):
            tangents = (sparse.diags_array(sign * weights) @ slopes).tocsr()[chosen]
            cuts.append(sparse.hstack([tangents, -sparse.eye_array(m, format="csr")[chosen]]))
            limits.append(tangents @ x - (sign * weights * rows)[chosen])
            sources.append(np.flatnonzero(chosen))
        result = linprog(
            np.append(np.zeros(n), np.ones(m)),
            sparse.vstack(cuts),
            np.concatenate(limits),
            bounds=bounds,
            options={"time_limit": min(clock.remaining, 1e9)},
        )
        if not result.success:
            break
        if result.x[n:].max() > 10 * tol:
            return np.bincount(np.concatenate(sources), np.abs(result.ineqlin.marginals), m)
        x = result.x[:n]
    return None
