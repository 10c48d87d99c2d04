"""ep.sensitivity against derivations, re-solves, and linear programmes solved by HiGHS."""

import math

import network_cournot
import numpy as np
import pyomo.environ as pyo
import pytest
from games import SEEDS, cournot, solved
from hypothesis import given, settings
from pyomo.core.expr.numeric_expr import MaxExpression
from pyomo.mpec import Complementarity, complements
from pytest import approx
from scipy.optimize import linprog

import pyomo_ep as ep

NAN = math.nan


def near(*expected):
    return approx(expected, nan_ok=True, abs=1e-9, rel=1e-7)


def data(value):
    return pyo.Param(initialize=value, mutable=True, within=pyo.Reals)


def derivatives(m, *parameters):
    solved(m)
    return ep.sensitivity(m, parameters or None)


def with_quota(size):
    """While it binds, each q is size / 2 and its dual is 10 - cost - 1.5 size."""
    m = cournot()
    m.size = data(size)
    m.quota = pyo.Constraint(expr=m.q[1] + m.q[2] <= m.size)
    return m


def scalar(operator, value, bounds=(None, None), start=1):
    m = pyo.ConcreteModel()
    m.p, m.x, m.vi = (
        data(value),
        pyo.Var(bounds=bounds, initialize=start),
        ep.VariationalInequality(),
    )
    m.vi.pair(m.x, operator(m.x, m.p))
    return m


def test_vars_expressions_objectives_and_duals():
    m = with_quota(4)
    m.rate = data(0.2)
    m.receipts = pyo.Expression(expr=m.rate * m.size * m.q[1])
    d = derivatives(m)
    m.size.set_value(9), m.rate.set_value(9), m.q[1].set_value(9)  # none of which may matter now
    quantities = (m.q[1], m.firm[1].profit, m.receipts, m.quota, m.q[1] ** 2, m.cost)
    assert tuple(d[q, m.size] for q in quantities) == near(0.5, 0.5, 0.8, -1.5, 2, 0)
    assert tuple(d[q, m.cost] for q in quantities) == near(0, -2, 0, -1, 0, 1)
    assert d["receipts", "rate"] == approx(8)
    frame = d.to_pandas()
    assert list(frame) == ["cost", "size", "rate"] and frame.loc["q[2]", "size"] == approx(0.5)
    assert d.to_pandas([m.q, m.quota]).shape == (3, 3) and "firm[1].profit" in str(d)


def test_a_quota_that_only_just_binds():
    m = with_quota(6)
    d = derivatives(m)
    assert d.one_sided(m.q[1], m.size) == near(0.5, 0) and math.isnan(d[m.q[1], m.size])
    assert d.one_sided(m.quota, m.cost) == near(-1, 0)
    assert d[m.q[1] - m.q[2], m.size] == 0


@pytest.mark.parametrize(
    ("capacity", "expected"), [(1, (1, 1)), (3, (1, 0)), (5, (0, 0)), (0, (NAN, 1))]
)
def test_a_param_in_a_bound(capacity, expected):
    m = cournot()
    m.capacity = data(capacity / 2)
    m.q[1].setub(2 * m.capacity)
    assert derivatives(m).one_sided(m.q[1] / 2, m.capacity) == near(*expected)


def test_a_kink_that_the_point_misses_by_rounding():
    m = scalar(lambda x, p: x - p, 0, (0, 2), 1e-28)
    m.y = pyo.Var(initialize=1)
    m.vi.pair(m.y, m.y - 1)
    assert ep.sensitivity(m).one_sided(m.x, m.p) == near(0, 1)


def test_a_bound_that_meets_the_domain():
    m = scalar(lambda x, p: x + 1, 0)
    m.x.domain = pyo.NonNegativeReals
    m.x.setlb(m.p)
    assert derivatives(m).one_sided(m.x, m.p) == near(0, 1)


