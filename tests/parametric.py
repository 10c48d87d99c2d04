"""Small models with parameters, for the tests of comparative statics."""

import math

import numpy as np
import pyomo.environ as pyo
from games import cournot, solved
from pytest import approx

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


def central_differences(m, parameter, read, step):
    here, found = parameter.value, []
    for parameter.value in (here - step, here + step, here):
        solved(m, tol=1e-9)
        found.append(np.array(read()))
    return (found[1] - found[0]) / (2 * step)
