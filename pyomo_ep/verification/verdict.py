"""The verdict on a point. It takes nothing on trust from the method that found it.

Multipliers are accepted as a witness only: any that make the residual small prove the point
stationary, and wrong ones can only fail.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_ep.convexity.assessment import PROVEN, VIOLATED, Assessment, assess
from pyomo_ep.core.arrays import Array, finite_or, largest, quiet
from pyomo_ep.core.clock import Clock
from pyomo_ep.core.matrices import DENSE_LIMIT
from pyomo_ep.core.problem import SHARED, Problem
from pyomo_ep.core.records import ByName, Certificate, Evidence
from pyomo_ep.gaps.routes import lowest_points
from pyomo_ep.verification.replies import Replies, Reply
from pyomo_ep.verification.residual import Defect, confirmed, faded_variable


@dataclass(frozen=True)
class Verdict:
    certificate: Certificate
    defect: Defect
    better: Array | None = None  # where to look next, when a stationary point is refuted


@dataclass(frozen=True)
class _Gains:
    gap: float
    regrets: Array  # of each block
    refutation: tuple[int, Reply] | None = None


@quiet
def verify_point(
    problem: Problem,
    defect: Defect,
    tol: float,
    clock: Clock,
    seed: int = 0,
    evidence: Evidence = "search",
) -> Verdict:
    defect = confirmed(problem, defect, tol)
    convexity = assess(problem, defect.z[: problem.n])
    is_large = problem.n > DENSE_LIMIT
    is_plain_vi = set(problem.structure.kinds) <= {"vi"} and not problem.structure.m
    if defect.residual == np.inf and np.isnan(defect.value).any():
        gains = _Gains(np.nan, np.full(len(convexity.terms), np.nan))
    elif is_plain_vi or (is_large and defect.residual <= tol and convexity.verdict != "violated"):
        gains = _bounds_by_duality(problem, defect)
        if convexity.verdict == "sampled" and problem.n <= 10 * DENSE_LIMIT:
            gains = _best_replies(problem, defect, convexity, tol, clock, seed)
    else:
        gains = _best_replies(problem, defect, convexity, tol, clock, seed)
    return _verdict(problem, defect, convexity, gains, tol)


@quiet
def describe_point(problem: Problem, defect: Defect, tol: float) -> Verdict:
    """The verdict when time is short: it solves no subproblem, so it passes only convex models."""
    defect = confirmed(problem, defect, tol)
    convexity = assess(problem, defect.z[: problem.n])
    gains = _bounds_by_duality(problem, defect)
    if defect.residual > tol or convexity.verdict != "proven":
        gap = np.nan if convexity.verdict == "violated" else gains.gap
        gains = _Gains(gap, np.full(len(convexity.terms), np.nan))
    return _verdict(problem, defect, convexity, gains, tol, convexity.verdict == "proven")


def _bounds_by_duality(problem: Problem, defect: Defect) -> _Gains:
    """For a convex block, f(x, y) >= slope . (y - x) - multipliers . slacks at any feasible y."""
    structure, n, m = problem.structure, problem.n, problem.structure.m
    x, slope = defect.z[:n], defect.value[:n]
    unused = np.abs(finite_or(defect.z[n : n + m] * defect.value[n : n + m], 0.0))
    step = lowest_points(x, slope, 1.0, problem.lower, problem.upper) - x
    gap = np.where(step != 0, -step * (slope + step / 2), 0.0).sum() + unused.sum()
    size = np.maximum(1.0, np.abs(x))
    step = problem.clip(x - np.sign(slope) * size) - x
    shared, count = structure.row_owner == SHARED, len(structure.kinds)
    regrets = np.bincount(structure.owner, np.where(step != 0, -slope * step, 0.0), count)
    regrets = regrets + np.bincount(structure.row_owner[~shared], unused[~shared], count)
    return _Gains(float(gap), np.maximum(regrets + unused[shared].sum(), 0.0))


def _best_replies(
    problem: Problem, defect: Defect, convexity: Assessment, tol: float, clock: Clock, seed: int
) -> _Gains:
    structure, states = problem.structure, convexity.of_blocks(problem.structure)
    replies, rng = Replies(problem, defect, tol, clock), np.random.default_rng(seed)
    bounds = _bounds_by_duality(problem, defect)
    y = replies.joint(1.0)
    gap = replies.gap(y) if y is not None else bounds.gap if defect.residual <= tol else np.nan
    # Without shared rows the blocks' problems are independent, and one solve serves them all.
    together = None if np.any(structure.row_owner == SHARED) else replies.joint(0.0)
    regrets, refutation = np.zeros(len(states)), None
    for block, state in enumerate(states):
        if not structure.columns[block].size or (
            structure.kinds[block] == "vi" and state == PROVEN
        ):
            continue
        clock.check()
        reply = replies.local(block) if together is None else replies.judge(block, together)
        if state != PROVEN:
            candidates = [reply, replies.search(block, state == VIOLATED, rng)]
            reply = max(filter(None, candidates), key=lambda found: (found.refutes, found.gain))
            gap = float(np.fmax(gap, replies.gap(reply.y))) if reply.gain else gap
        if reply is None:
            regrets[block] = bounds.regrets[block] if defect.residual <= tol else np.nan
            continue
        regrets[block] = reply.gain
        if reply.refutes and refutation is None:
            refutation = block, reply
    return _Gains(gap, regrets, refutation)


def _verdict(
    problem: Problem,
    defect: Defect,
    convexity: Assessment,
    gains: _Gains,
    tol: float,
    may_pass: bool = True,
) -> Verdict:
    structure, x = problem.structure, defect.z[: problem.n]
    rows = -defect.value[problem.n : problem.n + structure.m]
    fault, better = _first_order_fault(problem, defect, tol), None
    if fault is None and gains.refutation is not None:
        block, reply = gains.refutation
        name, better = structure.labels.block(block), reply.y
        fault = f"the point is stationary, but {name} gains {reply.gain:.3g} by another reply"
    if fault is None and (faded := faded_variable(problem, defect)) is not None:
        fault = f"the condition of {structure.labels.variable(faded[0])} is 0 only by rounding"
        if np.isfinite(faded[1]):
            better = np.where(np.arange(problem.n) == faded[0], faded[1], x)
    if fault is not None:
        message = f"Not an equilibrium: {fault}."
    elif not may_pass:
        message = "Not verified: the point is stationary, but no better reply was searched for."
    elif convexity.verdict == "violated":
        message = "Equilibrium: convexity fails, and a global search found no better reply."
    else:
        message = "Verified equilibrium."
    players = [block for block, kind in enumerate(structure.kinds) if kind == "player"]
    certificate = Certificate(
        is_equilibrium=fault is None and may_pass,
        gap=max(gains.gap, 0.0) + 0.0 if defect.residual <= tol else gains.gap,
        infeasibility=max(largest(problem.violations(rows)), largest(x - problem.clip(x))),
        residual=defect.residual,
        regret=ByName({structure.labels.block(k): float(gains.regrets[k]) for k in players}),
        convexity=convexity.verdict,
        tol=tol,
        message=message,
        evidence=None
        if fault or not may_pass
        else "proof"
        if convexity.verdict == "proven"
        else "search",
    )
    return Verdict(certificate, defect, better)


def _first_order_fault(problem: Problem, defect: Defect, tol: float) -> str | None:
    structure, labels, n = problem.structure, problem.structure.labels, problem.n
    x, rows = defect.z[:n], -defect.value[n : n + structure.m]
    if defect.residual <= tol:
        # log(-1) is undefined, though its derivative is not.
        undefined = np.flatnonzero(~np.isfinite(problem.terms_at(x)))
        return f"{labels.block(undefined[0])} is undefined here" if undefined.size else None
    outside = np.abs(x - problem.clip(x)) / problem.unit(x)
    if largest(outside) > tol:
        return f"{labels.variable(int(np.argmax(outside)))} is outside its bounds"
    violations = problem.violations(rows)
    if largest(violations / defect.row_scales[: structure.m]) > tol:
        worst = int(np.argmax(violations / defect.row_scales[: structure.m]))
        return f"{labels.row(worst)} is violated by {violations[worst]:.3g}"
    worst = int(np.argmax(defect.errors[:n]))
    name = f"{labels.variable(worst)}, of {labels.block(structure.owner[worst])},"
    if np.isnan(defect.value[worst]):
        return f"the condition of {name} is undefined here"
    return f"{name} is not at its best (residual {defect.residual:.2g})"
