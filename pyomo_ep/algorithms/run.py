"""The driver: limits, counts, the log and the verdict, once for every method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_ep.core.arrays import Array, largest, quiet
from pyomo_ep.core.clock import Clock, OutOfTime
from pyomo_ep.core.errors import SubproblemError
from pyomo_ep.core.kkt import kkt_system
from pyomo_ep.core.matrices import DENSE_LIMIT
from pyomo_ep.core.problem import Problem
from pyomo_ep.core.progress import Progress
from pyomo_ep.core.records import Evidence, Iterate, Report, Status
from pyomo_ep.core.symbolic import SX
from pyomo_ep.gaps.oracle import Gap, Oracle, Subsolver
from pyomo_ep.verification.conflict import crossed_bounds, find_conflict
from pyomo_ep.verification.residual import Defect, best_defect, measure
from pyomo_ep.verification.verdict import Verdict, describe_point, verify_point

_MOST_HISTORY = 20_000  # lines; a longer history is thinned
_BUDGETS = {"closed form": 50_000, "QP": 15_000, "successive QPs": 8000}  # by the oracle's route
_SLOW_BUDGET = 2000
_GRACE = 0.3  # seconds that the last verdict may take after the time limit


@dataclass(frozen=True)
class Settings:
    solver: str
    tol: float = 1e-6
    evidence: Evidence = "search"
    max_iterations: int | None = None
    max_evaluations: int | None = None
    polish: bool = True
    seed: int = 0
    progress: bool | None = False
    subsolver: Subsolver | None = None
    regularizer: SX | None = None
    log: Callable[[str], None] | None = None
    callback: Callable[[Iterate, Array], Any] | None = None


class Stop(Exception):
    """Ends a run."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status, self.message = status, message


def out_of_budget(advice: str) -> Stop:
    message = f"The default number of evaluations is spent. Raise max_evaluations, or {advice}."
    return Stop("evaluation limit", message)


@dataclass(frozen=True)
class Outcome:
    report: Report
    defect: Defect | None  # holds the point and its multipliers