@pytest.mark.parametrize(
    ("operator", "value", "expected"),
    [
        (lambda x, p: x - abs(p), 0, (-1, 1)),
        (lambda x, p: MaxExpression((x, 3 * x)) - p, 0, (1, 1 / 3)),
        (lambda x, p: x - abs(p), 2, (1, 1)),
        (lambda x, p: x - pyo.Expr_if(p >= 1, 5 + p, p), 1, (NAN, 1)),
        (lambda x, p: x**3 - p, 0, (NAN, NAN)),
        (lambda x, p: x - p**0.5, 0, (NAN, NAN)),
        (lambda x, p: 1e-12 * x - p, 3, (1e12, 1e12)),
        (lambda x, p: pyo.log(x) - p, 1, (math.e, math.e)),
    ],
)
def test_switches_and_singular_points(operator, value, expected):
    m = scalar(operator, value, start=0 if value == 0 else 1)
    assert derivatives(m).one_sided(m.x, m.p) == near(*expected)


def test_a_kink_in_a_cost_and_in_an_output():
    """The kink holds x at 0 while |p| <= 1."""
    m = pyo.ConcreteModel()
    m.p, m.player = data(0.5), ep.Player()
    m.player.x = x = pyo.Var()
    m.player.cost = pyo.Objective(expr=(x - m.p) ** 2 / 2 + abs(x))
    assert derivatives(m)[x, m.p] == 0
    m.p = 1
    d = derivatives(m)
    assert d.one_sided(x, m.p) == near(0, 1) and d.one_sided(abs(m.p - 1), m.p) == near(-1, 1)


def test_a_fork_determines_nothing():
    """At p = 0, x = 0 splits into 0 and p as p rises, and vanishes as it falls."""
    m = scalar(lambda x, p: p - x, 0, (0, 9), 0)
    m.y = pyo.Var()
    m.vi.pair(m.y, m.y - 1)
    d = derivatives(m)
    assert d.one_sided(m.x, m.p) == near(NAN, NAN) and d[m.y, m.p] == 0


def two_plants(start):
    """Two plants at a cost of 2 share a demand of 10 - price in any way."""
    m = pyo.ConcreteModel()
    m.cost, m.choke, m.fee = pyo.Param([0, 1], initialize=2, mutable=True), data(10), data(0)
    m.x, m.price = pyo.Var([0, 1], bounds=(0, 20), initialize=dict(enumerate(start))), pyo.Var()
    m.market = ep.VariationalInequality()
    m.market.pair(m.x, lambda i: m.cost[i] - m.price)
    m.market.pair(m.price, m.x[0] + m.x[1] - (m.choke - m.price))
    m.price.set_value(2)
    return m


@pytest.mark.parametrize("start", [(4, 4), (8, 0), (0, 8), (1, 7)])
def test_prices_have_derivatives_where_outputs_are_not_unique(start):
    m = two_plants(start)
    d = ep.sensitivity(m)
    assert (d[m.x[0], m.choke], d[m.x[1], m.choke], d[m.price, m.choke]) == near(NAN, NAN, 0)
    assert d[m.x[0] + m.x[1], m.choke] == approx(1) and math.isnan(d[m.fee * m.x[0], m.fee])
    # The plant that becomes the cheaper takes the whole market.
    assert d.one_sided(m.price, m.cost[0]) == near(1, 0)
    assert d.one_sided(m.cost[0] * m.x[0] + m.cost[1] * m.x[1], m.cost[0]) == near(6, 0)


