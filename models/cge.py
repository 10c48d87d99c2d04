"""A small open economy, written as equations with all its rows, as it would be in GAMS.

Three sectors make goods from labour, capital and each other's goods, and sell them at home or
abroad. Buyers mix home goods with imports, which bear a tariff. One household owns the factors, and
gets the tariff revenue and a fixed transfer from abroad. The wage is the numeraire. No row is left
out for Walras's law, and utility is a dummy objective.
"""

from math import prod

import pyomo.environ as pyo

import pyomo_ep as ep

GOODS, FACTORS = ("food", "manufactures", "services"), ("labour", "capital")
ACCOUNTS = (*GOODS, *FACTORS, "tariff", "household", "world")
# An invented social accounting matrix. Each row receives what the columns pay.
PAYMENTS = (
    (12, 18, 6, 0, 0, 0, 52, 24),
    (14, 40, 22, 0, 0, 0, 96, 30),
    (10, 24, 30, 0, 0, 0, 112, 8),
    (30, 36, 78, 0, 0, 0, 0, 0),
    (28, 24, 42, 0, 0, 0, 0, 0),
    (2, 12, 0, 0, 0, 0, 0, 0),
    (0, 0, 0, 144, 94, 14, 0, 8),
    (16, 48, 6, 0, 0, 0, 0, 0),
)
SAM = {row: dict(zip(ACCOUNTS, payments)) for row, payments in zip(ACCOUNTS, PAYMENTS)}
SUBSTITUTION = 2.5  # the elasticity between imports and home goods (Armington)
TRANSFORMATION = 2.0  # the elasticity between exports and home sales


