"""Tests of the monotonicity conditions. Each is a function of (x, y) that must not be negative."""

import contextlib
from functools import cached_property

import casadi as ca
import numpy as np

from pyomo_ep.core.arrays import Array, finite_or, largest
from pyomo_ep.core.clock import Clock
from pyomo_ep.core.errors import SubproblemError
from pyomo_ep.core.problem import Problem
from pyomo_ep.core.symbolic import SX, Compiled, is_nonlinear, jacobian, take
from pyomo_ep.gaps.feasible import project

Pair = tuple[Array, Array]
Result = tuple[bool, bool, Pair | None]  # holds, is exact, counterexample

_MOST_VARIABLES = 2000  # for eigenvalues
_NOISE = 1e-10


class _Domain:
    """Samples of C, or of the polyhedron of the linear constraints."""

    def __init__(self, problem: Problem, linear_only: bool, seed: int, clock: Clock) -> None:
        self._problem, structure, n = problem, problem.structure, problem.n
        self._rows = ~structure.nonlinear_rows if linear_only else np.ones(structure.m, bool)
        self.rng, points = np.random.default_rng(seed), []
        count = int(np.clip((3000 if structure.m else 50_000) // n, 4, 600))
        for x in (problem.start, *problem.scatter(problem.start, count, self.rng)):
            with contextlib.suppress(SubproblemError):
                points.append(project(problem, x, clock, linear_only))
        if not points:
            raise SubproblemError("No feasible point could be sampled.")
        self.points = np.array(points)
        nearest = np.argsort(np.abs(self.points - self.points[0]).max(axis=1))
        self.centre = self.points[nearest[: max(4, len(points) // 2)]].mean(axis=0)

    def contains(self, x: Array) -> bool:
        excess = self._problem.violations(self._problem.rows_at(x))[self._rows]
        return largest(x - self._problem.clip(x)) <= 1e-12 and largest(excess) <= 1e-9

    @cached_property
    def directions(self) -> Array:
        """An orthonormal basis of the moves that the equalities allow."""
        problem, structure = self._problem, self._problem.structure
        slopes = ca.densify(
            jacobian(take(structure.rows, np.flatnonzero(structure.equality)), structure.y)
        )
        normals = Compiled([structure.x, structure.y, structure.p], [slopes])(
            self.centre, self.centre, problem.p
        )
        pinned = np.eye(problem.n)[problem.lower == problem.upper]
        matrix = np.vstack([normals[0].reshape(problem.n, -1).T, pinned, np.zeros(problem.n)])
        _, values, turn = np.linalg.svd(matrix)
        return turn[np.sum(values > 1e-11 * values[0]) :].T

    def step(self, x: Array, direction: Array) -> list[Pair]:
        lengths = largest(self._problem.size(x)) * 0.25 ** np.arange(10)
        ends = (x + sign * length * direction for length in lengths for sign in (1, -1))
        return [(x, y) for y in ends if self.contains(y)]

    def pairs(self) -> list[Pair]:
        first, second = (
            self.points[self.rng.integers(len(self.points), size=4 * len(self.points))]
            for _ in "xy"
        )
        share = 10.0 ** -self.rng.integers(0, 3, (len(first), 1))
        return list(zip(first, first + share * (second - first)))


class _Condition:
    def __init__(self, problem: Problem, parts: SX, domain: _Domain, is_quadratic: bool) -> None:
        """The condition is that `parts` sum to 0 or more."""
        structure, self._p, self._domain = problem.structure, problem.p, domain
        inputs = [structure.x, structure.y, structure.p]
        size = ca.sum1(ca.fabs(structure.costs))  # rounding error grows with the costs
        self._evaluate = Compiled(inputs, [ca.densify(parts), ca.densify(size)])
        self._hessian, self._is_quadratic = None, is_quadratic
        if problem.n <= (_MOST_VARIABLES if is_quadratic else 100):
            hessians = [
                ca.densify(ca.hessian(part, structure.y)[0]) for part in ca.vertsplit(parts)
            ]
            self._hessian, self._basis = Compiled(inputs, hessians), domain.directions

    def _margins(self, pairs: list[Pair]) -> Array:
        """Below -1 for a violation, and above 1 where it holds strictly."""
        if not pairs:
            return np.zeros(0)
        parts, size = self._evaluate.batch(*map(np.array, zip(*pairs)), self._p)
        reach = np.abs(np.array(pairs)).max(axis=(1, 2)) / np.array(
            [largest(y - x) for x, y in pairs]
        )
        noise = np.abs(parts).sum(axis=1) * (1e-8 + 1e-13 * reach**2) + 1e-12 * size[:, 0] + 1e-300
        return parts.sum(axis=1) / noise

    def _least_curvature(self, x: Array) -> tuple[float, Array]:
        """Relative to the parts' own, and its direction."""
        assert self._hessian is not None
        parts = [finite_or(part, 0.0).reshape(len(x), -1) for part in self._hessian(x, x, self._p)]
        if not self._basis.size:
            return 1.0, 0 * x
        matrix = self._basis.T @ sum(parts) @ self._basis
        sizes = np.abs(self._basis.T) @ sum(map(np.abs, parts)) @ np.abs(self._basis)
        scale = np.sqrt(np.maximum(sizes.diagonal(), 1e-6 * largest(sizes) + 1e-300))
        values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
        direction = self._basis @ (vectors[:, 0] / scale)
        return float(values[0]), direction / largest(direction)

    def test(self, is_strict: bool = False) -> Result:
        domain, pairs, threshold = self._domain, [], 1.0 if is_strict else -1.0
        if self._hessian is not None and self._is_quadratic:
            least, direction = self._least_curvature(domain.centre)
            if least > threshold * _NOISE:
                return True, True, None
            if placed := domain.step(domain.centre, direction):
                return False, True, placed[0]
        elif self._hessian is not None:  # a violation between near points shows in the curvature
            for x in domain.points[:100]:
                x = x + 0.01 * (domain.centre - x)
                least, direction = self._least_curvature(x)
                pairs += domain.step(x, direction) if least < -_NOISE else []
        pairs += domain.pairs()
        margins = self._margins(pairs)
        broken = list(np.flatnonzero(margins < -1))
        if is_strict and not broken:
            broken = [
                k for k in np.flatnonzero(margins == 0) if largest(np.subtract(*pairs[k])) > 1e-3
            ]
        tamest = min(
            broken,
            key=lambda k: largest(np.array(pairs[k])) + 1 / largest(np.subtract(*pairs[k])),
            default=None,
        )
        return (True, False, None) if tamest is None else (False, True, pairs[tamest])


def examine(problem: Problem, seed: int, clock: Clock) -> list[Result]:
    """Monotone, nabla-monotone, strictly so, and condition (11) of Bigi and Passacantando."""
    structure = problem.structure
    x, y, f = structure.x, structure.y, structure.bifunction
    both = ca.vertcat(x, y)
    is_quadratic = (
        structure.is_continuous and not is_nonlinear(ca.densify(ca.gradient(f, both)), both).any()
    )
    along_x, along_y = (ca.dot(ca.gradient(f, argument), y - x) for argument in (x, y))
    domain = polyhedron = _Domain(problem, False, seed, clock)
    if structure.nonlinear_rows.any():
        polyhedron = _Domain(problem, True, seed, clock)
    swapped = ca.substitute(f, both, ca.vertcat(y, x))
    nabla = _Condition(problem, ca.vertcat(along_x, along_y), domain, is_quadratic)
    weak = nabla.test()
    return [
        _Condition(problem, -ca.vertcat(f, swapped), domain, is_quadratic).test(),
        weak,
        nabla.test(is_strict=True) if weak[0] else weak,
        _Condition(problem, ca.vertcat(f, along_x), polyhedron, is_quadratic).test(),
    ]
