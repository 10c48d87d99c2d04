"""A leader's best reply: a local descent, then a tree that may prove it, and else a search."""

from collections.abc import Iterator

import numpy as np

from pyomo_ep.algorithms.leaders.branching import Tree
from pyomo_ep.algorithms.leaders.cuts import reply_cut
from pyomo_ep.algorithms.leaders.driver import LeaderRun
from pyomo_ep.algorithms.leaders.games import respond
from pyomo_ep.algorithms.leaders.linear import Bound
from pyomo_ep.algorithms.leaders.mpec import FAR, Box, Mpec
from pyomo_ep.algorithms.leaders.pieces import PROGRESS, Settled, minimise, relax, walk
from pyomo_ep.algorithms.leaders.relaxations import Node, Relaxation, count_curved
from pyomo_ep.algorithms.leaders.stationarity import steepest_descent
from pyomo_ep.core.arrays import Array, clip, finite_or, largest
from pyomo_ep.core.hierarchy import Leader
from pyomo_ep.core.records import Evidence
from pyomo_ep.gaps.program import Solution
from pyomo_ep.verification.leaders import Finding

_MOST_ROUNDS = 60  # of one descent; a cut may only halve the distance to a follower's tie
_MOST_SEARCHED = 500  # unknowns of a problem that is searched by default
_MOST_CURVED = 3  # nonlinear unknowns, with which a proof by intervals is tried by default
# Nodes of a tree. One with LP or QP bounds gets fewer in proportion, above _MOST_SEARCHED / 5.
_EXACT_NODES, _INTERVAL_NODES, _LOCAL_NODES, _PROOF_NODES = 1500, 250, 60, 50_000
_SAMPLES, _DESCENTS, _RELAXATIONS = 40, 6, 6  # of the search
_APART = 0.1  # the share of the samples' spread, within which two starts are alike


