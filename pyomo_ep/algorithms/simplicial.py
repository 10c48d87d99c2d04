"""Fixed points of y(x) by triangulation: the baselines of section 7 of the DIRECT paper."""

from collections.abc import Callable, Iterator

import numpy as np

from pyomo_ep.algorithms.newton.polish import Polish
from pyomo_ep.algorithms.run import Run, Stop, out_of_budget
from pyomo_ep.core.arrays import Array, clip, largest
from pyomo_ep.gaps.feasible import growing_boxes, require_convex_set, search_bounds

_MOST_VARIABLES = 200
_FINEST = 1e-13  # of the grid, relative to the box
_LEAST_PIVOT = 1e-11  # of the largest: a smaller one is rounding error
_TIE, _ZERO = 1e-12, 1e-15  # the relative and absolute differences at which two ratios tie
_FIRST_GRID, _WIDTHS = 0.9, (1.0, 5.0)  # the paper's grid, and the widths of its boxes
_INSIDE = 1e-9  # the share of the way to the centre that takes a point off the boundary
_AT_EDGE, _OUTSIDE = 0.02, 1e-6  # x is this share from a face, and y(x) this far beyond it

Map = Callable[[Array], Array]


class _Simplex:
    """In Freudenthal's triangulation: each vertex is the one before it plus one of the `steps`."""

    def __init__(self, base: Array, steps: Array) -> None:
        self.vertices = [base, *(base + np.cumsum(steps, axis=0))]

    def pivot(self, position: int) -> int:
        """Cross the facet opposite a vertex. Gives the new vertex's position."""
        vertices, last = self.vertices, len(self.vertices) - 1
        new = vertices[position - 1] + vertices[(position + 1) % (last + 1)] - vertices[position]
        del vertices[position]
        position = last - position if position in (0, last) else position
        vertices.insert(position, new)
        return position


def scarf_point(mapping: Map, n: int, divisions: int) -> Array:
    """The barycentre of a completely labelled simplex, for a map of the unit cube into itself.

    The cube lies in the simplex with vertices 0 and n e_i. Kuhn's artificial layer, beyond the
    face x_0 = 0, gives a start at that face's barycentre.
    """
    share = divisions // n

    def label(vertex: Array) -> int:
        if vertex[0] < 0:
            return 1 + int(np.argmax(vertex[1:] > share))
        image = mapping(np.minimum(vertex[1:] * (n / divisions), 1.0)) * (divisions / n)
        excess = vertex - np.append(divisions - image.sum(), image)
        holds = (vertex > 0) & (excess >= 0)
        return int(np.argmax(holds if holds.any() else np.where(vertex > 0, excess, -np.inf)))

    steps = np.eye(n, n + 1, 1, dtype=int) - np.eye(n, n + 1, dtype=int)
    simplex = _Simplex(np.array([0, *[share] * n]), steps)
    labels, newest = [label(vertex) for vertex in simplex.vertices], 0
    while labels[newest] != 0:
        twin = next(k for k, other in enumerate(labels) if other == labels[newest] and k != newest)
        del labels[twin]
        newest = simplex.pivot(twin)
        labels.insert(newest, label(simplex.vertices[newest]))
    return np.minimum(np.mean(simplex.vertices, axis=0)[1:] * (n / divisions), 1.0)