class Run:
    """A method returns only by raising Stop, which `offer` does for a verified point."""

    def __init__(
        self, problem: Problem, settings: Settings, clock: Clock, multipliers: Array | None = None
    ) -> None:
        self.problem, self.settings, self.clock = problem, settings, clock
        self.multipliers = multipliers  # of an earlier solve that ended at the starting point
        self.iterations = self.evaluations = self.subproblem_solves = 0
        self.details: dict[str, Any] = {}  # the fields of the report that only some methods fill
        self.leads: list[Array] = []  # better replies to refuted points, to search from
        self.has_own_limit = (settings.max_iterations, settings.max_evaluations) != (None, None)
        self._most = np.inf if settings.max_evaluations is None else settings.max_evaluations
        self._history: list[Iterate] = []
        self._stride = 1
        self._best: dict[str, tuple[float, Array]] = {}  # merits compare only within a stage
        self._refuted: list[tuple[str, Verdict]] = []
        self.answer: tuple[str, Verdict] | None = None
        self._is_feasibility_checked = False
        self._progress = Progress(settings.solver, "evaluations", None, settings.progress)

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.settings.seed)

    @property
    def evaluations_left(self) -> float:
        return self._most - self.evaluations

    def count(self, evaluations: int = 1) -> None:
        """Call before evaluating."""
        self.clock.check()
        if evaluations > self.evaluations_left:
            raise Stop("evaluation limit", f"Reached max_evaluations = {self._most}.")
        self.evaluations += evaluations

    def oracle(self, outer: bool = False) -> Oracle:
        settings = self.settings
        return Oracle(self.problem, self.clock, outer, settings.regularizer, settings.subsolver)

    def budget(self, oracle: Oracle) -> float:
        """The evaluations that a method allows itself when the user sets no limit on them."""
        return np.inf if self.has_own_limit else _BUDGETS.get(oracle.route, _SLOW_BUDGET)

    def gap(self, oracle: Oracle, x: Array, alpha: float, start: Array | None = None) -> Gap:
        self.count()
        self.subproblem_solves += 1
        return oracle.attempt(x, alpha, start)

    def remember(self, stage: str, merit: float, point: Array) -> None:
        """`point` is x, with or without its multipliers."""
        if merit < self._best.get(stage, (np.inf,))[0]:
            self._best[stage] = merit, point

    def iterate(self, stage: str, merit: float, point: Array) -> None:
        """Call as each iteration begins."""
        settings = self.settings
        self.remember(stage, merit, point)
        if self.iterations == settings.max_iterations:
            raise Stop("iteration limit", f"Reached max_iterations = {self.iterations}.")
        self.iterations += 1
        line = Iterate(self.iterations, self.evaluations, self.clock.elapsed, stage, float(merit))
        if (self.iterations - 1) % self._stride == 0:
            self._history.append(line)
            if len(self._history) > _MOST_HISTORY:
                self._history, self._stride = self._history[::2], 2 * self._stride
        self._progress.advance_to(self.evaluations, f"{stage} {merit:.1e}")
        if settings.log is not None:
            if self.iterations == 1:
                settings.log(
                    f"{'iteration':>9} {'evaluations':>11} {'seconds':>8} {'gap':>10}  stage"
                )
            numbers = f"{line.iteration:9} {line.evaluations:11} {line.seconds:8.3f} {merit:10.3e}"
            settings.log(f"{numbers}  {stage}")
        if settings.callback is not None and settings.callback(line, point[: self.problem.n]):
            raise Stop("stopped", "The callback stopped the run.")

    def require_feasible(self) -> None:
        if self._is_feasibility_checked:
            return
        self._is_feasibility_checked = True
        seen = [point[: self.problem.n] for _, point in self._best.values()]
        conflict = find_conflict(self.problem, self.settings.tol, self.clock, seen)
        if conflict is not None and conflict.is_certain:
            raise Stop("infeasible", conflict.description)

    def measure(self, point: Array) -> Defect:
        problem, n = self.problem, self.problem.n
        if len(point) == len(kkt_system(problem).lower):
            return measure(problem, point)
        return best_defect(problem, point[:n], point[n:], self.settings.tol, self.clock)

    def _is_near_miss(self, defect: Defect) -> bool:
        """Newton that stalls just inside tol may be beside no solution: that is a last resort."""
        problem, x = self.problem, defect.z[: self.problem.n]
        rounding = 1e-9 + 1e-14 * largest(x / problem.unit(x))
        is_blunt = rounding < defect.residual <= self.settings.tol
        return is_blunt and self.settings.polish and problem.n <= DENSE_LIMIT

    def offer(self, stage: str, defect: Defect) -> None:
        """End the run if the point is an equilibrium."""
        tol, n = self.settings.tol, self.problem.n
        self.remember(f"{stage} ", defect.residual, defect.z)
        if defect.residual > tol or self._is_near_miss(defect):
            return
        x = defect.z[:n]
        known = [v for _, v in self._refuted if np.allclose(v.defect.z[:n], x, 10 * tol, 10 * tol)]
        if known:
            return
        verdict = verify_point(self.problem, defect, tol, self.clock, self.settings.seed)
        if verdict.certificate:
            self.answer = stage, verdict
            raise Stop("optimal", verdict.certificate.message)
        self._refuted = [*self._refuted[-50:], (stage, verdict)]
        if verdict.better is not None:
            self.leads.append(verdict.better)

    @quiet
    def execute(self, method: Callable[["Run"], None]) -> Outcome:
        try:
            self.clock.check()
            if (conflict := crossed_bounds(self.problem)) is not None:
                raise Stop("infeasible", conflict.description)
            if not self.problem.n:
                self.offer(
                    "start", measure(self.problem, kkt_system(self.problem).point(np.zeros(0)))
                )
                self.require_feasible()
            method(self)
            raise AssertionError("a method ends by raising Stop")
        except Stop as stop:
            status, message = stop.status, stop.message
        except OutOfTime as error:
            status, message = "time limit", str(error)
        except SubproblemError as error:
            status, message = "error", str(error)
        finally:
            self._progress.close()
        return self._conclude(status, message)

    def _last_verdict(self) -> tuple[str, Verdict]:
        """On the best point that was seen."""
        problem, tol, system = self.problem, self.settings.tol, kkt_system(self.problem)
        points = {stage: point for stage, (_, point) in self._best.items()} or {
            "start": problem.start
        }
        n = problem.n
        defects = {s: measure(problem, system.point(z[:n], z[n:])) for s, z in points.items()}
        stage = min(defects, key=lambda name: defects[name].residual)
        defect, remaining = defects[stage], self.clock.remaining + _GRACE
        if self._refuted and not any(map(self._is_near_miss, defects.values())):
            return self._refuted[0]
        if n <= DENSE_LIMIT or defect.residual <= tol:
            clock = Clock(max(remaining, _GRACE))
            try:
                defect = best_defect(problem, defect.z[:n], defect.z[n:], tol, clock)
                return stage.strip(), verify_point(problem, defect, tol, clock, self.settings.seed)
            except OutOfTime:
                pass
        return stage.strip(), describe_point(problem, defect, tol)

    def _conclude(self, status: Status, message: str) -> Outcome:
        report = Report(self.settings.solver, status, message, np.nan, None, None, 0.0)
        defect = None
        if status not in ("infeasible", "error") and (self._best or status != "time limit"):
            stage, verdict = self.answer or self._last_verdict()
            certificate, defect = verdict.certificate, verdict.defect
            if certificate:
                status, message = "optimal", certificate.message
            else:
                message = f"{message} {certificate.message}"
            report = Report(
                report.solver, status, message, certificate.gap, certificate, stage, 0.0
            )
        report = replace(
            report,
            seconds=self.clock.elapsed,
            iterations=self.iterations,
            evaluations=self.evaluations,
            subproblem_solves=self.subproblem_solves,
            history=tuple(self._history),
            **self.details,
        )
        if self.settings.log is not None:
            self.settings.log(str(report))
        return Outcome(report, defect)
