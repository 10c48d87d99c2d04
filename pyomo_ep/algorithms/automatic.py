"""ep_newton, and ep: Newton first, then the globally convergent stages."""

import numpy as np

from pyomo_ep.algorithms.direct.search import direct
from pyomo_ep.algorithms.newton.homotopy import homotopy
from pyomo_ep.algorithms.newton.local import LocalSearch, defined_point
from pyomo_ep.algorithms.newton.scaling import Scaled
from pyomo_ep.algorithms.run import Run, Stop, out_of_budget
from pyomo_ep.core.arrays import Array
from pyomo_ep.core.kkt import kkt_system
from pyomo_ep.gaps.feasible import has_convex_set

_ROUNDS = 12  # of homotopy and multistart before DIRECT
_STARTS = 10  # in each round
_EFFORT = 2_000_000  # evaluations times unknowns, after which the default search ends


def solve_by_newton(run: Run) -> None:
    LocalSearch(run).thorough(run.problem.start, run.multipliers)
    raise Stop("stalled", "Newton stalled. Try other starting values, or SolverFactory('ep').")


def solve_automatically(run: Run, alpha: float) -> None:
    problem = run.problem
    search = LocalSearch(run)
    search.thorough(problem.start, run.multipliers)
    origin = problem.start
    for _ in range(_ROUNDS if search.is_small else 1):
        _round(run, origin)
        origin = problem.scatter(problem.start, 1, run.rng)[0]
        if run.evaluations * problem.n > _EFFORT:
            break
    if problem.n <= 20 and has_convex_set(problem):
        try:
            direct(run, alpha, share=0.2, with_start=False)
        except Stop as stop:
            if not run.has_own_limit or stop.status not in ("stalled", "size limit"):
                raise
    while run.has_own_limit:
        _round(run, problem.scatter(problem.start, 1, run.rng)[0])
    raise out_of_budget("check that an equilibrium exists")


def _round(run: Run, origin: Array) -> None:
    problem, system = run.problem, kkt_system(run.problem)
    search = LocalSearch(run, "homotopy")
    z = system.point(defined_point(run, origin))
    run.iterate("homotopy", run.measure(z).residual, z)
    scaled = Scaled(run, z)
    most = 100 * min(problem.n + 2, 30) if search.is_small else max(100, 300_000 // len(z))
    search.newton(scaled.unscale(homotopy(scaled, scaled.start, most)))
    search.follow_leads()
    search = LocalSearch(run, "multistart")
    for x in problem.scatter(problem.start, _STARTS if search.is_small else 2, run.rng):
        z = system.point(x)
        run.iterate("multistart", min(run.measure(z).residual, np.finfo(float).max), z)
        search.quick(x)
        search.follow_leads()
