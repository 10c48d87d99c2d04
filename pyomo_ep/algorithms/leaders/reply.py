"""A leader's best reply: a local descent, then a tree that may prove it, and else a search."""

import numpy as np

from pyomo_ep.algorithms.leaders.branching import Tree
from pyomo_ep.algorithms.leaders.driver import LeaderRun
from pyomo_ep.algorithms.leaders.games import respond
from pyomo_ep.algorithms.leaders.incumbent import Incumbent
from pyomo_ep.algorithms.leaders.mpec import Mpec
from pyomo_ep.algorithms.leaders.pieces import Settled, guess
from pyomo_ep.algorithms.leaders.relaxations import Relaxation, count_curved
from pyomo_ep.algorithms.leaders.search import search
from pyomo_ep.algorithms.leaders.stationarity import steepest_descent
from pyomo_ep.core.arrays import Array, clip
from pyomo_ep.core.hierarchy import Leader
from pyomo_ep.core.records import Evidence
from pyomo_ep.verification.leaders import Finding

_MOST_SEARCHED = 500  # unknowns of a problem on which the search's few starts mean something
_MOST_CURVED = 3  # nonlinear unknowns, with which a proof by intervals is tried by default
_EXACT_NODES = 1500  # of a tree with LP or QP bounds; fewer above _CHEAP_NODE unknowns
_CHEAP_NODE = 100
_INTERVAL_NODES = 200
_PROOF_NODES = 50_000  # when a proof is asked for


class BestReply:
    """The best point that one leader can reach from w, with a verified response to it.

    Attributes
    ----------
    incumbent
        It holds that point.
    evidence
        How sure it is that no point is materially better; or, without one, that none is feasible.
    """

    def __init__(self, run: LeaderRun, leader: Leader, w: Array) -> None:
        self._run, self._start, self.incumbent = run, w, Incumbent(run, leader, w)
        self.evidence: Evidence = "local"
        self._examined: Settled | None = None
        self._residual = np.inf

    def descend(self) -> None:
        """Find a local optimum: by the penalty, and from the response to the starting choice."""
        incumbent = self.incumbent
        response = respond(self._run, incumbent.leader.followers, self._start)
        if response is None:
            incumbent.relax_from(self._start)
            return
        incumbent.mpec = incumbent.mpec.around(response)
        incumbent.relax_from(response)
        if incumbent.mpec.cost(incumbent.mpec.lift(response)) < incumbent.cutoff:
            incumbent.improve(*incumbent.offer_response(response))

    def examine(self) -> None:
        """Take the starting point, which is feasible, as the one to beat."""
        incumbent, mpec = self.incumbent, self.incumbent.mpec
        start = guess(mpec, clip(mpec.lift(self._start), *mpec.box))
        self._examined = Settled(mpec, start.v, start.multipliers, np.inf)
        incumbent.accept(self._examined, is_provisional=False)
        self._residual = self._slope(mpec)
        incumbent.improve(mpec, start)
        if incumbent.latest is not mpec:  # a descent that the followers would not go along with
            self._residual = min(self._residual, self._slope(incumbent.latest))

    def _slope(self, mpec: Mpec) -> float:
        """At the start, with the bounds that are within tol taken as active."""
        run, moved = self._run, mpec.formulation.moved
        u, lengths = clip(mpec.lift(self._start), *mpec.box), np.ones(len(mpec.box[0]))
        variables = np.flatnonzero(moved < run.problem.n)
        lengths[variables] = (
            mpec.lengths(self._start)[moved[variables]] / mpec.units.columns[variables]
        )
        return steepest_descent(mpec, u, run.settings.tol * lengths, run.clock).slope

    def finding(self) -> Finding:
        """On the point that was examined, or else on the best one."""
        best = self.incumbent.best
        assert best is not None
        if self._examined is None:
            return Finding(best.residual, self.evidence, None)
        return Finding(self._residual, self.evidence, None if best is self._examined else best.w)

    def confirm(self, evidence: Evidence) -> None:
        """Look everywhere for a better point, as far as `evidence` asks."""
        incumbent, form = self.incumbent, self.incumbent.mpec.formulation
        is_settled = self._examined or (
            incumbent.best and self.finding().residual <= self._run.settings.tol
        )
        if incumbent.is_unbounded or (evidence == "local" and is_settled):
            return
        size, followers = max(form.program.n, 1), incumbent.leader.followers.structure
        # Where KKT conditions are not necessary, a response may be on no piece at all.
        is_covered = form.system.is_continuous and not (
            followers.m and followers.nonlinear_rows.any()
        )
        nodes = _EXACT_NODES * min(1.0, _CHEAP_NODE / size) ** 2
        if form.is_quadratic and self._closes(nodes) and is_covered:
            self.evidence = "proof"
            return
        is_small = size <= _MOST_SEARCHED
        if is_small or evidence == "proof" or not is_settled:
            search(self._run, incumbent, self._start)
            self.evidence = "search" if is_small else "local"
        is_cheap = (
            is_small and not form.is_quadratic and count_curved(incumbent.mpec) <= _MOST_CURVED
        )
        nodes = _PROOF_NODES if evidence == "proof" else _INTERVAL_NODES * is_cheap
        if is_covered and self._closes(nodes):
            self.evidence = "proof"

    def _closes(self, nodes: float) -> bool:
        """A new cut makes a new problem, and the tree starts again."""
        incumbent = self.incumbent
        while nodes >= 1 and not incumbent.is_unbounded:
            mpec = incumbent.mpec
            relaxation = Relaxation(mpec, self._run.clock)
            tree = Tree(self._run, mpec, relaxation, incumbent, relaxation.tightened)
            if tree.close(nodes):
                return not incumbent.is_unbounded
            nodes = (nodes - tree.nodes) * tree.is_stale
        return False
