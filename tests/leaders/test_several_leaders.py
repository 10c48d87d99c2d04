"""Leaders who move at once, price makers, and variables that equal duals."""

import pyomo.environ as pyo
import pytest
from hierarchies import POSITIVE, oligopoly, player, solve, solved, values
from pyomo.mpec import Complementarity, complements
from pytest import approx

import pyomo_ep as ep


def test_two_leaders_and_two_followers():
    m = oligopoly(2, 2)
    report = solved(m, "proof")
    assert values(m.q) == approx([4, 4, 4 / 3, 4 / 3])
    assert set(report.certificate.regret) == {f"firm[{i}]" for i in range(4)}


def test_leaders_that_deter_together():
    """The follower enters unless they sell 8.5, which is more than they would alone."""
    m = oligopoly(2, 1, [0, 0, 3.5])
    solved(m, "proof")
    assert [m.q[0].value + m.q[1].value, m.q[2].value] == approx([8.5, 0])
    assert all(3.5 - 1e-6 <= m.q[i].value <= 7 + 1e-6 for i in (0, 1))


def test_a_leader_beside_a_firm_that_does_not_anticipate():
    """With margin p, the leader sells 2 p and each of the others p."""
    m = oligopoly(0, 3)
    m.firm[0].anticipates(m.firm[2])
    solved(m, "proof")
    assert values(m.q) == approx([4.8, 2.4, 2.4])


def test_leaders_with_followers_of_their_own():
    m = oligopoly(0, 4)
    m.firm[0].anticipates(m.firm[2])
    m.firm[1].anticipates(m.firm[3])
    solved(m, "proof")
    assert values(m.q) == approx([24 / 7, 24 / 7, 12 / 7, 12 / 7])


def test_leaders_share_a_row_at_one_multiplier():
    """Each leader's marginal profit is (12 - 2 q - q') / 2 - cost."""
    m = oligopoly(2, 1, [0, 0.5, 0])
    m.cap, m.dual = (
        pyo.Constraint(expr=m.q[0] + m.q[1] <= 5),
        pyo.Suffix(direction=pyo.Suffix.IMPORT),
    )
    solved(m, "proof")
    assert [*values(m.q), m.dual[m.cap]] == approx([3, 2, 3.5, 2])


def test_a_game_without_an_equilibrium_ends_without_a_claim():
    """Pang and Fukushima's example: one leader wants x + x' = 1, and the other jumps at 1/2."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var([0, 1], bounds=(0, 1)), pyo.Var(bounds=POSITIVE)
    m.follower = player([m.y], (m.x[0] + m.x[1] - 1) * m.y + m.y**2 / 2)
    m.first, m.second = player([m.x[0]], m.x[0] / 2 + m.y), player([m.x[1]], -m.x[1] / 2 - m.y)
    for leader in (m.first, m.second):
        leader.anticipates(m.follower)
    report = solve(m)
    assert report.status == "stalled" and not report.certificate


def test_complementarity_inside_each_player():
    m = oligopoly(0, 2)
    m.copy = pyo.Var([0, 1])
    for i, firm in m.firm.items():
        margin = 12 - sum(m.q.values()) - m.copy[i]
        firm.controls(m.copy[i])
        firm.profit.expr = margin * m.q[i]
        firm.reply = Complementarity(expr=complements(m.copy[i] >= 0, m.copy[i] >= margin))
    solved(m, "proof")
    assert values(m.q, m.copy) == approx([4, 4, 2, 2])


def market(equation, bounds=(None, None)):
    """A price maker and a price taker, each with the cost q^2 / 2."""
    m = pyo.ConcreteModel()
    m.q, m.price = (
        pyo.Var([0, 1], bounds=POSITIVE, initialize=1),
        pyo.Var(bounds=bounds, initialize=1),
    )
    m.market = ep.VariationalInequality()
    m.market.pair(m.price, equation(m.price, m.q[0] + m.q[1]))
    m.maker, m.taker = (player([q], q**2 / 2 - m.price * q) for q in m.q.values())
    m.maker.anticipates(m.market)
    return m


@pytest.mark.parametrize(
    "equation",
    [
        lambda price, total: total - 12 + price,
        lambda price, total: pyo.exp(price / 12) - pyo.exp(1 - total / 12),
        lambda price, total: pyo.sinh((total - 12 + price) / 12),  # which has no formula here
    ],
)
@pytest.mark.parametrize("bounds", [(None, None), POSITIVE])
def test_a_price_maker_beside_a_price_taker(equation, bounds):
    m = market(equation, bounds)
    assert solve(m, evidence="local").certificate
    assert values(m.price, m.q) == approx([4.8, 2.4, 4.8])


def test_a_formula_costs_what_the_substituted_model_does():
    def demand(price, total):
        return total - 20 * price**-1.5

    implicit, substituted = market(demand), market(demand)
    substituted.maker.deactivate()
    q = substituted.q
    substituted.knowing = player([q[0]], q[0] ** 2 / 2 - ((q[0] + q[1]) / 20) ** (-2 / 3) * q[0])
    reports = solved(implicit, "proof"), solved(substituted, "proof")
    assert values(implicit.q) == approx(values(q))
    assert reports[0].evaluations <= reports[1].evaluations + 2


def test_a_price_makers_witness_holds_the_price():
    m = market(lambda price, total: total - 12 + price)
    m.q.set_values({0: 4, 1: 4})
    m.price.value = 4
    witness = ep.verify(m).witness
    assert [witness.reply[m.q[0]], witness.reply[m.price]] == approx([8 / 3, 16 / 3])


def permits(row, sense=pyo.maximize):
    """Two Cournot firms, whose rebate on each unit is half of the permit's price."""
    m = oligopoly(0, 2)
    m.permit, m.state = pyo.Var(), ep.VariationalInequality()
    m.cap = pyo.Constraint(expr=row(m.q[0] + m.q[1]))
    m.state.pair_dual(m.permit, m.cap)
    for i, firm in m.firm.items():
        firm.profit.expr = -sense * firm.profit.expr + m.permit / 2 * m.q[i]
        firm.profit.sense = sense
    return m


@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
@pytest.mark.parametrize(
    ("row", "total", "dual"),
    [
        (lambda total: total <= 4, 4, 12),  # 12 - 3 q = dual / 2
        (lambda total: total == 10, 10, -6),
        (lambda total: (10, total, 11), 10, -6),
        (lambda total: total <= 9, 8, 0),
    ],
)
def test_a_paired_dual_has_pyomos_sign(row, total, dual, sense):
    m = permits(row, sense)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solved(m, "proof")
    assert [sum(values(m.q)), m.permit.value] == approx([total, -sense * dual], abs=1e-9)
    assert m.dual[m.cap] == approx(m.permit.value, abs=1e-9)
    assert ep.verify(m.clone())
    m.permit.value += 1
    assert not ep.verify(m)


def test_a_price_stops_at_its_bound():
    """At the ceiling 3, the maker cannot raise the price, and sells as much as the taker."""
    m = market(lambda price, total: total - 12 + price, (0, 3))
    solved(m)
    assert values(m.price, m.q) == approx([3, 3, 3])