class BestReply:
    """The best point that one leader can reach from w, with a verified response to it.

    Attributes
    ----------
    best
        The best point so far, or None.
    evidence
        How sure it is that no point is materially better; or, without one, that none is feasible.
    """

    def __init__(self, run: LeaderRun, leader: Leader, w: Array) -> None:
        self._run, self._leader, self._start = run, leader, w
        self._mpec = Mpec.of(run.hierarchy, run.problem, leader, w)  # with the cuts that are valid
        self.best: Settled | None = None
        self.evidence: Evidence = "local"
        self._cutoff, self._residual = np.inf, np.inf
        self._examined: Settled | None = None

    @property
    def is_unbounded(self) -> bool:
        """Whether a variable has run off."""
        if self.best is None:
            return False
        is_variable = np.flatnonzero(self.best.mpec.formulation.moved < self._run.problem.n)
        return largest(self.best.u[is_variable]) >= FAR

    def descend(self) -> None:
        """Find a local optimum: by the penalty, and from the response to the starting choice."""
        response = respond(self._run, self._leader.followers, self._start)
        if response is not None:
            self._mpec = self._mpec.around(response)
        self._relax_from(self._start if response is None else response)
        if response is not None and self._is_better(self._mpec, self._mpec.lift(response)):
            self.offer(self._mpec, self._mpec.lift(response))

    def examine(self) -> None:
        """Take the starting point, which is feasible, as the one to beat."""
        mpec = self._mpec
        u = clip(mpec.lift(self._start), *mpec.box)
        self._examined = Settled(mpec, u, np.zeros(mpec.formulation.program.m), np.inf)
        self._accept(self._examined)
        self._measure(mpec)
        self.offer(mpec, u)

    def _measure(self, mpec: Mpec) -> None:
        """The residual of the point that is examined, with the cuts of an Mpec."""
        run, moved = self._run, mpec.formulation.moved
        u, units = clip(mpec.lift(self._start), *mpec.box), np.ones(len(mpec.box[0]))
        variables = np.flatnonzero(moved < run.problem.n)
        own = run.problem.unit(self._start[: run.problem.n])[moved[variables]]
        units[variables] = np.minimum(1.0, own / mpec.units.columns[variables])
        slope = steepest_descent(mpec, u, run.settings.tol * units, run.clock).slope
        self._residual = min(self._residual, slope)

    def finding(self) -> Finding:
        """On the point that was examined, or else on the best one."""
        assert self.best is not None
        if self._examined is None:
            return Finding(self.best.residual, self.evidence, None)
        better = None if self.best is self._examined else self.best.w
        return Finding(self._residual, self.evidence, better)

    @property
    def is_over(self) -> bool:
        return self.is_unbounded

    def cutoff(self) -> float:
        return self._cutoff

    def is_beside(self, mpec: Mpec, u: Array) -> bool:
        if self.best is None:
            return False
        problem, moved = self._run.problem, mpec.formulation.moved
        variables = np.flatnonzero(moved < problem.n)
        x = self._x
        distances = np.abs((u * mpec.units.columns)[variables] - x[moved[variables]])
        lengths = np.minimum(problem.unit(x)[moved[variables]], mpec.units.columns[variables])
        return bool(np.all(distances <= np.sqrt(self._run.settings.tol) * lengths))

    def _is_better(self, mpec: Mpec, u: Array) -> bool:
        best = self.best
        if best is None:
            return bool(np.isfinite(mpec.cost(u)))
        margin = PROGRESS * min(mpec.units.cost, best.mpec.units.cost)
        # A point that is not stationary gives way to an equally good one.
        is_provisional = best.residual > self._run.settings.tol and best is not self._examined
        return mpec.cost(u) < best.cost + (margin if is_provisional else -margin)

    def _accept(self, found: Settled) -> None:
        self.best, w = found, found.w
        self._x = w[: self._run.problem.n]
        self._cutoff = found.cost - self._run.judge.allowance(self._leader, w)

    def _relax_from(self, w: Array) -> None:
        mpec = self._mpec
        near = relax(self._run, mpec, mpec.lift(w))
        if near is not None:
            self._improve(mpec, near)

    def offer(self, mpec: Mpec, u: Array) -> bool:
        cuts = len(self._mpec.formulation.cuts)
        self._improve(mpec, _guess(mpec, u))
        return len(self._mpec.formulation.cuts) > cuts or self.is_over

    def _improve(self, mpec: Mpec, near: Solution) -> None:
        """Walk down from a point. Where the followers would not stay, cut it off and go on."""
        run, leader, game = self._run, self._leader, self._leader.followers
        waiting, responses = [(mpec, near)], 0
        for _ in range(_MOST_ROUNDS):
            if not waiting or self.is_over:
                return
            mpec, near = waiting.pop()
            found = self._walk(mpec, near)
            if found is None or not self._is_better(found.mpec, found.u):
                continue
            w, mpec = found.w, found.mpec
            verdict = run.judge.game(game, w)
            if run.judge.is_response(verdict):
                if run.judge.own_fault(leader, w) is None:
                    self._accept(found)
                    self._mpec = self._mpec.around(w) if not self.is_over else self._mpec
                continue
            start, reply = w.copy(), None if verdict is None else verdict.better
            if reply is not None:
                block = int(game.structure.owner[np.argmax(np.abs(reply - w[game.columns]))])
                cut, is_valid = reply_cut(run.reactions, game, run.problem, w, block, reply)
                if is_valid:
                    self._mpec = self._mpec.with_cut(cut, w)
                mpec, start[game.columns] = mpec.with_cut(cut, w), reply
                if self._examined is not None:
                    self._measure(mpec)
            if responses < 2 and (response := respond(run, game, start)) is not None:
                responses += 1
                waiting.append((mpec, _guess(mpec, mpec.lift(response))))
            if reply is not None:
                waiting.append((mpec, _guess(mpec, mpec.lift(w))))

    def _walk(self, mpec: Mpec, near: Solution) -> Settled | None:
        """Once more in new units, if the point has outgrown those of its start."""
        found = walk(self._run, mpec, near)
        if found is None or largest(found.u) >= FAR or not self._is_better(mpec, found.u):
            return found
        fitted = mpec.around(found.w)
        if largest(np.log2(fitted.units.columns / mpec.units.columns)) <= 3 and (
            abs(np.log2(fitted.units.cost / mpec.units.cost)) <= 6
        ):
            return found
        return walk(self._run, fitted, _guess(fitted, fitted.lift(found.w))) or found

    def confirm(self, evidence: Evidence) -> None:
        """Look everywhere for a better point, as far as `evidence` asks."""
        form, size = self._mpec.formulation, self._mpec.formulation.program.n
        if evidence == "local" and self.best is not None:
            return
        insists = evidence == "proof"
        # Where KKT conditions are not necessary, the best response may be on no piece at all.
        is_whole = form.system.is_continuous and self._has_linear_followers
        if form.is_quadratic:
            nodes = _EXACT_NODES * min(1.0, _MOST_SEARCHED / 5 / max(size, 1)) ** 2
            if self._closes(nodes) and is_whole:
                self.evidence = "proof"
                return
        if size <= _MOST_SEARCHED or insists or self.best is None:
            self._search()
            self.evidence = "search" if size <= _MOST_SEARCHED else "local"
        is_cheap = not form.is_quadratic and count_curved(self._mpec) <= _MOST_CURVED
        nodes = _PROOF_NODES if insists else _INTERVAL_NODES * (is_cheap and size <= _MOST_SEARCHED)
        if is_whole and self._closes(nodes):
            self.evidence = "proof"

    @property
    def _has_linear_followers(self) -> bool:
        structure = self._leader.followers.structure
        return not (structure.m and structure.nonlinear_rows.any())

    def _closes(self, nodes: float) -> bool:
        while nodes >= 1 and not self.is_over:
            relaxation = Relaxation(self._mpec, self._run.clock)
            tree = Tree(self._run, self._mpec, relaxation, self, relaxation.tightened)
            if tree.close(nodes):
                return not self.is_over
            nodes = (nodes - tree.nodes) * tree.is_stale
        return False

    def _search(self) -> None:
        """Descents from the best of many responses, the penalty from anywhere, and a tree whose
        bounds are local minima."""
        run, game = self._run, self._leader.followers
        points = list(self._scattered(_SAMPLES + _RELAXATIONS))
        answered = [respond(run, game, w) for w in points[:_SAMPLES] if not self.is_over]
        for w in self._promising([w for w in answered if w is not None]):
            self.offer(self._mpec, self._mpec.lift(w))
        for w in points[_SAMPLES:]:
            if not self.is_over:
                self._relax_from(w)
        mpec, origin = self._mpec, self._start if self.best is None else self.best.w

        def local_bound(box: Box) -> Node:
            found = minimise(run, mpec, mpec.lift(origin), box)
            return Node(
                Bound(np.inf) if found is None else Bound(mpec.evaluate(found.v)[0], found.v)
            )

        if not self.is_over:
            Tree(run, mpec, local_bound, self).close(_LOCAL_NODES)

    def _scattered(self, count: int) -> Iterator[Array]:
        """A Latin hypercube of all that moves, with some points on its faces and some far out."""
        run, mpec, rng = self._run, self._mpec, self._run.rng
        centre = self._start if self.best is None else self.best.w
        variables = np.flatnonzero(mpec.formulation.moved < run.problem.n)
        u = mpec.lift(centre)
        lower, upper = (end[variables] for end in mpec.box)
        shares = rng.permuted(np.tile(np.arange(count), (len(variables), 1)), axis=1).T
        for k, share in enumerate((shares + rng.random(shares.shape)) / count):
            reach = 10 ** rng.uniform(-0.5, 2.5) * np.maximum(1.0, np.abs(u[variables]))
            ends = u[variables] - reach, u[variables] + reach
            is_near = k % 4 == 3  # bounds may be far wider than the region that matters
            low, high = ends if is_near else map(finite_or, (lower, upper), ends)
            low, high = clip(low, lower, upper), clip(high, lower, upper)
            trial = u.copy()
            trial[variables] = low + clip(1.1 * share - 0.05, 0.0, 1.0) * (high - low)
            yield mpec.point(trial)

    def _promising(self, points: list[Array]) -> Iterator[Array]:
        """The cheapest, feasible ones first, but none that is like one before it."""
        mpec, chosen = self._mpec, list[Array]()
        lifted = np.array([mpec.lift(w) for w in points])
        ranks = [
            (largest(h) > np.sqrt(self._run.settings.tol), f)
            for f, _, h in map(mpec.evaluate, lifted)
        ]
        spread = np.ptp(lifted, axis=0) if points else 0.0
        for k in sorted(np.flatnonzero([np.isfinite(f) for _, f in ranks]), key=ranks.__getitem__):
            if len(chosen) < _DESCENTS and not any(
                np.all(np.abs(lifted[k] - u) <= _APART * spread) for u in chosen
            ):
                chosen.append(lifted[k])
                yield points[k]


def _guess(mpec: Mpec, u: Array) -> Solution:
    return Solution(u, np.zeros(mpec.formulation.program.m))
