"""Small models with leaders, whose answers can be derived by hand."""

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import pyomo_ep as ep

FREE, POSITIVE, UNIT = (None, None), (0, None), (-1, 1)


def solve(m, **options):
    return ep.report(pyo.SolverFactory("ep").solve(m, **options))


def solved(m, evidence=None, **options):
    """`evidence` is the kind that the answer must have."""
    report = solve(m, **options)
    assert report.status == "optimal", report.message
    assert evidence in (None, report.certificate.evidence)
    return report


def player(variables, cost, rows=(), sense=pyo.minimize):
    block = ep.Player(concrete=True)
    block.controls(*variables)
    block.goal = pyo.Objective(expr=cost, sense=sense)
    block.rows = pyo.Constraint(range(len(rows)), rule=dict(enumerate(rows)))
    return block


def bilevel(upper, lower, x=UNIT, y=UNIT, own=None, rows=None, start=(None, None)):
    """One variable each. `own` gives the leader's constraints, and `rows` the follower's."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=x, initialize=start[0]), pyo.Var(bounds=y, initialize=start[1])
    m.leader = player([m.x], upper(m.x, m.y), own(m.x, m.y) if own else ())
    m.follower = player([m.y], lower(m.x, m.y), rows(m.x, m.y) if rows else ())
    m.leader.anticipates(m.follower)
    return m


def entry(cost=0.0, start=(None, None)):
    """At the price 12 - x - y, the follower has `cost` and sells max(0, (12 - cost - x) / 2)."""
    m = pyo.ConcreteModel()
    m.cost = pyo.Param(initialize=cost, mutable=True)
    m.x, m.y = (pyo.Var(bounds=POSITIVE, initialize=value) for value in start)
    m.leader = player([m.x], (12 - m.x - m.y) * m.x, sense=pyo.maximize)
    m.follower = player([m.y], (12 - m.x - m.y - m.cost) * m.y, sense=pyo.maximize)
    m.leader.anticipates(m.follower)
    return m


def two_valleys(start):
    """y = max(0, x - 5). The leader's cost has a local minimum 0 at x = 0, and -5 at x = 10."""
    return bilevel(
        lambda x, y: x - 3 * y, lambda x, y: (y - x + 5) ** 2, (0, 10), POSITIVE, start=start
    )


def mpec(cost, pairs, rows=lambda x, y: (), start=(None, None)):
    m = pyo.ConcreteModel()
    m.x, m.y = (pyo.Var(initialize=value) for value in start)
    m.goal = pyo.Objective(expr=cost(m.x, m.y))
    m.rows, sides = pyo.ConstraintList(), pairs(m.x, m.y)
    for row in rows(m.x, m.y):
        m.rows.add(row)
    m.pairs = Complementarity(range(len(sides)), rule=lambda _, k: complements(*sides[k]))
    return m


def oligopoly(leaders, followers, costs=None):
    """Every leader anticipates every follower, at the price 12 - total."""
    count = leaders + followers
    m = pyo.ConcreteModel()
    m.q, m.firm = pyo.Var(range(count), bounds=POSITIVE), ep.Player(range(count))
    for i, firm in m.firm.items():
        margin = 12 - sum(m.q.values()) - (costs[i] if costs else 0)
        firm.controls(m.q[i])
        firm.profit = pyo.Objective(expr=margin * m.q[i], sense=pyo.maximize)
        if i < leaders:
            firm.anticipates(m.firm[k] for k in range(leaders, count))
    return m


def values(*variables):
    return [member.value for var in variables for member in var.values()]
