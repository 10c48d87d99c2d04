"""Five firms face an isoelastic demand.

Murphy, Sherali and Soyster, A mathematical programming approach for determining oligopolistic
market equilibrium. With `cap`, the total output is limited.
"""

import pyomo.environ as pyo

import pyomo_ep as ep

COSTS = {1: (10, 1.2), 2: (8, 1.1), 3: (6, 1.0), 4: (4, 0.9), 5: (2, 0.8)}  # c and beta
K, ELASTICITY = 5, 1.1


def build(cap: float | None = None) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.q = pyo.Var(list(COSTS), domain=pyo.NonNegativeReals, initialize=10)
    total = sum(m.q.values())
    m.price = pyo.Expression(expr=5000 ** (1 / ELASTICITY) * total ** (-1 / ELASTICITY))
    m.firm = ep.Player(list(COSTS))
    for i, (c, beta) in COSTS.items():
        cost = c * m.q[i] + beta / (beta + 1) * K ** (-1 / beta) * m.q[i] ** ((beta + 1) / beta)
        m.firm[i].controls(m.q[i])
        m.firm[i].profit = pyo.Objective(expr=m.price * m.q[i] - cost, sense=pyo.maximize)
    if cap is not None:
        m.cap = pyo.Constraint(expr=total <= cap)
    return m


if __name__ == "__main__":
    m = build()
    print(ep.report(pyo.SolverFactory("ep").solve(m)))
    print("output", m.q.extract_values())
