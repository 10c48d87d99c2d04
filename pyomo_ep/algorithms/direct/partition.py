"""DIRECT's partition of the unit cube: which rectangles to divide, and their division."""

import heapq
from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from pyomo_ep.core.arrays import Array

_EPSILON, _ETA = 1e-4, 1e-8  # of Definitions 2 and 3
_COLUMNS = ("centres", "levels", "values", "_slopes", "_drops", "_depths", "_has_own_bound")
_DEEPEST = 30  # trisections of one side: 3**-30 is near rounding error
_ROUNDING = 1e-9  # the share of a bound's terms by which it must exceed 0
_USEFUL = 0.8  # the share of rectangles that may survive a round of bounds that was worth its cost


class Partition:
    """Sides differ by at most one trisection, so their total, the depth, fixes a rectangle's size.

    `evaluate(centres)` gives values. `bound(centres, half_sides)` gives Lipschitz bounds, in the
    space whose box has the sides `widths`, and says which rectangles surely hold no zero. One
    inherits its parent's bound until it gets its own: at once if `is_eager`, and otherwise only
    when it is about to be selected.
    """

    def __init__(
        self,
        widths: Array,
        evaluate: Callable[[Array], Array],
        bound: Callable[[Array, Array], tuple[Array, Array]] | None,
        is_eager: bool = True,
    ) -> None:
        self._n = n = len(widths)
        self._widths, self._evaluate, self._bound, self._is_eager = (
            widths,
            evaluate,
            bound,
            is_eager,
        )
        self.centres, self.levels = np.empty((0, n)), np.empty((0, n), np.int8)
        self.values, self._slopes, self._drops = (np.empty(0) for _ in range(3))
        self._depths = np.empty(0, int)  # -1 once a rectangle is ruled out
        self._has_own_bound = np.empty(0, bool)
        self.count = self.best = self._pause = self._patience = 0
        self._by_depth: dict[int, list[tuple[float, int]]] = defaultdict(list)
        self._ceiling = 1.0  # stands for an undefined value
        depth = np.arange(n * _DEEPEST + 1)
        self._radii = (3.0 ** -(depth // n) * np.sqrt(n - depth % n * 8 / 9) / 2).tolist()
        centre = np.full((1, n), 0.5)
        first = self._append(centre, np.zeros((1, n), np.int8), evaluate(centre))
        self._file(first, np.array([np.inf]))

    @property
    def lower_bound(self) -> float:
        """Proposition 2(iii), with each rectangle's own Lipschitz bound."""
        bounds = self.values[: self.count] - self._drops[: self.count]
        return float(np.nan_to_num(bounds, nan=-np.inf, neginf=-np.inf).min())

    def _append(self, centres: Array, levels: Array, values: Array) -> Array:
        first, self.count = self.count, self.count + len(values)
        if self.count > len(self.values):
            for name in _COLUMNS:
                old = getattr(self, name)
                setattr(self, name, np.empty((2 * self.count + 1000, *old.shape[1:]), old.dtype))
                getattr(self, name)[:first] = old[:first]
        new = slice(first, self.count)
        self.centres[new], self.levels[new], self.values[new] = centres, levels, values
        least = first + int(np.argmin(values))
        if self.values[least] < self.values[self.best]:
            self.best = least
        self._ceiling = float(np.max(values, where=values < np.inf, initial=self._ceiling))
        return np.arange(first, self.count)

    def _file(self, rectangles: Array, slopes: Array) -> None:
        depths = self._depths[rectangles] = self.levels[rectangles].sum(axis=1)
        self._drops[rectangles], self._slopes[rectangles] = np.inf, slopes
        self._has_own_bound[rectangles] = False
        keep = depths < self._n * _DEEPEST
        if self._bound is not None:
            keep &= self._tighten(rectangles) if self._is_eager else self._test(rectangles)
        for value, index, depth in zip(
            *(a[keep].tolist() for a in (self.values[rectangles], rectangles, depths))
        ):
            heapq.heappush(self._by_depth[depth], (value, index))

    def _test(self, rectangles: Array) -> Array:
        """Which may hold an equilibrium: the least gap is 0, so a bound above 0 rules one out."""
        sides = _HALF_SIDES[self.levels[rectangles]] * self._widths
        drops = self._slopes[rectangles] * np.sqrt((sides * sides).sum(axis=1))
        floors = self.values[rectangles] - drops
        alive = ~(floors > _ROUNDING * drops) & (self._depths[rectangles] < self._n * _DEEPEST)
        self._drops[rectangles], self._depths[rectangles[~alive]] = drops, -1
        return alive

    def _tighten(self, rectangles: Array) -> Array:
        assert self._bound is not None
        half_sides = _HALF_SIDES[self.levels[rectangles]]
        slopes, is_empty = self._bound(self.centres[rectangles], half_sides)
        self._slopes[rectangles] = np.fmin(self._slopes[rectangles], slopes)
        self._has_own_bound[rectangles] = True
        self._depths[rectangles[is_empty]] = -1
        return self._test(rectangles) & ~is_empty

    def _tighten_the_contenders(self) -> None:
        """While that rules few of them out, it is done ever more rarely."""
        self._pause -= 1
        if self._pause < 0:
            contenders = np.array([k for heap in self._by_depth.values() for _, k in heap[:3]], int)
            contenders = contenders[
                ~self._has_own_bound[contenders] & (self._depths[contenders] >= 0)
            ]
            is_useful = contenders.size and self._tighten(contenders).mean() < _USEFUL
            self._patience = 0 if is_useful else min(2 * self._patience + 1, 7)
            # In a long run, a round of intervals costs more than the evaluations that it saves.
            self._pause = self._patience if self.count < 1000 else 7

    def _lowest_of_each_size(self) -> list[tuple[float, float, int]]:
        """The radius, value and index of the lowest rectangle of each size, largest first."""
        lowest = []
        for depth in sorted(self._by_depth):
            heap = self._by_depth[depth]
            while heap and self._depths[heap[0][1]] != depth:  # divided since it was filed
                heapq.heappop(heap)
            if heap:
                lowest.append((self._radii[depth], min(heap[0][0], self._ceiling), heap[0][1]))
            else:
                del self._by_depth[depth]
        return lowest

    def select(self) -> list[int]:
        """The potentially optimal rectangles: Definition 3, or Definition 2 without bounds."""
        if self._bound is not None and not self._is_eager:
            self._tighten_the_contenders()
        hull: list[tuple[float, float, int]] = []
        for radius, value, index in self._lowest_of_each_size():
            if hull and value >= hull[-1][1]:
                continue
            while len(hull) > 1 and (hull[-2][1] - hull[-1][1]) * (hull[-1][0] - radius) < (
                hull[-1][1] - value
            ) * (hull[-2][0] - hull[-1][0]):
                hull.pop()
            hull.append((radius, value, index))
        least = min(self.values[self.best], self._ceiling)
        goal = least - _EPSILON * max(abs(least), _ETA if self._bound else 0.0)
        slopes = [np.inf, *((a[1] - b[1]) / (a[0] - b[0]) for a, b in pairwise(hull)), 0.0]
        chosen = []
        for (radius, value, index), steepest, gentlest in zip(hull, slopes, slopes[1:]):
            limit = self._drops[index] / radius
            is_first = gentlest <= limit and value - min(steepest, limit) * radius <= goal
            if is_first or gentlest <= limit <= steepest:  # conditions (i) and (ii)
                chosen.append(index)
        return chosen[::-1] or [index for _, _, index in hull[:1]]

    def divide(self, chosen: list[int], allowed: float) -> int:
        """Trisect each along its longest sides, best samples into the largest parts.

        It divides as many as `allowed` evaluations pay for, and returns their number.
        """
        parents = np.array(chosen)
        levels = self.levels[parents]
        longest = levels == levels.min(axis=1, keepdims=True)
        paid = int(np.searchsorted(2 * longest.sum(axis=1).cumsum(), allowed, side="right"))
        if not paid:
            return 0
        parents, levels, longest = parents[:paid], levels[:paid], longest[:paid]
        parent, side = np.nonzero(longest)
        offsets = np.zeros((len(side), self._n))
        offsets[np.arange(len(side)), side] = _HALF_SIDES[levels[parent, side]] * (2 / 3)
        middles = self.centres[parents[parent]]
        centres = np.concatenate([middles - offsets, middles + offsets])
        values = self._evaluate(centres)
        scores = np.full(levels.shape, np.nan)
        scores[parent, side] = np.minimum(values[: len(side)], values[len(side) :])
        rank = np.argsort(np.argsort(scores, axis=1, kind="stable"), axis=1)
        child_levels = levels[parent] + (rank[parent] <= rank[parent, side][:, None])
        self.levels[parents] = levels + longest
        children = self._append(centres, np.concatenate([child_levels, child_levels]), values)
        inherited = self._slopes[np.concatenate([parents, parents[parent], parents[parent]])]
        self._file(np.concatenate([parents, children]), inherited)
        return paid


_HALF_SIDES = 3.0 ** -np.arange(_DEEPEST + 2) / 2
