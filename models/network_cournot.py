"""Firms compete in quantities, and ship over a network on which some paths' congestion is limited.

    python models/network_cournot.py [--solver ep_penalty] [--network FILE] [--plot FILE]

The model is that of Bigi and Passacantando, Gap functions and penalization for solving equilibrium
problems with nonlinear constraints, section 4. The demand, costs, capacities and the eight limited
paths are the paper's. Its figure was not available, so the arcs, their free-flow times and their
shipping costs are our own choice, consistent with those paths. The results differ from its tables.
"""

import argparse
import dataclasses
import io
import statistics
import sys
from collections import defaultdict
from itertools import pairwise

import pyomo.environ as pyo
from road_network import Arc, Network, read_network

import pyomo_ep as ep

RHO, TAU, SIGMA = 5000, 1.1, 0.01  # the inverse demand is RHO**(1/TAU) (z + SIGMA)**(-1/TAU)
COSTS = ((10, 5, 5 / 6), (6, 5, 1), (2, 5, 5 / 4))  # pi, K and delta; further firms repeat them
ARC_CAPACITY = 5
PATHS = (
    (4, 5, 6),
    (7, 8, 9),
    (10, 11, 12),
    (10, 7, 4),
    (5, 8, 11),
    (6, 9, 12),
    (4, 8, 12),
    (6, 8, 10),
)
# Tail, head, free-flow time and shipping cost. Nodes 4 to 12 form a grid, row by row.
ARCS = (
    (1, 4, 1, 3), (2, 4, 1, 3), (2, 6, 1, 3), (3, 6, 1, 3), (10, 13, 1, 3), (12, 14, 1, 3),
    (4, 5, 2.5, 3), (5, 6, 2.5, 3), (6, 5, 2.5, 3), (5, 4, 2.5, 3), (7, 8, 2.5, 6), (8, 9, 2.5, 6),
    (10, 11, 2.5, 3), (11, 12, 2.5, 3), (10, 7, 2.5, 3), (7, 4, 2.5, 3), (4, 7, 2.5, 4.5),
    (7, 10, 2.5, 4.5), (5, 8, 2, 6), (8, 11, 2, 6), (6, 9, 4.5, 3), (9, 12, 4.5, 3),
    (4, 8, 3, 4.5), (8, 12, 3, 4.5), (6, 8, 3, 4.5), (8, 10, 3, 4.5), (6, 14, 8, 18),
)  # fmt: skip
NETWORK = Network(
    tuple(Arc(tail, head, time, ARC_CAPACITY, cost) for tail, head, time, cost in ARCS)
)
POSITIONS = {
    **{1: (-0.7, 2.7), 2: (1, 2.9), 3: (2.7, 2.7), 13: (-0.7, -0.7), 14: (3, -0.7)},
    **{4 + k: (k % 3, 2 - k // 3) for k in range(9)},
}


def build(
    network: Network = NETWORK,
    firms=(1, 2, 3),
    markets=(13, 14),
    paths=PATHS,
    capacity: float = 40,
    limit=50,
) -> pyo.ConcreteModel:
    """Firms and markets are nodes, and paths sequences of nodes. `limit` is one time, or a list."""
    arcs = network.arcs
    for node in {*firms, *markets} - set(network.nodes):
        raise ValueError(f"Node {node} is not in the network.")
    quickest = {(a.tail, a.head): k for k, a in sorted(enumerate(arcs), key=lambda e: -e[1].time)}
    for tail, head in {step for path in paths for step in pairwise(path)} - quickest.keys():
        raise ValueError(f"A limited path goes from {tail} to {head}, but no arc does.")
    routes = {"-".join(map(str, path)): [quickest[s] for s in pairwise(path)] for path in paths}
    limits = dict(zip(routes, limit if hasattr(limit, "__len__") else [limit] * len(routes)))
    usable = {i: network.usable_arcs(i, markets) for i in firms}

    m = pyo.ConcreteModel()
    m.network, m.routes = network, routes
    m.firms, m.markets = pyo.Set(initialize=firms), pyo.Set(initialize=markets)
    m.capacity = pyo.Param(firms, initialize=capacity, mutable=True)
    m.limit = pyo.Param(list(routes), initialize=limits, mutable=True)
    m.sales = pyo.Var(firms, markets, domain=pyo.NonNegativeReals, initialize=0)
    shipments = [(i, a) for i in firms for a in usable[i]]
    m.flow = pyo.Var(shipments, domain=pyo.NonNegativeReals, initialize=0)

    @m.Expression(markets)
    def price(m, j):
        return RHO ** (1 / TAU) * (sum(m.sales[:, j]) + SIGMA) ** (-1 / TAU)

    @m.Expression(range(len(arcs)))
    def volume(m, a):
        return sum(m.flow[i, a] for i in firms if (i, a) in m.flow)

    @m.Expression(list(routes))
    def travel_time(m, r):
        return sum(arcs[a].travel_time(m.volume[a]) for a in routes[r])

    m.congestion = pyo.Constraint(list(routes), rule=lambda m, r: m.travel_time[r] <= m.limit[r])

    m.firm = ep.Player(firms)
    for k, (i, firm) in enumerate(m.firm.items()):
        firm.controls(m.sales[i, :], m.flow[i, :])
        output, (pi, K, delta) = sum(m.sales[i, :]), COSTS[k % len(COSTS)]
        firm.profit = pyo.Objective(
            expr=sum(m.price[j] * m.sales[i, j] for j in markets)
            - sum(arcs[a].cost * m.flow[i, a] for a in usable[i])
            - (pi * output + K**-delta * output ** (1 + delta) / (1 + delta)),
            sense=pyo.maximize,
        )
        firm.production = pyo.Constraint(expr=output <= m.capacity[i])
        surplus = defaultdict(int, {j: -m.sales[i, j] for j in markets})
        for a in usable[i]:
            surplus[arcs[a].head] += m.flow[i, a]
            surplus[arcs[a].tail] -= m.flow[i, a]
        surplus.pop(i, None)  # the balance at the plant follows from the others
        firm.balance = pyo.Constraint(list(surplus), rule={n: s == 0 for n, s in surplus.items()})
    return m


def build_on(network: Network, firms=None, markets=None) -> pyo.ConcreteModel:
    """The same market on a real network, where each firm's quickest route to a market is limited.

    The capacities are scaled so that their median is the paper's, and the limits are twice the
    free-flow times. By default the firms are at the first nodes, and the markets far from them.
    """
    factor = ARC_CAPACITY / statistics.median(arc.capacity for arc in network.arcs)
    arcs = [dataclasses.replace(arc, capacity=factor * arc.capacity) for arc in network.arcs]
    network = dataclasses.replace(network, arcs=tuple(arcs))
    tails = list(dict.fromkeys(arc.tail for arc in arcs if arc.tail not in (markets or ())))
    firms = firms or tails[: max(1, min(3, len(network.nodes) - 2))]
    quickest = {i: network.quickest_paths(i) for i in firms}
    if not markets:
        reached = [node for paths in quickest.values() for node in paths if node not in firms]
        markets = list(dict.fromkeys(reached))[-2:]
    if not markets:
        raise ValueError("No market can be reached from the firms. Choose them with --firms.")
    routes = [quickest[i][j] for i in firms for j in markets if quickest[i].get(j)]
    paths = [(arcs[route[0]].tail, *(arcs[a].head for a in route)) for route in routes]
    limits = [2 * sum(arcs[a].time for a in route) for route in routes]
    return build(network, firms, markets, paths, limit=limits)


def is_binding(m, route: str) -> bool:
    return pyo.value(m.travel_time[route]) >= (1 - 1e-6) * m.limit[route].value


def print_tables(m) -> None:
    """Like the paper's Tables 3 and 4, where a path's flow is the sum over its arcs."""
    print("\nSupplied quantities")
    print(f"{'firm':>8}", *(f"{f'market {j}':>12}" for j in m.markets), f"{'total':>12}")
    for i in m.firms:
        sales = [m.sales[i, j].value for j in m.markets]
        print(f"{i!s:>8}", *(f"{amount:12.4f}" for amount in [*sales, sum(sales)]))
    width = max(map(len, ["path", *m.routes]))
    print(f"\nPath flows and travel times\n{'path':>{width}} {'flow':>9} {'time':>9} {'limit':>9}")
    for name, route in m.routes.items():
        flow = sum(pyo.value(m.volume[a]) for a in route)
        numbers = (flow, pyo.value(m.travel_time[name]), m.limit[name].value)
        mark = ["binding"] if is_binding(m, name) else []
        print(f"{name:>{width}}", *(f"{number:9.2f}" for number in numbers), *mark)


def main() -> None:
    def node(text: str):
        return int(text) if text.isdigit() else text

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--solver", default="ep_direct", help="ep_direct, ep_penalty, ep, ...")
    parser.add_argument("--subsolver", default="auto", help="for the gap subproblems: ipopt, ...")
    parser.add_argument("--network", metavar="FILE", help="a TNTP network, or a CSV of arcs")
    parser.add_argument("--encoding", help="of the network's file, such as cp1251 or shift_jis")
    parser.add_argument("--decimal", choices=[".", ","], help="the decimal mark in that file")
    parser.add_argument("--firms", type=node, nargs="+", metavar="NODE", help="with --network")
    parser.add_argument("--markets", type=node, nargs="+", metavar="NODE", help="with --network")
    parser.add_argument("--plot", metavar="FILE", help="draw the flows; needs matplotlib")
    args = parser.parse_args()
    if isinstance(sys.stdout, io.TextIOWrapper):  # its code page may lack a node's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    if (args.firms or args.markets or args.encoding or args.decimal) and not args.network:
        parser.error("--firms, --markets, --encoding and --decimal go with --network")
    try:
        if args.network:
            network = read_network(args.network, args.encoding, args.decimal)
            m = build_on(network, args.firms, args.markets)
        else:
            m = build()
        results = pyo.SolverFactory(args.solver).solve(m, subsolver=args.subsolver)
    except ValueError as error:
        sys.exit(str(error))
    print(ep.report(results))
    if not pyo.check_optimal_termination(results):
        sys.exit(1)
    print_tables(m)
    if args.plot:
        from network_drawing import draw

        binding = [route for route in m.routes if is_binding(m, route)]
        axes = draw(m, binding, None if args.network else POSITIONS)
        axes.figure.savefig(args.plot, dpi=110, bbox_inches="tight")


if __name__ == "__main__":
    main()
