"""Witnesses and evidence, on models whose truth is derived or found by brute force."""

import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from games import SEEDS, SOLVERS, cournot, game, lone_player, scalar_vi, solve, solved, values, vi
from hypothesis import given, settings
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pytest import approx

import pyomo_ep as ep
from pyomo_ep.translate.translation import translate
from pyomo_ep.verification.credit import confirmed
from pyomo_ep.verification.residual import measure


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


def _penalty(weight):
    return lambda x: 2 * x[1] - 3 * x[0] + weight * (x[0] - x[1]) ** 2


REFUTED = {
    "a gain that begins within tol": (
        lambda: lone_player(lambda x: 1e-3 * pyo.sqrt(x) - x / (x + 1e-6) - x, (0, 1), 0),
        2 - 1e-3 - 1e-6,
    ),
    "a huge multiplier on a row without a slope": (
        lambda: optimiser(lambda x: x[0], [(-1, 1)], [2e-17], lambda x: [-0.8 * x[0] ** 2 <= 0]),
        1,
    ),
    "a steep set-up cost": (
        lambda: lone_player(lambda q: 9 * q / (q + 1e-8) - 5 * q, (0, 4), 0),
        11,
    ),
    "a capacity far away, as a row": (
        lambda: optimiser(
            lambda x: x[0] - 1e-7 * x[0] ** 2, [(0, None)], [0], lambda x: [x[0] <= 1e8]
        ),
        9e8,
    ),
    "a penalty weight": (lambda: optimiser(_penalty(1e6), [(0, 50)] * 2, [1 + 1.25e-6, 1]), 49),
    "a steep variable that is held": (
        lambda: optimiser(
            lambda x: -sum(pyo.log(v + 1e-10) for v in x),
            [(0, 10)] * 3,
            [2, 8, 0],
            lambda x: [sum(x) <= 10, x[2] <= 0],
        ),
        np.log(25 / 16),
    ),
    "one product among 2,000": (
        lambda: optimiser(
            lambda x: x[0] - x[0] ** 2 + sum(1e6 * (v - 1) ** 2 for v in x[1:]),
            [(0, 3)] * 2000,
            [0] + [1] * 1999,
        ),
        6,
    ),
    "a saddle on an equality": (
        lambda: optimiser(
            lambda x: x[0] * x[1], [(-1, 1)] * 2, [0, 0], lambda x: [x[0] + x[1] == 0]
        ),
        1,
    ),
    "the far side of a circle": (
        lambda: optimiser(
            lambda x: x[0], [(None, None)] * 2, [2, 0], lambda x: [x[0] ** 2 + x[1] ** 2 == 4]
        ),
        4,
    ),
}


@pytest.mark.parametrize("name", REFUTED)
def test_the_witness_has_the_derived_gain(name):
    build, gain = REFUTED[name]
    m = build()
    certificate = ep.verify(m)
    assert not certificate and certificate.evidence is None
    assert certificate.witness.gain == approx(gain, rel=1e-5)
    assert gain_by_pyomo(m, certificate.witness) == approx(gain, rel=1e-5)
    assert pickle.loads(pickle.dumps(certificate)).witness.reply == certificate.witness.reply


@pytest.mark.parametrize(
    "build",
    [
        lambda: optimiser(_penalty(1e10), [(0, 50)] * 2, [1 + 1.25e-10, 1]),
        lambda: lone_player(lambda x: x - 1e-9 * x**2, (0, None), 0),
        lambda: lone_player(lambda x: pyo.exp(-x), (0, None), 900),
        lambda: lone_player(lambda x: 1 - pyo.tanh(x), (0, 1e6), 1e5),
        lambda: scalar_vi(lambda x: 1 / (1 + pyo.exp(-x)) - 1, (0, None), 60),
        lambda: scalar_vi(pyo.log, (0, 2), 1e-30),
        lambda: lone_player(lambda x: 0.1 * pyo.log(x) - x, (0, 2), 2),
        lambda: scalar_vi(lambda x: 1 / (x - 1), (0, 2), 1 + 1e-15),
        lambda: vi(
            lambda x: [1e8 * (x[0] - x[1]) - 3, 1e8 * (x[1] - x[0]) + 2],
            [(0, 9)] * 2,
            [1 + 2.5e-8, 1],
        ),
    ],
)
def test_poles_underflow_and_gains_without_bound_have_witnesses(build):
    certificate = ep.verify(build())
    assert not certificate and certificate.witness is not None


