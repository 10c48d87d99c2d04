"""The verdict on a point of a problem with leaders. It judges what others have found.

The followers, and the blocks that neither lead nor follow, get the verdict of any other game, on
their own problems. A leader's witness counts only if the followers' verdict holds there too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pyomo_ep.core.arrays import Array, clip, finite_or, largest
from pyomo_ep.core.clock import Clock
from pyomo_ep.core.hierarchy import Game, Hierarchy, Leader
from pyomo_ep.core.matrices import Pattern
from pyomo_ep.core.problem import Problem, cached
from pyomo_ep.core.reactions import reactions
from pyomo_ep.core.records import ByName, Certificate, Evidence, Witness
from pyomo_ep.core.symbolic import Compiled, jacobian, take
from pyomo_ep.verification.multipliers import best_defect
from pyomo_ep.verification.residual import Defect
from pyomo_ep.verification.verdict import Verdict, verify_point

_STRENGTHS = ("local", "search", "proof")
_CONVEXITIES = ("proven", "sampled", "violated")


@dataclass(frozen=True)
class Finding:
    """What a search from a point found for one leader: its slope there, and a `better` point."""

    residual: float
    evidence: Evidence
    better: Array | None


@cached
def _own_terms(hierarchy: Hierarchy, leader: Leader) -> tuple[Compiled, Pattern, Array]:
    """A leader's cost and own conditions, with their slopes; and the conditions' places in w."""
    system = reactions(hierarchy)
    scope = system.scope(leader)
    places = np.array([*scope.rows, *(condition.helper for condition in leader.conditions)], int)
    terms = ca.densify(ca.vertcat(scope.cost, take(system.values, places)))
    slopes = jacobian(terms, system.w)
    return Compiled([system.w, system.p], [terms, slopes]), Pattern(slopes.sparsity()), places


class Judge:
    """Judges points w of one problem."""

    def __init__(
        self,
        hierarchy: Hierarchy,
        problem: Problem,
        tol: float,
        clock: Clock,
        seed: int,
        evidence: Evidence,
    ) -> None:
        self._hierarchy, self._problem, self._system = hierarchy, problem, reactions(hierarchy)
        self._tol, self.clock, self._seed, self._evidence = tol, clock, seed, evidence
        self._bounds = self._system.bounds(problem)
        self._passed: dict[Game, tuple[Array, Verdict]] = {}

    def game(self, game: Game, w: Array) -> Verdict | None:
        """The verdict on a game's equilibrium at w. None if it has nothing to decide."""
        if not (game.columns.size or game.rows.size):
            return None
        if game in self._passed and np.array_equal(self._passed[game][0], w):
            return self._passed[game][1]
        problem, known = game.problem(self._problem, w), w[self._system.unknowns(game)]
        defect = best_defect(problem, problem.values, known[problem.n :], self._tol, self.clock)
        verdict = verify_point(problem, defect, self._tol, self.clock, self._seed, self._evidence)
        if self.is_response(verdict):
            self._passed[game] = w.copy(), verdict
        return verdict

    @staticmethod
    def is_response(verdict: Verdict | None) -> bool:
        return verdict is None or verdict.certificate.evidence is not None

    def _terms(self, leader: Leader, w: Array) -> tuple[Array, Array, Array]:
        """The cost and the own conditions; what a move by one unit adds to each; their sizes."""
        evaluate, pattern, _ = _own_terms(self._hierarchy, leader)
        values, slopes = evaluate(w, self._problem.p)
        slopes, n = abs(pattern.sparse(finite_or(slopes, 0.0))), self._problem.n
        units = np.append(self._problem.unit(w[:n]), np.ones(len(w) - n))
        return values, slopes @ units, slopes @ np.abs(w)

    def allowance(self, leader: Leader, w: Array) -> float:
        """The largest gain that is not material."""
        values, moves, sizes = self._terms(leader, w)
        return float(self._tol * moves[0] + 1e-12 * (sizes[0] + abs(values[0])))

    def _violations(self, leader: Leader, w: Array) -> tuple[Array, Array]:
        """Of a leader's rows and conditions: in the model's units, and relative to their terms."""
        values, moves, sizes = (part[1:] for part in self._terms(leader, w))
        places, count = _own_terms(self._hierarchy, leader)[2], len(leader.conditions)
        scales = np.where(moves > 0, np.minimum(moves, np.maximum(1.0, sizes)), 1e-3)
        lower, upper, at = self._bounds.lower[places], self._bounds.upper[places], w[places]
        rows = len(places) - count
        at[:rows] = 0.0  # the rows' multipliers are not judged
        lengths = np.append(np.ones(rows), scales[rows - count : rows])
        relative = clip(values / scales, (at - upper) / lengths, (at - lower) / lengths)
        return np.abs(clip(values, at - upper, at - lower)), finite_or(np.abs(relative), np.inf)

    def own_fault(self, leader: Leader, w: Array) -> str | None:
        """Why a point is not feasible for a leader, whatever its followers do."""
        labels = self._problem.structure.labels
        if not np.isfinite(self._terms(leader, w)[0][0]):
            return f"{labels.block(leader.block)} is undefined here"
        absolute, relative = self._violations(leader, w)
        if largest(relative) <= self._tol:
            return None
        k = int(np.argmax(relative))
        if k < len(leader.rows):
            return f"{labels.row(leader.rows[k])} is violated by {absolute[k]:.3g}"
        condition = leader.conditions[(k - len(leader.rows)) % len(leader.conditions)]
        name = labels.variable(condition.helper).removesuffix(".value")
        return f"{name} is violated by {absolute[k]:.3g}"

    def fault(self, w: Array) -> str | None:
        """Why a point is no equilibrium, whatever the leaders could gain."""
        problem, hierarchy, labels = self._problem, self._hierarchy, self._problem.structure.labels
        x = w[: problem.n]
        outside = finite_or(np.abs(x - problem.clip(x)) / problem.unit(x), np.inf)
        outside[[c.helper for leader in hierarchy.leaders for c in leader.conditions]] = 0.0
        if largest(outside) > self._tol:
            return f"{labels.variable(int(np.argmax(outside)))} is outside its bounds"
        for j, weights in hierarchy.duals.items():
            dual = sum(weight * w[problem.n + r] for r, weight in weights.items())
            if not abs(x[j] - dual) <= self._tol * problem.unit(x)[j]:
                return f"{labels.variable(j)} is not the dual that it is paired with"
        faults = (self.own_fault(leader, w) for leader in hierarchy.leaders)
        for fault in filter(None, faults):
            return fault
        for verdict in (self.game(game, w) for game in (hierarchy.followers, hierarchy.others)):
            if verdict is not None and not self.is_response(verdict):
                return verdict.certificate.message.partition(": ")[2].removesuffix(".")
        return None

    def gain(self, leader: Leader, w: Array, better: Array | None) -> float:
        if better is None:
            return 0.0
        return max(0.0, float(self._terms(leader, w)[0][0] - self._terms(leader, better)[0][0]))

    def witness(self, leader: Leader, w: Array, better: Array | None) -> Witness | None:
        """If `better` is another choice, with a verified response, whose gain is material."""
        gain, labels = self.gain(leader, w, better), self._problem.structure.labels
        if better is None or not gain > self.allowance(leader, w):
            return None
        game = leader.followers
        if self.own_fault(leader, better) or not self.is_response(self.game(game, better)):
            return None
        moved = np.concatenate([leader.columns, game.columns, game.duals]).tolist()
        reply = ByName({labels.variable(j): float(better[j]) for j in moved})
        return Witness(labels.block(leader.block), reply, gain)

    def verdict(self, w: Array, findings: Sequence[Finding] = ()) -> Verdict:
        """`findings` are for the leaders in order. Without them all, the point cannot pass."""
        hierarchy, problem, labels = self._hierarchy, self._problem, self._problem.structure.labels
        fault, games = self.fault(w), (hierarchy.followers, hierarchy.others)
        w, better, witness = w.copy(), None, None
        verdicts = [(game, self.game(game, w)) for game in games]
        parts = [verdict.certificate for _, verdict in verdicts if verdict is not None]
        regret = {labels.block(leader.block): np.nan for leader in hierarchy.leaders}
        for leader, finding in zip(hierarchy.leaders, findings):
            name = labels.block(leader.block)
            regret[name] = self.gain(leader, w, finding.better)
            if fault is None and (witness := self.witness(leader, w, finding.better)) is not None:
                fault, better = f"{name} gains {witness.gain:.3g} by another choice", finding.better
        for leader, finding in zip(hierarchy.leaders, findings):
            if fault is None and not finding.residual <= self._tol:
                name = labels.block(leader.block)
                fault = f"{name} is not at its best (residual {finding.residual:.2g})"
        for game, verdict in verdicts:
            if verdict is None:
                continue
            w[self._system.unknowns(game)] = verdict.defect.z
            if witness is None and verdict.better is not None:
                witness, better = verdict.certificate.witness, w.copy()
                better[game.columns] = verdict.better

        evidence: Any = None
        if fault is None and len(findings) == len(hierarchy.leaders):
            found = [part.evidence for part in (*parts, *findings)]  # type: ignore[attr-defined]
            evidence = min(found, key=_STRENGTHS.index, default="proof")
        x = w[: problem.n]
        violations = [self._violations(leader, w)[0] for leader in hierarchy.leaders]
        is_enough = evidence == "proof" or (evidence is not None and self._evidence != "proof")
        certificate = Certificate(
            is_equilibrium=is_enough,
            gap=sum(regret.values()) + sum(part.gap for part in parts),
            infeasibility=max(
                [
                    *map(largest, [x - problem.clip(x), *violations]),
                    *(p.infeasibility for p in parts),
                ]
            ),
            residual=max([0.0, *(p.residual for p in parts), *(f.residual for f in findings)]),
            regret=ByName(regret | {k: v for part in parts for k, v in part.regret.items()}),
            convexity=max([p.convexity for p in parts], key=_CONVEXITIES.index, default="proven"),
            tol=self._tol,
            message=f"Not an equilibrium: {fault}." if fault else _message(evidence, is_enough),
            evidence=evidence,
            witness=witness,
        )
        values, nothing = self._system.evaluate(w, problem.p)[0], np.zeros(0)
        return Verdict(certificate, Defect(w, values, *[nothing] * 5), better)


def _message(evidence: Evidence | None, is_enough: bool) -> str:
    if evidence is None:
        return (
            "Not verified: the point is feasible, but a leader's other choices were not examined."
        )
    if not is_enough:
        return "Not proven: no better reply was found, but no bound rules one out."
    return {
        "proof": "Verified equilibrium.",
        "search": "Equilibrium: a global search found no better reply.",
        "local": "Local equilibrium: no better reply is near, and none was sought farther off.",
    }[evidence]
