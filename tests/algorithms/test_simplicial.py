import numpy as np
import pytest
from games import SEEDS, Trig, cournot, solve, solved, values, vi
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from pyomo_ep.algorithms.simplicial import restart_point, scarf_point


@given(SEEDS, st.integers(1, 4))
def test_the_sandwich_is_exact_on_an_affine_map(seed, n):
    rng = np.random.default_rng(seed)
    A, b = rng.uniform(-0.2, 0.2, (n, n)), rng.normal(size=n)
    point = restart_point(lambda x: A @ x + b, np.zeros(n), np.full(n, 0.3))
    assert point == approx(np.linalg.solve(np.eye(n) - A, b))


@given(SEEDS, st.integers(1, 3))
def test_scarf_ends_within_a_few_cells(seed, n):
    target = np.random.default_rng(seed).uniform(0.1, 0.9, n)
    assert scarf_point(lambda u: (u + 3 * target) / 4, n, 200 * n) == approx(target, abs=0.03)


@pytest.mark.parametrize(("method", "tol"), [("restart", 1e-6), ("scarf", 3e-3)])
@pytest.mark.parametrize("seed", range(4))
def test_non_monotone_problems_without_polish(method, tol, seed):
    data = Trig.draw(3, seed, least=-3)
    m = data.model()
    assert solved(m, "ep_simplicial", method=method, polish=False, tol=tol).found_by == method
    assert data.residual(values(m.x)) < 20 * tol


@pytest.mark.parametrize("method", ["restart", "scarf"])
def test_a_shared_constraint(method):
    m = cournot(limit=8)
    solved(m, "ep_simplicial", method=method, polish=False, tol=1e-2)
    assert values(m.q) == approx([2, 2], abs=0.05)


def test_too_many_variables():
    assert (
        solve(vi(lambda x: x[1:] + x[:1], [(1, 2)] * 201), "ep_simplicial").status == "size limit"
    )
