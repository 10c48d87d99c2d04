"""Comparative statics: one solve for each scenario of a model's data."""

import importlib
import math
import pickle
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pyomo.core import Param, Var, value
from pyomo.opt import SolverFactory

from pyomo_ep.core.errors import ModelError
from pyomo_ep.core.progress import Progress
from pyomo_ep.core.records import SUCCESSES
from pyomo_ep.core.table import Table, error_row
from pyomo_ep.modeling.arguments import members
from pyomo_ep.modeling.declarations import collect
from pyomo_ep.solvers.protocol import report
from pyomo_ep.solvers.registry import EQUILIBRIUM_SOLVERS

Scenario = dict[str, Any]  # the name of one Param or fixed Var -> its value
Row = dict[str, Any]

_MOST_BATCHES = 16  # sent to an executor; scenarios in one batch start warm from each other


@dataclass(frozen=True)
class _Job:
    """The model is a private copy."""

    model: Any
    solver: str
    options: dict[str, Any]
    outputs: list[str]

    def rows(self, scenarios: list[Scenario]) -> Iterator[Row]:
        importlib.import_module("pyomo.environ")  # in a fresh worker
        model, solver = self.model, SolverFactory(self.solver)
        variables = [var for var in model.component_data_objects(Var) if not var.fixed]
        outputs = {name: model.find_component(name) for name in self.outputs}
        cold = warm = [var.value for var in variables]
        for scenario in scenarios:
            changed = []
            try:
                for name, number in scenario.items():
                    changed.append(
                        (parameter := _parameter(model, name), parameter(exception=False))
                    )
                    parameter.set_value(number)
                for start in (warm, cold):
                    for var, number in zip(variables, start):
                        var.set_value(number, skip_validation=True)
                    record = report(solver.solve(model, **self.options))
                    if record.status not in ("stalled", "error") or start is cold:
                        break
                row: Row = {"status": record.status, "gap": record.gap, "seconds": record.seconds}
                if record.status in SUCCESSES:
                    warm = [var.value for var in variables]
                    row |= {
                        name: value(output, exception=False) for name, output in outputs.items()
                    }
                else:
                    row["message"] = record.message
            except Exception as error:
                row = error_row(error)
            for parameter, number in changed:
                parameter.set_value(
                    Param.NoValue if number is None and not parameter.is_variable_type() else number
                )
            yield row


def _parameter(model: Any, name: str) -> Any:
    found = model.find_component(name)
    if not (hasattr(found, "set_value") and _is_data(found)):
        raise ModelError(
            f"{name} is not a mutable Param or a fixed Var of the model, so a scenario cannot set "
            "it. Check the name, or declare it with Param(..., mutable=True)."
        )
    return found


def _is_data(component: Any) -> bool:
    if component.ctype is Var:
        return not component.is_indexed() and component.fixed
    return (
        component.ctype is Param
        and component.parent_component().mutable
        and not component.is_indexed()
    )


def _run_batch(job: bytes, scenarios: list[Scenario]) -> list[Row]:
    return list(pickle.loads(job).rows(scenarios))


def _rows_from(executor: Any, job: _Job, scenarios: list[Scenario]) -> Iterator[Row]:
    import cloudpickle  # unlike pickle, it takes the lambdas that serve as rules

    payload, size = cloudpickle.dumps(job), math.ceil(len(scenarios) / _MOST_BATCHES) or 1
    batches = [scenarios[first : first + size] for first in range(0, len(scenarios), size)]
    futures = [executor.submit(_run_batch, payload, batch) for batch in batches]
    try:
        for batch, future in zip(batches, futures):
            try:
                yield from future.result()
            except Exception:  # the worker was lost: try its scenarios one by one
                for scenario in batch:
                    try:
                        yield from executor.submit(_run_batch, payload, [scenario]).result()
                    except Exception as error:
                        yield error_row(error)
    finally:
        for future in futures:
            future.cancel()


