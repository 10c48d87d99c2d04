"""A regulator sets tolls on the Cournot network, knowing how the firms will respond.

The firms of network_cournot.py ignore the delays that their shipments cause. Here no path has a
limit; instead the regulator may toll the roads out of the plants' three gateways, and maximises
welfare: the consumers' benefit, less the costs of production, of shipping and of delay. A toll only
moves money, but it also cuts an output that market power has already made too small.
"""

import network_cournot
import pyomo.environ as pyo
from network_cournot import RHO, SIGMA, TAU

import pyomo_ep as ep

TOLLED = ((4, 7), (4, 8), (6, 8), (6, 9))  # arcs, by tail and head


def build(value_of_time: float = 0.02) -> pyo.ConcreteModel:
    m = network_cournot.build()
    m.congestion.deactivate()
    arcs = m.network.arcs
    position = {(arc.tail, arc.head): a for a, arc in enumerate(arcs)}
    m.value_of_time = pyo.Param(initialize=value_of_time, mutable=True)
    m.toll = pyo.Var(TOLLED, bounds=(0, 30), initialize=0)

    before_tolls = sum(firm.profit.expr for firm in m.firm.values())
    for i, firm in m.firm.items():
        used = [arc for arc in TOLLED if (i, position[arc]) in m.flow]
        firm.profit.expr = firm.profit.expr - sum(m.toll[a] * m.flow[i, position[a]] for a in used)

    def surplus(j):
        sold, power = sum(m.sales[:, j]), 1 - 1 / TAU
        return (
            RHO ** (1 / TAU) * ((sold + SIGMA) ** power - SIGMA**power) / power - m.price[j] * sold
        )

    m.delay = pyo.Expression(
        expr=sum(
            m.volume[a] * (arc.travel_time(m.volume[a]) - arc.time) for a, arc in enumerate(arcs)
        )
    )
    m.regulator = ep.Player()
    m.regulator.controls(m.toll)
    m.regulator.anticipates(m.firm)
    m.regulator.welfare = pyo.Objective(
        expr=sum(map(surplus, m.markets)) + before_tolls - m.value_of_time * m.delay,
        sense=pyo.maximize,
    )
    return m


if __name__ == "__main__":
    m = build()
    m.toll.fix(0)
    pyo.SolverFactory("ep").solve(m, evidence="local")
    untolled = pyo.value(m.regulator.welfare), pyo.value(m.delay)
    m.toll.unfix()
    print(ep.report(pyo.SolverFactory("ep").solve(m)))
    print("tolls  ", {arc: round(toll.value, 3) for arc, toll in m.toll.items()})
    print(
        f"welfare {untolled[0]:.1f} without tolls, {pyo.value(m.regulator.welfare):.1f} with them"
    )
    print(f"delay   {untolled[1]:.1f} without tolls, {pyo.value(m.delay):.1f} with them")
