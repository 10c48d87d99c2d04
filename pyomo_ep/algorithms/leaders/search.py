"""A global search for a leader's better choice, where no bound rules one out."""

from collections.abc import Iterator

import numpy as np

from pyomo_ep.algorithms.leaders.branching import Tree
from pyomo_ep.algorithms.leaders.driver import LeaderRun
from pyomo_ep.algorithms.leaders.games import respond
from pyomo_ep.algorithms.leaders.incumbent import Incumbent
from pyomo_ep.algorithms.leaders.linear import Bound
from pyomo_ep.algorithms.leaders.mpec import Box, Mpec
from pyomo_ep.algorithms.leaders.pieces import minimise
from pyomo_ep.algorithms.leaders.relaxations import Node
from pyomo_ep.core.arrays import Array, clip, finite_or, largest

_SAMPLES = 32  # choices whose response is computed
_DESCENTS = 6  # from the best of them
_RELAXATIONS = 6  # from points anywhere
_NODES = 40  # of the tree
_APART = 0.1  # the share of the samples' spread, within which two starts are alike
_ON_FACES = 0.05  # the share of the samples that is on each bound
_REACHES = (-0.5, 2.5)  # the powers of 10, in units, that a sample without bounds may go


def search(run: LeaderRun, incumbent: Incumbent, origin: Array) -> None:
    """Descend from the best of many responses, relax from anywhere, and branch on the pairs.

    The bounds of that tree are local minima, so it proves nothing.
    """
    centre = origin if incumbent.best is None else incumbent.best.w
    points = _scattered(incumbent.mpec, centre, _SAMPLES, run.rng)
    responses = [respond(run, incumbent.leader.followers, w) for w in points]
    for w in _promising(incumbent.mpec, [w for w in responses if w is not None], run.settings.tol):
        incumbent.improve(*incumbent.offer_response(w))
    for w in _scattered(incumbent.mpec, centre, _RELAXATIONS, run.rng):
        if not incumbent.is_unbounded:
            incumbent.relax_from(w)
    mpec = incumbent.mpec
    start = mpec.lift(centre if incumbent.best is None else incumbent.best.w)

    def local_bound(box: Box) -> Node:
        found = minimise(run, mpec, start, box)
        return Node(Bound(np.inf) if found is None else Bound(mpec.evaluate(found.v)[0], found.v))

    Tree(run, mpec, local_bound, incumbent).close(_NODES)


def _scattered(mpec: Mpec, centre: Array, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """A Latin hypercube of all the variables that move."""
    variables, u = np.flatnonzero(mpec.formulation.moved < mpec.problem.n), mpec.lift(centre)
    lower, upper = (end[variables] for end in mpec.box)
    strata = rng.permuted(np.tile(np.arange(count), (len(variables), 1)), axis=1).T
    shares = (strata + rng.random(strata.shape)) / count * (1 + 2 * _ON_FACES) - _ON_FACES
    for k, share in enumerate(clip(shares, 0.0, 1.0)):
        reach = 10 ** rng.uniform(*_REACHES) * np.maximum(1.0, np.abs(u[variables]))
        ends = u[variables] - reach, u[variables] + reach
        is_near = k % 4 == 3  # bounds may be far wider than the region that matters
        low, high = ends if is_near else map(finite_or, (lower, upper), ends)
        low, high, trial = clip(low, lower, upper), clip(high, lower, upper), u.copy()
        trial[variables] = low + share * (high - low)
        yield mpec.point(trial)


def _promising(mpec: Mpec, points: list[Array], tol: float) -> Iterator[Array]:
    """The cheapest, feasible ones first, but none that is like one before it."""
    lifted, chosen = np.array([mpec.lift(w) for w in points]), list[Array]()
    ranks = [(largest(h) > np.sqrt(tol), f) for f, _, h in map(mpec.evaluate, lifted)]
    spread = np.ptp(lifted, axis=0) if points else 0.0
    for k in sorted(np.flatnonzero([np.isfinite(f) for _, f in ranks]), key=ranks.__getitem__):
        is_alike = any(np.all(np.abs(lifted[k] - u) <= _APART * spread) for u in chosen)
        if len(chosen) < _DESCENTS and not is_alike:
            chosen.append(lifted[k])
            yield points[k]
