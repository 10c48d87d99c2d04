"""The time of ep.sensitivity beside that of a solve: all variables by ten parameters.

    python benchmarks/sensitivity.py [--quick]

The model is the Cournot market on a grid, with a levy on each firm's sales as the parameters.
One levy's derivatives of the sales are checked against the central difference of two re-solves.
"""

import time

import numpy as np
import pyomo.environ as pyo
from common import arguments, print_table, solve, values
from grid_market import GridMarket

import pyomo_ep as ep

STEP, AGREEMENT = 1e-4, 1e-4  # of the re-solves, whose own error is about the square of the step


def measure(side: int, firms: int, markets: int) -> list:
    m = GridMarket.draw(side, firms, markets).model()
    m.levy = pyo.Param(range(firms), initialize=1, mutable=True)
    for i, firm in m.firm.items():
        firm.loss.expr += m.levy[i] * sum(m.sales[i, :])
    variables = [*m.sales.values(), *m.flow.values()]

    start = time.process_time()
    assert solve(m, "ep").status == "optimal"
    solved = time.process_time()
    d = ep.sensitivity(m, [m.levy])
    table = np.array([[d[var, levy] for var in variables] for levy in m.levy.values()])
    solving, differentiating = solved - start, time.process_time() - solved

    sales = []
    for m.levy[0].value in (1 - STEP, 1 + STEP):
        assert solve(m, "ep", tol=1e-9).status == "optimal"
        sales.append(values(m.sales))
    error = np.abs(table[0, : len(m.sales)] - (sales[1] - sales[0]) / (2 * STEP)).max()
    assert error < AGREEMENT, error
    ratio, undetermined = differentiating / solving, float(np.isnan(table).mean())
    return [len(variables), firms, solving, differentiating, ratio, float(error), undetermined]


if __name__ == "__main__":
    sizes = [(4, 3, 4)] if arguments(__doc__).quick else [(5, 10, 5), (16, 10, 30), (28, 10, 50)]
    measure(3, 2, 2)  # so that no row pays for the imports
    heads = ["variables", "parameters", "solve, s", "sensitivity, s", "ratio", "error", "share NaN"]
    print_table("Processor time", heads, [measure(*size) for size in sizes])
