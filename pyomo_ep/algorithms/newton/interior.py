"""A primal-dual interior-point Newton method for the KKT system.

Mehrotra's predictor and corrector, with a proximal shift for redundant rows and flows that are not
unique, and a line search that keeps the nonlinear error in step with complementarity.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_ep.algorithms.newton.scaling import Scaled
from pyomo_ep.core.arrays import Array, clip, largest
from pyomo_ep.core.factorisation import Solve
from pyomo_ep.core.kkt import natural_residual

WARM = 0.005  # the margin of a start beside a solution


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


@dataclass(frozen=True)
class _State:
    z: Array
    value: Array
    slacks: Array
    mu: float  # the mean of distances * slacks
    error: float  # by which the slacks miss the value


def _direction(
    sides: _Sides, solve: Solve, now: _State, targets: Array
) -> tuple[Array, Array, Array, float]:
    """Newton's step towards distances * slacks = targets, and how far it can go."""
    distances = sides.distances(now.z)
    step = solve(sides.gather(sides.sign * targets / distances) - now.value)
    closing = sides.sign * step[sides.index]
    change = (targets - now.slacks * closing) / distances - now.slacks
    return step, closing, change, min(_longest(distances, closing), _longest(now.slacks, change))


def _inside(system: Scaled, sides: _Sides, z: Array, margin: float) -> tuple[Array, Array, Array]:
    """z moved off its bounds, its value, and slacks to match."""
    room = np.minimum(margin, (system.ceiling - system.floor) / 4)
    if margin <= WARM:  # a variable that is pressed on its bound moves less
        room /= np.fmax(1.0, np.abs(system.value(z)) / margin).clip(max=1e6)
    z = clip(z, system.floor + room, system.ceiling - room)
    value = system.value(z)
    if margin <= WARM:  # perfectly centred, which halves the iterations
        return z, value, margin**2 / sides.distances(z)
    least = margin * np.minimum(1, margin / sides.distances(z))
    return z, value, np.maximum(sides.sign * value[sides.index], 0.0) + least


def probe(system: Scaled, n: int) -> float:
    """How far the first n variables will move, judged by one full step, as in Mehrotra's start."""
    sides = _Sides(system)
    z, value, slacks = _inside(system, sides, system.start, 1.0)
    solve = system.jacobian(z).factor(sides.gather(slacks / sides.distances(z)) + 1e-7, sides.fixed)
    moves = np.abs(solve(-value))[sides.index[sides.index < n]]
    return float(np.mean(moves)) if moves.size else 0.0


def interior_point(system: Scaled, margin: float) -> Iterator[tuple[Array, float]]:
    """Yields each iterate and its residual, until progress ends. It starts `margin` inside."""
    sides = _Sides(system)
    z, value, slacks = _inside(system, sides, system.start, margin)
    distances = sides.distances(z)
    count, short_steps, shift = max(len(slacks), 1), 0, max(system.least_shift, 1e-11)
    now = _State(z, value, slacks, distances @ slacks / count, sides.error(value, slacks))
    tolerated = 10 * max(1.0, now.error / max(now.mu, 1e-300))  # error for each unit of mu

    def advance(solve: Solve, targets: Array) -> tuple[float, _State]:
        step, _, change, longest = _direction(sides, solve, now, targets)
        for length in min(1.0, 0.995 * longest) * 0.6 ** np.arange(20):
            z, slacks = (
                clip(now.z + length * step, system.floor, system.ceiling),
                now.slacks + length * change,
            )
            value = system.value(z)
            trial = _State(
                z, value, slacks, sides.distances(z) @ slacks / count, sides.error(value, slacks)
            )
            if trial.error <= max((1 - 0.1 * length) * now.error, tolerated * trial.mu, 1e-13):
                return length, trial
        return 0.0, now

    for _ in range(200):
        residual = largest(natural_residual(system, now.z, now.value))
        system.watch(residual, now.z)
        yield now.z, residual
        if now.error == np.inf or short_steps >= 8 or max(now.mu, now.error) < 1e-16:
            return
        distances = sides.distances(now.z)
        barrier = sides.gather(now.slacks / distances)
        solve = system.jacobian(now.z).factor(barrier + shift, sides.fixed)
        _, closing, change, reach = _direction(sides, solve, now, 0 * distances)
        reach = min(1.0, reach)
        predicted = float((distances + reach * closing) @ (now.slacks + reach * change)) / count
        centring = min(1.0, max((predicted / max(now.mu, 1e-300)) ** 3, 1e-3))
        length, trial = advance(solve, centring * now.mu - reach * closing * change)
        if length < 0.1:  # the corrector may mislead; a plain, well centred step cannot
            centred = advance(solve, np.full(len(distances), max(centring, 0.5) * now.mu))
            length, trial = max((length, trial), centred, key=lambda move: move[0])
        if length < 0.1 and now.mu < 1e-3:  # this late, the factors are to blame
            shift = min(10 * shift, 1e-5)
        now, short_steps = trial, short_steps + 1 if length < 0.03 else 0
