"""Points and verdicts of a presolved problem, in the terms of the model as it is written."""

import contextlib
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_ep.core.arrays import Array, finite_or, quiet
from pyomo_ep.core.clock import Clock, OutOfTime
from pyomo_ep.core.problem import Problem
from pyomo_ep.core.records import ByName, Certificate, Duals, Evidence, Witness
from pyomo_ep.presolve.chain import Presolved
from pyomo_ep.solvers.loading import Point
from pyomo_ep.verification.conflict import Conflict, find_conflict
from pyomo_ep.verification.credit import confirmed, irreparable_row
from pyomo_ep.verification.explanation import first_order_fault, infeasibility
from pyomo_ep.verification.multipliers import best_defect
from pyomo_ep.verification.residual import Defect
from pyomo_ep.verification.verdict import verify_point

_FIT = 1e-9  # the residual above which the weights of kinks are fitted: duals have these digits
_SAME = 1e-12  # the relative difference between two evaluations of one definition


class _Restored(Point):
    """Its duals need the derivatives of the unreduced model, so they wait until they are wanted."""

    def __init__(self, translation: Any, chain: Presolved, defect: Defect) -> None:
        self.translation, self._chain, self._defect = translation, chain, defect
        self.x = _defined_values(chain, defect.x)

    @cached_property
    @quiet
    def duals(self) -> Duals:  # type: ignore[override]
        chain, defect, source = self._chain, self._defect, self._chain.source
        n, m = chain.problem.n, chain.problem.structure.m
        duals = chain.duals(defect.x, Duals(defect.z[n : n + m], defect.value[:n]))
        if len(defect.z) > n + m:
            fitted = best_defect(source, self.x, duals.multipliers, _FIT, Clock())
            return Duals(fitted.z[source.n :], fitted.value)
        return duals

    def multipliers_of(self, problem: Problem) -> Array | None:
        is_same = problem.structure is self._chain.problem.structure
        return self._defect.z[problem.n :] if is_same else None


def _defined_values(chain: Presolved, x: Array) -> Array:
    """A variable whose definition has no value keeps its start."""
    return finite_or(chain.values(x), chain.source.start)


def restored_point(translation: Any, chain: Presolved, defect: Defect) -> Point:
    if not chain.steps:
        return Point(translation, defect.z, defect.value)
    return _Restored(translation, chain, defect)


def _restored_witness(chain: Presolved, witness: Witness, x: Array) -> Witness:
    """With the values that the block's removed variables take in the reply."""
    reduced, source, y = chain.problem.structure, chain.source.structure, x.copy()
    block = next(k for k in range(len(source.kinds)) if source.labels.block(k) == witness.block)
    for j in reduced.columns[block].tolist():
        y[j] = witness.reply[reduced.labels.variable(j)]
    columns = source.columns[block]
    reply = zip(map(source.labels.variable, columns.tolist()), chain.values(y)[columns].tolist())
    return replace(witness, reply=ByName(dict(reply)))


def restored_certificate(
    chain: Presolved, certificate: Certificate, x: Array, evidence: Evidence, clock: Clock
) -> Certificate:
    """The verdict on the source, from that on the point x of the presolved problem."""
    if not chain.steps:
        return certificate
    if certificate.witness is not None:
        return replace(certificate, witness=_restored_witness(chain, certificate.witness, x))
    if certificate.evidence is None or np.isfinite(chain.values(x)).all():
        return certificate
    tol = certificate.tol
    defect = best_defect(chain.source, _defined_values(chain, x), None, tol, clock)
    return verify_point(chain.source, defect, tol, clock, evidence=evidence).certificate


def written_conflict(chain: Presolved, tol: float, clock: Clock) -> Conflict | None:
    """A proven conflict among the rows as written: those that became bounds are named too."""
    with contextlib.suppress(OutOfTime):
        conflict = find_conflict(chain.source, tol, clock) if chain.steps else None
        if conflict is not None and conflict.is_certain:
            return conflict
    return None


def _is_stationary(problem: Problem, defect: Defect, tol: float, clock: Clock) -> bool:
    defect = confirmed(problem, defect, tol)
    return (
        first_order_fault(problem, defect, tol) is None
        and irreparable_row(problem, defect, tol, clock) is None
    )


def verify_values(
    translation: Any, chain: Presolved, tol: float, evidence: Evidence, clock: Clock
) -> Certificate:
    """The verdict on the source's values. What was removed is checked as it is written."""
    source, x = chain.source, chain.source.values

    def defect_of(problem: Problem, point: Array) -> Defect:
        return best_defect(problem, point, translation.multipliers_for(source, problem), tol, clock)

    def verdict(problem: Problem, defect: Defect) -> Certificate:
        return verify_point(problem, defect, tol, clock, evidence=evidence).certificate

    if not chain.steps:
        return verdict(source, defect_of(source, x))
    kept, written = chain.problem.clip(x[chain.columns]), None
    if not np.all(np.abs(chain.values(kept) - x) <= _SAME * np.abs(x)):
        written = defect_of(source, x)
        if not _is_stationary(source, written, tol, clock):
            return verdict(source, written)
    found = verdict(chain.problem, defect_of(chain.problem, kept))
    found = restored_certificate(chain, found, kept, evidence, clock)
    if written is None:
        return found
    if found.evidence is None and found.witness is None:  # the rounding is within the rows' tol
        return verdict(source, written)
    return replace(found, infeasibility=infeasibility(source, written))
