"""Points beside a pole, where a steep slope makes a large error look like a small move."""

from dataclasses import replace

import numpy as np

from pyomo_ep.core.arrays import Array, finite_or
from pyomo_ep.core.kkt import kkt_system
from pyomo_ep.core.problem import Problem
from pyomo_ep.verification.residual import Defect

_PROBE = 1e-3  # of the lengths: the step over which the slopes must be borne out
_SPIKE = 1e3  # a tangent this much steeper than that secant is beside a pole
_REACH = 10.0  # times tol: the step within which such a condition must change its sign


def _conditions_after(problem: Problem, defect: Defect, steps: Array) -> Array:
    n = problem.n
    moved = problem.clip(defect.x + steps * defect.lengths[:n])
    return kkt_system(problem).value(np.append(moved, defect.z[n:]))[:n]


def spikes(problem: Problem, defect: Defect) -> tuple[Array, Array]:
    """The conditions whose slopes a secant does not bear out, and the secants' slopes."""
    x, value = defect.x, defect.value[: problem.n]
    shares = np.random.default_rng(0).uniform(0.5, 1.0, problem.n)  # in no special direction
    steps = _PROBE * shares * np.where(problem.upper - x > x - problem.lower, 1, -1)
    changes = np.abs(_conditions_after(problem, defect, steps) - value)
    secants = changes / _PROBE
    return (defect.slopes > _SPIKE * secants) & (np.abs(value) > _PROBE * changes), secants


def clear_of_poles(problem: Problem, defect: Defect) -> Array:
    """A start for a descent: beside a pole, a solver's steps are so short that it stops."""
    steps = -np.sign(defect.value[: problem.n]) * spikes(problem, defect)[0]
    return problem.clip(defect.x + _PROBE * finite_or(steps, 0.0) * defect.lengths[: problem.n])


def _without_slack_multipliers(problem: Problem, defect: Defect, tol: float) -> Defect:
    """Beside a pole a multiplier that should be 0 can be huge, and balance the condition."""
    m, z = problem.structure.m, defect.z.copy()
    rows = slice(problem.n, problem.n + m)
    is_slack = (defect.value[rows] > tol * defect.row_scales[:m]) & (z[rows] != 0)
    if not is_slack.any():
        return defect
    z[rows][is_slack] = 0.0
    return replace(defect, z=z, value=kkt_system(problem).value(z))


def false_roots(problem: Problem, defect: Defect, tol: float) -> Array:
    """The variables whose conditions pass only by a slope that leads to no root.

    A variable that is driven away from a pole must soon find its condition reversed. One that is
    driven to the edge of a domain has about F^2 / |F'| left to gain, which must be within sqrt(tol)
    of what a step back costs. So sqrt(x) is at its least at 1e-14, and log(x) is nowhere.
    """
    system, n, x = kkt_system(problem), problem.n, defect.x
    defect = _without_slack_multipliers(problem, defect, tol)
    value, lengths = defect.value[:n], defect.lengths[:n]
    room = np.where(value > 0, x - system.lower[:n], system.upper[:n] - x)
    is_open = (room > 0) & (value != 0)
    if not is_open.any():
        return is_open
    signs = np.sign(value) * is_open
    back = _conditions_after(problem, defect, _PROBE * signs)
    ahead = _conditions_after(problem, defect, -_REACH * tol * signs)
    # Beside a pole, the condition is far smaller on the side that is away from it.
    is_leaving = (ahead * signs > 0) & (np.abs(ahead) < np.abs(value)) & (room > tol * lengths)
    is_entering = (back * signs > 0) & (np.abs(back) < np.abs(value))
    if not np.any(is_open := is_leaving | is_entering):
        return is_open
    if not np.any(is_open := is_open & spikes(problem, defect)[0]):
        return is_open
    curvature = system.jacobian(defect.z).diagonal()[:n]
    distances = np.abs(value / curvature)
    is_steep = is_open & (distances < tol * lengths)
    left = np.abs(value) * np.minimum(distances, room) / (np.abs(back) * _PROBE * lengths)
    is_endless = is_entering & (curvature < 0) & (left > np.sqrt(tol))
    return is_steep & ((is_leaving & (curvature > 0)) | is_endless)
