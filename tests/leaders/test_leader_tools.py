"""What the other tools do with leaders."""

import pickle

import network_tolls
import pyomo.environ as pyo
import pytest
import strategic_generator
from hierarchies import (
    POSITIVE,
    bilevel,
    entry,
    mpec,
    oligopoly,
    solve,
    solved,
    two_valleys,
    values,
)
from pyomo.mpec import Complementarity, complements
from pytest import approx

import pyomo_ep as ep


def test_cournot_is_refuted_by_a_choice_with_its_response():
    m = entry(start=(4, 4))
    certificate = ep.verify(m)
    witness = certificate.witness
    assert not certificate and values(m.x, m.y) == [4, 4]
    assert [witness.block, witness.reply[m.x], witness.reply[m.y]] == [
        "leader",
        approx(6),
        approx(3),
    ]
    assert [witness.gain, certificate.regret[m.leader]] == approx([2, 2])
    assert certificate.regret[m.follower] == approx(0, abs=1e-9)


def test_a_local_optimum_passes_only_as_local():
    m = two_valleys((0, 0))
    assert ep.verify(m, evidence="local").evidence == "local"
    assert ep.verify(m).witness.gain == approx(5)


@pytest.mark.parametrize(
    "m",
    [
        two_valleys((5, 0)),
        bilevel(lambda x, y: x - 3 * y, lambda x, y: (y - x) ** 2, (0, 1), POSITIVE, start=(0, 0)),
        bilevel(lambda x, y: y - x**2, lambda x, y: (y + 1) ** 2, y=POSITIVE, start=(0, 0)),
        mpec(lambda x, y: x - y + y**2, lambda x, y: [(x >= 0, y >= 0)], start=(0, 0)),
    ],
)
def test_a_corner_or_a_saddle_is_not_even_local(m):
    assert ep.verify(m, evidence="local").witness is not None


def test_a_followers_kkt_point_is_no_response():
    m = bilevel(lambda x, y: x**2 + y**2, lambda x, y: x * y - y**2, start=(0, 0))
    assert ep.verify(m).witness.block == "follower"


def test_what_is_violated_is_named():
    m = mpec(lambda x, y: x + y, lambda x, y: [(x >= 0, y >= 0)], lambda x, y: [x <= 2], (1, 1))
    assert "pairs[0] is violated by 1" in ep.verify(m).message
    m.x.value, m.y.value = 3, 0
    assert "rows[1] is violated by 1" in ep.verify(m).message


def test_new_data_and_copies():
    m = entry()
    report = solved(m)
    assert pickle.loads(pickle.dumps(report)).status == "optimal"
    m.cost.value = 5
    m.x.setub(6.5)
    for copy in (m, m.clone(), pickle.loads(pickle.dumps(m))):
        solved(copy)
        assert values(copy.x, copy.y) == approx([6.5, 0.25])


def test_sweep_and_compare():
    m = entry()
    table = ep.sweep(m, [{"cost": cost} for cost in (0, 5, 8)])
    assert [row["x"] for row in table] == approx([6, 7, 6])
    ours, refusing, exported = ep.compare(m, ["ep", "ep_direct", "ep_ipopt"], tol=1e-5)
    assert ours["verified"] and exported["verified"] and exported["distance"] < 1e-4
    assert "anticipates" in refusing["message"]


@pytest.mark.parametrize(
    "name", ["ep_newton", "ep_direct", "ep_descent", "ep_penalty", "ep_simplicial"]
)
def test_other_solvers_refuse(name):
    with pytest.raises(ep.ModelError, match=rf"{name} .*leader anticipates follower.*'ep'"):
        pyo.SolverFactory(name).solve(entry())


@pytest.mark.parametrize("tool", ["find_all", "gap", "gap_model", "diagnose"])
def test_other_tools_refuse(tool):
    with pytest.raises(ep.ModelError, match=rf"leader anticipates follower.*ep\.{tool}"):
        getattr(ep, tool)(entry(start=(4, 4)))


def test_a_follower_with_complementarity_is_a_third_level():
    m = entry()
    m.follower.pair = Complementarity(expr=complements(m.y >= 0, m.y >= m.x))
    with pytest.raises(ep.ModelError, match=r"leader anticipates follower.*follower\.pair.*three"):
        solve(m)


def test_a_row_shared_by_leaders_has_no_dual():
    m = oligopoly(2, 1)
    m.cap, m.price = pyo.Constraint(expr=m.q[0] + m.q[1] <= 5), pyo.Var()
    m.state = ep.VariationalInequality()
    m.state.pair_dual(m.price, m.cap)
    with pytest.raises(ep.ModelError, match="state pairs price with the dual of cap"):
        solve(m)


@pytest.mark.parametrize(
    "transformation", ["mpec.simple_nonlinear", "mpec.simple_disjunction", "mpec.standard_form"]
)
def test_the_exported_mpec_suits_pyomo(transformation):
    m = pyo.TransformationFactory("ep.mcp").create_using(strategic_generator.build())
    pyo.TransformationFactory(transformation).apply_to(m)
    (objective,) = m.component_data_objects(pyo.Objective, active=True)
    assert objective is m.generator.profit


def test_the_exported_mpec_has_the_same_answer():
    m = pyo.TransformationFactory("ep.mcp").create_using(entry(5))
    solved(m, "proof")
    assert values(m.x, m.y) == approx([7, 0])
    with pytest.raises(ep.ModelError, match=r"firm\[0\] moves at the same time as firm\[1\]"):
        pyo.TransformationFactory("ep.mcp").apply_to(oligopoly(2, 1))


def test_the_generator_withholds():
    """With coal at its capacity, the full line leaves 55 to be made in the south."""
    m = strategic_generator.build()
    solved(m, "proof")
    assert [m.output["gas"].value, m.price["south"].value] == approx([55, 80])


def test_tolls_are_answered_by_the_firms():
    m = network_tolls.build()
    assert solve(m, evidence="local").status == "locally optimal"
    m.regulator.deactivate()
    m.toll.fix()
    assert ep.verify(m, evidence="local")


def test_a_condition_inside_a_player_is_no_order_of_moves_until_it_is_anticipated(caplog):
    m = entry()
    m.follower.deactivate()
    m.leader.reply = Complementarity(expr=complements(m.y >= 0, 2 * m.y + m.x >= 12))
    solved(m)
    assert m.x.value == approx(4) and "leader.anticipates(leader.reply)" in caplog.text
    m.leader.anticipates(m.leader.reply)
    solved(m)
    assert m.x.value == approx(6)