def test_a_switch_of_the_data_takes_the_arm_that_pyomo_takes():
    m = lone_player(lambda x: x, (0, 2), 0)
    m.year = pyo.Param(initialize=7, mutable=True)
    m.player[0].cost.expr += pyo.Expr_if(m.year > 7, 3, -1) * m.x[0] ** 2
    certificate = ep.verify(m)
    assert certificate.convexity == "violated" and certificate.witness.gain == approx(2)


def test_a_price_takers_tie_is_no_witness():
    m = game(lambda x: [(3 - x[1]) * x[0], (x[1] - 3) ** 2], [(0, 1e6), (0, 9)], [0, 3 + 1e-9])
    certificate = ep.verify(m)
    assert certificate.evidence == "proof" and certificate.witness is None


def test_tiny_units_and_drift_get_no_credit():
    assert not ep.verify(scalar_vi(lambda x: x - 3e-8, (None, None), 0))
    assert ep.verify(scalar_vi(lambda x: x + x**3, (None, None), 1e-9))
    drifted = vi(lambda x: [x[0] - x[1] - 1, x[1] - x[0]], [(None, None)] * 2, [1e8, 1e8])
    assert not ep.verify(drifted)


@pytest.mark.parametrize("level", [1e-5, 1e-11, 1e-20])
def test_prices_near_0_must_hold_their_ratios(level):
    """A demand needs p0 = 2 p1. The zero-profit condition holds there only at a cost of 2."""

    def market(cost):
        start = [2 * level, level]
        return vi(lambda p: [p[0] / p[1] - 2, cost * p[1] - p[0]], [(None, None)] * 2, start)

    assert ep.verify(market(2)) and not ep.verify(market(3))


def test_multipliers_that_cancel_excuse_nothing():
    """On the hyperbola x0 x1 = 4, stated twice, x0 + 2 x1 is least at x0 = sqrt(8)."""
    m = optimiser(
        lambda x: x[0] + 2 * x[1],
        [(0.1, 5)] * 2,
        rows=lambda x: [x[0] * x[1] == 4, x[0] ** 2 * x[1] ** 2 == 16],
    )
    solved(m)
    assert m.x[0].value == approx(8**0.5, rel=1e-3)


@pytest.mark.parametrize("weight", [1e-4, 0.3, 50])
def test_a_cost_that_falls_without_bound_at_an_edge_has_no_least_point(weight):
    def near_the_edge(function):
        return lone_player(lambda x: x + weight * function(x + 0.9), (-1, 2), -0.9 + 1e-14)

    assert not ep.verify(near_the_edge(pyo.log))
    assert not ep.verify(near_the_edge(lambda d: -1 / d))
    assert ep.verify(near_the_edge(pyo.sqrt))


@pytest.mark.parametrize("edge", [0, 0.7])
@pytest.mark.parametrize("gain", [pyo.sqrt, pyo.log, lambda d: -1 / d])
def test_an_infinite_slope_away_from_an_edge_is_no_root(edge, gain):
    m = lone_player(lambda x: -gain(x - edge), (0, 2), max(1e-26, edge + edge * 1e-12))
    assert gain_by_pyomo(m, ep.verify(m).witness) > 1


def test_a_multiplier_on_a_slack_row_balances_no_pole():
    m = game(lambda x: [1 / x[0], 0 * x[1]], [(0, 3)] * 2, [1e-20, 0.5])
    m.room = pyo.Constraint(expr=m.x[0] + m.x[1] <= 2)
    problem = translate(m).problem()
    defect = measure(problem, np.array([1e-20, 0.5, 1.0000001e40]))
    assert defect.residual < 1e-6 < confirmed(problem, defect, 1e-6).residual


