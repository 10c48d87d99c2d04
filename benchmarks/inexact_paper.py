"""Section 4 of the descent paper: inner evaluations of the inexact and the exact method."""

import numpy as np
from common import arguments, print_table, save_profiles, solve, values
from families import as_game, quadratic_game

METHODS = {
    "inexact": {},
    "exact, 1e-8": {"method": "armijo", "epsilon": 1e-8},
    "exact, 1e-12": {"method": "armijo", "epsilon": 1e-12},
}
PAPER = {
    "iterative": True,
    "polish": False,
    "tol": 1e-12,
    "gap_tolerance": 1e-8,
    "max_iterations": 10_000,
}


def inner_evaluations(n: int, seed: int, options: dict) -> float:
    game = quadratic_game(n, seed)
    m = as_game(game, np.random.default_rng([seed, 1]).uniform(-1, 1, n))
    report = solve(m, "ep_descent", **PAPER, **options)
    if not report.gap < 1e-8:
        return np.inf
    assert np.abs(game.natural_residual(values(m.x))).max() < 1e-2
    return report.inner_evaluations


def main() -> None:
    args, costs, rows = arguments(__doc__), {}, []
    for n in (5,) if args.quick else (5, 10, 20, 50):
        seeds = range(2 if args.quick else 100)
        counts = {
            name: np.array([inner_evaluations(n, s, o) for s in seeds])
            for name, o in METHODS.items()
        }
        costs[f"n = {n}"] = counts
        cells = [f"{np.median(c):.0f} ({np.isfinite(c).sum()})" for c in counts.values()]
        rows.append([n, *cells, int(np.sum(counts["inexact"] < counts["exact, 1e-8"]))])
    print_table(
        "Median inner evaluations (instances solved)", ["n", *METHODS, "inexact ahead"], rows
    )
    if args.figures:
        save_profiles(args.figures / "inexact.png", costs)


if __name__ == "__main__":
    main()
