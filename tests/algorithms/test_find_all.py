"""find_all against enumeration of active sets and dense sampling."""

from itertools import combinations, product

import bimatrix
import concave_cournot
import numpy as np
import pyomo.environ as pyo
import pytest
from games import (
    SEEDS,
    Trig,
    bifunction,
    cournot,
    dot,
    game,
    lone_player,
    pursuit,
    scalar_vi,
    values,
    vi,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.ndimage import minimum_filter
from scipy.optimize import least_squares

import pyomo_ep as ep


def points(found):
    return np.array([list(equilibrium.values.values()) for equilibrium in found])


def assert_exactly(m, expected):
    found = ep.find_all(m)
    assert found.complete and not found.open_regions, found.reason
    assert len(found) == len(expected)
    for point in expected:
        assert np.abs(points(found) - point).max(axis=1).min() < 1e-6


@given(SEEDS, st.integers(1, 5))
def test_affine_vis(seed, n):
    data, expected = Trig.draw(n, seed, amplitude=0, least=-3), []
    for states in map(np.array, product(range(3), repeat=n)):
        free, x = states == 1, np.where(states == 0, data.lower, data.upper)
        right = -data.r[free] - data.P[free][:, ~free] @ x[~free]
        x[free] = np.linalg.solve(data.P[free][:, free], right)
        expected += [x] if data.residual(x) < 1e-9 else []
    assert_exactly(data.model(), expected)


def _mix(payoffs, own, other):
    """On `other`, so that the strategies `own` earn alike and none earns more."""
    k = len(own)
    matrix = np.block([[payoffs[np.ix_(own, other)], -np.ones((k, 1))], [np.ones(k), 0]])
    *weights, earnings = np.linalg.solve(matrix, np.eye(k + 1)[k])
    mix = np.zeros(payoffs.shape[1])
    mix[list(other)] = weights
    return mix if mix.min() >= 0 and (payoffs @ mix).max() <= earnings + 1e-9 else None


@given(SEEDS, st.integers(2, 4))
def test_bimatrix_games(seed, n):
    A, B = np.random.default_rng(seed).normal(size=(2, n, n))
    supports = [
        pair for k in range(1, n + 1) for pair in product(combinations(range(n), k), repeat=2)
    ]
    mixes = [(_mix(B.T, columns, rows), _mix(A, rows, columns)) for rows, columns in supports]
    expected = [
        np.concatenate(pair) for pair in mixes if pair[0] is not None and pair[1] is not None
    ]
    assert_exactly(bimatrix.build(A.tolist(), B.tolist()), expected)


@given(SEEDS)
def test_dense_sampling_in_one_dimension(seed):
    data = Trig.draw(1, seed, 40, 20)
    grid = np.linspace(data.lower, data.upper, 400_001)
    signs = np.sign(data.operator(grid)[:, 0])
    crossings = np.count_nonzero(np.diff([-1, *signs, 1]))
    found = ep.find_all(data.model())
    assert found.complete and len(found) == crossings and data.residual(points(found)).max() < 1e-9


@settings(max_examples=10)
@given(SEEDS)
def test_dense_sampling_in_two_dimensions(seed):
    data = Trig.draw(2, seed, 8, 5, least=-3)
    grid = np.stack(np.meshgrid(*np.linspace(data.lower, data.upper, 300).T), axis=-1)
    residuals, found = data.residual(grid), ep.find_all(data.model())

    def natural(x):
        return x - np.clip(x - data.operator(x), data.lower, data.upper)

    starts = grid[(residuals == minimum_filter(residuals, 3)) & (residuals < 0.3)]
    ends = [least_squares(natural, x, xtol=1e-14, ftol=1e-14, gtol=1e-14).x for x in starts]
    roots = [x for x in ends if data.residual(x) < 1e-9]
    assert found.complete and roots and data.residual(points(found)).max() < 1e-9
    assert all(np.abs(points(found) - x).max(axis=1).min() < 1e-6 for x in roots)


@given(SEEDS)
def test_a_linear_operator_on_a_disc(seed):
    rng = np.random.default_rng(seed)
    A, b = 3 * rng.normal(size=(2, 2)), rng.normal(size=2)
    m = vi(lambda x: [dot(row, x) + float(c) for row, c in zip(A, b)], [(None, None)] * 2)
    m.disc = pyo.Constraint([0, 1], rule=lambda m, _: m.x[0] ** 2 + m.x[1] ** 2 <= 1)
    angles = np.linspace(0, 2 * np.pi, 200_001)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    push = circle @ A.T + b
    tangential, inward = (
        push[:, 0] * circle[:, 1] - push[:, 1] * circle[:, 0],
        (push * circle).sum(axis=1),
    )
    on_edge = np.count_nonzero(np.diff(np.sign(tangential)) * (inward[1:] < 0))
    found = ep.find_all(m)
    assert found.complete and len(found) == on_edge + (np.linalg.norm(np.linalg.solve(A, b)) < 1)


def general_gnep():
    m = game(lambda x: [(x[0] - 5) ** 2, (x[1] - 5) ** 2], [(0, 3)] * 2)
    m.player[0].row = pyo.Constraint(expr=m.x[0] <= m.x[1] ** 2)
    m.player[1].row = pyo.Constraint(expr=m.x[1] <= m.x[0])
    return m


def infeasible():
    m = cournot()
    m.need = pyo.Constraint(expr=m.q[1] >= 11)
    return m


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (concave_cournot.build, [(0, 175 / 26), (3.125, 3.125), (175 / 26, 0)]),
        (lambda: lone_player(lambda x: (x**2 - 1) ** 2, (-2, 2)), [-1, 1]),
        (lambda: lone_player(lambda x: (x**2 - 1) ** 2 + 0.1 * (x - 1) ** 2, (-2, 2)), [1]),
        (lambda: lone_player(lambda x: abs(x - 1) + 0.1 * x**2, (-5, 5)), [1]),
        (lambda: scalar_vi(lambda x: (x - 0.3) ** 3, (-1, 1)), [0.3]),
        (lambda: scalar_vi(lambda x: (x - 0.3) * (x - 0.300002), (0, 1)), [0, 0.3, 0.300002]),
        (lambda: scalar_vi(pyo.log, (0, 2)), [1]),
        (
            lambda: bifunction(lambda x, y: (y[0] - x[0]) * (y[0] - x[0] ** 3), [(-2, 2)]),
            [-2, -1, 0, 1, 2],
        ),
        (general_gnep, [(0, 0), (1, 1), (3, 3)]),
        (pursuit, []),
        (infeasible, []),
    ],
)
def test_known_answers(build, expected):
    assert_exactly(build(), expected)


