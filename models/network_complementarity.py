"""The network Cournot model with its KKT conditions derived by hand, beside the declared one."""

from collections import defaultdict

import network_cournot
import pyomo.environ as pyo
from network_cournot import COSTS, RHO, SIGMA, TAU
from pyomo.mpec import Complementarity, complements

import pyomo_ep as ep


def build(**data) -> pyo.ConcreteModel:
    """It takes the arguments of network_cournot.build, and reads only the data from that model."""
    source = network_cournot.build(**data)
    arcs, routes = source.network.arcs, source.routes
    firms, markets, shipments = list(source.firms), list(source.markets), list(source.flow)
    stops = [(i, node) for i in firms for node in source.firm[i].balance]

    m = pyo.ConcreteModel()
    m.sales = pyo.Var(firms, markets, initialize=1)
    m.flow = pyo.Var(shipments, initialize=1)
    m.rent = pyo.Var(firms, initialize=0)  # of production capacity
    m.toll = pyo.Var(list(routes), initialize=0)  # for each unit of a path's travel time
    m.worth = pyo.Var(stops, initialize=0)  # of a unit at a node, over that at the plant

    def worth(i, node):
        return 0 if node == i else m.worth[i, node]

    def volume(a):
        return sum(m.flow[i, a] for i in firms if (i, a) in m.flow)

    def selling(m, i, j):
        pi, K, delta = COSTS[firms.index(i) % len(COSTS)]
        supply = sum(m.sales[:, j]) + SIGMA
        revenue = RHO ** (1 / TAU) * supply ** (-1 / TAU) * (1 - m.sales[i, j] / (TAU * supply))
        cost = pi + (sum(m.sales[i, :]) / K) ** delta + m.rent[i] + worth(i, j)
        return complements(m.sales[i, j] >= 0, cost - revenue >= 0)

    def shipping(m, i, a):
        arc = arcs[a]
        delay = (
            arc.time * arc.b * arc.power * volume(a) ** (arc.power - 1) / arc.capacity**arc.power
        )
        cost = arc.cost + sum(m.toll[r] * delay for r in routes if a in routes[r])
        return complements(m.flow[i, a] >= 0, cost + worth(i, arc.tail) - worth(i, arc.head) >= 0)

    def production(m, i):
        return complements(m.rent[i] >= 0, sum(m.sales[i, :]) <= source.capacity[i].value)

    def congestion(m, r):
        time = sum(arcs[a].travel_time(volume(a)) for a in routes[r])
        return complements(m.toll[r] >= 0, time <= source.limit[r].value)

    m.selling = Complementarity(firms, markets, rule=selling)
    m.shipping = Complementarity(shipments, rule=shipping)
    m.production = Complementarity(firms, rule=production)
    m.congestion = Complementarity(list(routes), rule=congestion)
    surplus = defaultdict(int, {(i, j): -m.sales[i, j] for i in firms for j in markets})
    for i, a in shipments:
        surplus[i, arcs[a].head] += m.flow[i, a]
        surplus[i, arcs[a].tail] -= m.flow[i, a]
    m.balance = pyo.Constraint(stops, rule=lambda m, i, node: surplus[i, node] == 0)
    return m


if __name__ == "__main__":
    declared, by_hand = network_cournot.build(), build()
    print(ep.compare(declared))
    print("\nThe distances include the flows, which are not unique. The sales are:\n")
    for m in (declared, by_hand):
        pyo.assert_optimal_termination(pyo.SolverFactory("ep").solve(m))
    print(f"{'firm, market':14}{'declared':>12}{'by hand':>12}")
    for index, sales in declared.sales.items():
        print(f"{index!s:14}{sales.value:12.6f}{by_hand.sales[index].value:12.6f}")
