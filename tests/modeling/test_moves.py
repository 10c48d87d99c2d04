import io
import logging
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import pyomo_ep as ep
from pyomo_ep.modeling.declarations import collect


def regulated():
    m = pyo.ConcreteModel()
    m.q, m.permit, m.tax = pyo.Var([1, 2]), pyo.Var([1, 2]), pyo.Var()
    m.firm, m.market, m.state = ep.Player([1, 2]), ep.VariationalInequality(), ep.Player()
    for i, firm in m.firm.items():
        firm.controls(m.q[i])
        firm.cost = pyo.Objective(expr=(m.q[i] - 5 + m.tax) ** 2)
        firm.cap = pyo.Constraint(expr=m.q[i] <= 4)
    m.market.pair_dual(m.permit, m.firm[:].cap)
    m.state.controls(m.tax)
    m.state.cost = pyo.Objective(expr=m.tax**2)
    m.state.budget = pyo.Constraint(expr=m.tax <= 1)
    m.state.anticipates(m.firm, [m.market, m.firm[1]])
    return m


def declared(m, block):
    return next(item for item in collect(m).blocks if item.block is block)


def followers(m):
    return declared(m, m.state).followers


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_followers_and_duals_survive_copying(copy):
    m = copy(regulated())
    assert followers(m) == [m.firm[1], m.firm[2], m.market]
    (first, cap), _ = declared(m, m.market).duals
    assert first is m.permit[1] and cap is m.firm[1].cap


def test_deactivating_a_follower_and_fixing_a_dual_drop_them():
    m = regulated()
    m.firm[2].deactivate()
    with pytest.raises(ep.ModelError, match=r"market pairs permit\[2\].*firm\[2\].cap.*has none"):
        collect(m)
    m.permit[2].fix(0)
    assert followers(m) == [m.firm[1], m.market] and len(declared(m, m.market).duals) == 1


def test_a_plain_block_stands_for_the_blocks_in_it():
    m = regulated()
    m.abroad = pyo.Block()
    m.state.anticipates(m.abroad)
    with pytest.raises(ep.ModelError, match="abroad, which holds no Player"):
        collect(m)
    m.abroad.firm = ep.Player()
    assert followers(m)[-1] is m.abroad.firm


def test_pprint_shows_the_order_of_moves():
    stream = io.StringIO()
    regulated().pprint(ostream=stream)
    assert "anticipates: firm, market" in stream.getvalue()
    assert "permit[1] with the dual of firm[1].cap" in stream.getvalue()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m.firm[1].anticipates(m.market), r"state anticipates firm\[1\], which.*three"),
        (lambda m: m.firm[1].anticipates(m.state), r"firm\[1\] anticipates state, which.*cycle"),
        (lambda m: m.state.anticipates(m.state), "cycle"),
        (lambda m: m.state.anticipates(regulated().market), "not a part of the problem"),
        (lambda m: m.state.anticipates(m.q), "q, which is not a block"),
        (lambda m: m.market.pair_dual(m.tax, m.state.budget), "binds the leader state"),
        (lambda m: m.market.pair_dual(m.tax, m.state.cost), "state.cost for tax.*no dual"),
        (lambda m: m.market.pair_dual(m.state.budget, m.tax), "not a Var"),
    ],
)
def test_impossible_orders_and_duals_are_refused(spoil, message):
    m = regulated()
    with pytest.raises(ep.ModelError, match=message):
        spoil(m)
        collect(m)


def test_the_fingerprint_knows_followers_and_the_home_of_a_condition():
    m = regulated()
    m.extra = ep.Player()
    m.pair = pair = Complementarity(expr=complements(m.tax >= 0, m.q[1] >= 0))
    prints = [collect(m).fingerprint()]
    m.state.anticipates(m.extra)
    prints.append(collect(m).fingerprint())
    m.del_component(pair)
    m.state.pair = pair
    prints.append(collect(m).fingerprint())
    assert len({tuple(map(id, items)) for items in prints}) == 3
    assert declared(m, m.state).complementarities == [pair]


@pytest.mark.parametrize("is_anticipated", [False, True])
def test_nesting_warns_once_unless_it_is_an_order_of_moves(is_anticipated, caplog):
    m = regulated()
    m.state.inner = ep.Player()
    if is_anticipated:
        m.state.anticipates(m.state.inner)
    with caplog.at_level(logging.WARNING, "pyomo_ep"):
        collect(m), collect(m)
    assert caplog.text.count("state.anticipates(state.inner)") == (not is_anticipated)