def test_a_defined_variable_a_row_for_a_bound_and_a_repeated_equation():
    m = pyo.ConcreteModel()
    m.cap, m.slope, m.firm = data(2), data(1), ep.Player()
    m.firm.q, m.firm.price, m.firm.profit = q, price, profit = pyo.Var(), pyo.Var(), pyo.Var()
    m.firm.demand = pyo.Constraint([1, 2], rule=lambda _, k: k * price == k * (10 - m.slope * q))
    m.firm.books = pyo.Constraint(expr=profit == price * q)
    m.firm.limit = pyo.Constraint(expr=3 * q <= 3 * m.cap)
    m.firm.goal = pyo.Objective(expr=profit, sense=pyo.maximize)
    d = derivatives(m)
    quantities = (q, price, profit, m.firm.limit, m.firm.books, m.firm.demand[1])
    assert tuple(d[item, m.cap] for item in quantities) == near(1, -1, 6, -2 / 3, 0, NAN)


def exchange():
    """Cobb-Douglas traders own 1 of x and `supply` of y, and each spends half on each good."""
    m = pyo.ConcreteModel()
    m.supply, m.price = data(4), pyo.Var("xy", bounds=(1e-3, None), initialize=1)
    spending = (m.price["x"] + m.supply * m.price["y"]) / 2
    m.clears = pyo.Constraint(
        "xy", rule=lambda m, g: spending / m.price[g] == (1 if g == "x" else m.supply)
    )
    return m


def test_without_a_numeraire_only_relative_prices_are_determined():
    m = exchange()
    m.price.set_values({"x": 4, "y": 1})
    d = ep.sensitivity(m)
    assert (d[m.price["x"], m.supply], d[m.price["x"] / m.price["y"], m.supply]) == near(NAN, 1)


def test_a_fixed_var_and_the_bounds_of_a_condition():
    m = pyo.ConcreteModel()
    m.limit, m.income, m.q, m.price = data(4), pyo.Var(), pyo.Var(), pyo.Var()
    m.income.fix(12)
    m.supply = Complementarity(expr=complements(pyo.inequality(0, m.q, m.limit), 2 - m.price))
    m.demand = pyo.Constraint(expr=m.q * m.price == m.income)
    d = derivatives(m)
    assert (d[m.price, m.limit], d[m.price, m.income], d[m.income, m.income]) == near(
        -0.75, 0.25, 1
    )
    with pytest.raises(ep.ModelError, match="demand has no dual"):
        d[m.demand, m.limit]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: m.cost.set_value(2) or ep.sensitivity(m), "no equilibrium"),
        (lambda m: ep.sensitivity(m, [m.q]), "q is not a mutable Param or a fixed Var"),
        (lambda m: ep.sensitivity(m, ["price"]), "price is not a mutable Param"),
        (lambda m: ep.sensitivity(m, m.cost)[m.q[1], m.size], "size is not among"),
        (lambda m: ep.sensitivity(m)[m.q, m.size], "q is indexed"),
        (lambda m: ep.sensitivity(m)["price", m.size], "price is not a component"),
        (lambda m: ep.sensitivity(m)[m.firm[1], m.size], r"firm\[1\] has no derivative"),
    ],
)
def test_refusals(ask, message):
    m = with_quota(9)
    solved(m)
    with pytest.raises(ep.ModelError, match=message):
        ask(m)


def test_a_point_that_new_data_leave_stationary_but_refute():
    m = pyo.ConcreteModel()
    m.p, m.player = data(1), ep.Player()
    m.player.x = pyo.Var(bounds=(-1, 1), initialize=0)
    m.player.cost = pyo.Objective(expr=m.p * m.player.x**2)
    solved(m)
    m.p = -1
    with pytest.raises(ep.ModelError, match="no equilibrium"):
        ep.sensitivity(m)


def central_differences(m, parameter, read, step):
    here, found = parameter.value, []
    for parameter.value in (here - step, here + step, here):
        solved(m, tol=1e-9)
        found.append(np.array(read()))
    return (found[1] - found[0]) / (2 * step)


