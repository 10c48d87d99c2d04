"""A duopoly with economies of scale, which has three equilibria: either firm alone, or both."""

import pyomo.environ as pyo

import pyomo_ep as ep


def build(scale_economy: float = 17) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.q = pyo.Var([1, 2], bounds=(0, 7))
    m.scale_economy = pyo.Param(initialize=scale_economy, mutable=True)
    m.firm = ep.Player([1, 2])
    for i, firm in m.firm.items():
        price, cost = 450 - 30 * (m.q[1] + m.q[2]), 275 * m.q[i] - m.scale_economy * m.q[i] ** 2
        firm.controls(m.q[i])
        firm.profit = pyo.Objective(expr=price * m.q[i] - cost, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    print(ep.find_all(build()))
