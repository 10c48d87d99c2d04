"""A probability-one homotopy on the smoothed normal map.

Follows (1 - t) (w - w0) + t (F(P(w)) + w - P(w)) = 0 from t = 0 to 1, where P is a smoothed
projection onto the bounds. On a bounded box the path reaches t = 1 from almost every w0, monotone
or not (Billups and Watson, A probability-one homotopy algorithm for nonsmooth equations and mixed
complementarity problems).
"""

import numpy as np

from pyomo_ep.algorithms.newton.scaling import Scaled
from pyomo_ep.core.arrays import Array, clip, largest

_SMOOTHING = 0.05


class _Path:
    """Points are (w, t)."""

    def __init__(self, system: Scaled, origin: Array) -> None:
        self._system, self._origin = system, origin
        self._nothing = np.zeros(len(origin), bool)
        self._bounded = np.isfinite(system.floor), np.isfinite(system.ceiling)

    def project(self, point: Array) -> tuple[Array, Array, Array]:
        """P(w), and its derivatives in w and in t."""
        w, mu = point[:-1], _SMOOTHING * (1.001 - min(point[-1], 1.0))
        z, slope, drift = w.copy(), np.ones(len(w)), np.zeros(len(w))
        for bound, is_finite, sign in zip(
            (self._system.floor, self._system.ceiling), self._bounded, (1, -1)
        ):
            beyond = sign * (bound - w)[is_finite]
            root = np.hypot(beyond, 2 * mu)
            z[is_finite] += sign * (beyond + root) / 2
            slope[is_finite] -= (1 + beyond / root) / 2
            drift[is_finite] -= sign * 2 * mu / root * _SMOOTHING
        return clip(z, self._system.floor, self._system.ceiling), np.maximum(slope, 1e-12), drift

    def linearise(self, point: Array) -> tuple[Array, Array]:
        """The shortest Newton step back to the path, and the unit tangent, of either sign."""
        w, t = point[:-1], max(point[-1], 1e-12)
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
    path, point, length = _Path(system, z), np.append(z, 0.0), 0.1
    tangent = path.linearise(point)[1]
    for _ in range(most):
        if point[-1] > 1 - 1e-5 or point[-1] < 0 or length < 1e-8 or largest(point) > 1e6:
            break
        if point[-1] + length * tangent[-1] > 1:
            length = (1 - point[-1]) / tangent[-1]
        trial, first = point + length * tangent, None
        for _ in range(4):
            step, turned = path.linearise(trial)
            size = float(np.linalg.norm(step))
            first = size if first is None else first
            trial = trial + step
            if not 0.003 * length < size < 0.4 * length:
                break
        cosine = float(turned @ tangent)
        if size <= 0.003 * length and abs(cosine) > 0.85:
            point, tangent = trial, np.sign(cosine) * turned
            length *= 1.8 if first is not None and first < 0.05 * length else 1.1
        else:
            length *= 0.4
    return path.project(point)[0]
