"""SDBOX: Lucidi and Sciandrone, A derivative-free algorithm for bound constrained optimization."""

from collections.abc import Callable

import numpy as np

from pyomo_ep.core.arrays import TINY, Array

_GAMMA, _DELTA, _THETA = 1e-6, 0.5, 0.5  # sufficient decrease, expansion, contraction
_RESOLVED = 1e-5  # a squared step, over the relative gap, at which a local minimum is found
_SHORTEST = 1e-14  # a step in the unit cube that is rounding error


class CoordinateSearch:
    """On the unit cube. It keeps its state, so that DIRECT can pause and resume it."""

    def __init__(
        self, function: Callable[[Array], float], point: Array, value: float, steps: Array
    ) -> None:
        self._function, self.point, self.value = function, point, value
        self._steps, self._signs = steps.copy(), np.ones(len(point))
        self._scale = max(value, TINY)  # makes the test of decrease free of the gap's units
        self._side = 0

    @property
    def is_finished(self) -> bool:
        """Near a zero the gap shrinks with the square of the step; at a local minimum it stays."""
        return bool(
            self._steps.max() ** 2 <= max(_RESOLVED * self.value / self._scale, _SHORTEST**2)
        )

    def advance(self) -> None:
        """A line search along the next coordinate."""
        i, self._side = self._side, (self._side + 1) % len(self.point)
        for sign in (self._signs[i], -self._signs[i]):
            room = 1 - self.point[i] if sign > 0 else self.point[i]
            length, accepted = min(self._steps[i], room), None
            while length > 0:
                trial = self.point.copy()
                trial[i] += sign * length
                value = self._function(trial)
                decreases = value <= self.value - _GAMMA * self._scale * length**2
                if not (decreases and value < (accepted[1] if accepted else self.value)):
                    break
                accepted = trial, value, length
                length = min(length / _DELTA, room) if length < room else 0
            if accepted:
                (self.point, self.value, self._steps[i]), self._signs[i] = accepted, sign
                return
        self._steps[i] *= _THETA
