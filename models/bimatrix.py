"""A two-player game in mixed strategies. By default, the battle of the sexes."""

import pyomo.environ as pyo

import pyomo_ep as ep


def build(row_payoffs=((3, 0), (0, 2)), column_payoffs=((2, 0), (0, 3))) -> pyo.ConcreteModel:
    """Both payoffs are indexed by the row's strategy, then the column's."""
    rows, columns = range(len(row_payoffs)), range(len(row_payoffs[0]))
    m = pyo.ConcreteModel()
    m.row, m.column = ep.Player(), ep.Player()
    m.row.mix = pyo.Var(rows, domain=pyo.NonNegativeReals)
    m.column.mix = pyo.Var(columns, domain=pyo.NonNegativeReals)
    for player, payoffs in ((m.row, row_payoffs), (m.column, column_payoffs)):
        outcomes = (payoffs[i][j] * m.row.mix[i] * m.column.mix[j] for i in rows for j in columns)
        player.payoff = pyo.Objective(expr=sum(outcomes), sense=pyo.maximize)
        player.simplex = pyo.Constraint(expr=sum(player.mix.values()) == 1)
    return m


if __name__ == "__main__":
    print(ep.find_all(build()))
