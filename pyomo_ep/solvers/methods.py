"""From a solver's configuration to a run of its method."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_ep.algorithms.automatic import solve_automatically, solve_by_newton
from pyomo_ep.algorithms.descent.gap import descend
from pyomo_ep.algorithms.descent.penalty import descend_with_penalty
from pyomo_ep.algorithms.direct.search import solve_by_direct
from pyomo_ep.algorithms.run import Outcome, Run, Settings
from pyomo_ep.algorithms.simplicial import solve_by_triangulation
from pyomo_ep.core.arrays import Array
from pyomo_ep.core.clock import Clock
from pyomo_ep.core.records import SUCCESSES, ByName, Iterate, Report
from pyomo_ep.presolve.chain import Presolved, presolved
from pyomo_ep.reformulate.subproblem import pyomo_subsolver
from pyomo_ep.solvers import options
from pyomo_ep.solvers.presolved import restored_certificate, restored_point, written_conflict
from pyomo_ep.solvers.protocol import Answer
from pyomo_ep.translate.regularizer import read_regularizer
from pyomo_ep.translate.translation import Translation, translate
from pyomo_ep.verification.verdict import status_of

_MOST_DRAWN = 200  # variables of a model whose partition is kept for a plot


def _sequence(given: Any, shape: Callable[[int], float]) -> Any:
    """A number scales the method's own shape."""
    return given if given is None or callable(given) else lambda k: given * shape(k)


def _method(name: str, config: Any) -> Callable[[Run], None]:
    def chosen(declared: dict[str, options.Option]) -> dict[str, Any]:
        return {key: config[key] for key in ("alpha", *declared) if key != "regularizer"}

    if name == "ep_direct":
        return partial(solve_by_direct, **chosen(options.DIRECT))
    if name == "ep_descent":
        sequences = {key: _sequence(config[key], lambda _: 1.0) for key in ("epsilon", "delta")}
        return partial(descend, **chosen(options.DESCENT) | sequences)
    if name == "ep_penalty":
        sequences = {
            "alpha": _sequence(config.alpha, lambda k: 3.0**-k),
            "epsilon": _sequence(config.epsilon, lambda k: k**-2.0),
        }
        return partial(descend_with_penalty, **chosen(options.PENALTY) | sequences)
    if name == "ep_simplicial":
        return partial(solve_by_triangulation, **chosen(options.SIMPLICIAL))
    return (
        solve_by_newton if name == "ep_newton" else partial(solve_automatically, alpha=config.alpha)
    )


def _log(streams: list[Any], line: str) -> None:
    for stream in streams:
        print(line, file=stream, flush=True)


def _callback(
    translation: Translation, function: Any, values: Callable[[Array], Array] = np.asarray
) -> Callable[[Iterate, Array], Any]:
    """`values` maps a method's point to the model's variables."""
    names = translation.column_names()
    return lambda line, x: function(
        replace(line, values=ByName(dict(zip(names, values(x).tolist()))))
    )


def _restored_report(
    chain: Presolved, outcome: Outcome, settings: Settings, clock: Clock
) -> Report:
    report = outcome.report
    if not chain.steps:
        return report
    if report.status == "infeasible" and (conflict := written_conflict(chain, settings.tol, clock)):
        return replace(report, message=conflict.description)
    if report._partition is not None and chain.problem.n < chain.source.n:
        report = replace(report, _partition=_restored_partition(chain, report._partition))
    if outcome.defect is None or report.certificate is None:
        return report
    x = outcome.defect.x
    certificate = restored_certificate(chain, report.certificate, x, settings.evidence, clock)
    if certificate.message != report.certificate.message:
        status = status_of(certificate, settings.evidence) or "stalled"
        report = replace(report, status=status, message=certificate.message)
    return replace(report, certificate=certificate)


def _restored_partition(chain: Presolved, partition: tuple[Array, Array]) -> Array | None:
    """DIRECT's rectangles, which have no extent in a removed variable."""
    if chain.source.n > _MOST_DRAWN:
        return None
    whole = np.full((2, len(partition[0]), chain.source.n), np.nan)
    whole[:, :, chain.columns] = partition
    return whole


def find_equilibrium(name: str, model: Any, config: Any, clock: Clock) -> Answer:
    translation = translate(model, clock=clock)
    source = translation.problem()
    chain = presolved(source, clock, config.presolve)
    problem, regularizer = chain.problem, getattr(config, "regularizer", None)
    if config.tee and config.presolve:
        _log(config.tee, chain.summary())
    settings = Settings(
        solver=name,
        tol=config.tol,
        evidence=config.evidence,
        max_iterations=config.max_iterations,
        max_evaluations=config.max_evaluations,
        polish=config.polish,
        seed=config.seed,
        progress=False if config.tee else config.progress,
        subsolver=pyomo_subsolver(translation, config.subsolver),
        regularizer=read_regularizer(translation, problem, regularizer, chain),
        log=partial(_log, config.tee) if config.tee else None,
        callback=config.callback and _callback(translation, config.callback, chain.values),
    )
    run = Run(problem, settings, clock, translation.multipliers_for(source, problem))
    outcome = run.execute(_method(name, config))
    report = _restored_report(chain, outcome, settings, clock)
    if outcome.defect is None or report.certificate is None:
        return Answer(report)
    point = restored_point(translation, chain, outcome.defect)
    problem.cache.clear()  # the point keeps the problem, but has no use for its matrices
    if report.status in SUCCESSES:
        translation.last_solution = point
    is_feasible = report.status in SUCCESSES or report.certificate.infeasibility <= config.tol
    return Answer(report, point, report.gap, is_feasible)
