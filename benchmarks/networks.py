"""Large networks: ep, which does not use the potential, beside Ipopt on the potential."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import arguments, print_table, solve, timed, values
from grid_market import GridMarket

SIZES = [(5, 5, 5), (16, 10, 30), (36, 5, 50), (51, 10, 100)]  # side, firms, markets


def measure(solver: str, size: tuple):
    """The sales, the seconds, and the process's peak memory in MB. It needs Linux."""
    market = GridMarket.draw(*size)
    if solver == "ipopt":
        sales, seconds = timed(market.minimise_potential)
    else:
        m = market.model()
        report, seconds = timed(solve, m, solver)
        assert report.status == "optimal", report.message
        sales = values(m.sales)
    return sales, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def main() -> None:
    rows = []
    for size in SIZES[: 1 if arguments(__doc__).quick else None]:
        runs = []
        for solver in ("ep", "ipopt"):  # each in a fresh process, for its peak memory
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                runs.append(pool.submit(measure, solver, size).result())
        (ours, seconds, memory), (theirs, their_seconds, their_memory) = runs
        side, firms, markets = size
        error = np.abs(ours - theirs).max()
        assert error < 1e-3
        variables = firms * (markets + 4 * side * (side - 1))
        rows.append(
            [
                variables,
                seconds,
                their_seconds,
                seconds / their_seconds,
                memory,
                their_memory,
                error,
            ]
        )
    heads = [
        "variables",
        "ep, s",
        "Ipopt, s",
        "ratio",
        "ep, MB",
        "Ipopt, MB",
        "difference in sales",
    ]
    print_table("Cournot markets on a grid", heads, rows)


if __name__ == "__main__":
    main()
