"""Several solvers and formulations on copies of one model."""

import importlib
import time
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from pyomo.common.log import LoggingIntercept
from pyomo.core import ComponentUID, Objective, TransformationFactory
from pyomo.opt import SolverFactory

from pyomo_ep.analysis.point import verify
from pyomo_ep.core.arrays import largest
from pyomo_ep.core.clock import Clock, OutOfTime
from pyomo_ep.core.table import Table, error_row
from pyomo_ep.reformulate.outside import Unavailable, find_solver, solve_outside
from pyomo_ep.solvers.protocol import report
from pyomo_ep.solvers.registry import EQUILIBRIUM_SOLVERS
from pyomo_ep.translate.translation import translate

_DEFAULT = ("ep", "ep_newton", "ep_direct", "ep_descent", "ep_penalty", "ep_ipopt")
_IF_INSTALLED = ("ipopt", "path")


def compare(
    model: Any,
    solvers: Iterable[Any] | None = None,
    *,
    tol: float = 1e-6,
    time_limit: float | None = None,
) -> Table:
    """Solve a copy of the model with each solver, and verify each answer alike.

    A solver is a name or a pair (name, options). A name that is not one of our equilibrium
    solvers, such as "ep_ipopt", "ipopt", "pounce" or "path", gets the exported complementarity
    problem. `distance` is the largest difference from the first verified answer.
    """
    importlib.import_module("pyomo.environ")
    translation = translate(model)
    translation.problem()  # a malformed model is an error, not a table of failures
    names = [ComponentUID(var, context=model) for var in translation.variables]
    if solvers is None:
        solvers = [*_DEFAULT, *filter(_is_installed, _IF_INSTALLED)]
    elif isinstance(solvers, (str, Mapping)):
        solvers = [solvers] if isinstance(solvers, str) else solvers.items()
    rows, points = [], []
    for entry in solvers:
        name, options = entry if isinstance(entry, tuple) else (entry, {})
        is_ours = name in EQUILIBRIUM_SOLVERS
        row = dict.fromkeys(
            ("solver", "formulation", "status", "seconds", "evaluations", "verified")
        )
        row |= dict.fromkeys(("gap", "infeasibility", "residual", "distance", "message"))
        label = " ".join(
            [str(getattr(name, "name", name)), *(f"{k}={v}" for k, v in options.items())]
        )
        row |= {"solver": label, "formulation": "direct" if is_ours else "mcp", "verified": False}
        point = None
        try:
            copy = model.clone()
            start = time.perf_counter()
            if is_ours:
                has_point = _solve_directly(
                    copy, name, {"tol": tol, "time_limit": time_limit, **options}, row
                )
            else:
                has_point = _solve_as_mcp(copy, name, options, Clock(time_limit), row)
            row["seconds"] = time.perf_counter() - start
            if has_point:
                point = np.array([uid.find_component_on(copy).value for uid in names], float)
                _certify(model.clone(), names, point, tol, row)
        except Unavailable as error:
            row |= {"status": "unavailable", "message": str(error)}
        except OutOfTime:
            row |= {"status": "time limit", "seconds": time_limit}
        except Exception as error:
            row |= error_row(error)
        rows.append(row)
        points.append(point)
    reference = next((point for row, point in zip(rows, points) if row["verified"]), None)
    for row, point in zip(rows, points):
        if point is not None and reference is not None:
            row["distance"] = largest(point - reference)
    return Table(rows)


def _is_installed(name: str) -> bool:
    try:
        find_solver(name)
    except Unavailable:
        return False
    return True


def _solve_directly(model: Any, name: str, options: dict[str, Any], row: dict[str, Any]) -> bool:
    record = report(SolverFactory(name).solve(model, **options))
    row |= {"status": record.status, "evaluations": record.evaluations}
    if record.status != "optimal":
        row["message"] = record.message
    return record.certificate is not None


def _solve_as_mcp(
    model: Any, name: Any, options: dict[str, Any], clock: Clock, row: dict[str, Any]
) -> bool:
    solver = find_solver(name)
    TransformationFactory("ep.mcp").apply_to(model)
    if name != "path":  # whose interface applies mpec.nl itself
        TransformationFactory("mpec.simple_nonlinear").apply_to(model)
        model.add_component("_ep_feasibility", Objective(expr=0))
    with LoggingIntercept(module="pyomo"):
        row["status"], results = solve_outside(solver, model, clock, options)
    if name == "ep_ipopt":
        row["evaluations"] = report(results).evaluations
    return row["status"] == "optimal"


def _certify(model: Any, names: list[Any], point: Any, tol: float, row: dict[str, Any]) -> None:
    for uid, value in zip(names, point.tolist()):
        uid.find_component_on(model).set_value(value, skip_validation=True)
    certificate = verify(model, tol)
    row["verified"] = certificate.is_equilibrium
    row |= {key: getattr(certificate, key) for key in ("gap", "infeasibility", "residual")}
    if not certificate and row["message"] is None:
        row["message"] = certificate.message
