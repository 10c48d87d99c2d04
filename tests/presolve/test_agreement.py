"""The way a model is written changes neither its answer, nor its duals, nor its evidence."""

import numpy as np
import pyomo.environ as pyo
import pytest
from games import SEEDS, SOLVERS, solve, solved, values
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import pyomo_ep as ep

HABITS = ["cost", "chain", "capped total", "rows", "equal bounds", "twice", "market"]


def written(habits, seed):
    """A strongly monotone game in x, the same whatever the habits. Its bounds and rows may bind."""
    rng, m, players, own = np.random.default_rng(seed), pyo.ConcreteModel(), range(2), range(3)

    def draw(low, high):
        return float(rng.uniform(low, high))

    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    m.x, m.firm = pyo.Var(players, own), ep.Player(players)
    m.scale = pyo.Param(initialize=draw(0.5, 3), mutable=True)
    m.price, m.market = pyo.Var(bounds=(0, 9)), ep.VariationalInequality()
    excess = m.price - 1 + 0.2 * sum(m.x[:, 0])
    if "market" in habits:
        m.excess = pyo.Var()
        m.market.pair(m.excess, excess - m.excess)
        excess = m.excess
    m.market.pair(m.price, excess)

    def define(firm, name, expression, bounds=(None, None), factor=1):
        firm.add_component(name, var := pyo.Var(bounds=bounds))
        firm.add_component(f"{name}_is", pyo.Constraint(expr=factor * var == factor * expression))
        return var

    for i, firm in m.firm.items():
        x, rival, sense = list(m.x[i, :]), list(m.x[1 - i, :]), int(rng.choice([-1, 1]))
        firm.controls(x)
        firm.limits = pyo.ConstraintList()
        for v in x:
            low, high, factor = draw(-1, 0), draw(0.2, 2), draw(0.5, 4)
            if "rows" in habits:
                firm.limits.add(-factor * v <= -factor * low)
                firm.limits.add(m.scale * v <= m.scale * high)
            else:
                v.bounds = low, high
        fee, cap = draw(0.5, 1), draw(0.3, 2)
        if "equal bounds" in habits:
            fee = firm.fee = pyo.Var(bounds=(fee, fee))
        total = x[0] + 2 * x[1]
        if "capped total" in habits:
            total = define(firm, "total", total, (None, cap))
        else:
            firm.cap = pyo.Constraint(expr=total <= cap)
        wear = pyo.exp(x[2] / 2) + 0.2 * x[1] * rival[1]
        if "chain" in habits:
            wear = define(firm, "wear", 2 * define(firm, "half", wear / 2), factor=m.scale)
        cost = sum((v - draw(-1, 2)) ** 2 + draw(-0.3, 0.3) * v * w for v, w in zip(x, rival))
        cost += fee * wear + 0.1 * total**2 - 0.2 * m.price * x[0]
        goal = define(firm, "net", sense * cost) if "cost" in habits else sense * cost
        firm.goal = pyo.Objective(expr=goal, sense=sense)
    use, most = m.x[0, 2] + m.x[1, 2] + m.x[0, 0], draw(0, 1)
    m.shared = pyo.Constraint(expr=use <= most)
    if "twice" in habits:
        m.again = pyo.Constraint(expr=3 * use <= 3 * most)
        m.looser = pyo.Constraint(expr=use <= most + 1)
    return m


def by_name(m):
    """Only the sum of the duals of equal rows is determined."""
    found = {v.name: v.value for v in m.component_data_objects(pyo.Var)}
    found |= {f"dual {c.name}": m.dual[c] for c in m.component_data_objects(pyo.Constraint)}
    found |= {f"rc {v.name}": m.rc[v] for v in m.component_data_objects(pyo.Var)}
    found["dual shared"] += 3 * found.pop("dual again", 0.0)
    return found


@settings(max_examples=12)
@given(st.sets(st.sampled_from(HABITS), min_size=2), SEEDS)
def test_presolve_on_and_off_agree_in_values_and_duals(habits, seed):
    on, off = written(habits, seed), written(habits, seed)
    solved(on)
    assert solve(off, presolve=False, evidence="local").certificate
    assert by_name(on) == approx(by_name(off), abs=1e-6)
    assert ep.verify(off) and ep.verify(on, presolve=False, evidence="local")


@settings(max_examples=12)
@given(st.sets(st.sampled_from(HABITS), min_size=1), SEEDS)
def test_a_rewritten_game_has_the_same_answer_and_evidence(habits, seed):
    plain, rewritten = written([], seed), written(habits, seed)
    first, second = solved(plain).certificate, solved(rewritten).certificate
    assert values(rewritten.x) == approx(values(plain.x), abs=1e-7)
    assert by_name(rewritten)["dual shared"] == approx(plain.dual[plain.shared], abs=1e-7)
    assert first.evidence == second.evidence == "proof"
    assert first.convexity == second.convexity == "proven"


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_takes_every_habit(solver):
    plain, rewritten = written([], 3), written(HABITS, 3)
    solved(plain)
    assert solved(rewritten, solver).certificate.evidence == "proof"
    assert values(rewritten.x) == approx(values(plain.x), abs=1e-6)


def test_find_all_diagnose_and_compare_take_every_habit():
    plain, rewritten = written([], 4), written(HABITS, 4)
    solved(plain)
    assert ep.diagnose(rewritten).monotone.holds == ep.diagnose(plain).monotone.holds
    assert all(row["verified"] for row in ep.compare(rewritten, ["ep", "ep_descent"]))
    (found,) = ep.find_all(rewritten)
    found.load()
    assert values(rewritten.x) == approx(values(plain.x), abs=1e-7)
    assert rewritten.firm[0].net.value == approx(pyo.value(plain.firm[0].goal))
