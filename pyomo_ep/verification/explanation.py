"""What is wrong with a point, in the user's names."""

import numpy as np

from pyomo_ep.core.arrays import Array, largest
from pyomo_ep.core.problem import Problem
from pyomo_ep.verification.residual import Defect, row_errors

_MOST_NAMED = 3


def infeasibility(problem: Problem, defect: Defect) -> float:
    """The largest violation of a bound or a row, in the model's units."""
    rows = -defect.value[problem.n : problem.n + problem.structure.m]
    return max(largest(problem.violations(rows)), largest(defect.x - problem.clip(defect.x)))


def _worst(errors: Array, tol: float) -> list[int]:
    return np.argsort(-errors, kind="stable")[: np.count_nonzero(errors > tol)].tolist()


def _listing(faults: list[str], count: int) -> str:
    more = f", and {count - len(faults)} more fail" if count > len(faults) else ""
    return "; ".join(faults) + more


def first_order_fault(problem: Problem, defect: Defect, tol: float) -> str | None:
    """The bounds, rows or conditions that are farthest from holding. None if all hold."""
    structure, labels, n = problem.structure, problem.structure.labels, problem.n
    x, m = defect.x, structure.m
    if defect.residual > tol and (
        outside := _worst(np.abs(x - problem.clip(x)) / defect.lengths[:n], tol)
    ):
        faults = [f"{labels.variable(j)} is outside its bounds" for j in outside[:_MOST_NAMED]]
        return _listing(faults, len(outside))
    # log(-1) is undefined, though its derivative is not.
    for block in np.flatnonzero(~np.isfinite(problem.terms_at(x)))[:1]:
        return f"{labels.block(block)} is undefined here"
    if defect.residual <= tol:
        return None
    rows = -defect.value[n : n + m]
    errors = np.where(problem.violations(rows) > 0, defect.errors[n : n + m], 0.0)
    if violated := _worst(np.maximum(row_errors(problem, defect), errors), tol):
        faults = [
            f"{labels.row(row)} is undefined here"
            if np.isnan(rows[row])
            else f"{labels.row(row)} is violated by {abs(rows[row]):.3g}"
            for row in violated[:_MOST_NAMED]
        ]
        return _listing(faults, len(violated))
    if wrong := _worst(defect.errors[:n], tol):
        faults = [_condition_fault(problem, defect, j) for j in wrong[:_MOST_NAMED]]
        return f"{_listing(faults, len(wrong))} (residual {defect.residual:.2g})"
    worst = int(np.argmax(defect.errors[n:]))
    name = labels.row(worst) if worst < m else "an arm of an abs, max or min"
    return f"{name} has a multiplier though it does not bind (residual {defect.residual:.2g})"


def _condition_fault(problem: Problem, defect: Defect, j: int) -> str:
    structure, labels, value = problem.structure, problem.structure.labels, defect.value[j]
    name = f"{labels.variable(j)}, of {labels.block(structure.owner[j])},"
    condition = labels.condition(j)
    if np.isnan(value):
        return f"{condition or f'the condition of {name}'} is undefined here"
    if condition is not None:
        return f"{condition} is off by {abs(value):.3g}"
    return f"{name} is not at its best"