def _named(model: Any, scenario: Any) -> Scenario:
    """An indexed Param takes one number for all its members, or a mapping by index."""
    try:
        pairs = [
            (key, given)
            for key, given in (scenario.items() if hasattr(scenario, "items") else scenario)
        ]
    except (TypeError, ValueError):
        raise ValueError(
            f"The scenario {scenario!r} is not a mapping from Param to value."
        ) from None
    named = {}
    for key, given in pairs:
        component = model.find_component(key) if isinstance(key, str) else key
        if not getattr(component, "is_indexed", bool)():
            named[str(getattr(key, "name", key))] = given
            continue
        by_index = (
            given if isinstance(given, Mapping) else dict.fromkeys(component.index_set(), given)
        )
        for index, number in by_index.items():
            is_known = index in component.index_set()
            member = component[index] if is_known and getattr(component, "mutable", True) else None
            named[getattr(member, "name", f"{component.name}[{index}]")] = number
    return named


def sweep(
    model: Any,
    scenarios: Any,
    solver: str = "ep",
    executor: Any = None,
    *,
    outputs: Iterable[Any] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Table:
    """Solve the model for each scenario, and give one row each, in order. The model is not changed.

    Parameters
    ----------
    scenarios
        A list of them, a dict of them by label, or a pandas.DataFrame. Each is a dict from the name
        of a mutable Param to its value, a ComponentMap, or a list of (Param, value) pairs. A Param
        that a scenario leaves out keeps the model's value.
    executor
        Any concurrent.futures.Executor. By default the scenarios run here, one after another.
    outputs
        The Vars, Expressions and Objectives to record. By default, all Vars and active Objectives.
    options
        For the solver.
    """
    importlib.import_module("pyomo.environ")
    if solver not in EQUILIBRIUM_SOLVERS:
        raise ValueError(
            f"solver = {solver!r} is invalid: expected one of {', '.join(EQUILIBRIUM_SOLVERS)}."
        )
    options = {"progress": False, **options}
    SolverFactory(solver)._configure(dict(options))  # a wrong option is no scenario's failure
    if hasattr(scenarios, "to_dict"):
        labelled = list(zip(scenarios.index, scenarios.to_dict("records")))
    else:
        labelled = list(
            scenarios.items() if isinstance(scenarios, Mapping) else enumerate(scenarios)
        )
    named = [_named(model, scenario) for _, scenario in labelled]
    if outputs is None:
        found = collect(model)
        trials = {
            id(trial) for d in found.blocks if hasattr(d.block, "trial") for _, trial in d.pairs
        }
        outputs = [var for var in model.component_data_objects(Var) if id(var) not in trials]
        outputs += [objective for declared in found.blocks for objective in declared.objectives]
    recorded = [member.name for output in outputs for member in members(_component(model, output))]
    job = _Job(model.clone(), solver, options, recorded)
    results = job.rows(named) if executor is None else _rows_from(executor, job, named)
    inputs = {
        name: _present_value(model, name) for name in dict.fromkeys(n for s in named for n in s)
    }
    blank = dict.fromkeys((*recorded, "gap", "seconds", "message"))
    rows: list[Row] = []
    bar = Progress("sweep", "scenarios", len(named), progress)
    try:
        for (label, _), scenario, result in zip(labelled, named, results):
            row = {"scenario": label, **inputs, "status": None, **blank, **result, **scenario}
            rows.append(row)
            bar.advance_to(len(rows))
    finally:
        bar.close()
    return Table(rows)


def _component(model: Any, output: Any) -> Any:
    found = model.find_component(output) if isinstance(output, str) else output
    if not hasattr(found, "parent_component"):
        raise ValueError(
            f"The output {output} is not a component of the model. Name it with an Expression."
        )
    return found


def _present_value(model: Any, name: str) -> Any:
    try:
        return _parameter(model, name)(exception=False)
    except ModelError:
        return None
