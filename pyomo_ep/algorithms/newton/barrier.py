"""The central path: a slack for each bound, and Newton's step towards distance * slack = mu."""

from dataclasses import dataclass

import numpy as np

from pyomo_ep.algorithms.newton.scaling import Scaled
from pyomo_ep.core.arrays import Array, clip, largest, norm
from pyomo_ep.core.matrices import Factors

_LEAST_DISTANCE = 1e-100  # keeps quotients finite where rounding puts a point on its bound
_RESET = 2.0  # a slack within this factor of its condition's value is set to that value


@dataclass(frozen=True)
class State:
    z: Array
    value: Array
    distances: Array
    slacks: Array
    mu: float  # the mean of distances * slacks
    error: float  # the root mean square by which the slacks miss the value


@dataclass(frozen=True)
class Direction:
    """Newton's, towards distances * slacks = targets. A step of `reach` meets the first bound."""

    targets: Array
    step: Array
    of_distances: Array
    of_slacks: Array
    reach: float

    def products(self, now: State, length: float) -> Array:
        distances = now.distances + length * self.of_distances
        return distances * (now.slacks + length * self.of_slacks)


class Barrier:
    """The finite bounds of a system, as one list."""

    def __init__(self, system: Scaled) -> None:
        self._system, self.fixed = system, system.lower >= system.upper
        below, above = (
            np.flatnonzero(np.isfinite(b) & ~self.fixed) for b in (system.lower, system.upper)
        )
        self._index = np.concatenate([below, above])
        self._sign = np.concatenate([np.ones(len(below)), -np.ones(len(above))])
        self._bound = np.concatenate([system.lower[below], system.upper[above]])
        self._is_single = self._gather(np.ones(len(self._index)))[self._index] == 1

    def _gather(self, values: Array) -> Array:
        return np.bincount(self._index, values, len(self.fixed))

    def _distances(self, z: Array) -> Array:
        return np.maximum(self._sign * (z[self._index] - self._bound), _LEAST_DISTANCE)

    def size(self, errors: Array) -> float:
        """The root mean square, over the unknowns that are not fixed."""
        return norm(np.where(self.fixed, 0.0, errors)) / np.sqrt(len(errors))

    def state(self, z: Array, slacks: Array) -> State:
        value, distances = self._system.value(z), self._distances(z)
        exact = self._sign * value[self._index]
        is_near = self._is_single & (exact > slacks / _RESET) & (exact < slacks * _RESET)
        slacks = np.where(is_near, exact, slacks)
        error = self.size(value - self._gather(self._sign * slacks))
        return State(z, value, distances, slacks, distances @ slacks / max(len(slacks), 1), error)

    def first_state(self, margin: float) -> State:
        """With mu near margin**2. An unknown that its condition presses on a bound moves less."""
        system, start = self._system, self._system.start
        pressure = np.fmin(np.fmax(np.abs(system.value(start)), margin), 1e6 * margin)
        room = np.minimum(margin**2 / pressure, (system.ceiling - system.floor) / 4)
        z = clip(start, system.floor + room, system.ceiling - room)
        if largest(value := system.value(z)) == np.inf:
            z[: system.n] = start[: system.n]
            value = system.value(z)
        exact = self._sign * value[self._index]
        return self.state(z, np.maximum(exact, margin**2 / self._distances(z)))

    def diagonal(self, now: State) -> Array:
        """What eliminating the slacks adds to the Jacobian."""
        return self._gather(now.slacks / now.distances)

    def direction(self, solve: Factors, now: State, targets: Array) -> Direction:
        step = solve(self._gather(self._sign * targets / now.distances) - now.value)
        of_distances = self._sign * step[self._index]
        of_slacks = (targets - now.slacks * of_distances) / now.distances - now.slacks
        rates = np.minimum(of_distances / now.distances, of_slacks / now.slacks)
        reach = 1 / max(-float(rates.min(initial=0.0)), _LEAST_DISTANCE)
        return Direction(targets, step, of_distances, of_slacks, reach)
