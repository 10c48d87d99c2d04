"""DIRECT's partition of the unit cube: which rectangles to divide, and their division."""

import heapq
from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from pyomo_ep.core.arrays import Array

_EPSILON, _ETA = 1e-4, 1e-8  # of Definitions 2 and 3
_DEEPEST = 30  # trisections of one side: 3**-30 is near rounding error


class Partition:
    """Sides differ by at most one trisection, so their total, the depth, fixes a rectangle's size.

    `evaluate(centres)` gives values, and `bound(centres, radii)` for each rectangle the
    most by which a value in it can be below the centre's: a Lipschitz bound times the half diagonal.
    """

    def __init__(
        self,
        n: int,
        evaluate: Callable[[Array], Array],
        bound: Callable[[Array, Array], Array] | None,
    ) -> None:
        self._n, self._evaluate, self._bound = n, evaluate, bound
        self.centres, self.levels = np.empty((64, n)), np.empty((64, n), np.int8)
        self.values, self.drops = np.empty(64), np.empty(64)
        self.count, self.best = 0, 0
        self._by_depth: dict[int, list[tuple[float, int]]] = defaultdict(list)
        self._by_bound: list[tuple[float, int, int]] = []
        self._depths = np.empty(64, int)
        self._ceiling = 1.0  # stands for an undefined value
        depth = np.arange(n * _DEEPEST + 1)
        self._radii = 3.0 ** -(depth // n) * np.sqrt(n - depth % n * 8 / 9) / 2
        centre = np.full((1, n), 0.5)
        self._file(self._append(centre, np.zeros((1, n), np.int8), evaluate(centre)))

    @property
    def lower_bound(self) -> float:
        """Proposition 2(iii), with each rectangle's own Lipschitz bound."""
        bounds = self.values[: self.count] - self.drops[: self.count]
        return float(np.nan_to_num(bounds, nan=-np.inf, neginf=-np.inf).min())

    def _append(self, centres: Array, levels: Array, values: Array) -> Array:
        first, self.count = self.count, self.count + len(values)
        if self.count > len(self.values):
            for name in ("centres", "levels", "values", "drops", "_depths"):
                old = getattr(self, name)
                setattr(self, name, np.resize(old, (2 * self.count, *old.shape[1:])))
        new = slice(first, self.count)
        self.centres[new], self.levels[new], self.values[new] = centres, levels, values
        least = first + int(np.argmin(values))
        if self.values[least] < self.values[self.best]:
            self.best = least
        self._ceiling = float(np.max(values, where=values < np.inf, initial=self._ceiling))
        return np.arange(first, self.count)

    def _file(self, rectangles: Array) -> None:
        levels, values = self.levels[rectangles], self.values[rectangles]
        depths = self._depths[rectangles] = levels.sum(axis=1)
        keep = depths < self._n * _DEEPEST
        self.drops[rectangles] = np.inf
        if self._bound is not None:
            drops = self._bound(self.centres[rectangles], _HALF_SIDES[levels])
            self.drops[rectangles] = drops
            bounds = values - drops
            # The least gap is 0, so a rectangle whose bound is above it holds no equilibrium.
            keep &= ~(bounds > 1e-9 * values)
            known = keep & np.isfinite(bounds)
            for entry in zip(*(a[known].tolist() for a in (bounds, rectangles, depths))):
                heapq.heappush(self._by_bound, entry)
        for value, index, depth in zip(*(a[keep].tolist() for a in (values, rectangles, depths))):
            heapq.heappush(self._by_depth[depth], (value, index))

    def _leaders(self) -> list[tuple[float, float, int]]:
        """The radius, value and index of the lowest rectangle of each size, largest first."""
        leaders = []
        for depth in sorted(self._by_depth):
            heap = self._by_depth[depth]
            while heap and self._depths[heap[0][1]] != depth:  # divided since it was filed
                heapq.heappop(heap)
            if heap:
                leaders.append((self._radii[depth], min(heap[0][0], self._ceiling), heap[0][1]))
            else:
                del self._by_depth[depth]
        return leaders

    def select(self) -> list[int]:
        """The potentially optimal rectangles: Definition 3, or Definition 2 without bounds."""
        hull: list[tuple[float, float, int]] = []
        for radius, value, index in self._leaders():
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
            limit = self.drops[index] / radius
            if gentlest <= limit and value - min(steepest, limit) * radius <= goal:
                chosen.append(index)
        while self._by_bound and self._depths[self._by_bound[0][1]] != self._by_bound[0][2]:
            heapq.heappop(self._by_bound)
        if self._by_bound and self._by_bound[0][1] not in chosen:  # condition (ii)
            chosen.append(self._by_bound[0][1])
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
        self._file(np.concatenate([parents, children]))
        return paid


_HALF_SIDES = 3.0 ** -np.arange(_DEEPEST + 2) / 2
