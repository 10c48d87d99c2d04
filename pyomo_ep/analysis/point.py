"""Questions about the values that a model holds now."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_ep.convexity.assessment import VIOLATED, assess
from pyomo_ep.core.arrays import finite_or, quiet
from pyomo_ep.core.clock import Clock
from pyomo_ep.core.errors import ModelError, SubproblemError
from pyomo_ep.core.problem import Problem
from pyomo_ep.core.records import Certificate, Evidence
from pyomo_ep.gaps.feasible import require_convex_set
from pyomo_ep.gaps.oracle import Oracle
from pyomo_ep.presolve.chain import presolved
from pyomo_ep.reformulate.subproblem import pyomo_subsolver, subproblem_model
from pyomo_ep.solvers.options import checked, kind_of_evidence, non_negative, positive
from pyomo_ep.solvers.presolved import verify_values
from pyomo_ep.translate.leaders import HasLeaders
from pyomo_ep.translate.regularizer import read_regularizer
from pyomo_ep.translate.translation import Translation, translate
from pyomo_ep.verification.conflict import crossed_bounds, find_conflict


def _at_values(model: Any) -> tuple[Translation, Problem]:
    translation = translate(model)
    problem = translation.problem()
    for j in np.flatnonzero(~np.isfinite(problem.values))[:1]:
        raise ModelError(
            f"The variable {translation.columns[j].name} has no finite value, so there is no point "
            "to examine. Solve the model, or give it one."
        )
    if (conflict := crossed_bounds(problem)) is not None:
        raise ModelError(f"{conflict.description} Correct its bounds.")
    return translation, problem


@quiet
def verify(
    model: Any,
    tol: float = 1e-6,
    *,
    evidence: Evidence = "search",
    time_limit: float | None = None,
    presolve: bool = True,
) -> Certificate:
    """Check whether the model's present values are an equilibrium. The model is not changed.

    `tol` bounds the residual, which is free of the objectives' units: see docs/verification.md.
    """
    tol, evidence = checked("tol", tol, positive), checked("evidence", evidence, kind_of_evidence)
    clock = Clock(None if time_limit is None else checked("time_limit", time_limit, non_negative))
    try:
        translation, problem = _at_values(model)
    except HasLeaders:
        from pyomo_ep.solvers.leaders import verify_leaders

        return verify_leaders(model, tol, evidence, clock)
    chain = presolved(problem, Clock(), presolve)
    return verify_values(translation, chain, tol, evidence, clock)


@quiet
def gap(
    model: Any,
    alpha: float = 1.0,
    outer: bool = False,
    subsolver: Any = "auto",
    regularizer: Callable[[Any, Any], Any] | None = None,
) -> float:
    """The gap at the present values x: the maximum over y in C of -f(x, y) - alpha h(x, y).

    On C it is never negative, and 0 exactly at an equilibrium. It is NaN where the model is
    undefined. With `outer`, y ranges over P(x), where nonlinear constraints are linearised at x.
    h is |y - x|^2 / 2, unless a `regularizer` is given. If f(x, .) is not convex, the value is the
    best of 30 local solves, and so a lower bound.
    """
    alpha, clock = checked("alpha", alpha, non_negative), Clock()
    translation, problem = _at_values(model)
    require_convex_set(problem, "the gap function")
    h, route = (
        read_regularizer(translation, problem, regularizer),
        pyomo_subsolver(translation, subsolver),
    )
    oracle, x = Oracle(problem, clock, outer, h, route), problem.values
    try:
        value = oracle(x, alpha).value
    except SubproblemError:
        if (conflict := find_conflict(problem, 1e-9, clock)) is None:
            raise
        raise ModelError(f"{conflict.description} The gap needs a feasible model.") from None
    if oracle.route != "closed form" and np.any(assess(problem, x).terms == VIOLATED):
        starts = problem.scatter(problem.clip(x), 30, np.random.default_rng(0))
        value = float(np.fmax.reduce([value, *(oracle.attempt(x, alpha, y).value for y in starts)]))
    return value


@quiet
def gap_model(
    model: Any,
    alpha: float = 1.0,
    outer: bool = False,
    regularizer: Callable[[Any, Any], Any] | None = None,
) -> Any:
    """The subproblem of `gap` as a plain Pyomo model, whose optimum is the gap.

    It has the Var `y` and the mutable Param `x`, both indexed by variable name; the mutable Params
    `alpha` and `data`; the Objective `gap`; the Constraint `rows`; and a `dual` Suffix.
    """
    alpha, translation = checked("alpha", alpha, non_negative), translate(model)
    problem = translation.problem()
    require_convex_set(problem, "the gap function")
    oracle = Oracle(problem, Clock(), outer, read_regularizer(translation, problem, regularizer))
    return subproblem_model(translation, oracle, finite_or(problem.values, problem.start), alpha)
