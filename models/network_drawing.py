"""A picture of the network Cournot model's flows. It needs matplotlib."""

import numpy as np
import pyomo.environ as pyo
from matplotlib import pyplot
from matplotlib.lines import Line2D
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

FLOW, BINDING, IDLE, FIRM, MARKET = "#3b6ea8", "#c8452f", "#cccccc", "#f2c14e", "#8fce8f"


def _layout(network):
    """Classical scaling of the numbers of arcs between nodes."""
    index = {node: k for k, node in enumerate(network.nodes)}
    ends = np.array([(index[arc.tail], index[arc.head]) for arc in network.arcs]).T
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(index), len(index)))
    hops = shortest_path(graph.tocsr(), directed=False, unweighted=True)
    squares = np.where(np.isfinite(hops), hops, len(index)) ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    values, vectors = np.linalg.eigh(-centred)
    return dict(zip(index, vectors[:, -2:] * np.sqrt(np.abs(values[-2:]))))


def draw(m, binding, positions=None, ax=None):
    """Arcs are as wide as their flows, and red on the `binding` paths."""
    ax = ax or pyplot.subplots(figsize=(6.4, 5.6))[1]
    arcs, positions = m.network.arcs, positions or _layout(m.network)
    flows = [pyo.value(m.volume[a]) for a in range(len(arcs))]
    limited, is_small = {a for route in binding for a in m.routes[route]}, len(positions) <= 40
    pairs = {(arc.tail, arc.head) for arc in arcs}
    for a in np.argsort(flows):
        arc, is_used = arcs[a], flows[a] >= 0.05
        tail, head = np.array(positions[arc.tail]), np.array(positions[arc.head])
        bend = 0.15 if (arc.head, arc.tail) in pairs else 0.0
        colour = BINDING if a in limited else FLOW if is_used else IDLE
        arrow = {
            "arrowstyle": "-|>" if is_small else "-",
            "color": colour,
            "linewidth": 0.8 + 5 * flows[a] / max(*flows, 1e-9),
            "connectionstyle": f"arc3,rad={bend}",
            **dict.fromkeys(("shrinkA", "shrinkB"), 13 if is_small else 0),
        }
        ax.annotate("", head, tail, arrowprops=arrow)
        if is_used and is_small:
            place = (tail + head) / 2 + bend / 2 * (head - tail)[::-1] * (1, -1)
            box = {"color": "white", "pad": 1}
            ax.text(*place, f"{flows[a]:.1f}", size=8, ha="center", va="center", bbox=box)
    for node, place in positions.items():
        colour = FIRM if node in m.firms else MARKET if node in m.markets else "white"
        if is_small or colour != "white":
            ax.scatter(*place, s=480, color=colour, edgecolors="#444444", zorder=4)
            ax.text(*place, node, ha="center", va="center", zorder=5, parse_math=False)
    ax.update_datalim(list(positions.values()))
    key = [
        Line2D([], [], marker="o", linestyle="", color=FIRM, label="firm"),
        Line2D([], [], marker="o", linestyle="", color=MARKET, label="market"),
        Line2D([], [], color=FLOW, linewidth=3, label="flow"),
        Line2D([], [], color=BINDING, linewidth=3, label="on a path at its time limit"),
    ]
    ax.legend(handles=key, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, frameon=False)
    ax.margins(0.06)
    ax.set_axis_off()
    return ax