@settings(max_examples=12)
@given(SEEDS)
def test_it_agrees_with_re_solves(seed):
    """Oligopolies with curved costs, capacities and a shared cap, in units from 1e-3 to 1e3."""
    rng, firms = np.random.default_rng(seed), range(3)
    unit, u = 10 ** rng.uniform(-3, 3), rng.uniform
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(4), mutable=True, initialize=dict(enumerate(u(1, 2, 4).tolist())))
    m.q = pyo.Var(firms, bounds=(0, unit * m.p[0]))
    m.firm, m.dual = ep.Player(firms), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    q = [m.q[i] / unit for i in firms]
    for i, firm in m.firm.items():
        firm.controls(m.q[i])
        cost = u(0, 8) * q[i] + u(0.1, 1) * (1 + q[i]) ** (1 + m.p[1])
        firm.profit = pyo.Objective(expr=(8 * m.p[2] - sum(q)) * q[i] - cost, sense=pyo.maximize)
    m.cap = pyo.Constraint(expr=sum(u(0.2, 1) * x**2 for x in q) <= m.p[3] ** 2)
    quantities, d = [*q, m.firm[0].profit], derivatives(m)
    for p in m.p.values():
        expected = central_differences(
            m, p, lambda: [*map(pyo.value, quantities), m.dual[m.cap]], 1e-4
        )
        assert [d[item, p] for item in (*quantities, m.cap)] == approx(expected, abs=1e-4, rel=1e-4)


def test_the_network_agrees_with_re_solves():
    m = network_cournot.build(capacity=25)
    d, quantities = derivatives(m), [*m.sales.values(), *m.price.values()]
    for p in (m.capacity[3], max(m.limit.values(), key=lambda p: abs(d[m.price[13], p]))):
        expected = central_differences(m, p, lambda: list(map(pyo.value, quantities)), 1e-3)
        assert expected.any() and [d[item, p] for item in quantities] == approx(expected, abs=1e-5)


@settings(max_examples=20)
@given(SEEDS)
def test_it_agrees_with_degenerate_linear_programmes(seed):
    """Small whole numbers make ties, so that primal and dual solutions are often not unique."""
    rng, step = np.random.default_rng(seed), 1e-3
    A = rng.integers(0, 3, (3, 4)).astype(float)
    numbers = np.concatenate([rng.integers(0, 3, 4), rng.integers(1, 4, 3)]).astype(float)
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(7), mutable=True, initialize=dict(enumerate(numbers.tolist())))
    m.player = ep.Player()
    m.player.x = x = pyo.Var(range(4), bounds=(0, 2))
    m.player.gain = pyo.Objective(expr=sum(m.p[j] * x[j] for j in x), sense=pyo.maximize)
    m.rows = pyo.Constraint(
        range(3), rule=lambda m, i: sum(A[i, j] * x[j] for j in x) <= m.p[4 + i]
    )

    def extremes(p):
        """The optimum, and the least and the most of x[0] over the solutions."""
        best = linprog(-p[:4], A, p[4:], bounds=(0, 2))
        face = np.vstack([A, -p[:4]]), np.append(p[4:], best.fun)
        ends = [s * linprog([s, 0, 0, 0], *face, bounds=(0, 2)).fun for s in (1, -1)]
        return best.x, np.array([-best.fun, *ends])

    if seed % 2:  # a vertex, where our own solver would tend to end in the midst of a face
        x.set_values(dict(enumerate(extremes(numbers)[0].tolist())), skip_validation=True)
    d = ep.sensitivity(m) if seed % 2 else derivatives(m)
    for k in rng.choice(7, 2, replace=False).tolist():
        for side, sign in enumerate((-1, 1)):
            first, second = (
                extremes(numbers + sign * t * np.eye(7)[k])[1] for t in (step, 2 * step)
            )
            slopes = sign * (second - first) / step
            expected = slopes[0], slopes[1] if first[2] - first[1] < 1e-6 else NAN
            found = tuple(d.one_sided(item, m.p[k])[side] for item in (m.player.gain, x[0]))
            assert found == approx(expected, abs=1e-5, nan_ok=True)