def restart_point(mapping: Map, start: Array, grid: Array) -> Array:
    """Merrill's sandwich: the path from the constant map `start` to the piecewise linear map."""
    n = len(start)
    origin = start - grid * np.arange(n, 0, -1) / (n + 1)  # puts the start at a barycentre

    def column(vertex: Array) -> Array:
        x = origin + grid * vertex[:n]
        return np.append(1.0, ((mapping(x) if vertex[n] else start) - x) / grid)

    simplex = _Simplex(np.zeros(n + 1, int), np.eye(n + 1, dtype=int))
    basis = np.column_stack([column(vertex) for vertex in simplex.vertices[:-1]])
    rows, newest = [*range(n + 1), -1], n + 1  # the row of the basis that each vertex holds
    while True:
        inverse, entering = np.linalg.inv(basis), column(simplex.vertices[newest])
        direction = inverse @ entering
        candidates = np.flatnonzero(direction > _LEAST_PIVOT * direction.max())
        ratios = inverse[candidates] / direction[candidates, None]
        for k in range(n + 1):  # the lexicographic rule, against cycling
            tied = ratios[:, k] <= ratios[:, k].min() + _TIE * abs(ratios[:, k].min()) + _ZERO
            candidates, ratios = candidates[tied], ratios[tied]
            if len(candidates) == 1:
                break
        leaving = rows.index(candidates[0])
        basis[:, candidates[0]], rows[newest] = entering, candidates[0]
        del rows[leaving]
        facet = np.delete(simplex.vertices, leaving, axis=0)
        if facet[:, n].all() or not facet[:, n].any():
            return origin + grid * (np.linalg.inv(basis)[rows, 0] @ facet[:, :n])
        newest = simplex.pivot(leaving)
        rows.insert(newest, -1)


def _scarf(mapping: Map, lower: Array, upper: Array) -> Iterator[Array]:
    n, width = len(lower), np.where(upper > lower, upper - lower, 1.0)
    divisions = 10 * n
    while n / divisions > _FINEST:
        unit = scarf_point(lambda u: (mapping(lower + u * width) - lower) / width, n, divisions)
        yield lower + unit * width
        divisions *= 5


def _restart(mapping: Map, lower: Array, upper: Array) -> Iterator[Array]:
    x, width = (lower + upper) / 2, np.where(upper > lower, upper - lower, 1.0)
    grid = _FIRST_GRID * width / clip(width, *_WIDTHS)
    while largest(grid / width) > _FINEST:
        x, grid = restart_point(mapping, x, grid), grid / 2
        yield x


def solve_by_triangulation(run: Run, method: str, alpha: float) -> None:
    problem = run.problem
    require_convex_set(problem, "ep_simplicial")
    if problem.n > _MOST_VARIABLES:
        raise Stop(
            "size limit",
            f"ep_simplicial takes at most {_MOST_VARIABLES} variables, and the model has "
            f"{problem.n}. Use SolverFactory('ep').",
        )
    run.require_feasible()
    oracle, polish = run.oracle(), Polish(run, method)
    least, most = search_bounds(problem, run.clock)
    centre = clip(problem.start, least, most)
    for lower, upper in growing_boxes(centre, least, most):

        def mapping(x: Array, lower: Array = lower, upper: Array = upper) -> Array:
            if run.evaluations > run.budget(oracle):
                raise out_of_budget("use SolverFactory('ep')")
            x = clip(x, lower, upper)
            y = run.gap(oracle, x, alpha).y
            if np.isnan(y).any():  # undefined on the boundary, perhaps, but not just inside it
                y = run.gap(oracle, x + _INSIDE * ((lower + upper) / 2 - x), alpha).y
            return clip(np.where(np.isnan(y), centre, y), lower, upper)

        points = (_scarf if method == "scarf" else _restart)(mapping, lower, upper)
        x = centre
        for grid in range(100):
            gap = run.gap(oracle, x, alpha)
            run.iterate(method, abs(gap.value), np.concatenate([x, gap.multipliers]))
            if grid:  # each grid ends with an answer of the method
                polish.last_chance(x, gap.multipliers)
            at_edge = np.minimum(x - lower, upper - x) < _AT_EDGE * (upper - lower)
            if grid >= 3 and np.any(
                at_edge & (np.abs(gap.y - clip(gap.y, lower, upper)) > _OUTSIDE)
            ):
                break
            try:
                x = clip(next(points), lower, upper)
            except (StopIteration, np.linalg.LinAlgError):
                raise Stop("size limit", "The grid is as fine as rounding allows.") from None
    raise Stop("stalled", "The fixed point leaves every search box: there may be no equilibrium.")