def build() -> pyo.ConcreteModel:
    """Calibrated so that the matrix is an equilibrium with every price at 1."""
    added = {j: sum(SAM[h][j] for h in FACTORS) for j in GOODS}
    output = {j: added[j] + sum(SAM[i][j] for i in GOODS) for j in GOODS}
    exports, imports = {i: SAM[i]["world"] for i in GOODS}, SAM["world"]
    home = {i: output[i] - exports[i] for i in GOODS}
    supply = {i: home[i] + imports[i] + SAM["tariff"][i] for i in GOODS}
    tariff = {i: SAM["tariff"][i] / imports[i] for i in GOODS}
    consumption = {i: SAM[i]["household"] for i in GOODS}
    income, transfer = sum(consumption.values()), SAM["household"]["world"]
    s, t = SUBSTITUTION, TRANSFORMATION

    def positive(*sets, start=1):
        return pyo.Var(*sets, bounds=(1e-4, None), initialize=start)

    m = pyo.ConcreteModel()
    m.tariff = pyo.Param(GOODS, initialize=tariff, mutable=True)
    m.output, m.home = positive(GOODS, start=output), positive(GOODS, start=home)
    m.exports = positive(GOODS, start=exports)
    m.imports = positive(GOODS, start=lambda _, i: imports[i])
    m.supply, m.consumption = positive(GOODS, start=supply), positive(GOODS, start=consumption)
    m.employment = positive(FACTORS, GOODS, start=lambda _, h, j: SAM[h][j])
    m.factor_price, m.exchange_rate = positive(FACTORS), positive()
    m.added_price, m.output_price = positive(GOODS), positive(GOODS)
    m.home_price, m.import_price, m.price = positive(GOODS), positive(GOODS), positive(GOODS)
    m.income, m.utility = pyo.Var(initialize=income), pyo.Var(initialize=income)
    m.factor_price["labour"].fix(1)

    @m.Constraint(GOODS)
    def value_added(m, j):  # Cobb-Douglas
        return m.added_price[j] == prod(
            m.factor_price[h] ** (SAM[h][j] / added[j]) for h in FACTORS
        )

    @m.Constraint(FACTORS, GOODS)
    def factor_demand(m, h, j):
        paid = SAM[h][j] / output[j] * m.output[j] * m.added_price[j]
        return m.employment[h, j] == paid / m.factor_price[h]

    @m.Constraint(GOODS)
    def zero_profit(m, j):  # Leontief
        cost = added[j] * m.added_price[j] + sum(SAM[i][j] * m.price[i] for i in GOODS)
        return m.output_price[j] == cost / output[j]

    @m.Constraint(GOODS)
    def revenue(m, i):  # a constant elasticity of transformation
        sales = home[i] * m.home_price[i] ** (1 + t) + exports[i] * m.exchange_rate ** (1 + t)
        return m.output_price[i] == (sales / output[i]) ** (1 / (1 + t))

    @m.Constraint(GOODS)
    def export_supply(m, i):
        pull = (m.exchange_rate / m.output_price[i]) ** t
        return m.exports[i] == exports[i] / output[i] * m.output[i] * pull

    @m.Constraint(GOODS)
    def home_supply(m, i):
        pull = (m.home_price[i] / m.output_price[i]) ** t
        return m.home[i] == home[i] / output[i] * m.output[i] * pull

    @m.Constraint(GOODS)
    def border_price(m, i):
        return m.import_price[i] == m.exchange_rate * (1 + m.tariff[i]) / (1 + tariff[i])

    @m.Constraint(GOODS)
    def composite_price(m, i):  # a constant elasticity of substitution
        share = home[i] / supply[i]
        mix = share * m.home_price[i] ** (1 - s) + (1 - share) * m.import_price[i] ** (1 - s)
        return m.price[i] == mix ** (1 / (1 - s))

    @m.Constraint(GOODS)
    def import_demand(m, i):
        pull = (m.price[i] / m.import_price[i]) ** s
        return m.imports[i] == imports[i] / supply[i] * m.supply[i] * pull

    @m.Constraint(GOODS)
    def home_demand(m, i):
        return m.home[i] == home[i] / supply[i] * m.supply[i] * (m.price[i] / m.home_price[i]) ** s

    @m.Constraint(GOODS)
    def household_demand(m, i):
        return m.consumption[i] == consumption[i] / income * m.income / m.price[i]

    earnings = sum(SAM["household"][h] * m.factor_price[h] for h in FACTORS)
    duties = sum(m.tariff[i] * m.imports[i] for i in GOODS)
    m.budget = pyo.Constraint(expr=m.income == earnings + m.exchange_rate * (duties + transfer))
    # In money at the benchmark's prices, so that its change is the equivalent variation.
    index = prod((m.consumption[i] / c) ** (c / income) for i, c in consumption.items())
    m.welfare = pyo.Constraint(expr=m.utility == income * index)

    @m.Constraint(GOODS)
    def goods_market(m, i):
        inputs = sum(SAM[i][j] / output[j] * m.output[j] for j in GOODS)
        return m.supply[i] == m.consumption[i] + inputs

    @m.Constraint(FACTORS)
    def factor_market(m, h):
        return sum(m.employment[h, :]) == SAM["household"][h]

    m.payments = pyo.Constraint(expr=sum(m.imports.values()) == sum(m.exports.values()) + transfer)
    m.dummy = pyo.Objective(expr=m.utility, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    m, solver = build(), pyo.SolverFactory("ep")
    variables = list(m.component_data_objects(pyo.Var))
    benchmark, utility = [var.value for var in variables], m.utility.value
    for var in variables:  # away from the answer, so that replicating it is a test
        var.value *= 1 if var.fixed else 1.1
    status = ep.report(solver.solve(m)).status
    error = max(abs(var.value / known - 1) for var, known in zip(variables, benchmark))
    print(f"Benchmark: {status}, and replicated to within {error:.0e}.")

    m.tariff["manufactures"] = 0
    status, gain = ep.report(solver.solve(m)).status, m.utility.value - utility
    print(f"Without the tariff on manufactures: {status}.")
    before, after = SAM["world"]["manufactures"], m.imports["manufactures"].value
    print(f"Their imports go from {before} to {after:.1f}.")
    print(f"Welfare changes by {gain:+.3f}, which is {gain / utility:+.2%} of income.")
