"""Other tools on the same instances, judged by one residual. nashopt runs if it is installed."""

import contextlib
import importlib.util
import io
import logging

import numpy as np
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
from common import arguments, print_table, solve, timed, values
from families import Instance, as_game, quadratic_game
from scipy.optimize import direct, least_squares


def ours(solver):
    def prepare(instance):
        m = instance.model()
        return lambda: (solve(m, solver).status == "optimal", values(m.x))

    return prepare


def mpec(solver):
    def prepare(instance):
        m = instance.mpec_model()

        def run():
            pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m)
            results = pyo.SolverFactory(solver).solve(m, load_solutions=False)
            if is_optimal := pyo.check_optimal_termination(results):
                m.solutions.load_from(results)
            return is_optimal, values(m.x)

        return run

    return prepare


def scipy_direct(instance):
    def run():
        bounds = list(zip(instance.lower, instance.upper))
        limits = {"maxfun": 20_000, "maxiter": 10_000, "vol_tol": 0, "len_tol": 1e-12}
        return False, direct(
            instance.gap, bounds, locally_biased=False, f_min=0, f_min_rtol=1e-13, **limits
        ).x

    return run


def multistart(instance):
    def run():
        rng, x = np.random.default_rng(0), instance.centre
        for _ in range(100):
            tolerances = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-12)
            found = least_squares(
                instance.natural_residual, x, instance.natural_jacobian, max_nfev=100, **tolerances
            ).x
            if instance.is_solution(found):
                return True, found
            x = rng.uniform(instance.lower, instance.upper)
        return False, found

    return run


PEERS = {
    "ep": ours("ep"),
    "ep_direct": ours("ep_direct"),
    "mpec + pounce": mpec("pounce"),
    "mpec + ep_ipopt": mpec("ep_ipopt"),
    "scipy direct": scipy_direct,
    "multistart least squares": multistart,
}


def hard_problems(n: int, count: int, names) -> list:
    """The solvers take turns on each instance, so that they share the machine's moods."""
    outcomes = {name: [] for name in names}
    for seed in range(-1, count):  # the first run loads the libraries
        instance = Instance.draw("hard VI", n, max(seed, 0))
        for name in names:
            (claims, x), seconds = timed(PEERS[name](instance))
            outcomes[name].append(
                (instance.is_solution(x), claims and not instance.is_solution(x), seconds)
            )
    medians = {
        name: np.median([seconds for *_, seconds in runs[1:]]) for name, runs in outcomes.items()
    }
    totals = {name: np.sum(runs[1:], axis=0)[:2].astype(int) for name, runs in outcomes.items()}
    assert not totals["ep"][1], "a false success"
    return [
        [n, name, *totals[name], 1e3 * medians[name], medians[name] / medians["ep"]]
        for name in names
    ]


def with_nashopt(game: Instance):
    """Its answer, its seconds, and those less the time that it reports for compiling."""
    import jax.numpy as jnp
    from nashopt import GNEP

    rows, n = jnp.array(game.P - np.diag(game.P.diagonal()) / 2), len(game.r)
    costs = [lambda x, i=i: x[i] * (rows[i] @ x + game.r[i]) for i in range(n)]
    with contextlib.redirect_stdout(io.StringIO()):
        problem, set_up = timed(GNEP, [1] * n, f=costs, lb=game.lower, ub=game.upper)
        solution, first = timed(problem.solve, np.zeros(n), verbose=0)
        return solution.x, set_up + first, first - solution.stats.jax_jit_time


def games(n: int, count: int, has_nashopt: bool) -> list:
    outcomes = {}
    for seed in range(count):
        game = quadratic_game(n, seed)
        m = as_game(game, np.zeros(n))
        seconds = timed(solve, m, "ep")[1]
        results = {"ep": (values(m.x), seconds)}
        if has_nashopt:
            x, first, second = with_nashopt(game)
            results |= {"nashopt, with compiling": (x, first), "nashopt, without": (x, second)}
        for name, (x, seconds) in results.items():
            outcomes.setdefault(name, []).append((game.is_solution(x), seconds))
    medians = {name: np.median([seconds for _, seconds in runs]) for name, runs in outcomes.items()}
    return [
        [n, name, sum(good for good, _ in runs), 1e3 * medians[name], medians[name] / medians["ep"]]
        for name, runs in outcomes.items()
    ]


def main() -> None:
    quick = arguments(__doc__).quick
    logging.getLogger("pyomo").setLevel(logging.CRITICAL)
    count = 2 if quick else 100
    rows = [
        row for n in ((5,) if quick else (5, 10)) for row in hard_problems(n, count, list(PEERS))
    ]
    if not quick:
        rows += hard_problems(50, 20, ["ep", "mpec + pounce", "multistart least squares"])
    heads = ["n", "solver", "solved", "false claims", "median ms", "over ep"]
    print_table(f"Hard VIs: {count} instances, and 20 at n = 50", heads, rows)
    has_nashopt, count = importlib.util.find_spec("nashopt") is not None, 2 if quick else 20
    rows = [row for n in ((5,) if quick else (5, 20)) for row in games(n, count, has_nashopt)]
    print_table(
        f"Quadratic games: {count} instances", [heads[0], heads[1], heads[2], *heads[4:]], rows
    )


if __name__ == "__main__":
    main()