@pytest.mark.parametrize("share", [0.0006666666666666666, 0.0006666666666666668])
def test_data_that_fill_a_row_up_to_rounding(share):
    m = lone_player(lambda y: -0.003 * y, (0, None), 0)
    m.share = pyo.Param(initialize=share, mutable=True)
    m.player[0].row = pyo.Constraint(expr=0.1 * (3000 * m.share + 0.03 * m.x[0]) <= 0.2)
    assert ep.verify(m, presolve=False)


def test_a_steep_slope_makes_no_kink_or_row_tight():
    near = -0.9 + 1e-10
    assert not ep.verify(lone_player(lambda x: -abs(pyo.log(x + 0.9) - 0.5), (-1, 2), near))
    for cost, row in [
        (lambda x: x[0], lambda x: [pyo.log(x[0] + 0.9) >= 0]),  # broken
        (lambda x: -x[0], lambda x: [pyo.log(x[0] + 0.9) <= 0]),  # far from binding
    ]:
        assert not ep.verify(optimiser(cost, [(-1, 2)], [near], row), evidence="local")
        assert ep.verify(optimiser(cost, [(-1, 2)], [0.1], row))


def test_the_root_of_a_square_has_a_kink():
    m = lone_player(lambda x: -pyo.sqrt(x**2), (0, 3), 0)
    assert ep.verify(m).witness.gain == approx(3)


@pytest.mark.parametrize("big", [1e7, 1e9])
def test_a_big_m_excuses_no_violation(big):
    def rows(x):
        return [x[0] <= big * (1 - x[1] - x[2]), x[1] + x[2] >= 1]

    for start in ([20, 0.5, 0.5], [20, 0.5, 0.5 - 20 / big]):
        m = optimiser(lambda x: (x[0] - 20) ** 2, [(0, 99), (0, 1), (0, 1)], start, rows)
        assert not ep.verify(m)


@pytest.mark.parametrize("spread", [8, 30])
def test_exact_logit_shares_pass_however_small(spread):
    costs = np.array([0, 1, spread]) * 10.0
    shares = np.exp(-costs) / np.exp(-costs).sum()
    m = optimiser(
        lambda x: sum(c * v + v * pyo.log(v) for c, v in zip(costs.tolist(), x)),
        [(0, 1)] * 3,
        shares,
        lambda x: [sum(x) == 1],
    )
    assert ep.verify(m).evidence == "proof"


@pytest.mark.parametrize("size", [1, 1e9])
def test_an_exact_exchange_passes_at_any_size(size):
    """Cobb-Douglas demands: with a share a of an income w, the first good's is a w."""
    bundle = [0.25 * size, 0.75 * size / 3]
    m = optimiser(
        lambda x: -0.25 * pyo.log(x[0]) - 0.75 * pyo.log(x[1]),
        [(0, None)] * 2,
        bundle,
        lambda x: [x[0] + 3 * x[1] <= size],
    )
    assert ep.verify(m).evidence == "proof"
    m.x.set_values({0: 0.251 * size, 1: 0.749 * size / 3})
    assert not ep.verify(m)


@pytest.mark.parametrize("order", [0.4, -1.5])
def test_ces_utility_is_proven_concave(order):
    def cost(x):
        return -(sum((k + 1) * v**order for k, v in enumerate(x)) ** (1 / order))

    m = optimiser(cost, [(0, None)] * 30, [1] * 30, lambda x: [sum(x) <= 30])
    assert ep.verify(m).convexity == "proven"


def _chain(n, coupling):
    """Its Hessian at 0 is tridiagonal, with the eigenvalues 2 + 2 coupling cos(k pi / (n + 1))."""
    return optimiser(
        lambda x: (
            sum(pyo.sin(v) ** 2 for v in x)
            + coupling * sum(a * b for a, b in itertools.pairwise(x))
        ),
        [(-1, 1)] * n,
        [0] * n,
    )


@pytest.mark.parametrize("n", [20, 600])
def test_second_order_conditions_at_every_size(n):
    assert ep.verify(_chain(n, 0.9), evidence="local").evidence == "local"
    saddle = _chain(n, 1.1)
    witness = ep.verify(saddle, evidence="local").witness
    assert gain_by_pyomo(saddle, witness) == approx(witness.gain) and witness.gain > 0


