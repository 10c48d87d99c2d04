"""What the benchmarks share: the command line, timing, tables and profiles."""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_ep as ep


def arguments(doc: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a few small instances")
    parser.add_argument("--figures", type=Path, metavar="FOLDER", help="where to save the plots")
    return parser.parse_args()


def solve(m, solver: str, **options) -> ep.Report:
    return ep.report(pyo.SolverFactory(solver).solve(m, progress=False, **options))


def cpu_seconds() -> float:
    """Of this process and of the solvers that it has run. On Windows, the time on the wall."""
    if sys.platform == "win32":
        return time.perf_counter()
    import resource

    return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def timed(function, *args, **keywords):
    """The result, and the CPU seconds that it took."""
    start = cpu_seconds()
    return function(*args, **keywords), cpu_seconds() - start


def values(var) -> np.ndarray:
    return np.array([member.value for member in var.values()], float)


def print_table(title: str, heads, rows) -> None:
    def cell(value) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:.3g}" if value < 999 else f"{value:.0f}"

    print(f"\n{title}\n")
    for row in (heads, ["---"] * len(heads), *rows):
        print("|", " | ".join(map(cell, row)), "|", flush=True)


def save_profiles(path: Path, costs: dict, sizes: dict | None = None) -> None:
    """Performance profiles and, with `sizes`, data profiles (Moré and Wild).

    `costs[panel][solver]` holds the evaluations for each instance, infinite for a failure.
    """
    from matplotlib import pyplot

    shape = (2 if sizes else 1, len(costs))
    figure, grid = pyplot.subplots(
        *shape,
        figsize=(2.9 * shape[1], 2.7 * shape[0] + 0.4),
        squeeze=False,
        sharey=True,
        layout="constrained",
    )
    colours, lines = {}, {}
    for column, (panel, by_solver) in enumerate(costs.items()):
        least = np.min(list(by_solver.values()), axis=0)
        grid[0, column].set(
            title=panel, xlabel="evaluations over the best", xscale="log", ylim=(0, 1.02)
        )
        for solver, counts in by_solver.items():
            colour = colours.setdefault(solver, f"C{len(colours)}")
            measures = [np.where(np.isfinite(counts), counts, np.nan) / least]
            if sizes:
                measures.append(np.array(counts) / (sizes[panel] + 1))
                grid[1, column].set(xlabel="evaluations / (n + 1)")
            for ax, measure in zip(grid[:, column], measures):
                steps = np.sort(measure[np.isfinite(measure)])
                shares = np.arange(1, len(steps) + 1) / len(counts)
                ends = np.append(steps, 1e9), np.append(shares, shares[-1:].sum())
                (lines[solver],) = ax.step(*ends, where="post", color=colour)
                ax.reach = max(getattr(ax, "reach", 1.5), steps.max(initial=0))
                ax.set_xlim(1 if ax is grid[0, column] else 0, ax.reach * 1.05)
    for ax in grid[:, 0]:
        ax.set(ylabel="share solved")
    for ax in grid[0]:
        ax.xaxis.set_major_formatter("{x:g}")
        marks = (1.5, 2) if ax.reach < 3 else (2, 5)
        ax.set_xticks([x for x in marks if x <= 1.05 * ax.reach], minor=True)
        ax.xaxis.set_minor_formatter("{x:g}")
    figure.legend(
        lines.values(), lines, loc="outside lower center", ncols=len(lines), frameon=False
    )
    figure.savefig(path, dpi=80)
