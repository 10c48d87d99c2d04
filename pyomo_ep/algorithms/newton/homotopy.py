"""A probability-one homotopy on the smoothed normal map.

Follows (1 - t) (w - w0) + t (F(P(w)) + w - P(w)) = 0 from t = 0 to 1, where P is a smoothed
projection onto the bounds. On a bounded box the path reaches t = 1 from almost every w0, monotone
or not (Billups and Watson, A probability-one homotopy algorithm for nonsmooth equations and mixed
complementarity problems).
"""

import numpy as np

from pyomo_ep.algorithms.newton.scaling import Scaled
from pyomo_ep.core.arrays import Array, clip, largest

_SMOOTHING = 0.05  # of the projection at t = 0, in scaled units
_END_SMOOTHING = 1e-3  # the share of it that is left at t = 1
_LEAST_DIVISOR = 1e-12  # of t and the projection's slope
_ARRIVED, _DIVERGED = 1 - 1e-5, 1e6  # a t from which Newton finishes, and a w that is lost
_FIRST_STEP, _SHORTEST = 0.1, 1e-8  # along the path
_CORRECTIONS = 4
# As shares of the step: a correction that has converged, an easy first one, and one that diverges.
_ON_PATH, _EASY, _OFF_PATH = 0.003, 0.05, 0.4
_LEAST_COSINE = 0.85  # between tangents: a sharper turn may be a jump to another branch
_GROWTH, _SLOW_GROWTH, _CUT = 1.8, 1.1, 0.4  # of the step


class _Path:
    """Points are (w, t)."""

    def __init__(self, system: Scaled, origin: Array) -> None:
        self._system, self._origin = system, origin
        self._nothing = np.zeros(len(origin), bool)
        self._bounded = np.isfinite(system.floor), np.isfinite(system.ceiling)

    def project(self, point: Array) -> tuple[Array, Array, Array]:
        """P(w), and its derivatives in w and in t."""
        w, mu = point[:-1], _SMOOTHING * (1 + _END_SMOOTHING - min(point[-1], 1.0))
        z, slope, drift = w.copy(), np.ones(len(w)), np.zeros(len(w))
        for bound, is_finite, sign in zip(
            (self._system.floor, self._system.ceiling), self._bounded, (1, -1)
        ):
            beyond = sign * (bound - w)[is_finite]
            root = np.hypot(beyond, 2 * mu)
            z[is_finite] += sign * (beyond + root) / 2
            slope[is_finite] -= (1 + beyond / root) / 2
            drift[is_finite] -= sign * 2 * mu / root * _SMOOTHING
        return (
            clip(z, self._system.floor, self._system.ceiling),
            np.maximum(slope, _LEAST_DIVISOR),
            drift,
        )

    def linearise(self, point: Array) -> tuple[Array, Array]:
        """The shortest Newton step back to the path, and the unit tangent, of either sign."""
        w, t = point[:-1], max(point[-1], _LEAST_DIVISOR)
        z, slope, drift = self.project(point)
        normal, jacobian = self._system.value(z) + w - z, self._system.jacobian(z)
        value = (1 - t) * (w - self._origin) + t * normal
        in_t = normal - (w - self._origin) + t * (jacobian.times(drift) - drift)
        solve = jacobian.factor((1 - t * slope) / (t * slope), self._nothing)
        tangent = np.append(solve(-in_t / t) / slope, 1.0)
        tangent /= np.linalg.norm(tangent)
        step = np.append(solve(-value / t) / slope, 0.0)
        return step - (step @ tangent) * tangent, tangent


def homotopy(system: Scaled, z: Array, most: int) -> Array:
    """The point at which the path ends, or is given up."""
    path, point, length = _Path(system, z), np.append(z, 0.0), _FIRST_STEP
    tangent = path.linearise(point)[1]
    for _ in range(most):
        if not 0 <= point[-1] <= _ARRIVED or length < _SHORTEST or largest(point) > _DIVERGED:
            break
        if point[-1] + length * tangent[-1] > 1:
            length = (1 - point[-1]) / tangent[-1]
        trial, first = point + length * tangent, None
        for _ in range(_CORRECTIONS):
            step, turned = path.linearise(trial)
            size = float(np.linalg.norm(step))
            first = size if first is None else first
            trial = trial + step
            if not _ON_PATH * length < size < _OFF_PATH * length:
                break
        cosine = float(turned @ tangent)
        if size <= _ON_PATH * length and abs(cosine) > _LEAST_COSINE:
            point, tangent = trial, np.sign(cosine) * turned
            length *= _GROWTH if first is not None and first < _EASY * length else _SLOW_GROWTH
        else:
            length *= _CUT
    return path.project(point)[0]
