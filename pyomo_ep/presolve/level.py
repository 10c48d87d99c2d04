"""A system of prices without a numeraire. Their sum is held where it starts.

Left free, the prices would slide to 0, where every value balances, or run off to infinity.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_ep.core.arrays import Array
from pyomo_ep.core.kkt import kkt_system
from pyomo_ep.core.problem import Problem, Structure
from pyomo_ep.core.records import Duals
from pyomo_ep.presolve.homogeneity import scaling_degrees
from pyomo_ep.presolve.reduction import Reduction, decided, restate


@dataclass(frozen=True, eq=False)
class Level(Reduction):
    """`problem` has one more equation, as the condition of a last, spare variable."""

    scaling: Array  # the source's variables that can be scaled together

    @cached_property
    def may_be_zero(self) -> bool:
        """Whether the system is defined at the level 0, which may then be its only solution."""
        system, x = kkt_system(self.source), self.source.start.copy()
        x[self.scaling] = 0.0
        is_allowed = np.array_equal(x, self.source.clip(x))
        return is_allowed and bool(np.isfinite(system.value(system.point(x))).all())

    def values(self, x: Array) -> Array:
        return x[:-1]

    def duals(self, x: Array, duals: Duals) -> Duals:
        return Duals(duals.multipliers, duals.slopes[:-1])


def _with_sum(structure: Structure, summed: Array) -> Structure:
    stated, n, labels = structure.statement, structure.n, structure.labels
    graph = stated.graph.fork()
    x, y, level = (graph.append(op) for op in "xyp")
    total = graph.node({stated.x[j]: 1.0 for j in summed.tolist()} | {level: -1.0})
    statement = replace(
        stated,
        graph=graph,
        x=[*stated.x, x],
        y=[*stated.y, y],
        p=[*stated.p, level],
        operators=stated.operators | {n: total},
    )
    named = replace(
        labels,
        variable=lambda j: labels.variable(j) if j < n else "the level",
        condition=lambda j: labels.condition(j) if j < n else "the level",
    )
    return restate(
        structure, statement, labels=named, owner=np.append(structure.owner, structure.owner[-1])
    )


def hold_level(problem: Problem) -> Reduction | None:
    structure, n = problem.structure, problem.n
    if (
        structure.m
        or set(structure.kinds) != {"vi"}
        or (degrees := scaling_degrees(problem)) is None
    ):
        return None
    scaling = np.flatnonzero(degrees)
    summed = scaling[problem.start[scaling] > 0]
    level = problem.start[summed].sum() if len(summed) else len(scaling)
    lower, upper, values = (
        np.append(a, 0.0) for a in (problem.lower, problem.upper, problem.values)
    )
    binding = np.append(problem.binding_lower, -np.inf), np.append(problem.binding_upper, np.inf)
    held = decided(structure, _with_sum, summed if len(summed) else scaling)
    reduced = Problem(held, np.append(problem.p, level), lower, upper, values, *binding)
    columns = np.minimum(np.arange(n + 1), n - 1)  # the next steps remove the spare variable
    return Level(problem, reduced, columns, np.zeros(0, int), (1, "free level"), scaling)