@pytest.mark.parametrize(
    ("build", "options", "reason"),
    [
        (lambda: vi(lambda x: [x[0] - x[1], x[1] - x[0]], [(0, 1)] * 2), {}, "continuum"),
        (
            lambda: vi(lambda x: [x[0] - x[1] ** 2, pyo.sin(x[1] ** 2 - x[0])], [(0, 1)] * 2),
            {},
            "continuum",
        ),
        (lambda: scalar_vi(lambda x: x**3 - x, (None, None)), {}, "unbounded"),
        (lambda: Trig.draw(5, 0).model(), {"max_boxes": 5}, "max_boxes"),
        (lambda: Trig.draw(12, 0, 40, 20).model(), {"time_limit": 1}, "time_limit"),
        (lambda: vi(lambda x: x, [(-1, 1)] * 70), {"presolve": False}, "more than 60"),
    ],
)
def test_an_incomplete_list_says_why(build, options, reason):
    found = ep.find_all(build(), **options)
    assert not found.complete and reason in found.reason and reason in str(found)
    assert found.open_regions and all(equilibrium.certificate for equilibrium in found)
    assert len(found) or "time_limit" in options


def _with_rows(m, rows):
    m.player[0].rows = pyo.ConstraintList()
    for row in rows(list(m.x.values())):
        m.player[0].rows.add(row)
    return m


HIDDEN = {
    "the edge of the cost's domain": (lambda: game(lambda x: [(x[0] - 2) ** 1.5], [(0, 9)]), [2]),
    "the edge of a row's domain": (
        lambda: _with_rows(
            game(lambda x: [x[0], x[1] ** 2], [(0, 9), (-1, 1)]),
            lambda x: [pyo.sqrt(x[0] - 2) <= 2 + x[1]],
        ),
        [2, 0],
    ),
    "a far piece of the feasible set": (
        lambda: _with_rows(
            game(lambda x: [(x[0] + 7e4) ** 2], [(None, 1)]),
            lambda x: [(x[0] + 5e4) * (x[0] + 1) >= 0],
        ),
        [-7e4],
    ),
    "more equalities than variables": (
        lambda: _with_rows(
            game(lambda x: [x[0]], [(-3, 3)]), lambda x: [x[0] ** 2 == 4, x[0] ** 3 == 8]
        ),
        [2],
    ),
    "a narrow continuum beside a large variable": (
        lambda: game(
            lambda x: [(x[0] - 3e8) ** 2, (x[1] - x[2]) ** 2, (x[1] - x[2]) ** 2],
            [(0, 1e9), (0, 1e-3), (0, 1e-3)],
        ),
        [3e8, 3.7e-4, 3.7e-4],
    ),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_complete_list_misses_nothing(name):
    build, hidden = HIDDEN[name]
    found = ep.find_all(build(), max_boxes=5000, time_limit=3)
    assert not found.complete or any(point == approx(hidden) for point in points(found))


def test_everything_fixed():
    m = cournot(limit=8)
    for amount, count in ((1, 1), (5, 0)):
        m.q.fix(amount)
        found = ep.find_all(m)
        assert found.complete and len(found) == count


def test_loading_and_order():
    m = concave_cournot.build()
    found = ep.find_all(m)
    assert m.q[1].value is None and points(found)[:, 0].tolist() == sorted(points(found)[:, 0])
    found[1].load()
    assert values(m.q) == approx([3.125, 3.125]) and ep.verify(m)
    assert found[1].objectives[m.firm[1]] == approx(pyo.value(m.firm[1].profit))
    assert found.to_pandas().shape == (3, 5)
