"""Small models with answers derived by hand, and random ones with independent checks."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from hypothesis import strategies as st

import pyomo_ep as ep

SOLVERS = ["ep", "ep_newton", "ep_direct", "ep_descent", "ep_penalty", "ep_simplicial"]
GAP_SOLVERS = SOLVERS[2:]
SEEDS = st.integers(0, 10**6)


def cournot(limit=None):
    """Price 10 - q1 - q2 and unit cost 1 give (3, 3). limit=8 gives (2, 2), at a dual of 0.75."""
    m = pyo.ConcreteModel()
    m.q = pyo.Var([1, 2], bounds=(0, 10))
    m.cost = pyo.Param(initialize=1, mutable=True)
    m.firm = ep.Player([1, 2])
    for i, firm in m.firm.items():
        firm.controls(m.q[i])
        margin = 10 - m.q[1] - m.q[2] - m.cost
        firm.profit = pyo.Objective(expr=margin * m.q[i], sense=pyo.maximize)
    if limit is not None:
        m.limit = pyo.Constraint(expr=m.q[1] ** 2 + m.q[2] ** 2 <= limit)
    return m


def _in_a_box(bounds, start):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(bounds)), bounds=lambda _, j: bounds[j])
    if start is not None:
        m.x.set_values(dict(enumerate(map(float, start))), skip_validation=True)
    return m


def vi(operator, bounds, start=None):
    """`operator` takes the list of variables."""
    m = _in_a_box(bounds, start)
    m.vi = ep.VariationalInequality()
    m.vi.pair(m.x, dict(enumerate(operator(list(m.x.values())))))
    return m


def scalar_vi(operator, bounds, start=None):
    return vi(lambda x: [operator(x[0])], [bounds], None if start is None else [start])


def game(costs, bounds, start=None):
    """One variable a player. `costs` takes the list of variables."""
    m = _in_a_box(bounds, start)
    m.player = ep.Player(range(len(bounds)))
    for j, cost in enumerate(costs(list(m.x.values()))):
        m.player[j].controls(m.x[j])
        m.player[j].cost = pyo.Objective(expr=cost)
    return m


def lone_player(cost, bounds, start=None):
    return game(lambda x: [cost(x[0])], [bounds], None if start is None else [start])


def bifunction(term, bounds, start=None):
    m = _in_a_box(bounds, start)
    m.f = ep.Bifunction()
    m.f.define(term(m.x, m.f.trial(m.x)))
    return m


def pursuit():
    """One player flees where the other follows, so there is no equilibrium in pure strategies."""
    return game(lambda x: [(x[0] - x[1]) ** 2, -((x[0] - x[1]) ** 2)], [(0, 1)] * 2, [0.2, 0.9])


def dot(row, x):
    return sum(float(a) * v for a, v in zip(row, x))


@dataclass
class Trig:
    """F(x) = P x + r + w sin(v x) on a box."""

    P: np.ndarray
    r: np.ndarray
    w: np.ndarray
    v: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def draw(cls, n, seed, amplitude=4, frequency=2, least=0):
        u = np.random.default_rng(seed).uniform
        waves = u(0, amplitude, n), u(0, frequency, n)
        return cls(u(least, 3, (n, n)), u(-2, 2, n), *waves, u(-2, 0, n), u(1, 3, n))

    @property
    def bounds(self):
        return list(zip(self.lower.tolist(), self.upper.tolist()))

    def expressions(self, x):
        rows = zip(self.P, self.r.tolist(), self.w.tolist(), self.v.tolist(), x)
        return [dot(row, x) + r + w * pyo.sin(v * own) for row, r, w, v, own in rows]

    def model(self):
        return vi(self.expressions, self.bounds)

    def operator(self, x):
        return x @ self.P.T + self.r + self.w * np.sin(self.v * x)

    def residual(self, x):
        return np.abs(x - np.clip(x - self.operator(x), self.lower, self.upper)).max(axis=-1)

    def gap(self, x, alpha=1.0):
        value = self.operator(x)
        step = np.clip(x - value / max(alpha, 1e-30), self.lower, self.upper) - x
        return -(value * step + alpha / 2 * step**2).sum(axis=-1)


def quadratic_game(n, seed):
    """Section 4 of Di Lorenzo, Passacantando and Sciandrone: the model, A and b."""
    rng = np.random.default_rng(seed)
    root, skew = rng.uniform(-1, 1, (n, n)), np.triu(rng.uniform(-1, 1, (n, n)), 1)
    A, b = root.T @ root + 1e-4 * np.eye(n) + skew - skew.T, rng.uniform(-1, 1, n)
    halved = A - np.diag(A.diagonal()) / 2

    def costs(x):
        return [x[i] * (dot(halved[i], x) + float(b[i])) for i in range(n)]

    return game(costs, [(-1, 1)] * n, rng.uniform(-1, 1, n)), A, b


def values(var):
    return np.array([member.value for member in var.values()], float)


def solve(m, solver="ep", **options):
    return ep.report(pyo.SolverFactory(solver).solve(m, **options))


def solved(m, solver="ep", **options):
    report = solve(m, solver, **options)
    assert report.status == "optimal", report.message
    return report


def optimiser(cost, bounds, start=None, rows=lambda x: ()):
    """One player who owns every variable."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(bounds)), bounds=lambda _, j: bounds[j])
    if start is not None:
        m.x.set_values(dict(enumerate(map(float, start))), skip_validation=True)
    m.player, x = ep.Player(), list(m.x.values())
    m.player.controls(m.x)
    m.player.cost, m.player.rows = pyo.Objective(expr=cost(x)), pyo.ConstraintList()
    for row in rows(x):
        m.player.rows.add(row)
    return m


def gain_by_pyomo(m, witness):
    """Also checks that the reply is feasible. The model keeps its values."""
    m = m.clone()
    player = m.find_component(witness.block)
    (objective,) = player.component_data_objects(pyo.Objective)
    before = pyo.value(objective)
    for name, value in witness.reply.items():
        var = m.find_component(name)
        assert (var.lb is None or var.lb <= value) and (var.ub is None or value <= var.ub)
        var.set_value(value)
    for row in player.component_data_objects(pyo.Constraint):
        assert min(row.lslack(), row.uslack()) >= -1e-7 * max(1, abs(pyo.value(row.body)))
    return objective.sense * (before - pyo.value(objective))
