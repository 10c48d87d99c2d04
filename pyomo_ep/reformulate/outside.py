"""Calling any Pyomo solver, through either of Pyomo's protocols, within the time limit."""

import contextlib
import importlib
import math
import threading
from typing import Any

from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import legacy_termination_condition_map
from pyomo.opt import SolverFactory, UnknownSolver

from pyomo_ep.core.clock import Clock, OutOfTime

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
# Pyomo's temporary files and its capture of output are global, so one solver runs at a time.
_one_at_a_time = threading.RLock()


class Unavailable(ValueError):
    """The message says how to install the solver."""


def _is_new_style(solver: Any) -> bool:
    return isinstance(solver, SolverBase) and not isinstance(solver, LegacySolverWrapper)


def find_solver(choice: Any) -> Any:
    """From a name or a solver object."""
    solver, name = choice, str(getattr(choice, "name", choice))
    if isinstance(choice, str):
        importlib.import_module("pyomo.environ")
        if choice.startswith("pounce"):
            with contextlib.suppress(ImportError):
                importlib.import_module("pyomo_pounce")  # it registers itself
    with _one_at_a_time, LoggingIntercept(module="pyomo"):  # Pyomo warns of a missing solver
        if isinstance(choice, str):
            solver = SolverFactory(choice)
        if isinstance(solver, UnknownSolver):
            is_available = False
        elif _is_new_style(solver):
            is_available = solver.available()
        else:
            is_available = not hasattr(solver, "available") or solver.available(False)
    if not is_available:
        hints = [hint for key, hint in _INSTALL.items() if key in name]
        mend = f"Install it with {hints[0]}" if hints else "Check its name, and install it"
        raise Unavailable(
            f"The solver {name!r} is not available. {mend}; or use 'ep_ipopt', which is built in."
        )
    return solver


def solve_outside(
    solver: Any, model: Any, clock: Clock, options: dict[str, Any] | None = None
) -> tuple[str, Any]:
    """The termination condition and the results. The solution is loaded if it is "optimal".

    A solver may ignore its time limit, so with one it runs in a thread that can be left behind.
    """
    outcome: list[Any] = []

    def work() -> None:
        try:
            outcome.append(_solve(solver, model, clock.remaining, options))
        except Exception as error:
            outcome.append(error)

    if not _one_at_a_time.acquire(timeout=max(min(clock.remaining, 1e6), 0.0)):
        raise OutOfTime
    try:
        if clock.remaining == math.inf:
            return _solve(solver, model, math.inf, options)
        thread = threading.Thread(target=work, daemon=True)
        thread.start()
        thread.join(max(clock.remaining, 0.0) + 0.2)
    finally:
        _one_at_a_time.release()
    clock.check()
    if outcome and isinstance(outcome[0], Exception):
        raise outcome[0]
    if not outcome or outcome[0][0] == "maxTimeLimit":
        raise OutOfTime
    return outcome[0]


def _solve(
    solver: Any, model: Any, seconds: float, options: dict[str, Any] | None
) -> tuple[str, Any]:
    is_new = _is_new_style(solver)
    keywords: dict[str, Any] = {"load_solutions": False}
    if seconds < math.inf:
        keywords["time_limit" if is_new else "timelimit"] = max(seconds, 1e-3)
    if options:
        keywords["solver_options" if is_new else "options"] = options
    if is_new:
        results = solver.solve(model, raise_exception_on_nonoptimal_result=False, **keywords)
        condition = str(legacy_termination_condition_map[results.termination_condition])
        if condition == "optimal":
            results.solution_loader.load_solution()
        return condition, results
    # The legacy wrapper keeps these settings, and the solver object may be the user's.
    config = solver.config if isinstance(solver, LegacySolverWrapper) else {}
    kept = {key: config[key] for key in ("time_limit", "load_solutions") if key in config}
    try:
        results = solver.solve(model, **keywords)
    finally:
        for key, value in kept.items():
            config[key] = value
    condition = str(results.solver.termination_condition)
    if condition in _SOLVED and len(results.solution):
        model.solutions.load_from(results)
    return "optimal" if condition in _SOLVED else condition, results
