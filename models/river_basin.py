"""Three firms on a river share limits on pollution at two monitoring stations.

The data are those of problem A.13 in Facchinei and Kanzow, Penalty methods for the solution of
generalized Nash equilibrium problems. The limits' duals are the taxes that would enforce them.
"""

import pyomo.environ as pyo

import pyomo_ep as ep

COSTS = {1: (0.10, 0.01), 2: (0.12, 0.05), 3: (0.15, 0.01)}  # linear and quadratic
POLLUTION = {
    "upstream": {1: 3.25, 2: 1.25, 3: 4.125},
    "downstream": {1: 2.2915, 2: 1.5625, 3: 2.8125},
}


def build(limit: float = 100) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.q = pyo.Var(list(COSTS), domain=pyo.NonNegativeReals)
    m.limit = pyo.Param(initialize=limit, mutable=True)
    m.price = pyo.Expression(expr=3 - 0.01 * sum(m.q.values()))

    @m.Player(list(COSTS))
    def firm(firm, i):
        firm.controls(m.q[i])
        margin = m.price - COSTS[i][0] - COSTS[i][1] * m.q[i]
        firm.profit = pyo.Objective(expr=margin * m.q[i], sense=pyo.maximize)

    @m.Constraint(list(POLLUTION))
    def pollution(m, station):
        return sum(rate * m.q[i] for i, rate in POLLUTION[station].items()) <= m.limit

    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


if __name__ == "__main__":
    m = build()
    print(ep.report(pyo.SolverFactory("ep").solve(m)))
    print("output", m.q.extract_values())
    print("taxes ", {station: m.dual[m.pollution[station]] for station in POLLUTION})
