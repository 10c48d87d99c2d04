import five_firm_cournot
import network_complementarity
import network_cournot
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
import river_basin
from games import bifunction, cournot, lone_player, solve, solved, values, vi
from pyomo.mpec import Complementarity, complements
from pytest import approx

import pyomo_ep as ep


def every_kind_of_bound():
    bounds = [(None, None), (0, None), (None, 1), (0, 1), (2, 2), (0, 3)]
    m = vi(lambda x: [x[0] - 2, x[1] + 1, x[2] - 5, x[3] - 4, x[4], 1], bounds)
    m.band = pyo.Constraint(expr=(2.5, m.x[0] + m.x[1], 9))
    m.line = pyo.Constraint(expr=m.x[5] == m.x[3])
    return m


MODELS = [
    (lambda: cournot(limit=8), "q", [2, 2]),
    (river_basin.build, "q", [21.144796, 16.027853, 2.725963]),
    (every_kind_of_bound, "x", [2.5, 0, 1, 1, 2, 1]),
    (lambda: bifunction(lambda x, y: (x[0] + y[0] - 4) * (y[0] - x[0]), [(0, 5)]), "x", [2]),
    (lambda: lone_player(lambda x: abs(x - 1) + 0.1 * x**2, (-5, 5)), "x", [1]),
]


@pytest.mark.parametrize("solver", ["ep_ipopt", "pounce", "ep", "ep_direct"])
@pytest.mark.parametrize(("build", "name", "expected"), MODELS)
def test_the_exported_system_solves(build, name, expected, solver):
    m = pyo.TransformationFactory("ep.mcp").create_using(build())
    if solver in ("ep_ipopt", "pounce"):
        pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m)
        m.nothing = pyo.Objective(expr=0)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    assert values(m.component(name)) == approx(expected, abs=2e-4)


@pytest.mark.parametrize("build", [*(build for build, _, _ in MODELS), network_cournot.build])
def test_the_nl_file_for_path_is_square(build, tmp_path):
    m = build()
    for transformation in ("ep.mcp", "mpec.nl"):
        pyo.TransformationFactory(transformation).apply_to(m)
    m.write(str(tmp_path / "model.nl"))
    header = (tmp_path / "model.nl").read_text().splitlines()
    variables, constraints, objectives = map(int, header[1].split()[:3])
    assert variables == constraints and objectives == 0
    assert sum(map(int, header[2].split()[2:4])) > 0  # complementarity rows


def test_multipliers_map_back_and_params_stay_mutable():
    m = cournot(limit=8)
    pyo.TransformationFactory("ep.mcp").apply_to(m)
    solved(m)
    assert m.kkt.multiplier["limit"].value == approx(0.75)
    assert pyo.value(m.kkt.shadow_price["limit"]) == approx(0.75)
    m.cost = 7
    solved(m)
    assert values(m.q) == approx([1, 1])


@pytest.mark.parametrize("solver", ["ep", "ep_newton", "ep_direct"])
@pytest.mark.parametrize(
    ("pair", "expected"),
    [
        (lambda x, y: (x >= 0, x + y - 5 >= 0), 2),
        (lambda x, y: (x + y >= 5, x >= 3), 3),
        (lambda x, y: (x <= 1, x + y <= 5), 1),
        (lambda x, y: (pyo.inequality(0, x, 1.5), x + y - 5), 1.5),
        (lambda x, y: (x + y - 5, pyo.inequality(2.5, x, 9)), 2.5),
        (lambda x, y: (x + y == 5, x), 2),
        (lambda x, y: (2 * x - 6 >= 0, x + y - 5 >= 0), 3),
        (lambda x, y: (pyo.inequality(0, x + y, 2), x - 9), 0.5),
    ],
)
def test_every_form_of_a_hand_written_condition(solver, pair, expected):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.condition = Complementarity(expr=complements(*pair(m.x, m.y)))
    m.equation = pyo.Constraint(expr=m.y == m.x + 1)
    solved(m, solver)
    assert [m.x.value, m.y.value] == approx([expected, expected + 1]) and ep.verify(m)


def test_a_model_that_is_not_square_names_what_is_unmatched():
    m = pyo.ConcreteModel()
    m.x, m.spare = pyo.Var(), pyo.Var()
    m.condition = Complementarity(expr=complements(m.x >= 0, m.x + m.spare >= 1))
    with pytest.raises(ep.ModelError, match="without a condition: spare"):
        solve(m)
    m.spare.fix(0)
    m.extra = pyo.Constraint(expr=m.x == 0.5)
    report = solve(m)
    assert report.status == "stalled" and "extra is off by 0.5" in report.message


def test_the_hand_written_network_agrees():
    declared, by_hand = network_cournot.build(), network_complementarity.build()
    solved(declared)
    solved(by_hand)
    assert values(by_hand.sales) == approx(values(declared.sales))


def test_compare_makes_rows_of_failures(capfd):
    m = five_firm_cournot.build(cap=100)
    entries = [
        "ep",
        ("ep_descent", {"max_iterations": 1}),
        "ep_ipopt",
        "pounce",
        "highs",
        "nothing",
    ]
    table = ep.compare(m, entries, tol=1e-5)
    statuses = ["optimal", "iteration limit", "optimal", "optimal", "error", "unavailable"]
    assert [row["status"] for row in table] == statuses
    assert [row["verified"] for row in table] == [status == "optimal" for status in statuses]
    assert table[1]["distance"] > 0.1 > 1e-4 > table[2]["distance"]
    assert table.to_pandas().shape[0] == 6 and "unavailable" in str(table)
    assert values(m.q).tolist() == [10] * 5 and capfd.readouterr() == ("", "")
