"""Tables 5 to 9 of the penalty paper, on the network of models/network_cournot.py."""

import dataclasses
import math
import sys
from itertools import product
from pathlib import Path

import numpy as np
from common import arguments, print_table, solve, values

import pyomo_ep as ep

sys.path.insert(0, str(Path(__file__).parents[1] / "models"))
import network_cournot

PAPER = {"polish": False, "step_tolerance": 1e-2, "max_evaluations": 400}
SEQUENCES = {"1/k": lambda k: 1 / k, "1/k^2": lambda k: k**-2.0, "1/3^k": lambda k: 3.0**-k}
TABLES = {
    "Table 5: beta, gamma": {
        f"{beta}, {gamma}": {"beta": beta, "gamma": gamma}
        for beta, gamma in product((0.1, 0.3, 0.5, 0.7), (0.1, 0.3, 0.5, 0.7, 0.9))
    },
    "Table 6: eta": {eta / 10: {"eta": eta / 10} for eta in range(1, 10)},
    "Table 7: alpha_k, epsilon_k": {
        f"{a}, {e}": {"alpha": SEQUENCES[a], "epsilon": SEQUENCES[e]}
        for a, e in product(SEQUENCES, repeat=2)
    },
    "Table 8: p": {p: {"p": p} for p in (1, 2, 3, 4, 5, 10, math.inf)},
}
BOUNDS = [
    *((40, 40, 40, limit) for limit in (50, 30, 100)),
    *((50, 50, 50, limit) for limit in (50, 100)),
    *((30, 30, 30, limit) for limit in (50, 30)),
    (20, 20, 50, 50),
    *((20, 50, 20, limit) for limit in (50, 100)),
]
COUNTS = ("iterations", "null_steps", "subproblem_solves")


def from_random_starts(m, starts: int, options: dict) -> list:
    """Min / mean / max of each count over the runs that met the paper's test, and their number."""
    counts = []
    for seed in range(starts):
        rng = np.random.default_rng(seed)
        for var in (*m.sales.values(), *m.flow.values()):
            var.set_value(rng.uniform(0, 20))
        report = solve(m, "ep_penalty", **PAPER, **options)
        if report.status == "optimal" or "step_tolerance" in report.message:
            counts.append([getattr(report, name) for name in COUNTS])
    cells = [f"{min(c)} / {np.mean(c):.1f} / {max(c)}" for c in zip(*counts)] or ["-"] * 3
    return [*cells, f"{len(counts)} of {starts}"]


def by_shipping_costs(factors) -> None:
    rows, network = [], network_cournot.NETWORK
    for factor in factors:
        arcs = tuple(dataclasses.replace(arc, cost=factor * arc.cost) for arc in network.arcs)
        m = network_cournot.build(dataclasses.replace(network, arcs=arcs))
        report = solve(m, "ep_penalty", **PAPER | {"max_evaluations": 20_000})
        sales = values(m.sales)
        assert solve(m, "ep").status == "optimal"
        rows.append(
            [
                factor,
                *(getattr(report, name) for name in COUNTS),
                np.abs(values(m.sales) - sales).max(),
            ]
        )
    heads = ["shipping costs times", "iterations", "null steps", "subproblems", "error in sales"]
    print_table("From zero flow", heads, rows)


def by_bounds(cases) -> None:
    m = network_cournot.build()
    scenarios = [{"capacity": dict(zip(m.firms, case)), "limit": case[3]} for case in cases]
    outputs = [m.sales, m.travel_time, m.volume]
    table = ep.sweep(m, scenarios, "ep_penalty", outputs=outputs, progress=False)
    rows = []
    for case, row in zip(cases, table):
        assert row["status"] == "optimal"
        sales = [" + ".join(f"{row[m.sales[i, j].name]:.2f}" for j in m.markets) for i in m.firms]
        binding = [
            f"{name}: {sum(row[m.volume[a].name] for a in route):.1f}"
            for name, route in m.routes.items()
            if row[m.travel_time[name].name] > case[3] - 1e-6
        ]
        rows.append([", ".join(map(str, case[:3])), case[3], *sales, ", ".join(binding)])
    print_table(
        "Table 9",
        ["capacities", "limit", "firm 1", "firm 2", "firm 3", "flows on binding paths"],
        rows,
    )


def main() -> None:
    quick, m = arguments(__doc__).quick, network_cournot.build()
    by_shipping_costs([1] if quick else [0.5, 0.75, 1, 1.5, 2])
    for title, cases in TABLES.items():
        cases = list(cases.items())[-1 if quick else 0 :]
        rows = [
            [label, *from_random_starts(m, 1 if quick else 50, options)] for label, options in cases
        ]
        heads = [title.partition(": ")[2], "iterations", "null steps", "subproblems", "converged"]
        print_table(title, heads, rows)
    by_bounds(BOUNDS[:2] if quick else BOUNDS)


if __name__ == "__main__":
    main()
