"""Epsilon-solutions of the gap subproblem, certified by Proposition 3.1 of the descent paper."""

from collections import deque

import numpy as np

from pyomo_ep.algorithms.run import Run
from pyomo_ep.core.arrays import Array, largest
from pyomo_ep.gaps.feasible import project, search_bounds
from pyomo_ep.gaps.oracle import Gap, Oracle

_MOST_STEPS = 1000
_ARMIJO, _FRACTIONS = 1e-4, 0.3 ** np.arange(30)
_ROUNDING = 4e-16  # of a projected step, relative to the point and the gradient


class InexactOracle:
    """The spectral projected gradient method of Birgin, Martinez and Raydan, stopped early."""

    def __init__(self, run: Run, oracle: Oracle, alpha: float) -> None:
        self._run, self._oracle, self._alpha = run, oracle, alpha
        lower, upper = search_bounds(run.problem, run.clock)
        self._diameter = float(np.linalg.norm(upper - lower))
        run.details["inner_evaluations"] = 0

    def _evaluate(self, y: Array, theta: Array) -> tuple[float, Array]:
        self._run.clock.check()
        self._run.details["inner_evaluations"] += 1
        objective, gradient, _ = self._oracle.program.evaluate(y, theta)
        return float(objective[0]), gradient

    def _project(self, y: Array) -> Array:
        return project(self._run.problem, y, self._run.clock)

    def is_certified(self, y: Array, gradient: Array, epsilon: float) -> bool:
        slope, distance = float(np.linalg.norm(gradient)), self._diameter
        if distance == np.inf and self._run.settings.regularizer is None:
            distance = slope / self._alpha  # strong convexity keeps the minimiser this near
        moved = float(np.linalg.norm(self._project(y - gradient) - y))
        is_rounding = moved <= _ROUNDING * (1 + largest(y) + slope) * np.sqrt(len(y))
        return bool(is_rounding or moved * (distance + slope) <= epsilon)

    def __call__(self, x: Array, epsilon: float, start: Array | None) -> Gap:
        run, oracle = self._run, self._oracle
        theta, y = oracle.theta(x, self._alpha), x if start is None else start
        run.count()
        run.subproblem_solves += 1
        value, gradient = self._evaluate(y, theta)
        recent, length = deque([value], maxlen=10), 1 / max(1.0, largest(gradient))
        for _ in range(_MOST_STEPS):
            if not (abs(value) < np.inf and largest(gradient) < np.inf):
                break
            if self.is_certified(y, gradient, epsilon):
                return Gap(oracle.program.gain(theta, x, y), y, np.zeros(0))
            direction = self._project(y - length * gradient) - y
            slope = float(gradient @ direction)
            for fraction in _FRACTIONS:
                trial = run.problem.clip(y + fraction * direction)
                value, next_gradient = self._evaluate(trial, theta)
                # A slope that is still downhill proves a decrease that rounding would hide.
                decreases = value <= max(recent) + _ARMIJO * fraction * slope
                if largest(next_gradient) < np.inf and (
                    decreases or next_gradient @ direction <= 0
                ):
                    break
            step, curvature = trial - y, float((trial - y) @ (next_gradient - gradient))
            if not step.any():
                break
            length = float(step @ step) / curvature if curvature > 0 else 10 * length
            y, gradient = trial, next_gradient
            recent.append(value)
        return oracle.attempt(x, self._alpha, y)
