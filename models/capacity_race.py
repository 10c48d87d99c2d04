"""A differential game: two firms invest in capacity over time, and sell all that they can make.

Firm i chooses its whole path of investment I at the start (an open-loop equilibrium), to maximise
the integral of exp(-r t) ((a - K1 - K2) Ki - c Ii**2 / 2), where Ki' = Ii - d Ki. Far from both
ends of the horizon, each capacity rests at a / (3 + c d (r + d)).
"""

import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import pyomo_ep as ep

INTERCEPT, COST, DEPRECIATION, INTEREST = 10, 4, 0.2, 0.05  # a, c, d and r
FIRST_CAPACITY = {"incumbent": 5, "entrant": 0}


def build(years: float = 40, steps: int = 80) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, years))
    m.firm = ep.Player(list(FIRST_CAPACITY))
    for name, firm in m.firm.items():
        firm.capacity = pyo.Var(m.t)
        firm.investment = pyo.Var(m.t, domain=pyo.NonNegativeReals)
        firm.growth = DerivativeVar(firm.capacity)
        firm.accumulation = pyo.Constraint(m.t, rule=_accumulation)
        firm.capacity[0].fix(FIRST_CAPACITY[name])
    m.price = pyo.Expression(m.t, rule=lambda m, t: INTERCEPT - sum(m.firm[:].capacity[t]))
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=steps)
    m.earnings = Integral(list(m.firm), m.t, wrt=m.t, rule=_discounted_profit)
    for name, firm in m.firm.items():
        firm.value = pyo.Objective(expr=m.earnings[name], sense=pyo.maximize)
    return m


def _accumulation(firm, t):
    return firm.growth[t] == firm.investment[t] - DEPRECIATION * firm.capacity[t]


def _discounted_profit(m, name, t):
    firm = m.firm[name]
    profit = m.price[t] * firm.capacity[t] - COST * firm.investment[t] ** 2 / 2
    return math.exp(-INTEREST * t) * profit


if __name__ == "__main__":
    model = build()
    print(ep.report(pyo.SolverFactory("ep").solve(model)))
    print(f"\n{'year':>5} {'price':>8}", *(f"{name:>10}" for name in model.firm))
    for year in (0, 1, 2, 5, 10, 20, 35, 40):
        capacities = (f"{firm.capacity[year].value:10.3f}" for firm in model.firm.values())
        print(f"{year:5} {pyo.value(model.price[year]):8.3f}", *capacities)
