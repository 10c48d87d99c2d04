"""Applied games from cold starts: ep beside the equivalent single optimisation. It needs Linux."""

import logging
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from applied_models import FAMILIES, torsion
from common import arguments, print_table, timed

import pyomo_ep as ep

SIZES, SEEDS = (2000, 20_000), range(3)
AGREEMENT = 1e-4  # relative: Ipopt's default tolerance gives no more
PATIENCE = 30  # CPU seconds, for Ipopt


class Measured(NamedTuple):
    status: str
    answer: np.ndarray
    seconds: float
    megabytes: float  # by which building and solving the model raise the process's peak


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(family, size: int, seed: int, solver: str) -> Measured:
    before = peak_megabytes()
    m = family(size, np.random.default_rng(seed), solver == "ep")
    options = {"max_cpu_time": PATIENCE} if solver == "ep_ipopt" else {}
    results, seconds = timed(pyo.SolverFactory(solver).solve, m, options=options)
    status = ep.report(results).status if solver == "ep" else results.solver.termination_condition
    answer = np.array([pyo.value(part, exception=False) for part in m.answer], float)
    return Measured(str(status), answer, seconds, peak_megabytes() - before)


def apart(*args) -> Measured:
    """In a process of its own, which has the libraries loaded already."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(measure, *args).result()


def compare(family, size: int, seeds) -> tuple[list, np.ndarray]:
    """The table's cells, and the median seconds and megabytes."""
    runs, ratios = [], []
    for seed in seeds:
        runs.append(ours := apart(family, size, seed, "ep"))
        assert ours.status in ("optimal", "locally optimal"), (family.__name__, size, seed)
        theirs = apart(family, size, seed, FAMILIES[family])
        if theirs.status == "optimal":
            allowed = AGREEMENT * np.abs(ours.answer).max(initial=0)
            assert np.all(np.abs(ours.answer - theirs.answer) <= allowed), (family, size, seed)
            ratios.append(ours.seconds / theirs.seconds)
    costs = np.median([(run.seconds, run.megabytes) for run in runs], axis=0)
    spread = f"{np.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})" if ratios else ""
    statuses = " or ".join(sorted({run.status for run in runs}))
    return [statuses, *costs, f"{len(ratios)} of {len(runs)}", spread], costs


def main() -> None:
    sizes, seeds = ((200,), range(1)) if arguments(__doc__).quick else (SIZES, SEEDS)
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    for solver in ("ep", "ep_ipopt"):
        measure(torsion, 200, 0, solver)  # loads the libraries
    measure(next(iter(FAMILIES)), 50, 0, "highs")
    rows, growth = [], []
    for family in FAMILIES:
        cells, costs = zip(*(compare(family, size, seeds) for size in sizes))
        rows += [[family.__name__, size, *found] for size, found in zip(sizes, cells)]
        growth.append([family.__name__, *(costs[-1] / np.maximum(costs[0], 1e-3))])
    heads = ["family", "variables", "status", "CPU s", "MB", "optimisation solved", "over its time"]
    print_table("Applied games", heads, rows)
    print_table("Growth from the smaller size to the larger", ["family", "time", "memory"], growth)


if __name__ == "__main__":
    main()
