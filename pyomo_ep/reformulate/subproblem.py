"""The gap subproblem as a Pyomo model, and its solution by any Pyomo solver."""

import contextlib
import importlib
import math
import threading
from typing import Any

import casadi as ca
import numpy as np
from pyomo import core as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import legacy_termination_condition_map
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.opt import SolverFactory, TerminationCondition, UnknownSolver

from pyomo_ep.core.arrays import Array, clip, finite_or, largest
from pyomo_ep.core.clock import Clock, OutOfTime
from pyomo_ep.core.errors import SubproblemError
from pyomo_ep.gaps.oracle import Oracle, Subsolver
from pyomo_ep.gaps.program import Solution, Task
from pyomo_ep.reformulate.writer import write
from pyomo_ep.translate.translation import Translation

_INSTALL = {
    "highs": "`pip install highspy`",
    "pounce": "`pip install pyomo-pounce`",
    "cyipopt": "`conda install -c conda-forge cyipopt`",
    "ipopt": (
        "`conda install -c conda-forge ipopt`, or `pip install idaes-pse` and then "
        "`idaes get-extensions`, and put the executable on the PATH"
    ),
    "gurobi": "`pip install gurobipy`",
    "path": "a licensed `pathampl` executable on the PATH",
}
_SOLVED = ("optimal", "locallyOptimal", "globallyOptimal")
# Pyomo's temporary files and its capture of output are global, so one subsolver runs at a time.
_one_at_a_time = threading.RLock()


def subproblem_model(translation: Translation, oracle: Oracle, x: Array, alpha: float) -> Any:
    """Maximise over `y`, with `x`, `alpha` and the model's `data` in mutable Params."""
    program, problem = oracle.program, oracle.problem
    names, data = [column.name for column in translation.columns], translation.parameter_names()
    kinks = range(program.n - problem.n)
    m = pyo.ConcreteModel(name="gap subproblem")
    m.x = pyo.Param(names, mutable=True, within=pyo.Reals, initialize=dict(zip(names, x.tolist())))
    values = dict(zip(data, problem.p.tolist()))
    m.data = pyo.Param(data, mutable=True, within=pyo.Reals, initialize=values)
    m.alpha = pyo.Param(mutable=True, within=pyo.NonNegativeReals, initialize=alpha)
    m.y, m.kink = pyo.Var(names), pyo.Var(kinks)
    variables = [*m.y.values(), *m.kink.values()]
    start = oracle.lift(x, problem.clip(x)).tolist()
    for var, value, low, high in zip(
        variables, start, oracle.lower.tolist(), oracle.upper.tolist()
    ):
        var.bounds = low, high
        var.set_value(value, skip_validation=True)
    leaves = [*variables, *m.x.values(), *m.data.values(), m.alpha]
    outputs = ca.vertcat(-program.objective, program.rows)
    objective, *rows = write(outputs, ca.vertcat(program.v, program.theta), leaves, m)
    m.gap = pyo.Objective(expr=objective, sense=pyo.maximize)
    labels = translation.row_names() + [
        f"kink[{k}].{arm}" for arm in ("left", "right") for k in kinks
    ]
    m.rows = pyo.Constraint(labels)
    for label, row, least in zip(labels, rows, oracle.row_lower):
        if is_potentially_variable(row):
            m.rows[label] = row == 0 if least == 0 else row <= 0
        elif pyo.value(row) > 1e-9 or pyo.value(row) < least - 1e-9:
            m.rows[label] = pyo.Constraint.Infeasible
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def find_solver(choice: Any) -> Any:
    """An available solver, or a ValueError that says how to install it."""
    solver, name = choice, str(getattr(choice, "name", choice))
    if isinstance(choice, str):
        importlib.import_module("pyomo.environ")
        if choice.startswith("pounce"):
            with contextlib.suppress(ImportError):
                importlib.import_module("pyomo_pounce")  # it registers itself
        with LoggingIntercept(module="pyomo.opt"):
            solver = SolverFactory(choice)
    with LoggingIntercept(module="pyomo"):
        if isinstance(solver, SolverBase) and not isinstance(solver, LegacySolverWrapper):
            is_available = solver.available()
        elif isinstance(solver, UnknownSolver):
            is_available = False
        else:
            is_available = not hasattr(solver, "available") or solver.available(
                exception_flag=False
            )
    if not is_available:
        hints = [hint for key, hint in _INSTALL.items() if key in name]
        mend = f"Install it with {hints[0]}" if hints else "Check its name, and install it"
        raise ValueError(
            f"The solver {name!r} is not available. {mend}; or use 'ep_ipopt', which is built in."
        )
    return solver


def pyomo_subsolver(translation: Translation, choice: Any) -> Subsolver | None:
    if isinstance(choice, str) and choice == "auto":
        return None
    solver = find_solver(choice)
    return lambda oracle: _PyomoRoute(translation, oracle, solver)


