"""Price-taking generators, and prices that clear the market in each period."""

import pyomo.environ as pyo

import pyomo_ep as ep

PLANTS = {"wind": (0, 30), "gas": (40, 50), "oil": (90, 40)}  # marginal cost and capacity
DEMAND = {"night": 45, "day": 90, "peak": 160}  # at a price of 0
SLOPE = 0.5  # of demand in the price


def build(carbon_tax: float = 0) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.carbon_tax = pyo.Param(initialize=carbon_tax, mutable=True)
    m.price = pyo.Var(list(DEMAND), domain=pyo.NonNegativeReals)

    @m.Player(list(PLANTS))
    def plant(plant, name):
        cost, capacity = PLANTS[name]
        cost += m.carbon_tax if name != "wind" else 0
        plant.output = pyo.Var(list(DEMAND), bounds=(0, capacity))
        earnings = sum((m.price[t] - cost) * plant.output[t] for t in DEMAND)
        plant.profit = pyo.Objective(expr=earnings, sense=pyo.maximize)

    def excess_supply(t):
        return sum(m.plant[:].output[t]) - (DEMAND[t] - SLOPE * m.price[t])

    m.market = ep.VariationalInequality()
    m.market.pair(m.price, excess_supply)
    return m


if __name__ == "__main__":
    m = build()
    print(ep.sweep(m, [{"carbon_tax": tax} for tax in (0, 20, 40, 80)], outputs=[m.price]))
