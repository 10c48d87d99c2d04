"""Whether each block's problem is convex in its own variables: proven if possible, else sampled."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from pyomo_ep.convexity.curvature import Curvatures
from pyomo_ep.core.arrays import Array, finite_or, largest
from pyomo_ep.core.enclosure import Enclosure, bisect
from pyomo_ep.core.matrices import Pattern
from pyomo_ep.core.problem import SHARED, Problem, Structure, cached
from pyomo_ep.core.records import Convexity
from pyomo_ep.core.symbolic import SX, Compiled, is_nonlinear, parse, take

PROVEN, SAMPLED, VIOLATED = 0, 1, 2
_NAMES: tuple[Convexity, ...] = ("proven", "sampled", "violated")
_MOST_HESSIANS = 200  # functions examined one by one
_MOST_OPEN = 5  # interval Hessians that may prove nothing: they are dear, and the proof has failed
_MOST_VARIABLES = 500  # of a Hessian whose eigenvalues are computed
_MOST_NONLINEAR = 6  # of a Hessian whose domain is divided to bound it


@dataclass(frozen=True)
class Assessment:
    """PROVEN, SAMPLED or VIOLATED, for each block's term and each row."""

    terms: Array
    rows: Array

    @property
    def verdict(self) -> Convexity:
        return _NAMES[max(self.terms.max(initial=0), self.rows.max(initial=0))]

    def of_blocks(self, structure: Structure) -> Array:
        """Counting the rows that limit each block."""
        shared = structure.row_owner == SHARED
        blocks = np.maximum(self.terms, self.rows[shared].max(initial=0))
        np.maximum.at(blocks, structure.row_owner[~shared], self.rows[~shared])
        return blocks


def assess(problem: Problem, x: Array, rows_only: bool = False) -> Assessment:
    """With the rivals' variables at x."""
    structure, nodes = problem.structure, problem.structure.nodes
    count = len(structure.kinds)
    doubtful = np.concatenate(
        [structure.nonlinear_terms & (not rows_only), structure.nonlinear_rows]
    )
    roots = np.array([*nodes.trial_terms, *nodes.rows], int)
    is_equality = np.concatenate([np.zeros(count, bool), structure.equality])
    if doubtful.any():
        proven = Curvatures(problem, x).convex(roots[doubtful].tolist(), is_equality[doubtful])
        doubtful[doubtful] = ~proven
    states = np.where(doubtful, SAMPLED, PROVEN)
    if structure.is_smooth:
        left_open = 0
        for k in np.flatnonzero(doubtful & ~is_equality)[:_MOST_HESSIANS]:
            states[k] = _by_hessian(problem, x, int(k), use_intervals=left_open < _MOST_OPEN)
            left_open += states[k] == SAMPLED
    if states.any():
        bulges, sags = _sample_chords(problem, x)
        states[(states == SAMPLED) & (bulges | (sags & is_equality))] = VIOLATED
        suspects = (states == VIOLATED) & ~is_equality
        if suspects[count:].any():  # x * y >= 1 is no convex function, yet bounds a convex set
            cleared = suspects[count:] & ~_rows_with_a_dent(problem, x)
            states[count:][cleared] = SAMPLED
    return Assessment(states[:count], states[count:])


@cached
def _hessian(structure: Structure, position: int) -> tuple[SX, Array, Compiled | None] | None:
    """Of a term or row: the matrix, its variables, and its evaluator if it is constant in y."""
    count = len(structure.kinds)
    function = (
        structure.trial_terms[position] if position < count else structure.rows[position - count]
    )
    columns = np.flatnonzero(ca.which_depends(function, structure.y, 2, False))
    if len(columns) > _MOST_VARIABLES:
        return None
    own = take(structure.y, columns)
    matrix, gradient = ca.hessian(function, own)
    if is_nonlinear(ca.densify(gradient), own).any():
        return matrix, columns, None
    return matrix, columns, Compiled([structure.x, structure.p], [ca.densify(matrix)])


