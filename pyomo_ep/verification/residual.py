"""How far a point is from the KKT conditions, in a measure free of the objectives' units.

Each condition is divided by the change that a unit step in x makes to it, so a residual of 1e-6
says that the conditions hold after moving each variable by about 1e-6.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_ep.core.arrays import Array, clip, finite_or, largest, typical
from pyomo_ep.core.clock import Clock
from pyomo_ep.core.kkt import kkt_system
from pyomo_ep.core.matrices import Jacobian
from pyomo_ep.core.problem import Problem

_HUGE = 1e10  # beyond it, rounding in x is larger than a usual tolerance


@dataclass(frozen=True)
class Defect:
    """`errors` has one entry for each unknown of the KKT system, and `scales` one for each x."""

    z: Array
    value: Array
    scales: Array
    row_scales: Array
    errors: Array

    @property
    def residual(self) -> float:
        return largest(self.errors)


def _block_maxima(problem: Problem, values: Array) -> Array:
    maxima = np.zeros(len(problem.structure.kinds))
    np.maximum.at(maxima, problem.structure.owner, values)
    return maxima[problem.structure.owner]


def stationarity_scales(
    problem: Problem, z: Array, value: Array, jacobian: Jacobian, lengths: Array, cross: Array
) -> Array:
    """The size of each variable's condition, if it moves by `lengths` and others by `cross`."""
    structure = problem.structure
    n, m = structure.n, structure.m
    x, extra = z[:n], np.zeros(len(z) - n)
    moves = np.concatenate([cross, np.zeros(m), np.ones(len(extra) - m)])
    scales = jacobian.magnitudes(moves)[:n] + np.abs(jacobian.diagonal()[:n]) * (lengths - cross)
    if m:
        value = kkt_system(problem).value(np.concatenate([x, np.zeros(m), z[n + m :]]))
    explained = jacobian.magnitudes(np.concatenate([np.abs(x), extra]))[:n]
    scales += finite_or(np.maximum(np.abs(value[:n]) - explained, 0.0), 0.0)
    if not m and scales.all():
        return scales
    ceiling = _block_maxima(problem, scales)
    if not scales.all():  # a variable that costs nothing is measured as its fellows are
        for block in np.unique(structure.owner[scales == 0]):
            columns = structure.columns[block]
            fellows = typical(scales[columns], typical(scales))
            scales[columns] = np.where(scales[columns] > 0, scales[columns], fellows)
    if m:
        # Multipliers count only up to the ceiling, or huge ones that cancel would excuse anything.
        def pull(multipliers: Array) -> Array:
            return jacobian.magnitudes(np.concatenate([np.zeros(n), multipliers, extra[m:]]))[:n]

        floor = np.where(pull(np.ones(m)) > 0, 1e-7 * ceiling, 0.0)
        scales += clip(finite_or(pull(np.abs(z[n : n + m])), 0.0), floor, ceiling)
    return scales


def measure(problem: Problem, z: Array) -> Defect:
    system, n = kkt_system(problem), problem.n
    z = np.concatenate([z[:n], clip(z[n:], system.lower[n:], system.upper[n:])])
    x, value, jacobian = z[:n], system.value(z), system.jacobian(z)
    unit = problem.unit(x)
    if largest(x) > _HUGE and not _is_determined(problem, z, value, jacobian):
        unit = np.minimum(unit, 1e-8 * _HUGE)
    # A variable on its bound is exact, and its coefficient excuses no error in other conditions.
    room = np.maximum(np.minimum(x - problem.lower, problem.upper - x), 0.0)
    cross = np.minimum(unit, room + 1e-3 * unit)
    scales = stationarity_scales(problem, z, value, jacobian, unit, cross)
    rows, columns, row_scales = scales, unit, np.zeros(0)
    if len(z) > n:
        extra = np.zeros(len(z) - n)
        moved = jacobian.magnitudes(np.concatenate([unit, extra]))[n:]
        bulk = jacobian.magnitudes(np.concatenate([np.abs(x), extra]))[n:]
        row_scales = np.where(moved > 0, np.minimum(moved, np.maximum(1.0, bulk)), 1e-3)
        influence = jacobian.column_magnitudes(np.concatenate([1 / scales, extra]))[n:]
        rows = np.concatenate([scales, row_scales])
        columns = np.concatenate([unit, 1 / np.maximum(influence, 1e-300)])
    errors = clip(value / rows, (z - system.upper) / columns, (z - system.lower) / columns)
    errors = np.abs(errors)
    errors[:n] = np.maximum(errors[:n], np.abs(x - problem.clip(x)) / unit)
    return Defect(z, value, scales, row_scales, np.where(np.isnan(errors), np.inf, errors))


def confirmed(problem: Problem, defect: Defect, tol: float) -> Defect:
    """The defect, without credit for slopes that vanish a little way off.

    Beside a pole, as log(x) is at 1e-9, the slope promises a zero nearby that is not there.
    """
    if not 0 < defect.residual <= tol:
        return defect
    system, n, z = kkt_system(problem), problem.n, defect.z
    unit, extra = problem.unit(z[:n]), np.zeros(len(z) - n)
    share = min(max(1e-3, 100 * tol), 0.1)
    step = share * unit * (1 + np.arange(n) * 0.618034 % 1)  # in no special direction
    below, above = z[:n] - problem.lower > 2 * step, problem.upper - z[:n] > 2 * step
    lengths, values, slopes = np.append(unit, extra), [], []
    for sign in (np.where(above, 1.0, -1.0 * below), np.where(below, -1.0, 1.5 * above)):
        point = z + np.append(sign * step, extra)
        values.append(system.value(point)[:n])
        slopes.append(system.jacobian(point).magnitudes(lengths)[:n])
    around = np.fmax(np.maximum(*slopes), np.abs(values[0] - values[1]) / share)
    here = system.jacobian(z).magnitudes(lengths)[:n]
    is_spike = (here > 10 * around) & ~np.isnan(np.fmax(*values))
    if not is_spike.any():
        return defect
    scales = np.where(is_spike, np.minimum(defect.scales, 10 * around + 1e-300), defect.scales)
    distances = (z[:n] - system.upper[:n]) / unit, (z[:n] - system.lower[:n]) / unit
    errors = np.maximum(
        defect.errors, np.append(np.abs(clip(defect.value[:n] / scales, *distances)), extra)
    )
    return replace(defect, scales=scales, errors=errors)


