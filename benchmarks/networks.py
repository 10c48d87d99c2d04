"""Large networks: ep, which does not use the potential, beside Ipopt on the potential."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import arguments, print_table, solve, timed, values
from grid_market import GridMarket

SIZES = [(5, 5, 5), (16, 10, 30), (36, 5, 50), (51, 10, 100)]  # side, firms, markets
SOLVERS = ("ep", "ep_penalty", "ep_descent")  # the last two on the first two sizes only


def measure(solver: str, size: tuple):
    """The sales, the seconds, and the process's peak memory in MB. It needs Linux."""
    market = GridMarket.draw(*size)
    small = GridMarket.draw(4, 4, 4)  # loads the libraries
    small.minimise_potential() if solver == "ipopt" else solve(small.model(), solver)
    if solver == "ipopt":
        sales, seconds = timed(market.minimise_potential)
    else:
        m = market.model()
        report, seconds = timed(solve, m, solver)
        assert report.status == "optimal", report.message
        sales = values(m.sales)
    return sales, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def apart(solver: str, size: tuple):
    """In a fresh process, for its peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, solver, size).result()


def main() -> None:
    is_quick, rows = arguments(__doc__).quick, []
    for size in SIZES[: 1 if is_quick else None]:
        side, firms, markets = size
        variables = firms * (markets + 4 * side * (side - 1))
        expected, their_seconds, their_memory = apart("ipopt", size)
        for solver in SOLVERS if size in SIZES[:2] and not is_quick else SOLVERS[:1]:
            sales, seconds, memory = apart(solver, size)
            error = np.abs(sales - expected).max()
            assert error < 1e-3
            ratio = seconds / their_seconds
            rows.append([variables, solver, seconds, ratio, memory, their_memory, error])
    heads = ["variables", "solver", "CPU s", "over Ipopt", "MB", "Ipopt, MB", "difference in sales"]
    print_table("Cournot markets on a grid", heads, rows)


if __name__ == "__main__":
    main()