def _by_hessian(problem: Problem, x: Array, position: int, use_intervals: bool) -> int:
    """SAMPLED if it leaves the question open."""
    structure, found = problem.structure, _hessian(problem.structure, position)
    if found is None:
        return SAMPLED
    matrix, columns, constant = found
    if constant is not None:
        movable = (problem.lower < problem.upper)[columns]
        values = constant(x, problem.p)[0].reshape(len(columns), len(columns))[movable][:, movable]
        if largest(values) == np.inf:
            return SAMPLED
        return PROVEN if _is_positive(values[None], 0 * values[None])[0] else VIOLATED
    if not use_intervals:
        return SAMPLED
    lower, upper = problem.lower[columns][None], problem.upper[columns][None]
    known = [(structure.x, x), (structure.p, problem.p)]
    enclose = Enclosure(parse(matrix, take(structure.y, columns), known))
    pattern, width = Pattern(matrix.sparsity()), np.maximum(upper - lower, 1e-300)
    for _ in range(12):
        low, high, regular = enclose(lower, upper)
        low, high = pattern.dense(low), pattern.dense(high)
        # A larger diagonal only helps, so it is taken at its least.
        diagonal = np.arange(len(columns))
        high[:, diagonal, diagonal] = low[:, diagonal, diagonal]
        settled = regular & np.isfinite(high - low).all(axis=(1, 2))
        settled[settled] = _is_positive((low + high)[settled] / 2, (high - low)[settled] / 2)
        if settled.all():
            return PROVEN
        lower, upper = lower[~settled], upper[~settled]
        if len(lower) > 200 or len(columns) > _MOST_NONLINEAR or largest(width) == np.inf:
            break
        lower, upper = bisect(lower, upper, (upper - lower) / width)
    return SAMPLED


def _is_positive(centres: Array, radii: Array) -> Array:
    """Whether every symmetric matrix within the radii is positive semidefinite, up to rounding."""
    # A unit diagonal, so that a steep variable cannot hide a flat one's negative curvature.
    size = np.sqrt(np.maximum(np.abs(np.diagonal(centres, axis1=1, axis2=2)), 1e-100))
    scale = size[:, :, None] * size[:, None, :]
    least = np.linalg.eigvalsh(centres / scale).min(axis=1, initial=1.0)
    return least >= (radii / scale).sum(axis=2).max(axis=1, initial=0.0) - 1e-12


def sample_count(problem: Problem, most: int) -> int:
    return int(np.clip(2_000_000 // len(problem.structure.nodes.graph.ops), 4, most))


def _sample_chords(problem: Problem, x: Array) -> tuple[Array, Array]:
    """For each term and row: whether it was found above a chord, and whether below one."""
    rng, count = np.random.default_rng(0), sample_count(problem, 256)
    centre = problem.clip(x)
    first, far = problem.scatter(centre, count, rng), problem.scatter(centre, count, rng)
    first[::4] = centre
    second = first + (far - first) * 10 ** -rng.integers(0, 3, (count, 1)).astype(float)

    def values(points: Array) -> Array:
        terms, _, rows = problem.structure.evaluate.batch(x, points, problem.p)
        return np.hstack([terms, rows])

    left, middle, right = values(first), values((first + second) / 2), values(second)
    excess = middle - (left + right) / 2
    noise = 1e-9 * (np.abs(left) + np.abs(right)) + 1e-13 * _middling(left)
    return np.any(excess > noise, axis=0), np.any(-excess > noise, axis=0)


def _rows_with_a_dent(problem: Problem, x: Array) -> Array:
    """The inequalities that fail midway between two points that satisfy all of them."""
    structure, rng = problem.structure, np.random.default_rng(0)
    inequality = ~structure.equality

    def rows(points: Array) -> Array:
        return structure.evaluate.batch(x, points, problem.p)[2]

    def holds(points: Array) -> Array:
        return np.asarray((rows(points)[:, inequality] <= 0).all(axis=1))

    points = problem.scatter(problem.clip(x), sample_count(problem, 512), rng)
    points[0] = problem.clip(x)
    good = holds(points)
    if good.all() or not good.any():
        return np.zeros(structure.m, bool)
    # A dent shows between points on the boundary.
    outside = points[~good]
    inside = points[good][rng.integers(good.sum(), size=len(outside))]
    for _ in range(24):
        middle = (inside + outside) / 2
        fine = holds(middle)[:, None]
        inside, outside = np.where(fine, middle, inside), np.where(fine, outside, middle)
    first = np.vstack([inside, inside, points[good]])
    second = first[rng.permutation(len(first))]
    noise = 1e-9 * _middling(rows(points))
    return inequality & np.any(rows((first + second) / 2) > noise, axis=0)


def _middling(samples: Array) -> Array:
    """The lower quartile of each column's magnitudes."""
    return np.sort(finite_or(np.abs(samples), 0.0), axis=0)[len(samples) // 4]