class _PyomoRoute:
    """The model is built once; each task only sets its Params."""

    def __init__(self, translation: Translation, oracle: Oracle, solver: Any) -> None:
        self._program, self._solver = oracle.program, solver
        self._name = f"The subsolver {getattr(solver, 'name', type(solver).__name__)}"
        m = self._model = subproblem_model(translation, oracle, oracle.problem.start, 1.0)
        self._variables = [*m.y.values(), *m.kink.values()]
        self._parameters = [*m.x.values(), *m.data.values(), m.alpha]

    def __call__(self, task: Task, clock: Clock) -> Solution:
        m = self._model
        for parameter, value in zip(self._parameters, task.theta.tolist()):
            parameter.set_value(value)
        for var, value in zip(self._variables, clip(task.start, task.lower, task.upper).tolist()):
            var.set_value(value, skip_validation=True)
        m.dual.clear()
        condition = self._solve_in_time(clock)
        if condition == "unbounded":
            return Solution(np.full(self._program.n, np.inf), np.zeros(self._program.m))
        if condition not in _SOLVED:
            raise SubproblemError(f"{self._name} ended with the condition {condition!r}.")
        v = np.array([var.value for var in self._variables], float)
        rows = (m.rows[label] if label in m.rows else None for label in m.rows.index_set())
        duals = finite_or(np.array([m.dual.get(row, 0.0) for row in rows], float), 0.0)
        self._check(task, v)
        is_reversed = duals[task.row_lower < 0].sum() < 0  # solvers differ in the sign
        return Solution(clip(v, task.lower, task.upper), -duals if is_reversed else duals)

    def _check(self, task: Task, v: Array) -> None:
        program, size = self._program, 1e-4 * (1 + largest(v))

        def excess(point: Array) -> float:
            rows = program.evaluate(point, task.theta)[2]
            slopes = program.matrices(point, task.theta, 0 * rows, dense=program.n < 200)[1]
            scale = np.maximum(1.0, finite_or(abs(slopes) @ np.ones(program.n), 1.0))
            outside = largest(point - clip(point, task.lower, task.upper))
            return max(
                outside, largest((rows - clip(rows, task.row_lower, task.row_upper)) / scale)
            )

        if not excess(v) <= size < np.inf:
            raise SubproblemError(f"{self._name} returned an infeasible point as optimal.")
        slope = finite_or(np.abs(program.evaluate(task.centre, task.theta)[1]), 0.0).sum()
        loss = -program.gain(task.theta, task.centre, clip(v, task.lower, task.upper))
        if loss > size * (1 + slope) and excess(task.centre) <= 1e-12:
            raise SubproblemError(f"{self._name} returned as optimal a point worse than y = x.")

    def _solve_in_time(self, clock: Clock) -> str:
        """A solver may ignore its time limit, so with one it runs in a thread that can be left."""
        outcome: list[Any] = []

        def work() -> None:
            try:
                outcome.append(self._solve(clock.remaining))
            except Exception as error:
                outcome.append(error)

        if not _one_at_a_time.acquire(timeout=max(min(clock.remaining, 1e6), 0.0)):
            raise OutOfTime
        try:
            if clock.remaining == math.inf:
                work()
            else:
                thread = threading.Thread(target=work, daemon=True)
                thread.start()
                thread.join(max(clock.remaining, 0.0) + 0.2)
        finally:
            _one_at_a_time.release()
        clock.check()
        if not outcome or outcome[0] == "maxTimeLimit":
            raise OutOfTime
        if isinstance(outcome[0], Exception):
            error = outcome[0]
            raise SubproblemError(
                f"{self._name} failed: {type(error).__name__}: {error}"
            ) from error
        return str(outcome[0])

    def _solve(self, seconds: float) -> str:
        solver, m = self._solver, self._model
        limit = None if seconds == math.inf else max(seconds, 1e-3)
        if isinstance(solver, SolverBase) and not isinstance(solver, LegacySolverWrapper):
            timing = {} if limit is None else {"time_limit": limit}
            results = solver.solve(
                m, load_solutions=False, raise_exception_on_nonoptimal_result=False, **timing
            )
            condition = legacy_termination_condition_map[results.termination_condition]
            if condition == TerminationCondition.optimal:
                results.solution_loader.load_solution()
            return str(condition)
        # The legacy wrapper keeps these settings, and the solver object may be the user's.
        config = solver.config if isinstance(solver, LegacySolverWrapper) else {}
        kept = {key: config[key] for key in ("time_limit", "load_solutions") if key in config}
        try:
            timing = {} if limit is None else {"timelimit": limit}
            results = solver.solve(m, load_solutions=False, **timing)
        finally:
            for key, value in kept.items():
                config[key] = value
        condition = str(results.solver.termination_condition)
        if condition in _SOLVED and len(results.solution):
            m.solutions.load_from(results)
        return condition
