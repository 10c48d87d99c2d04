"""The hand-over from a gap-function method to Newton."""

import numpy as np

from pyomo_ep.algorithms.newton.local import LocalSearch
from pyomo_ep.algorithms.run import Run
from pyomo_ep.core.arrays import Array
from pyomo_ep.verification.residual import Defect

_HANDOVER = 1e-3  # the residual at which a method's point is left to the polish


class Polish:
    """Watches a method's iterates, and ends the run once one is, or sharpens to, an equilibrium."""

    def __init__(self, run: Run, stage: str) -> None:
        self._run, self._stage = run, stage
        self._threshold, self._calls, self._next_try = _HANDOVER, 0, 100

    def check(self, x: Array, multipliers: Array) -> None:
        run = self._run
        defect = run.measure(np.concatenate([x, multipliers]))
        self._calls += 1
        if not run.settings.polish:
            run.offer(self._stage, defect)
        elif defect.residual <= self._threshold:
            self._threshold = defect.residual / 10
            self._sharpen(defect)
        elif self._calls >= self._next_try:  # the method is slow here
            self._next_try *= 3
            self._sharpen(defect)

    def last_chance(self, x: Array, multipliers: Array) -> None:
        run = self._run
        defect = run.measure(np.concatenate([x, multipliers]))
        if run.settings.polish:
            self._sharpen(defect)
        run.offer(self._stage, defect)

    def _sharpen(self, defect: Defect) -> None:
        is_close = defect.residual <= _HANDOVER
        search = LocalSearch(self._run, self._stage if is_close else f"{self._stage}, then newton")
        if search.is_small:
            search.newton(defect.z)
        else:
            search.resume(defect.z)
        search.interior(defect.z, margin=1e-2 if is_close else 1.0)
