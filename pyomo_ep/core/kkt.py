"""The KKT conditions as a mixed complementarity system.

The unknowns are z = (x, multipliers of the rows, weights of the kinks). Where z is inside its
bounds the value is 0; at a lower bound it is >= 0, and at an upper bound <= 0. A kink max(a, b)
is written w a + (1 - w) b, with 0 <= w <= 1 complementary to b - a, so a solution may sit on it.
"""

from functools import cached_property
from typing import Protocol

import casadi as ca
import numpy as np

from pyomo_ep.core.arrays import Array, clip
from pyomo_ep.core.matrices import DENSE_LIMIT, Jacobian, Pattern
from pyomo_ep.core.problem import Problem, Structure, cached
from pyomo_ep.core.symbolic import SX, Compiled, jacobian, stacked, take


class System(Protocol):
    """A mixed complementarity problem, with a `floor` and `ceiling` that iterates stay within."""

    lower: Array
    upper: Array
    floor: Array
    ceiling: Array

    def value(self, z: Array) -> Array: ...

    def jacobian(self, z: Array) -> Jacobian: ...


def natural_residual(system: System, z: Array, value: Array) -> Array:
    """z - clip(z - value), written so that a small value is not lost in a large z."""
    return clip(value, z - system.upper, z - system.lower)


class Conditions:
    """The system in CasADi: `values` in the symbols `z` and the structure's p."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        nodes, x, y = structure.nodes, structure.x, structure.y
        self._multipliers = ca.SX.sym("multiplier", structure.m + len(nodes.kinks))
        self.z = stacked(x, self._multipliers)
        self._sums = ca.SX.sym("aggregate", len(nodes.aggregates))
        trial_sums = ca.SX.sym("trial_aggregate", len(nodes.trial_aggregates))
        twins = list(nodes.trial_aggregates.values())
        cuts = [(nodes.aggregates, self._sums), (twins, trial_sums)] if nodes.aggregates else []

        lagrangian, slacks = self._lagrangian(cuts)
        gradient = ca.gradient(lagrangian, y)
        trial, current = y, x
        if cuts:
            self._definitions, of_trial = structure.emit([nodes.aggregates, twins])
            if twins:
                gradient += ca.jtimes(of_trial, y, ca.gradient(lagrangian, trial_sums), True)
            trial = ca.vertcat(y, trial_sums)
            current = ca.vertcat(x, take(self._sums, list(nodes.trial_aggregates)))
        self._lifted = ca.substitute(ca.densify(stacked(gradient, slacks)), trial, current)
        self.values = self._expand(self._lifted)
        self.evaluate = Compiled([self.z, structure.p], [self.values])

    def _lagrangian(self, cuts: list[tuple[list[int], SX]]) -> tuple[SX, SX]:
        structure = self._structure
        m, count = structure.m, len(structure.nodes.kinks)
        kinks = ca.SX.sym("kink", count)
        forms = structure.forms_with(kinks, cuts)
        lagrangian, slacks = ca.sum1(forms.trial_terms), ca.SX(0, 1)
        if m:
            lagrangian += ca.dot(take(self._multipliers, range(m)), forms.rows)
            slacks = -forms.rows
        if not count:
            return lagrangian, slacks
        weights = take(self._multipliers, range(m, m + count))
        blends = weights * forms.left + (1 - weights) * forms.right
        while ca.depends_on(blends, kinks):
            blends = ca.substitute(blends, kinks, blends)
        slacks = ca.vertcat(slacks, forms.right - forms.left)
        return ca.substitute(lagrangian, kinks, blends), ca.substitute(slacks, kinks, blends)

    def _expand(self, lifted: SX) -> SX:
        return (
            ca.substitute(lifted, self._sums, self._definitions) if self._sums.numel() else lifted
        )

    @cached_property
    def derivative(self) -> tuple[Compiled, Pattern]:
        """The Jacobian, bordered by the aggregates."""
        n, size, sums = self._structure.n, self.z.numel(), self._sums
        if size <= DENSE_LIMIT and not sums.numel():
            matrix = jacobian(self._lifted, self.z)
        else:
            # Block by block: one full row and one full column together would defeat the colouring.
            parts = [take(self._lifted, range(n)), take(self._lifted, range(n, size))]
            if sums.numel():
                parts.append(self._definitions - sums)
            unknowns = [self._structure.x, self._multipliers, sums]
            blocks = [[jacobian(part, symbols) for symbols in unknowns] for part in parts]
            matrix = self._expand(ca.vcat([ca.hcat(row) for row in blocks if row[0].size1()]))
        return Compiled([self.z, self._structure.p], [matrix]), Pattern(matrix.sparsity(), n)


@cached
def conditions(structure: Structure) -> Conditions:
    return Conditions(structure)


class KKT:
    """The system at a problem's data."""

    def __init__(self, problem: Problem) -> None:
        structure = problem.structure
        self._conditions, self._p = conditions(structure), problem.p
        kinks = len(structure.nodes.kinks)
        least = np.concatenate([np.where(structure.equality, -np.inf, 0.0), np.zeros(kinks)])
        most = np.concatenate([np.full(structure.m, np.inf), np.ones(kinks)])
        self.lower = np.concatenate([problem.binding_lower, least])
        self.upper = np.concatenate([problem.binding_upper, most])
        self.floor = np.concatenate([problem.lower, least])
        self.ceiling = np.concatenate([problem.upper, most])
        self._neutral = np.concatenate([np.zeros(structure.m), np.full(kinks, 0.5)])

    def point(self, x: Array, multipliers: Array | None = None) -> Array:
        """z, with neutral values for the multipliers that are not given."""
        if multipliers is None:
            return np.concatenate([x, self._neutral])
        return np.concatenate([x, multipliers, self._neutral[len(multipliers) :]])

    def value(self, z: Array) -> Array:
        return self._conditions.evaluate(z, self._p)[0]

    def jacobian(self, z: Array) -> Jacobian:
        evaluate, pattern = self._conditions.derivative
        return pattern.jacobian(evaluate(z, self._p)[0], len(z))


@cached
def kkt_system(problem: Problem) -> KKT:
    return KKT(problem)
