"""Pyomo's transformations and views: each gives the right answer, or a ModelError."""

import pickle

import pyomo.environ as pyo
import pytest
from games import SEEDS, cournot, solve, solved, values
from hypothesis import given, settings
from numpy.random import default_rng
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.dae.flatten import flatten_dae_components
from pyomo.mpec import Complementarity, complements
from pyomo.util.check_units import assert_units_consistent
from pyomo.util.subsystems import create_subsystem_block
from pytest import approx

import pyomo_ep as ep


def transform(name, m, **options):
    pyo.TransformationFactory(name).apply_to(m, **options)
    return m


def three_kinds():
    """Each x would be its target 5, 6, 7, and one multiplier of 2 brings their sum down to 12."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 10))
    m.target = pyo.Expression(expr=6)
    m.player, m.vi, m.f = ep.Player(), ep.VariationalInequality(), ep.Bifunction()
    m.player.controls(m.x[0])
    m.player.cost = pyo.Objective(expr=(m.x[0] - 5) ** 2 / 2)
    m.vi.pair(m.x[1], m.x[1] - m.target)
    y = m.f.trial(m.x[2])
    m.f.define(((y - 7) ** 2 - (m.x[2] - 7) ** 2) / 2)
    m.total = pyo.Constraint(expr=sum(m.x.values()) <= 12)
    return m


def scale(m, factors, **options):
    m.del_component("scaling_factor")
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update(factors)
    return transform("core.scale_model", m, **options)


@settings(max_examples=8)
@given(SEEDS)
def test_scaling_keeps_the_equilibrium(seed):
    rng, m = default_rng(seed), three_kinds()
    x = list(m.x.values())
    factors = (rng.choice([-1, 1], 3) * 10 ** rng.uniform(-1, 1, 3)).tolist()
    by_default = [(None, 3.0)] if rng.random() < 0.5 else []
    scale(m, [*zip(x, factors), (m.total, 0.1), *by_default], rename=rng.random() < 0.5)
    solved(m)
    assert [var.value / factor for var, factor in zip(x, factors)] == approx([3, 4, 5])


@pytest.mark.parametrize("between", [lambda m: m, solved])
def test_scaling_twice_and_copying(between):
    m = scale(three_kinds(), [(None, 2.0)], rename=False)
    between(m)
    m = pickle.loads(pickle.dumps(scale(m, [(m.x, 5.0)], rename=False).clone()))
    solved(m)
    assert values(m.x) == approx([30, 40, 50])


def test_a_scaled_model_can_be_exported():
    m = three_kinds()
    solved(transform("ep.mcp", scale(m, [(m.x, 2.0)], rename=False)))
    assert values(m.x) == approx([6, 8, 10])


def _stored_long_ago(m):
    m.vi.del_component(m.vi._exposure.objective)
    del m.vi._exposure
    return m


def _with_a_condition(m):
    m.slack = pyo.Var()
    m.pair = Complementarity(expr=complements(m.slack >= 0, m.slack - m.x[0] >= 0))
    return m


def _with_a_dual(m):
    m.price = pyo.Var()
    m.vi.pair_dual(m.price, m.total)
    return m


def _linked(m):
    m.link = pyo.Constraint(expr=m.x[1] == m.x[2])
    return m


def _capping_a_rival(m):
    m.player.cap = pyo.Constraint(expr=2 * m.x[1] <= 3)
    return m


def _shifted(m):
    for objective in m.component_data_objects(pyo.Objective):
        objective.expr = pyo.expr.replace_expressions(objective.expr, {id(m.x[1]): m.x[1] + 1})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: scale(m, [(m.player.cost, 9.0)]), "player and vi and f by different factors"),
        (lambda m: scale(_stored_long_ago(m), [(m.x, 2.0)]), "vi was stored by an earlier"),
        (lambda m: scale(_with_a_condition(m), [(m.x, 2.0)]), "unscaled in the Complementarity"),
        (lambda m: scale(_with_a_dual(m), [(m.total, 2.0)]), "in different units"),
        (lambda m: transform("contrib.aggregate_vars", _linked(m)), "cannot do so in vi"),
        (lambda m: transform("core.add_slack_variables", m), "needs exactly one active Objective"),
        (
            lambda m: transform("contrib.constraints_to_var_bounds", _capping_a_rival(m)),
            r"player.cap bound player alone.*x\[1\], which binds vi",
        ),
        (_shifted, r"replaced x\[1\], which vi owns"),
    ],
)
def test_transformations_that_would_change_the_answer_are_refused(spoil, message):
    m = three_kinds()
    spoil(m)
    with pytest.raises(ep.ModelError, match=message):
        solve(m)


def test_a_stored_block_can_be_scaled_after_one_solve():
    m = _stored_long_ago(three_kinds())
    solved(m)
    solved(scale(m, [(m.x, 2.0)], rename=False))
    assert values(m.x) == approx([6, 8, 10])


def test_objectives_may_be_scaled_apart_where_nothing_is_shared():
    m = cournot()
    m.cap = pyo.Constraint(expr=m.q[1] <= 1)
    solved(scale(m, [(m.firm[1].profit, 9.0)], rename=False))
    assert values(m.q) == approx([1, 4])


@pytest.mark.parametrize(
    "name",
    [
        "core.relax_integer_vars",
        "core.fix_integer_vars",
        "core.tighten_constraints_from_vars",
        "contrib.constraints_to_var_bounds",
        "contrib.deactivate_trivial_constraints",
        "contrib.detect_fixed_vars",
        "contrib.init_vars_zero",
        "contrib.propagate_eq_var_bounds",
        "contrib.propagate_fixed_vars",
        "contrib.propagate_zero_sum",
        "contrib.remove_zero_terms",
    ],
)
def test_preprocessing_keeps_the_equilibrium(name):
    m = three_kinds()
    m.player.lots = pyo.Var(domain=pyo.Integers, bounds=(2, 2), initialize=2)
    m.player.cap = pyo.Constraint(expr=m.x[0] <= m.player.lots)
    if "integer" not in name:
        m.player.lots.fix()
    solved(transform(name, m))
    assert values(m.x) == approx([2, 4.5, 5.5])


def test_activating_every_objective_changes_nothing():
    m = three_kinds()
    for objective in m.component_data_objects(pyo.Objective):
        objective.activate()
    solved(m)
    assert values(m.x) == approx([3, 4, 5])


def test_references_are_views():
    m = cournot()
    m.firm[1].rule = pyo.Constraint(expr=m.q[1] <= m.q[2] / 2)
    m.firm[2].rule = pyo.Constraint(expr=m.q[2] <= 9)
    m.unused = pyo.Block()
    m.unused.cap = pyo.Constraint(expr=m.q[2] <= 1)
    m.unused.deactivate()
    m.rules, m.caps = pyo.Reference(m.firm[:].rule), pyo.Reference(m.unused.cap)
    m.profits, m.players = pyo.Reference(m.firm[:].profit), pyo.Reference(m.firm[:])
    m.firm[2].rival, m.firm[2].seen = pyo.Reference(m.firm[1]), pyo.Reference(m.q[:])
    m.firm[2].controls(pyo.Reference(m.q[2]))
    m = m.clone()
    solved(m)
    assert values(m.q) == approx([1.8, 3.6])


def test_a_block_of_references_borrows_what_lies_outside_it():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.row = pyo.Constraint(expr=2 * m.x == 3)
    m.system = create_subsystem_block([m.row], [m.x])
    m.system.again = pyo.Reference(m.row)
    solved(m.system)
    assert m.x.value == approx(1.5)


def test_a_var_has_one_trial_under_any_view_and_it_has_the_units():
    units = pyo.units
    m = pyo.ConcreteModel()
    m.length, m.time = pyo.Var([1], units=units.m), pyo.Var(units=units.s)
    m.both = pyo.Reference({"length": m.length[1], "time": m.time})
    m.f = ep.Bifunction()
    y = m.f.trial(m.both)
    assert m.f.trial(m.time) is y["time"] and m.f.trial(m.length)[1] is y["length"]
    m.f.define(
        (m.length[1] / units.m - 2) * (y["length"] - m.length[1]) / units.m
        + (m.time / units.s - 3) * (y["time"] - m.time) / units.s
    )
    assert_units_consistent(m)
    solved(m)
    assert values(m.both) == approx([2, 3])


def over_time():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(["price", "effort", "stock"], m.t)
    m.market, m.player, m.f = ep.VariationalInequality(), ep.Player(), ep.Bifunction()
    m.market.pair(m.x["price", :], lambda m, t: m.x["price", t] - (2 + t))
    m.player.controls(m.x["effort", :])
    m.f.trial(m.x["stock", :])
    return m


@pytest.mark.parametrize(
    ("name", "options"),
    [("dae.finite_difference", {"nfe": 4}), ("dae.collocation", {"nfe": 2, "ncp": 2})],
)
def test_declarations_cover_the_points_that_discretisation_adds(name, options):
    m = pyo.TransformationFactory(name).create_using(over_time(), **options)
    x, y = m.x, m.f.trial(m.x["stock", :])
    m.player.cost = pyo.Objective(expr=sum((x["effort", t] - x["price", t]) ** 2 for t in m.t))
    m.f.define(sum((x["stock", t] - x["effort", t]) * (y[t] - x["stock", t]) for t in m.t))
    for k, view in enumerate(flatten_dae_components(m, m.t, pyo.Var)[1]):
        m.add_component(f"view{k}", view)
    solved(scale(m, [(m.x, 2.0)], rename=False))
    assert len(m.t) == 5 and values(m.x) == approx([2 * (2 + t) for _, t in m.x])


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda m: {t: m.p[t] for t in m.t}, r"found no expression for p\[0.5\]"),
        (lambda m: lambda t: m.p[t], "take the model as its first argument"),
    ],
)
def test_a_source_that_cannot_reach_a_new_point_is_refused(source, message):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.p, m.vi = pyo.Var(m.t), ep.VariationalInequality()
    m.vi.pair(m.p, source(m))
    with pytest.raises(ep.ModelError, match=message):
        pyo.TransformationFactory("dae.finite_difference").create_using(m, nfe=2)


def test_slices_of_a_derivative_and_an_empty_var():
    """Each player steers its state along t, at the rate i."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.none = pyo.Var([1, 2], m.t), pyo.Var([])
    m.rate, m.player, m.f = DerivativeVar(m.x, wrt=m.t), ep.Player([1, 2]), ep.Bifunction()
    m.f.define(sum(m.f.trial(m.none).values()))
    for i, player in m.player.items():
        player.controls(m.x[i, :], m.rate[i, :])
        m.x[i, 0].fix(0)
    transform("dae.finite_difference", m, nfe=2)
    for i, player in m.player.items():
        player.cost = pyo.Objective(expr=sum((m.rate[i, t] - i) ** 2 for t in m.t))
    solved(m)
    assert values(m.x) == approx([i * t for i, t in m.x])
