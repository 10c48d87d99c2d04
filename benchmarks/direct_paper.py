"""Sections 5.2 to 5.5, 6 and 7 of the DIRECT paper: its budgets, SDBOX, and no Newton."""

from unittest.mock import patch

import numpy as np
from common import arguments, print_table, save_profiles, solve
from families import Instance

from pyomo_ep.algorithms.direct.merit import Merit

TAU = 1e-3
DIRECT = {
    "DIRECT": {"variant": "standard"},
    "L-bar, closed forms": {"lipschitz": "closed_form"},
    "L-bar, default bounds": {},
}
# The family, n, the budget, and the local search's share of it.
EXPERIMENTS = [
    ("affine VI", 5, 600, 1 / 6),
    ("trig VI", 5, 600, 1 / 6),
    ("affine EP", 5, 600, 1 / 6),
    ("trig EP", 5, 600, 1 / 6),
    ("hard VI", 5, 1000, 1 / 2),
    ("trig EP", 10, 2400, 1 / 6),
]


def traces(instance: Instance, budget: int, share: float) -> dict:
    """For each method, its counts of evaluations and the gaps at them."""
    common, found = {"polish": False, "tol": 1e-12, "max_evaluations": budget}, {}
    evaluate = Merit.__call__
    for name, options in DIRECT.items():
        gaps = []

        def record(merit, points, gaps=gaps):  # the history has only a line for each iteration
            gaps.extend(values := evaluate(merit, points))
            return values

        with patch.object(Merit, "__call__", record):
            solve(
                instance.model(),
                "ep_direct",
                local_search="sdbox",
                local_share=share,
                **common,
                **options,
            )
        found[name] = np.arange(1, len(gaps) + 1), np.array(gaps)
    for name in ("scarf", "restart"):
        history = solve(instance.model(), "ep_simplicial", method=name, **common).history
        found[name] = np.array([[line.evaluations, line.gap] for line in history]).T
    return found


def evaluations_needed(found: dict, floor: float | None = None) -> dict:
    """To meet the paper's test (21), where the floor is the least gap that any method reached."""
    start = found["DIRECT"][1][0]
    floor = min(gaps.min() for _, gaps in found.values()) if floor is None else floor
    goal = floor + TAU * (start - floor)
    return {
        name: np.where(gaps <= goal, counts, np.inf).min() for name, (counts, gaps) in found.items()
    }


def main() -> None:
    args, costs, sizes, rows = arguments(__doc__), {}, {}, []
    for family, n, budget, share in EXPERIMENTS[: 5 if args.quick else None]:
        runs = [
            traces(Instance.draw(family, n, seed), budget, share)
            for seed in range(2 if args.quick else 100)
        ]
        assert all(
            counts.max() <= budget and gaps.min() > -1e-9
            for run in runs
            for counts, gaps in run.values()
        )
        needed = [evaluations_needed(run, floor=0.0) for run in runs]
        panel = f"{family}, n = {n}"
        costs[panel], sizes[panel] = (
            {name: np.array([run[name] for run in needed]) for name in runs[0]},
            n,
        )
        by_paper = [evaluations_needed({name: run[name] for name in DIRECT}) for run in runs]
        shares = []
        for name in list(DIRECT)[1:]:
            ahead = sum(run[name] < run["DIRECT"] for run in by_paper)
            shares.append(f"{ahead} / {sum(run[name] > run['DIRECT'] for run in by_paper)}")
        solved = [int(np.isfinite(counts).sum()) for counts in costs[panel].values()]
        rows.append([panel, *solved, *shares])
    heads = ["family", *costs[panel], "closed forms ahead / behind", "default ahead / behind"]
    print_table("Instances on which the gap fell to 1e-3 of its first value", heads, rows)
    if args.figures:
        save_profiles(args.figures / "direct.png", costs, sizes)


if __name__ == "__main__":
    main()
