"""Linear programmes, by the HiGHS in SciPy."""

from typing import Any

import numpy as np

from pyomo_ep.core.arrays import Array
from pyomo_ep.core.clock import Clock

INFEASIBLE = 2  # the status that SciPy gives
_FEASIBILITY = 1e-10  # the tightest that HiGHS takes
_LEAST_SECONDS, _MOST_SECONDS = 0.1, 1e9  # a small programme is worth finishing after the limit


def solve_lp(
    cost: Array, matrix: Any, limits: Array, bounds: tuple[Array, Array], clock: Clock
) -> Any:
    """Minimise cost . v over matrix @ v <= limits and the bounds. Gives SciPy's result."""
    from scipy.optimize import linprog

    seconds = max(min(clock.remaining, _MOST_SECONDS), _LEAST_SECONDS)
    options = {"primal_feasibility_tolerance": _FEASIBILITY, "time_limit": seconds}
    return linprog(cost, matrix, limits, bounds=np.column_stack(bounds), options=options)
