"""Leaders and followers: ep beside pyomo.mpec with POUNCE, in one solve and in a Scholtes loop.

The peers get the MPEC that "ep.mcp" exports, and the time of that export is not counted.
"""

import logging
import os
import time

import numpy as np
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
from common import arguments, print_table, solve

import pyomo_ep as ep

SCHOLTES = [10.0**-k for k in range(9)]  # the bounds on each product
INSTANCES = {20: 3, 200: 3, 2000: 1}  # by the number of the followers' variables
PATIENCE = 60.0  # CPU seconds, after which a peer is stopped
SAME = 1e-4  # relative difference of two costs, and the breach of a condition that is forgiven


def bilevel(n: int, seed: int, is_quadratic: bool):
    """Three leader's variables, over a follower with n variables and n random rows."""
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(3), bounds=(0, 10)), pyo.Var(range(n), bounds=(0, 10))
    x, y = np.array(list(m.x.values())), np.array(list(m.y.values()))
    m.leader, m.follower = ep.Player(), ep.Player()
    m.leader.controls(m.x)
    m.follower.controls(m.y)
    m.leader.anticipates(m.follower)
    cost, own = rng.uniform(-5, 5, 3) @ x + rng.uniform(-5, 5, n) @ y, rng.uniform(-5, 5, n) @ y
    if is_quadratic:
        cost, own = (
            cost + (x @ x + y @ y) / 4,
            own + y @ y / 2 + y @ (rng.uniform(-1, 1, (n, 3)) @ x),
        )
    m.leader.cost, m.follower.cost = pyo.Objective(expr=cost), pyo.Objective(expr=own)
    rows = rng.uniform(-4, 4, (n, 3)) @ x + rng.uniform(-4, 4, (n, n)) @ y
    limits = rng.uniform(5, 25, n)
    m.follower.rows = pyo.Constraint(range(n), rule=lambda _, r: rows[r] <= limits[r])
    return m


def tariff(n: int, seed: int):
    """A retailer prices four times of day. Its customer plans n hours, and dislikes ramps."""
    rng = np.random.default_rng(seed)
    worth, wholesale = rng.uniform(20, 100, n), rng.uniform(10, 40, n)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 100), initialize=30)
    m.y = pyo.Var(range(n), bounds=(0, 30), initialize=10)
    m.leader, m.follower = ep.Player(), ep.Player()
    m.leader.controls(m.x)
    m.follower.controls(m.y)
    m.leader.anticipates(m.follower)
    m.leader.cost = pyo.Objective(expr=sum((wholesale[t] - m.x[t % 4]) * m.y[t] for t in range(n)))
    m.follower.cost = pyo.Objective(
        expr=sum((m.x[t % 4] - worth[t] + m.y[t] / 2) * m.y[t] for t in range(n))
        + sum((m.y[t] - m.y[t - 1]) ** 2 for t in range(1, n)) / 8
    )
    return m


def stackelberg(n: int, seed: int):
    """One firm moves before n Cournot firms with capacities, all in one market."""
    rng = np.random.default_rng(seed)
    costs = rng.uniform(10, 70, n)
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0], bounds=(0, None), initialize=1)
    m.y = pyo.Var(range(n), bounds=(0, 2), initialize=1)
    m.price = pyo.Expression(expr=100 - 60 / n * (m.x[0] + sum(m.y.values())))
    m.leader, m.follower = ep.Player(), ep.Player(range(n))
    m.leader.controls(m.x)
    m.leader.anticipates(m.follower)
    m.leader.cost = pyo.Objective(expr=(15 - m.price) * m.x[0])
    for i, firm in m.follower.items():
        firm.controls(m.y[i])
        firm.cost = pyo.Objective(expr=(costs[i] + 4 * m.y[i] - m.price) * m.y[i])
    return m


def ours(evidence):
    def prepare(m):
        return lambda: solve(m, "ep", evidence=evidence).status.endswith("optimal")

    return prepare


def with_pounce(bounds):
    def prepare(m):
        pyo.TransformationFactory("ep.mcp").apply_to(m)

        def run():
            pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m)
            deadline = cpu_seconds() + PATIENCE
            for bound in bounds:
                if (left := deadline - cpu_seconds()) <= 0:
                    return False
                m.mpec_bound.set_value(bound)
                solver = pyo.SolverFactory("pounce")
                results = solver.solve(m, load_solutions=False, options={"max_cpu_time": left})
                if is_optimal := pyo.check_optimal_termination(results):
                    m.solutions.load_from(results)
            return is_optimal

        return run

    return prepare


METHODS = {
    "ep": ours("search"),
    'ep, evidence="local"': ours("local"),
    "mpec + pounce": with_pounce([0.0]),
    "Scholtes + pounce": with_pounce(SCHOLTES),
}


def cpu_seconds() -> float:
    """With those of POUNCE, which runs as a child process."""
    return time.process_time() + os.times().children_user + os.times().children_system


def outcome(build, method):
    """Whether it claims success, the leader's cost (infinite at no response), and the seconds."""
    m = build()
    run = METHODS[method](m)
    start = cpu_seconds()
    claims = run()
    seconds = cpu_seconds() - start
    check = build()
    for name in "xy":
        for index, var in m.component(name).items():
            check.component(name)[index].set_value(var.value, skip_validation=True)
    check.x.fix()
    check.leader.deactivate()
    stays = claims and ep.verify(check, SAME, evidence="local")
    return claims, pyo.value(check.leader.cost.expr) if stays else np.inf, seconds


def compare(builders, methods):
    """For each method: at the best cost that any found, claims of success elsewhere, seconds."""
    runs = np.array([[outcome(build, method) for method in methods] for build in builders], float)
    claims, costs, seconds = runs.transpose(2, 0, 1)
    least = costs.min(axis=1, keepdims=True)
    is_best = np.isfinite(costs) & (costs <= least + SAME * np.maximum(1, np.abs(least)))
    return is_best.sum(axis=0), (claims * ~is_best).sum(axis=0), np.median(seconds, axis=0)


def main() -> None:
    quick = arguments(__doc__).quick
    logging.getLogger("pyomo").setLevel(logging.CRITICAL)
    for method in METHODS:  # the first runs load the libraries
        outcome(lambda: tariff(4, 0), method)
    count, rows = 1 if quick else 30, []
    for title, is_quadratic in (("linear", False), ("quadratic", True)):
        builders = [lambda s=s, q=is_quadratic: bilevel(5, s, q) for s in range(count)]
        best, wrong, seconds = compare(builders, METHODS)
        assert best[0] == count, "ep missed a global optimum"
        rows += [
            [title, name, best[k], int(wrong[k]), 1e3 * seconds[k]]
            for k, name in enumerate(METHODS)
        ]
    heads = ["problems", "method", "at the best", "claims elsewhere", "median ms"]
    print_table(f"Random bilevel problems: {count} of each kind", heads, rows)

    rows = []
    for family in (tariff, stackelberg):
        for n, count in {8: 1}.items() if quick else INSTANCES.items():
            builders = [lambda s=s, n=n, f=family: f(n, s) for s in range(count)]
            best, _, seconds = compare(builders, METHODS)
            cells = [f"{s:.2g} ({b}/{count})" for s, b in zip(seconds, best)]
            rows.append([family.__name__, n, *cells, seconds[1] / seconds[-1]])
    heads = ["family", "followers' variables", *METHODS, "local over Scholtes"]
    print_table("Growth: median CPU seconds, and the instances at the best cost", heads, rows)


if __name__ == "__main__":
    main()