def test_a_large_quadratic_is_proven_by_its_inertia():
    def cost(x):
        return sum(v**2 for v in x) + 0.9 * sum(a * b for a, b in itertools.pairwise(x))

    assert ep.verify(optimiser(cost, [(-1, 1)] * 600, [0] * 600)).evidence == "proof"


@pytest.mark.parametrize("seed", range(4))
def test_concave_costs_on_an_equality_reach_the_best_vertex(seed):
    rng, n = np.random.default_rng(seed), 7
    top, linear = rng.uniform(1, 9, n), rng.uniform(5, 8, n)
    square, need = rng.uniform(0.2, 0.5, n) * linear / top, top.sum() / 2
    vertices = top * np.array(list(itertools.product((0, 1), repeat=n)))
    vertices = np.vstack([vertices + np.outer(need - vertices.sum(1), e) for e in np.eye(n)])
    vertices = vertices[((vertices >= 0) & (vertices <= top)).all(axis=1)]
    m = optimiser(
        lambda x: sum(a * v - b * v**2 for a, b, v in zip(linear.tolist(), square.tolist(), x)),
        [(0, t) for t in top.tolist()],
        rows=lambda x: [sum(x) == need],
    )
    solved(m)
    assert pyo.value(m.player.cost) == approx((vertices @ linear - vertices**2 @ square).min())


@pytest.mark.parametrize("seed", range(3))
def test_set_up_costs_reach_the_best_choice_of_plants(seed):
    """Concave costs are least at a vertex: every plant but one is shut or full."""
    rng, n = np.random.default_rng(seed), 15
    top, fixed, unit = rng.uniform(1, 9, n), rng.uniform(2, 10, n), rng.uniform(1, 3, n)
    corners, need = top * np.array(list(itertools.product((0, 1), repeat=n))), top.sum() / 3
    vertices = np.vstack([corners + np.outer(need - corners.sum(1), e) for e in np.eye(n)])
    vertices = vertices[((vertices >= 0) & (vertices <= top)).all(axis=1)]
    m = optimiser(
        lambda x: sum(f * v / (v + 0.01) + c * v for f, c, v in zip(fixed, unit, x)),
        [(0, t) for t in top.tolist()],
        rows=lambda x: [sum(x) >= need],
    )
    solved(m)
    least = (vertices / (vertices + 0.01) @ fixed + vertices @ unit).min()
    assert pyo.value(m.player.cost) == approx(least)


@pytest.mark.parametrize("budget", [15, 25])
def test_two_goods_that_pay_only_together_are_found_among_many(budget):
    m = optimiser(
        lambda x: sum(x) - x[3] * x[17] / 2,
        [(0, 10)] * 150,
        [0] * 150,
        lambda x: [sum(x) <= budget],
    )
    assert gain_by_pyomo(m, ep.verify(m).witness) > 1


def test_a_long_sum_in_a_square_hides_no_better_well():
    m = optimiser(
        lambda x: sum(map(_two_wells, x)) + 1e-6 * sum(x) ** 2,
        [(-2, 2)] * 200,
        [-1] * 199 + [1],
        lambda x: [sum(x) <= 0],
    )
    solved(m)
    assert max(values(m.x)) < 0


def _two_wells(x):
    return (x**2 - 1) ** 2 + 0.3 * x


@pytest.mark.parametrize("solver", SOLVERS)
def test_each_solver_gives_the_evidence_asked_for(solver):
    m = lone_player(_two_wells, (-2, 2), 1)
    results = pyo.SolverFactory(solver).solve(m, evidence="local")
    assert results.solver.termination_condition == pyo.TerminationCondition.locallyOptimal
    assert pyo.check_optimal_termination(results) and abs(m.x[0].value) == approx(1, abs=0.05)
    assert ep.report(results).certificate.is_equilibrium
    assert pyo.check_optimal_termination(NewFactory(solver).solve(m, evidence="local"))
    assert solved(m, solver).certificate.evidence == "proof" and m.x[0].value < -1
    assert solved(cournot(), solver, evidence="local").certificate.evidence == "proof"


