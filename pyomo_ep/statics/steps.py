"""The linearised system on one piece, and what leads from it to the next piece."""

from dataclasses import dataclass

import numpy as np

from pyomo_ep.core.arrays import Array, clip, finite_or, largest
from pyomo_ep.statics.cone import Cone
from pyomo_ep.statics.pieces import BETWEEN, LOWER, UPPER, ZERO, Linearisation, Solution, refine
from pyomo_ep.statics.tangents import SAME

_INCONSISTENT = 1e-7  # of the right-hand side: a least-squares residual that is no rounding error
_LEAST_FORCING = 1e-6  # of the terms over the parameter: a smaller G_p may be all rounding error


@dataclass(frozen=True)
class Direction:
    """The change in the parameters, and with it in the four kinds of bounds of the system."""

    p: Array
    lower: Array
    upper: Array
    floor: Array
    ceiling: Array


class Step:
    """The linearised system solved on one piece. `slacks` is J dz + G_p dp."""

    def __init__(self, point: Linearisation, sides: Array, direction: Direction) -> None:
        self.point, self.piece, self.direction = point, point.piece(sides), direction
        piece = self.piece
        dz = np.select(
            [sides == LOWER, sides == UPPER, ~piece.columns],
            [direction.lower, direction.upper, direction.floor],
        )
        forcing = point.tangents(dz, direction.p)
        self.is_finite = bool(np.isfinite(forcing[piece.rows]).all())
        moves, self.unmet = piece.solve(-finite_or(forcing, 0.0))
        parameter = max(1.0, largest(point.problem.p[direction.p != 0]))
        rounding = _LEAST_FORCING * largest(piece.weighted(point.terms)) / parameter
        self.size = max(largest(piece.weighted(finite_or(forcing, 0.0))), rounding)
        self.is_inconsistent = largest(self.unmet) > _INCONSISTENT * self.size
        self.error = (
            ZERO * piece.units * max(largest(moves / piece.units), self.size) * piece.columns
        )
        self.dz = dz + moves
        self.slacks = forcing + point.jacobian.times(moves)
        self.slack_error = point.jacobian.magnitudes(self.error)
        self.slack_error += ZERO * finite_or(np.abs(forcing), 0.0)

    def corrected_sides(self, cone: Cone) -> Array:
        """Degenerate unknowns that pass their bound go on it; those that are pulled off it, off."""
        sides, direction = self.piece.sides.copy(), self.direction
        is_between = sides == BETWEEN
        sides[cone.is_degenerate & (sides * self.slacks > self.slack_error)] = BETWEEN
        sides[is_between & cone.on_lower & (self.dz < direction.lower - self.error)] = LOWER
        sides[is_between & cone.on_upper & (self.dz > direction.upper + self.error)] = UPPER
        return sides

    def cone_ahead(self, cone: Cone) -> Cone:
        """The cone a little way along the step."""
        on_lower = cone.on_lower & (np.abs(self.dz - self.direction.lower) <= self.error)
        on_upper = cone.on_upper & (np.abs(self.dz - self.direction.upper) <= self.error)
        sides = self.piece.sides
        is_held = (sides != BETWEEN) & (np.abs(self.slacks) > self.slack_error)
        signs = np.where(is_held, -sides, cone.signs).astype(np.int8)
        return Cone(cone.solution, on_lower, on_upper, signs)


def null_space_step(solution: Solution, step: Step) -> tuple[Cone, Array] | None:
    """Move among the solutions until a bound or a condition stops it, and change sides there."""
    point, piece = solution.point, step.piece
    system, sides, ray = point.system, piece.sides, piece.ray(step.unmet)
    for v in (ray, -ray):  # which way is right is known only for a monotone system
        w = point.jacobian.times(v)
        room = np.where(v < 0, system.lower, system.upper) - point.z
        vanishes = (sides * w > SAME * point.jacobian.magnitudes(np.abs(v))) & (
            system.lower < system.upper
        )
        lengths = np.where(vanishes, -point.value * (solution.signs != 0) / w, np.inf)
        lengths = np.maximum(np.where(v != 0, room / v, lengths), 0.0)
        length = lengths.min(initial=np.inf)
        if length < np.inf:
            break
    else:
        return None
    stops = lengths <= length * (1 + ZERO)
    changed = np.where(stops, np.sign(v), sides).astype(np.int8)  # BETWEEN where w stopped it
    if largest(length * v / solution.sizes) > ZERO:
        z = clip(point.z + length * v, system.floor, system.ceiling)
        solution = refine(point.problem, z, changed)
        if largest((solution.point.z - z) / solution.sizes) > SAME:
            return None  # the set of solutions is curved, or there is none
        left = piece.weighted(solution.point.value)
        if largest(left) > SAME * largest(piece.weighted(point.terms + solution.point.terms)):
            return None
    return Cone.at(solution), changed
