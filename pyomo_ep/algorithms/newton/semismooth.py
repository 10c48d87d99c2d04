"""Semismooth Newton on the natural residual, and its pseudo-transient continuation."""

import numpy as np

from pyomo_ep.algorithms.newton.scaling import Scaled
from pyomo_ep.core.arrays import Array, clip, largest
from pyomo_ep.core.kkt import natural_residual
from pyomo_ep.core.matrices import Jacobian

ROUNDING = 1e-15
NEAR = 1e-9  # a residual from which a step that gains little has met rounding error


def _norm(vector: Array) -> float:
    norm = float(np.sqrt(vector @ vector))
    return norm if norm == norm else np.inf


def _step(jacobian: Jacobian, value: Array, residual: Array, shift: float, pinned: Array) -> Array:
    """The pinned variables go to their bounds, and the rest take a shifted Newton step."""
    if not pinned.any():
        return jacobian.factor(shift, pinned)(-value)
    to_bounds = np.where(pinned, -residual, 0.0)
    right = np.where(pinned, 0.0, -value - jacobian.times(to_bounds))
    return to_bounds + jacobian.factor(shift, pinned)(right)


def _snap(system: Scaled, z: Array, value: Array) -> Array:
    """Puts on their bounds the variables that rounding has left beside them."""
    for bound, sign in ((system.lower, 1), (system.upper, -1)):
        distance = np.abs(z - bound)
        z = np.where((distance < 1e-13) & (sign * value > 1e4 * distance), bound, z)
    return z


def newton(system: Scaled, z: Array, most: int, patience: int = 4) -> tuple[Array, float]:
    """The last point and its residual. It gives up after `patience` steps that gain little.

    The shift fades with the residual. It lets the step exist when rows are redundant or the
    solution is not unique, and it grows when a step fails.
    """
    value = system.value(z)
    residual = natural_residual(system, z, value)
    norm, damping, slow = _norm(residual), 1e-7, 0
    for _ in range(most):
        system.watch(norm, z)
        if norm == 0 or norm == np.inf or slow >= patience:
            break
        jacobian, before = system.jacobian(z), norm
        while norm == before and damping < 1e3:
            shift = max(damping * min(max(norm, 1e-6), 1.0), system.least_shift)
            step = _step(jacobian, value, residual, shift, residual != value)
            for fraction in (1.0, 0.5, 0.2, 0.05, 0.005) if norm > NEAR else (1.0,):
                trial = clip(z + fraction * step, system.floor, system.ceiling)
                trial_value = system.value(trial)
                trial_residual = natural_residual(system, trial, trial_value)
                if (trial_norm := _norm(trial_residual)) < (1 - 1e-4 * fraction) * norm:
                    z, value, residual, norm = trial, trial_value, trial_residual, trial_norm
                    break
            else:
                if norm < 100 * ROUNDING * np.sqrt(len(z)):
                    break
                damping = 1e3 * shift / min(max(norm, 1e-6), 1.0)
        if norm == before or (norm < ROUNDING and np.abs(step).max() < 1e-7):
            if norm < before:
                system.watch(norm, z)
            break
        slow = slow + 1 if norm > 0.7 * before else 0
        if fraction == 1:
            damping = max(damping / 100, 1e-7)
    return _snap(system, z, value), norm


def settle(system: Scaled, z: Array) -> tuple[Array, float]:
    """Active-set steps from a point near a solution: the best point and its residual.

    There is no line search, as the residual rises for a step whenever the active set changes.
    """
    best, least, held, idle = z, np.inf, np.zeros(len(z), bool), 0
    for _ in range(30):
        value = system.value(z)
        residual = natural_residual(system, z, value)
        norm = largest(residual)
        system.watch(norm, z)
        idle = 0 if norm < least / 2 else idle + 1
        if norm < least:
            best, least = _snap(system, z, value), norm
        if norm < ROUNDING or norm > max(10 * least, 1e-2) or idle > (0 if least < 1e-12 else 4):
            break
        pinned = (residual != value) | held
        residual = np.where(held, 0.0, residual)
        trial = z + _step(system.jacobian(z), value, residual, system.least_shift, pinned)
        z = clip(trial, system.floor, system.ceiling)
        held = np.abs(z - trial) > ROUNDING
    return best, least


def continuation(system: Scaled, z: Array, most: int) -> Array:
    """Implicit Euler steps along dz/dt = -residual, which lengthen into Newton's.

    The residual may rise on the way, so this crosses the ridges at which a line search stops
    (Kelley and Keyes, Convergence analysis of pseudo-transient continuation).
    """
    value = system.value(z)
    residual = natural_residual(system, z, value)
    norm, boldness = _norm(residual), 1.0
    for _ in range(most):
        system.watch(norm, z)
        if norm < 1e-7 or norm == np.inf or system.is_stale(z / 64 + system.start):
            break
        jacobian = system.jacobian(z)
        for _ in range(12):
            shift = np.abs(residual).max() / boldness
            step = _step(jacobian, value, residual, shift, residual != value)
            trial = clip(z + step, system.floor, system.ceiling)
            trial_value = system.value(trial)
            free = residual == value
            surprise = _norm((trial_value - value - jacobian.times(trial - z))[free])
            if (
                surprise <= 2 * norm
                and _norm(natural_residual(system, trial, trial_value)) < np.inf
            ):
                break
            boldness /= 4
        else:
            break
        boldness *= 2.0 if surprise < 0.1 * norm else 1.0 if surprise < 0.5 * norm else 0.7
        z, value = trial, trial_value
        residual = natural_residual(system, z, value)
        norm = _norm(residual)
    return z
