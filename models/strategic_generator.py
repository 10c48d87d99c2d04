"""A generator chooses how much to offer, knowing how the market operator will clear the market.

Three towns are joined by three equal lines, and the line from north to south is limited. The
operator meets the loads at the least cost, and each town's price is the dual of its balance. By
holding back some of its plant in the south, the generator makes the dearest plant set the price.
"""

import pyomo.environ as pyo

import pyomo_ep as ep

LOADS = {"north": 20, "east": 40, "south": 140}
LINES = {("north", "east"): 100, ("east", "south"): 100, ("north", "south"): 50}
PLANTS = {  # town, cost and capacity
    "hydro": ("north", 10, 150),
    "coal": ("east", 30, 60),
    "gas": ("south", 35, 70),
    "peaker": ("south", 80, 100),
}
OURS = ("gas",)


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(list(LOADS), initialize=LOADS, mutable=True)
    m.offer = pyo.Var(OURS, bounds=lambda _, plant: (0, PLANTS[plant][2]))
    m.output = pyo.Var(list(PLANTS), domain=pyo.NonNegativeReals)
    m.angle, m.price = pyo.Var(list(LOADS)), pyo.Var(list(LOADS))
    m.angle["north"].fix(0)
    m.flow = pyo.Expression(list(LINES), rule=lambda m, a, b: m.angle[a] - m.angle[b])

    m.operator = operator = ep.Player()
    operator.controls(m.output, m.angle)
    operator.cost = pyo.Objective(expr=sum(PLANTS[k][1] * m.output[k] for k in PLANTS))

    @operator.Constraint(list(PLANTS))
    def offered(_, plant):
        return m.output[plant] <= (m.offer[plant] if plant in OURS else PLANTS[plant][2])

    @operator.Constraint(list(LINES))
    def line(_, a, b):
        return -LINES[a, b], m.flow[a, b], LINES[a, b]

    @operator.Constraint(list(LOADS))
    def balance(_, town):
        made = sum(m.output[k] for k in PLANTS if PLANTS[k][0] == town)
        imported = sum(m.flow[a, b] * ((b == town) - (a == town)) for a, b in LINES)
        return made + imported == m.demand[town]

    m.market = ep.VariationalInequality()
    for town in LOADS:
        m.market.pair_dual(m.price[town], operator.balance[town])

    m.generator = ep.Player()
    m.generator.controls(m.offer)
    m.generator.anticipates(m.operator, m.market)
    m.generator.profit = pyo.Objective(
        expr=sum((m.price[PLANTS[k][0]] - PLANTS[k][1]) * m.output[k] for k in OURS),
        sense=pyo.maximize,
    )
    return m


if __name__ == "__main__":
    m = build()
    print(ep.report(pyo.SolverFactory("ep").solve(m)))
    for name in ("offer", "output", "price"):
        print(f"{name:7}", {k: round(v, 3) for k, v in m.component(name).extract_values().items()})
    print(f"profit  {pyo.value(m.generator.profit):.1f}")
