"""One-sided derivatives: at bounds, at switches and at singular points."""

import math

import pyomo.environ as pyo
import pytest
from games import cournot
from parametric import NAN, data, derivatives, near, scalar, with_quota
from pyomo.core.expr.numeric_expr import MaxExpression

import pyomo_ep as ep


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
