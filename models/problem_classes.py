"""Five other problems that are equilibrium problems.

They are the classes in section 2 of Lucidi, Passacantando and Rinaldi, Solving non-monotone
equilibrium problems via a DIRECT-type approach, each with a small example of our own.
"""

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression

import pyomo_ep as ep


def optimisation() -> pyo.ConcreteModel:
    """f(x, y) = cost(y) - cost(x). The point of the unit disc nearest to (3, 4) is (0.6, 0.8)."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2])
    m.disc = pyo.Constraint(expr=m.x[1] ** 2 + m.x[2] ** 2 <= 1)
    m.planner = ep.Player()
    m.planner.controls(m.x)
    m.planner.cost = pyo.Objective(expr=(m.x[1] - 3) ** 2 + (m.x[2] - 4) ** 2)
    return m


def weak_pareto() -> pyo.ConcreteModel:
    """f(x, y) = max_i cost_i(y) - cost_i(x). The answers are the segment from (0, 0) to (1, 1)."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(-2, 2), initialize={1: -1, 2: 2})
    m.f = ep.Bifunction()
    y = m.f.trial(m.x)

    def cost(point, target):
        return sum((point[k] - target) ** 2 for k in m.x)

    m.f.define(MaxExpression([cost(y, target) - cost(m.x, target) for target in (0, 1)]))
    return m


def fixed_point() -> pyo.ConcreteModel:
    """f(x, y) = (x - T(x)) (y - x). For T = cos the answer is 0.739085."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.f = ep.VariationalInequality()
    m.f.pair(m.x, m.x - pyo.cos(m.x))
    return m


def saddle_point() -> pyo.ConcreteModel:
    """One player minimises over u what another maximises over v. The answer is (1, 1)."""
    m = pyo.ConcreteModel()
    m.u, m.v = pyo.Var(bounds=(-3, 3)), pyo.Var(bounds=(-3, 3))
    m.stake = pyo.Expression(expr=m.u**2 + 2 * m.u * m.v - m.v**2 - 4 * m.u)
    m.minimiser, m.maximiser = ep.Player(), ep.Player()
    m.minimiser.controls(m.u)
    m.minimiser.goal = pyo.Objective(expr=m.stake)
    m.maximiser.controls(m.v)
    m.maximiser.goal = pyo.Objective(expr=m.stake, sense=pyo.maximize)
    return m


def inverse_optimisation() -> pyo.ConcreteModel:
    """Find weights of x**2 and (x - 4)**2 whose minimiser lies in [2.5, 3].

    A planner minimises the weighted cost, a monitor earns by any violation, and a third player is
    free to choose the weights. The weight of the second cost must lie in [0.625, 0.75].
    """
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 4))
    m.fine = pyo.Var(["low", "high"], domain=pyo.NonNegativeReals, initialize=0)
    m.weight = pyo.Var([1, 2], bounds=(0, 1))
    m.planner, m.monitor, m.chooser = ep.Player(), ep.Player(), ep.Player()
    m.planner.controls(m.x)
    m.planner.cost = pyo.Objective(expr=m.weight[1] * m.x**2 + m.weight[2] * (m.x - 4) ** 2)
    m.monitor.controls(m.fine)
    fines = m.fine["low"] * (2.5 - m.x) + m.fine["high"] * (m.x - 3)
    m.monitor.fines = pyo.Objective(expr=fines, sense=pyo.maximize)
    m.chooser.controls(m.weight)
    m.chooser.indifference = pyo.Objective(expr=0)
    m.chooser.normalised = pyo.Constraint(expr=m.weight[1] + m.weight[2] == 1)
    return m


CLASSES = {
    example.__name__: example
    for example in (optimisation, weak_pareto, fixed_point, saddle_point, inverse_optimisation)
}


def build(name: str = "saddle_point") -> pyo.ConcreteModel:
    return CLASSES[name]()


if __name__ == "__main__":
    for name in CLASSES:
        m = build(name)
        results = pyo.SolverFactory("ep").solve(m)
        values = m.component_data_objects(pyo.Var, descend_into=False)
        print(f"{name}: {ep.report(results).message}", {v.name: round(v.value, 6) for v in values})
