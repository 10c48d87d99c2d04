"""Newton from one point. It is ep_newton, DIRECT's local search and every method's polish."""

import numpy as np

from pyomo_ep.algorithms.newton.interior import WARM, interior_point, probe
from pyomo_ep.algorithms.newton.scaling import Scaled
from pyomo_ep.algorithms.newton.semismooth import NEAR, continuation, newton, settle
from pyomo_ep.algorithms.run import Run
from pyomo_ep.core.arrays import Array, clip, largest
from pyomo_ep.core.kkt import kkt_system
from pyomo_ep.core.matrices import DENSE_LIMIT


def defined_point(run: Run, x: Array) -> Array:
    """x, or a point near it at which the model has finite values."""
    problem, system = run.problem, kkt_system(run.problem)

    def is_defined(point: Array) -> bool:
        value = system.value(system.point(point))
        return largest(value) < 1e100 and largest(problem.terms_at(point)) < np.inf

    if is_defined(x):
        return x
    towards = [x + share * (problem.middle - x) for share in (1e-2, 0.5, 0.9, 1.0)]
    scattered = problem.scatter(problem.middle, 200 if problem.n <= DENSE_LIMIT else 5, run.rng)
    return next(filter(is_defined, [*towards, *scattered]), x)


def sharpen(run: Run, z: Array, stage: str | None, patience: int = 4) -> tuple[Array, bool]:
    """Newton, with new units whenever it has moved far. Also says whether it converged."""
    for attempt in range(12):
        system = Scaled(run, z, stage)
        scaled, residual = newton(system, system.start, 80, patience)
        z = system.unscale(scaled)
        is_blunt = attempt < 2 and 1e-12 < residual < 1e-5  # the slopes may have outgrown the units
        if not (is_blunt or system.is_stale(scaled)) or largest(z) > 1e30:
            break
    return z, residual < 10 * NEAR


def _follow_central_path(system: Scaled, margin: float) -> tuple[Array, float]:
    """The best point, or the last one if none came near a solution, and its residual."""
    best, least, threshold = system.start, np.inf, 1e-5
    for z, residual in interior_point(system, margin):
        if residual <= threshold:  # the active set shows
            threshold = residual / 10
            z, residual = settle(system, z)
        if residual < least or least > 1e-3:
            best, least = z, residual
        if residual < NEAR / 100:
            break
    return system.unscale(best), least


class LocalSearch:
    """Each move offers the points that it reaches to the run.

    With `stage`, its steps are not iterations of the run, and what it finds goes by that name.
    """

    def __init__(self, run: Run, stage: str | None = None) -> None:
        self._run, self._stage, self._system = run, stage, kkt_system(run.problem)
        self.is_small = len(self._system.lower) <= DENSE_LIMIT

    def _shown(self, name: str) -> str | None:
        return name if self._stage is None else None

    def newton(self, z: Array, name: str = "newton", patience: int = 4) -> None:
        run = self._run
        z, converged = sharpen(run, z, self._shown(name), patience)
        if converged or not self.is_small or len(z) > run.problem.n:
            run.offer(self._stage or name, run.measure(z))

    def _inside(self, z: Array, room: Array | float, name: str) -> Scaled:
        """In the units of a point off the bounds: on them, slopes can be 0 or infinite."""
        problem = self._run.problem
        room = np.minimum(room, (problem.upper - problem.lower) / 4)
        x = clip(z[: problem.n], problem.lower + room, problem.upper - room)
        z = np.concatenate([defined_point(self._run, x), z[problem.n :]])
        return Scaled(self._run, z, self._shown(name))

    def interior(self, z: Array, margin: float = 1.0, attempts: int = 1) -> None:
        """`margin` says how far from a solution z may be. A further attempt takes new units."""
        name, run, n = "interior newton", self._run, self._run.problem.n
        system = self._inside(z, margin, name)
        if margin == 1 and 4 < (reach := probe(system, n)) < 1e9:
            system = self._inside(z, reach, name)
        for attempt in range(attempts):
            if attempt:
                system, margin = self._inside(z, 0.1, name), 0.3
            z, residual = _follow_central_path(system, margin)
            if residual < 1e-2 and (self.is_small or residual > NEAR):
                z = sharpen(run, z, self._shown(name), 2)[0]
            defect = run.measure(z)
            run.offer(self._stage or name, defect)
            if defect.residual <= run.settings.tol or largest(z) > 1e30:
                break

    def continuation(self, z: Array, most: int) -> None:
        for _ in range(8):
            system = Scaled(self._run, z, self._shown("continuation"))
            scaled = continuation(system, system.start, most)
            z = system.unscale(scaled)
            if not system.is_stale(scaled):
                break
        self.newton(z, "continuation")

    def quick(self, x: Array) -> None:
        """The moves that suit a search from many points."""
        z = self._system.point(defined_point(self._run, x))
        if self.is_small:
            self.newton(z, patience=2)
        if len(z) > len(x) or not self.is_small:
            self.interior(z)
        else:
            self.continuation(z, 100)

    def thorough(self, x: Array, multipliers: Array | None = None) -> None:
        """Every move, cheapest first, and then the same from any better reply that showed."""
        run, problem = self._run, self._run.problem
        z = self._system.point(defined_point(run, x), multipliers)
        if self.is_small:
            self.newton(z, patience=2)
        elif multipliers is not None:
            self.resume(z)
        if self.is_small and len(z) == problem.n:
            self.continuation(z, 200)
            self.interior(z, attempts=2)
        else:
            self.interior(z, attempts=4 if self.is_small else 2)
            run.require_feasible()
            self.continuation(z, 200 if self.is_small else max(40, 200_000 // len(z)))
        self.follow_leads()

    def resume(self, z: Array) -> None:
        """For a large model, from near a solution: of earlier data, or of another method."""
        run, system = self._run, Scaled(self._run, z, self._shown("newton"))
        scaled, residual = settle(system, system.start)
        if residual < NEAR:
            run.offer(self._stage or "newton", run.measure(system.unscale(scaled)))
        name = "interior newton"
        reached, _ = _follow_central_path(Scaled(run, z, self._shown(name)), WARM)
        run.offer(self._stage or name, run.measure(reached))
        self.interior(z, margin=0.05)

    def follow_leads(self) -> None:
        for _ in range(20):
            if not self._run.leads:
                break
            self.quick(self._run.leads.pop())
