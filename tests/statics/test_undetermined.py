"""Derivatives where the equilibrium is not unique, against derivations and HiGHS."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from games import SEEDS
from hypothesis import given, settings
from parametric import NAN, data, derivatives, near
from pytest import approx
from scipy.optimize import linprog

import pyomo_ep as ep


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
