"""Descent on the exact penalty of the gap over a polyhedral approximation.

Bigi and Passacantando, Gap functions and penalization for solving equilibrium problems with
nonlinear constraints. D is the bounds and linear constraints; c are the nonlinear ones.
"""

from dataclasses import dataclass
from functools import partial
from operator import attrgetter

import casadi as ca
import numpy as np

from pyomo_ep.algorithms.descent import ADVICE, Sequence, feasible_start, stalled
from pyomo_ep.algorithms.line import Line
from pyomo_ep.algorithms.local import Polish
from pyomo_ep.algorithms.run import Run, Stop, out_of_budget
from pyomo_ep.core.arrays import Array, largest
from pyomo_ep.core.symbolic import Compiled
from pyomo_ep.gaps.feasible import require_convex_set
from pyomo_ep.gaps.oracle import Gap

_MOST_NULL_STEPS = 300
_LEAST_ALPHA = 1e-12  # times the first; below it the subproblem is no longer strictly convex
_PAPER_STEP = 1e-2  # the paper stops here


def _norm(vector: Array, p: float) -> float:
    peak = largest(vector)  # scaled, so that a large p does not overflow
    return peak * float(np.linalg.norm(vector / peak, p)) if 0 < peak < np.inf else peak


@dataclass(frozen=True)
class _Point(Gap):
    """With c+(x), and psi."""

    excess: Array
    psi: float


class _Penalty:
    def __init__(self, run: Run, p: float) -> None:
        self._run, self._p = run, p
        self._q = np.inf if p == 1 else 1.0 if p == np.inf else p / (p - 1)
        self.oracle, structure = run.oracle(outer=True), run.problem.structure
        x, y, h = structure.x, structure.y, run.settings.regularizer
        self._curved, self._bend = structure.nonlinear_rows, None
        if h is not None:
            self._bend = Compiled([x, y], [ca.densify(h + ca.dot(ca.gradient(h, x), y - x))])

    def at(self, x: Array, alpha: float, epsilon: float, start: Array | None) -> _Point:
        gap = self._run.gap(self.oracle, x, alpha, start)
        excess = np.maximum(self._run.problem.rows_at(x)[self._curved], 0.0)
        psi = gap.value + _norm(excess, self._p) / epsilon
        return _Point(gap.value, gap.y, gap.multipliers, excess, psi)

    def promises_descent(
        self, x: Array, point: _Point, alpha: float, epsilon: float, delta: float, eta: float
    ) -> bool:
        """Tests (a) to (c)."""
        violated = np.where(point.excess > 0, point.multipliers[self._curved], 0.0)
        step = point.y - x
        bend = self._bend(x, point.y)[0][0] if self._bend else -(step @ step) / 2
        return bool(
            point.psi > 0
            and 1 / epsilon >= _norm(violated, self._q) + delta
            and -point.psi - alpha * bend <= -eta * point.psi
        )


def descend_with_penalty(
    run: Run,
    alpha: Sequence,
    epsilon: Sequence,
    p: float,
    beta: float,
    gamma: float,
    delta: float,
    eta: float,
    step_tolerance: float,
) -> None:
    problem = run.problem
    require_convex_set(problem, "ep_penalty")
    x, penalty, polish = feasible_start(run, True), _Penalty(run, p), Polish(run, "penalty")
    run.details["null_steps"], start = 0, None
    for k in range(1, _MOST_NULL_STEPS + 1):
        if not (alpha(k) >= 0 and alpha(1) > 0 and epsilon(k) > 0):
            raise ValueError(
                f"ep_penalty needs positive alpha(k) and epsilon(k), but not at k = {k}."
            )
        weights = max(alpha(k), _LEAST_ALPHA * alpha(1)), epsilon(k)
        point = penalty.at(x, *weights, start)
        while True:
            run.iterate("penalty", point.psi, np.concatenate([x, point.multipliers]))
            polish.check(x, point.multipliers)
            direction, start = point.y - x, point.y
            length = float(np.linalg.norm(direction))
            if step_tolerance and length <= step_tolerance:
                polish.last_chance(x, point.multipliers)
                raise Stop("stalled", "The step fell below step_tolerance.")
            if run.evaluations > run.budget(penalty.oracle):
                polish.last_chance(x, point.multipliers)
                raise out_of_budget(ADVICE)
            if 0 < length < np.inf and not penalty.promises_descent(x, point, *weights, delta, eta):
                break
            # Past the paper's accuracy the norm is squared: psi falls with the square of the step.
            wanted = beta * length * min(1.0, length / _PAPER_STEP)
            found = None
            if 0 < length < np.inf:
                evaluate = partial(penalty.at, alpha=weights[0], epsilon=weights[1], start=start)
                line = Line(problem, x, direction, evaluate)
                found = line.backtrack(attrgetter("psi"), point.psi, wanted, gamma, 2)
            if found is None:
                polish.last_chance(x, point.multipliers)
                raise stalled(point.psi, "meet condition (11) of the method")
            x, point = found
        run.details["null_steps"] = k
    polish.last_chance(x, point.multipliers)
    raise stalled(point.psi, "meet condition (11) of the method")
