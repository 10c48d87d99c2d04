"""A primal-dual interior-point Newton method for the KKT system.

Mehrotra's predictor and corrector, with a proximal shift for redundant rows and flows that are not
unique, and a line search that keeps the nonlinear error in step with complementarity.
"""

import os
from collections.abc import Iterator

import numpy as np

from pyomo_ep.algorithms.scaling import Scaled
from pyomo_ep.core.arrays import Array, clip, largest
from pyomo_ep.core.kkt import natural_residual
from pyomo_ep.core.matrices import Solve

_SHIFT = float(os.environ.get("SH", 1e-9))


class _Sides:
    """The finite bounds, as one list: `distances(z)` are positive inside them."""

    def __init__(self, system: Scaled) -> None:
        self.fixed = system.lower >= system.upper
        below, above = (
            np.flatnonzero(np.isfinite(b) & ~self.fixed) for b in (system.lower, system.upper)
        )
        self.index = np.concatenate([below, above])
        self.sign = np.concatenate([np.ones(len(below)), -np.ones(len(above))])
        self._bound = np.concatenate([system.lower[below], system.upper[above]])

    def distances(self, z: Array) -> Array:
        return np.maximum(self.sign * (z[self.index] - self._bound), 1e-100)

    def gather(self, values: Array) -> Array:
        return np.bincount(self.index, values, len(self.fixed))

    def error(self, value: Array, slacks: Array) -> float:
        difference = np.where(self.fixed, 0.0, value - self.gather(self.sign * slacks))
        norm = float(np.sqrt(np.mean(difference**2)))
        return norm if norm == norm else np.inf


def _longest(values: Array, changes: Array) -> float:
    """The step at which the first value reaches 0."""
    return 1 / max(float(np.max(-changes / values, initial=0.0)), 1e-10)


def _direction(
    sides: _Sides, solve: Solve, value: Array, distances: Array, slacks: Array, targets: Array
) -> tuple[Array, Array, Array, float]:
    """Newton's step towards distances * slacks = targets, and how far it can go."""
    step = solve(sides.gather(sides.sign * targets / distances) - value)
    closing = sides.sign * step[sides.index]
    change = (targets - slacks * closing) / distances - slacks
    return step, closing, change, min(_longest(distances, closing), _longest(slacks, change))


def interior_point(system: Scaled, z: Array, margin: float = 1.0) -> Iterator[tuple[Array, float]]:
    """Yields each iterate with its residual, until progress ends. `margin` moves z inside."""
    sides = _Sides(system)
    room = np.minimum(margin, (system.ceiling - system.floor) / 4)
    z = clip(z, system.floor + room, system.ceiling - room)
    value, distances = system.value(z), sides.distances(z)
    slacks = np.maximum(sides.sign * value[sides.index], 0.0) + margin * np.minimum(
        1, margin / distances
    )
    count, short_steps = max(len(slacks), 1), 0
    mu, error = distances @ slacks / count, sides.error(value, slacks)
    tolerated = float(os.environ.get("TOL", 10)) * max(
        1.0, error / max(mu, 1e-300)
    )  # error for each unit of mu
    for _ in range(200):
        residual = largest(natural_residual(system, z, value))
        system.watch(residual, z)
        yield z, residual
        if error == np.inf or short_steps >= 8 or max(mu, error) < 1e-18:
            return
        solve = system.jacobian(z).factor(
            sides.gather(slacks / distances) + _SHIFT * min(1, max(1e-3, 1e6 * mu)), sides.fixed
        )
        _, closing, change, reach = _direction(sides, solve, value, distances, slacks, 0 * slacks)
        reach = min(1.0, reach)
        predicted = (distances + reach * closing) @ (slacks + reach * change) / count
        target = np.full(len(slacks), mu * min(1.0, max((predicted / max(mu, 1e-300)) ** 3, 1e-3)))
        best = None
        for targets in (target - reach * closing * change, np.maximum(target, 0.5 * mu)):
            step, closing, change, longest = _direction(
                sides, solve, value, distances, slacks, targets
            )
            length = min(1.0, 0.995 * longest)
            for _ in range(25):
                trial = clip(z + length * step, system.floor, system.ceiling)
                trial_value, trial_slacks = system.value(trial), slacks + length * change
                trial_mu = sides.distances(trial) @ trial_slacks / count
                trial_error = sides.error(trial_value, trial_slacks)
                if trial_error <= max((1 - 0.1 * length) * error, tolerated * trial_mu, 1e-13):
                    if best is None or length > best[0]:
                        best = length, trial, trial_value, trial_slacks, trial_mu, trial_error
                    break
                length *= 0.6
            if best is not None and best[0] > 0.1:
                break
        if best is None:
            return
        length, z, value, slacks, mu, error = best
        if os.environ.get("V"):
            print(f"{length:.3f} mu {mu:.1e} err {error:.1e} res {residual:.1e} z {largest(z):.1e}")
        distances = sides.distances(z)
        short_steps = short_steps + 1 if length < 0.01 else 0