def test_a_proof_that_does_not_close_is_no_success():
    m = _chain(14, 0.5)
    assert solved(m).certificate.evidence == "search"
    m = _chain(250, 0.5)
    results = pyo.SolverFactory("ep").solve(m, evidence="proof")
    report = ep.report(results)
    assert report.status == "unproven" and not pyo.check_optimal_termination(results)
    assert report.certificate.evidence == "search" and not report.certificate
    with pytest.raises(NoOptimalSolutionError, match="unproven"):
        NewFactory("ep").solve(m, evidence="proof")


def test_without_time_nothing_is_claimed_of_a_nonconvex_model():
    certificate = ep.verify(lone_player(lambda x: -(x**2), (0, 1), 1), time_limit=0)
    assert not certificate and certificate.evidence is None


def test_infeasible_is_a_proof():
    def apart(distance):
        return optimiser(
            lambda x: x[0] ** 2 + x[1] ** 2,
            [(-1, 1)] * 2,
            [0, 0],
            lambda x: [(x[0] - x[1]) ** 2 >= distance**2],
        )

    assert solve(apart(1.9)).status == "optimal"
    report = solve(apart(2.1))
    assert report.status == "infeasible" and "rows[1]" in report.message


def _landscape(rng, n):
    """A bowl with waves, a narrow well and a steep set-up cost, for NumPy or Pyomo."""
    a, centre = rng.uniform(-2, 2, 6).tolist(), rng.uniform(0, 1, n).tolist()
    width, step = 10 ** rng.uniform(-2, -0.5), 10 ** rng.uniform(-9, -2)

    def cost(u, lib):
        distance = sum((v - c) ** 2 for v, c in zip(u, centre))
        waves = a[0] * lib.sin(4 * a[1] * u[0] + 3 * a[2] * u[-1]) + a[3] * u[0] * u[-1]
        return waves + a[4] * lib.exp(-distance / width**2) + a[5] * u[0] / (u[0] + step) + distance

    return cost


@settings(max_examples=40)
@given(SEEDS)
def test_a_grid_finds_no_gain_and_every_witness_holds(seed):
    rng = np.random.default_rng(seed)
    n, has_row = rng.integers(1, 3), rng.random() < 0.5
    cost, unit, money = _landscape(rng, n), 10 ** rng.uniform(-4, 7), 10 ** rng.uniform(-6, 9)
    m = optimiser(
        lambda x: money * cost([v / unit for v in x], pyo),
        [(0, unit)] * n,
        unit * rng.uniform(0, 0.4, n),
        lambda x: [sum(x) <= 0.9 * unit] * int(has_row),
    )
    if (witness := ep.verify(m).witness) is not None:
        assert gain_by_pyomo(m, witness) == approx(witness.gain, rel=1e-6) and witness.gain > 0
    solved(m)
    grid = np.meshgrid(*[np.linspace(0, 1, 40_001 if n == 1 else 601)] * n)
    least = np.where(has_row & (sum(grid) > 0.9), np.inf, cost(grid, np)).min()
    assert cost(values(m.x) / unit, np) <= least + 1e-5


@given(SEEDS)
def test_a_planted_equilibrium_passes_and_its_neighbour_fails_in_any_units_and_company(seed):
    rng = np.random.default_rng(seed)
    root, wave = rng.uniform(0.2, 0.8, 2).tolist(), rng.uniform(3, 9)

    def verdicts(units, money, crowd):
        def costs(x):
            d = [x[j] / units[j] - root[j] for j in (0, 1)]
            return [
                money * (d[i] ** 2 + pyo.sin(wave * d[i]) ** 2 * pyo.exp(d[1 - i])) for i in (0, 1)
            ]

        m = game(costs, [(0, unit) for unit in units])
        if crowd:
            m.crowd = ep.Player()
            m.crowd.z = pyo.Var(range(crowd), initialize=1e6)
            m.crowd.cost = pyo.Objective(expr=sum((z - 1e6) ** 2 for z in m.crowd.z.values()))
        for error in (0, 1e-8, 1e-4):
            m.x.set_values({j: (root[j] + error) * units[j] for j in (0, 1)})
            yield ep.verify(m).evidence

    units, money = (10 ** rng.uniform(-8, 9, 2)).tolist(), 10 ** rng.uniform(-9, 9)
    assert list(verdicts(units, money, 2000 * (seed % 8 == 0))) == ["proof", "proof", None]
