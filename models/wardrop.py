"""Wardrop's traffic equilibrium: no driver has a quicker route.

    python models/wardrop.py [NETWORK_FILE TRIPS_FILE]

The files are in the TNTP format. Without them it solves Braess's paradox.
"""

import argparse
import sys
from collections import defaultdict

import pyomo.environ as pyo
from road_network import Arc, Network, read_network, read_trips

import pyomo_ep as ep


def _linear(tail, head, fixed, slope):
    return Arc(tail, head, time=fixed, capacity=1, cost=0, b=slope / fixed, power=1)


BRAESS = Network(
    (
        _linear(1, 3, 1e-8, 10),
        _linear(1, 4, 50, 1),
        _linear(3, 2, 50, 1),
        _linear(3, 4, 10, 1),
        _linear(4, 2, 1e-8, 10),
    )
)


def build(network: Network = BRAESS, trips=None) -> pyo.ConcreteModel:
    """A variational inequality in the flow from each origin on each arc."""
    demand = defaultdict(dict)
    for (origin, destination), amount in (trips or {(1, 2): 6}).items():
        demand[origin][destination] = amount
    arcs, users = network.arcs, defaultdict(list)
    usable = {origin: network.usable_arcs(origin, wanted) for origin, wanted in demand.items()}
    for origin, wanted in demand.items():
        for destination in wanted.keys() - {arcs[a].head for a in usable[origin]}:
            raise ValueError(f"There are trips from {origin} to {destination}, but no route.")
        for a in usable[origin]:
            users[a].append(origin)

    m = pyo.ConcreteModel()
    m.flow = pyo.Var([(o, a) for o in usable for a in usable[o]], domain=pyo.NonNegativeReals)
    m.volume = pyo.Expression(
        range(len(arcs)), rule=lambda m, a: sum(m.flow[o, a] for o in users[a])
    )
    m.time = pyo.Expression(range(len(arcs)), rule=lambda m, a: arcs[a].travel_time(m.volume[a]))
    m.beckmann = pyo.Expression(expr=sum(arc.integral(m.volume[a]) for a, arc in enumerate(arcs)))
    m.drivers = ep.VariationalInequality()
    m.drivers.pair(m.flow, lambda origin, a: m.time[a])
    arriving = defaultdict(list)
    for (origin, a), flow in m.flow.items():
        arriving[origin, arcs[a].head].append(flow)
        if arcs[a].tail != origin:
            arriving[origin, arcs[a].tail].append(-flow)
    m.drivers.balance = pyo.Constraint(
        list(arriving), rule=lambda _, o, node: sum(arriving[o, node]) == demand[o].get(node, 0)
    )
    return m


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", metavar="FILE", help="a network, then its trips")
    parser.add_argument("--encoding", help="of the files, such as cp1251 or shift_jis")
    parser.add_argument("--decimal", choices=[".", ","], help="the decimal mark in a CSV network")
    args = parser.parse_args()
    files = args.files
    if len(files) not in (0, 2):
        parser.error("give a network file and a trips file, or neither")
    try:
        if files:
            network = read_network(files[0], args.encoding, args.decimal)
            m = build(network, read_trips(files[1], args.encoding))
        else:
            m = build()
    except ValueError as error:
        sys.exit(str(error))
    results = pyo.SolverFactory("ep").solve(m)
    print(ep.report(results))
    pyo.assert_optimal_termination(results)
    print(f"Beckmann objective {pyo.value(m.beckmann):.3f}")
    print(f"Total travel time  {sum(pyo.value(m.volume[a] * m.time[a]) for a in m.volume):.3f}")


if __name__ == "__main__":
    main()
