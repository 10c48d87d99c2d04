"""Random bilevel problems, against a scan that knows nothing of KKT conditions."""

import numpy as np
import pyomo.environ as pyo
from hierarchies import bilevel, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import pyomo_ep as ep

SMALL = st.integers(-4, 4)
UNITS = st.tuples(*[st.sampled_from([1.0, 1e-4, 1e6])] * 4)


def in_units(upper, lower, units, rows=None):
    """With x and y in [-1, 1] before they, and the two costs, are put into other units."""
    of_x, of_y, of_upper, of_lower = units
    return bilevel(
        lambda x, y: of_upper * upper(x / of_x, y / of_y),
        lambda x, y: of_lower * lower(x / of_x, y / of_y),
        (-of_x, of_x),
        (-of_y, of_y),
        rows=rows and (lambda x, y: rows(x / of_x, y / of_y)),
    )


@settings(max_examples=10)
@given(st.tuples(*[SMALL] * 5), st.tuples(*[SMALL] * 4), UNITS)
def test_a_convex_follower(c, a, units):
    """The follower wants y = a0 / 4 + a1 x, but must keep below a line."""

    def upper(x, y):
        return c[0] * x + c[1] * y + c[2] * x**2 + c[3] * y**2 + c[4] * x * y

    def ceiling(x):
        return (a[2] + a[3] * x) / 4

    m = in_units(
        upper, lambda x, y: (y - a[0] / 4 - a[1] * x) ** 2, units, lambda x, y: [y <= ceiling(x)]
    )
    assert solve(m).status == "optimal"

    def response(x):
        return np.clip(a[0] / 4 + a[1] * x, -1, np.minimum(1, ceiling(x)))

    x, y, grid = m.x.value / units[0], m.y.value / units[1], np.linspace(-1, 1, 2001)
    assert y == approx(response(x), abs=1e-9)
    assert upper(x, y) <= upper(grid, response(grid))[ceiling(grid) >= -1].min() + 1e-6


@settings(max_examples=2)
@given(st.tuples(*[SMALL] * 3), st.integers(1, 4), st.integers(-3, 3), UNITS)
def test_a_follower_with_two_wells(c, depth, tie, units):
    def upper(x, y):
        return c[0] * x + c[1] * y + c[2] * x * y + x**2

    def lower(x, y):
        return y**4 - depth / 4 * y**2 + (x - tie / 4) * y

    m = in_units(upper, lower, units)
    assert solve(m).status == "optimal"
    x, y, grid = m.x.value / units[0], m.y.value / units[1], np.linspace(-1, 1, 801)
    assert lower(x, y) <= lower(x, grid).min() + 1e-5
    responses = grid[lower(grid[:, None], grid).argmin(axis=1)]
    assert upper(x, y) <= upper(grid, responses).min() + 0.01  # the grid's own error


@settings(max_examples=10)
@given(st.tuples(*[SMALL] * 3), st.integers(-4, 4))
def test_a_witness_holds_when_pyomo_evaluates_it(c, quarters):
    def upper(x, y):
        return c[0] * x + c[1] * y + abs(c[2]) * x**2

    def response(x):
        return np.clip(2 * x, 0, 1)

    x, grid = quarters / 4, np.linspace(-1, 1, 2001)
    m = bilevel(upper, lambda x, y: (y - 2 * x) ** 2, y=(0, 1), start=(x, response(x)))
    certificate, before = ep.verify(m), pyo.value(m.leader.goal)
    regret = before - upper(grid, response(grid)).min()
    assert bool(certificate) == (regret < 1e-9)
    if not certificate:
        m.x.value, m.y.value = (certificate.witness.reply[var] for var in (m.x, m.y))
        assert m.y.value == approx(response(m.x.value), abs=1e-9)
        assert before - pyo.value(m.leader.goal) == approx(certificate.witness.gain)
        assert certificate.witness.gain == approx(regret, abs=1e-5)