def _is_determined(problem: Problem, z: Array, value: Array, jacobian: Jacobian) -> bool:
    """Whether the conditions fix the huge variables, which may else have drifted to infinity."""
    system, n = kkt_system(problem), problem.n
    columns = np.maximum(1.0, np.abs(z))
    rows = np.maximum(jacobian.magnitudes(columns), 1e-300)
    pinned = (z <= system.lower) | (z >= system.upper)
    push = np.random.default_rng(0).uniform(0.5, 1.0, len(z))
    response = jacobian.scaled(1 / rows, columns).factor(1e-13, pinned)(push)
    return largest(response[:n][np.abs(z[:n]) > _HUGE]) < 1e7


def best_defect(
    problem: Problem, x: Array, multipliers: Array | None, tol: float, clock: Clock
) -> Defect:
    """With the given multipliers if they are good enough, and otherwise with fitted ones."""
    system = kkt_system(problem)
    defect = measure(problem, system.point(x, multipliers))
    if len(x) in (0, len(defect.z)) or defect.residual <= tol or np.isnan(defect.value).any():
        return defect
    fitted = _fit_multipliers(problem, x, tol, clock)
    if fitted is None:
        return defect
    return min(defect, measure(problem, fitted), key=lambda candidate: candidate.residual)


def _fit_multipliers(problem: Problem, x: Array, tol: float, clock: Clock) -> Array | None:
    """Those that minimise the residual, which is a linear programme."""
    from scipy import sparse
    from scipy.optimize import linprog

    system, n, m = kkt_system(problem), problem.n, problem.structure.m
    defect = measure(problem, system.point(x))
    z, slack = defect.z.copy(), defect.value[n:] / defect.row_scales
    z[n + m :] = np.where(np.abs(slack[m:]) <= tol, 0.5, slack[m:] < 0)
    unknown = np.concatenate([slack[:m] <= tol, np.abs(slack[m:]) <= tol])
    if not unknown.any():
        return z
    defect = measure(problem, z)
    border = sparse.csc_array(system.jacobian(z).border(n))[:, np.flatnonzero(unknown)]
    border = (sparse.diags_array(1 / defect.scales) @ border).tocsr()
    norms = np.maximum(abs(border).max(axis=0).toarray().ravel(), 1e-300)
    border, value = border @ sparse.diags_array(1 / norms), defect.value[:n] / defect.scales
    near, usable = tol * problem.unit(x), np.isfinite(value)
    not_above = usable & (x - system.lower[:n] > near)
    not_below = usable & (system.upper[:n] - x > near)
    matrix = sparse.vstack([border.tocsr()[not_above], -border.tocsr()[not_below]])
    room = [((limit - z)[n:][unknown] * norms) for limit in (system.lower, system.upper)]
    result = linprog(
        np.append(np.zeros(len(norms)), 1.0),
        A_ub=sparse.hstack([matrix, -np.ones((matrix.shape[0], 1))]),
        b_ub=np.concatenate([-value[not_above], value[not_below]]),
        bounds=np.column_stack([np.append(room[0], 0.0), np.append(room[1], np.inf)]),
        options={
            "primal_feasibility_tolerance": 1e-10,
            "time_limit": max(min(clock.remaining, 1e9), 0.1),
        },
    )
    if result.x is None:
        return None
    z[n + np.flatnonzero(unknown)] += result.x[:-1] / norms
    return z


def faded_variable(problem: Problem, defect: Defect) -> tuple[int, float] | None:
    """A variable whose condition is 0 only by underflow, as -exp(-x) is at 800, and its bound."""
    if {"exp", "tanh", "pow", "cosh"}.isdisjoint(problem.structure.nodes.graph.ops):
        return None
    system, n, z = kkt_system(problem), problem.n, defect.z
    x = z[:n]
    slopes = np.abs(system.jacobian(z).diagonal()[:n])
    inside = (problem.lower < x) & (x < problem.upper)

    def condition(j: int, position: float) -> float:
        moved = z.copy()
        moved[j] = min(max(position, problem.lower[j]), problem.upper[j])
        return float(system.value(moved)[j])

    for j in np.flatnonzero(inside & (slopes < 1e-6) & (x != 0))[:50]:
        outward = np.sign(x[j])
        pushes = [-outward * condition(j, x[j] * 0.5**k) for k in range(1, 40)]
        beyond = [-outward * condition(j, x[j] * factor) for factor in (1.5, 4.0)]
        strongest = max((push for push in pushes if np.isfinite(push)), default=0.0)
        if slopes[j] * abs(x[j]) < 1e-11 * strongest and not min(beyond) < 0:
            return int(j), float(problem.upper[j] if outward > 0 else problem.lower[j])
    return None
