"""Road networks and their demand, read from TNTP files or a CSV of arcs."""

import heapq
import math
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from network_files.arc_table import read_arcs
from network_files.layout import has_header
from network_files.text_files import NetworkFileError, NetworkFileWarning, is_comment, read_lines

__all__ = ["Arc", "Network", "NetworkFileError", "NetworkFileWarning", "read_network", "read_trips"]

Node = int | str
Lines = list[tuple[int, str]]

_TNTP = ("tail", "head", "capacity", "length", "time", "b", "power")
_ROUNDED_TOTAL = 1e-4  # trips files round their entries, and state the total of the exact ones


@dataclass(frozen=True)
class Arc:
    tail: Node
    head: Node
    time: float  # at free flow
    capacity: float
    cost: float  # of shipping one unit
    b: float = 0.15
    power: float = 4

    def travel_time(self, flow):
        """The Bureau of Public Roads function."""
        return self.time * (1 + self.b * (flow / self.capacity) ** self.power)

    def integral(self, flow):
        ratio = (flow / self.capacity) ** self.power
        return self.time * flow * (1 + self.b * ratio / (self.power + 1))


@dataclass(frozen=True)
class Network:
    arcs: tuple[Arc, ...]
    zones: frozenset[Node] = frozenset()  # where trips start and end, but none may pass through

    @property
    def nodes(self) -> list[Node]:
        return list(dict.fromkeys(node for arc in self.arcs for node in (arc.tail, arc.head)))

    def quickest_paths(self, origin: Node) -> dict[Node, tuple[int, ...]]:
        """The arcs that lead at free flow to each node that can be reached."""
        leaving = defaultdict(list)
        for a, arc in enumerate(self.arcs):
            leaving[arc.tail].append(a)
        paths, queue = {}, [(0.0, ())]
        while queue:
            time, path = heapq.heappop(queue)
            node = self.arcs[path[-1]].head if path else origin
            if node not in paths:
                paths[node] = path
                for a in leaving[node] if node == origin or node not in self.zones else ():
                    heapq.heappush(queue, (time + self.arcs[a].time, (*path, a)))
        return paths

    def usable_arcs(self, origin: Node, destinations) -> list[int]:
        """Those on some route from the origin to a destination."""
        reached = self.quickest_paths(origin)
        open_arcs = [
            a
            for a, arc in enumerate(self.arcs)
            if arc.tail in reached
            and arc.head not in (origin, arc.tail)
            and (arc.tail == origin or arc.tail not in self.zones)
        ]
        useful, size = set(destinations), -1
        while size < len(useful):
            size = len(useful)
            useful.update(self.arcs[a].tail for a in open_arcs if self.arcs[a].head in useful)
        return [a for a in open_arcs if self.arcs[a].head in useful]


def _content(path: Path, every_line: list[str]) -> Lines:
    """Numbered, without blank lines and comments."""
    numbered = enumerate(every_line, 1)
    lines = [(k, line) for k, line in numbered if line.strip('\t ,;|"') and not is_comment(line)]
    if not lines:
        raise NetworkFileError(f"{path}, line 1: the file is empty.")
    return lines


def _number(text: str, what: str, where: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf:
        raise NetworkFileError(f"{where}: the {what} is {text!r}, not a number of 0 or more.")
    return number


def _node(text: str, where: str) -> Node:
    if not text:
        raise NetworkFileError(f"{where}: a node is missing.")
    return int(text.partition(".")[0]) if re.fullmatch(r"[0-9]+(\.0*)?", text) else text


def _arc(fields: dict, where: str) -> Arc:
    if not fields["capacity"]:
        raise NetworkFileError(
            f"{where}: the capacity is 0. Remove the arc, or give it a capacity."
        )
    return Arc(**{"cost": fields["time"], **fields})


def _split_metadata(path: Path, lines: Lines) -> tuple[dict[str, tuple[float, str]], Lines]:
    """The counts in a TNTP header, each with its place, and the lines that remain."""
    counts = {}
    for k, line in lines:
        match = re.match(r"\s*<(NUMBER OF LINKS|FIRST THRU NODE|TOTAL OD FLOW)>(.*)", line, re.I)
        if match:
            where = f"{path}, line {k}"
            counts[match[1].upper()] = _number(match[2].strip(), match[1].lower(), where), where
    return counts, [(k, line) for k, line in lines if not line.lstrip().startswith("<")]


def _is_tntp(lines: Lines) -> bool:
    """It starts with a tag or a link, as a title may too, and has no header outside its tags."""
    untagged = [line for _, line in lines if not line.lstrip().startswith("<")]
    starts_so = re.match(r"\s*(<|\d+\s+\d+\s)", lines[0][1]) is not None
    return starts_so and not (untagged and has_header(untagged))


def _read_tntp(path: Path, lines: Lines) -> Network:
    counts, lines = _split_metadata(path, lines)
    arcs = []
    for k, line in lines:
        fields, where = line.partition(";")[0].split(), f"{path}, line {k}"
        if len(fields) < len(_TNTP):
            raise NetworkFileError(
                f"{where}: found {len(fields)} fields, but a TNTP link has {', '.join(_TNTP)}."
            )
        read = {
            name: _node(text, where) if name in ("tail", "head") else _number(text, name, where)
            for name, text in zip(_TNTP, fields)
            if name != "length"
        }
        arcs.append(_arc(read, where))
        if not (isinstance(arcs[-1].tail, int) and isinstance(arcs[-1].head, int)):
            raise NetworkFileError(f"{where}: the nodes {fields[:2]} are not whole numbers.")
    promised, where = counts.get("NUMBER OF LINKS", (len(arcs), ""))
    if promised != len(arcs):
        raise NetworkFileError(f"{where}: {promised:g} links are declared, but {len(arcs)} follow.")
    first, _ = counts.get("FIRST THRU NODE", (1, ""))
    return Network(tuple(arcs), frozenset(n for n in Network(tuple(arcs)).nodes if 0 < n < first))


def read_network(
    path: str | Path, encoding: str | None = None, decimal: str | None = None
) -> Network:
    """Read a TNTP network file, or a CSV with the columns tail, head, time and capacity.

    Parameters
    ----------
    path
        The file. A CSV may add the columns cost (by default, the time), b and power.
    encoding
        Any that Python knows. Without it, the file is Unicode, or Western text in Windows-1252.
    decimal
        "." or ",", for a CSV whose own numbers do not settle whether 1.200 is 1.2 or 1200.

    Raises
    ------
    NetworkFileError
        With the line and the cause. What is assumed or left out is a NetworkFileWarning.
    """
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise NetworkFileError(f"decimal = {decimal!r} is invalid: expected '.' or ','.")
    every_line = read_lines(path, encoding)
    lines = _content(path, every_line)
    if _is_tntp(lines):
        network = _read_tntp(path, lines)
    else:
        network = Network(tuple(_arc(*found) for found in read_arcs(path, every_line, decimal)))
    if not network.arcs:
        raise NetworkFileError(f"{path}, line {lines[-1][0]}: the file ends before any arc.")
    return network


def read_trips(path: str | Path, encoding: str | None = None) -> dict[tuple[Node, Node], float]:
    """The demand in a TNTP trips file, by origin and destination."""
    path = Path(path)
    counts, lines = _split_metadata(path, _content(path, read_lines(path, encoding)))
    trips, origin = defaultdict(float), None
    for k, line in lines:
        where = f"{path}, line {k}"
        if match := re.fullmatch(r"\s*origin\s+(\S+)\s*", line, re.I):
            origin = _node(match[1], where)
            continue
        for entry in filter(str.strip, line.split(";")):
            destination, colon, amount = (part.strip() for part in entry.partition(":"))
            if origin is None or not colon:
                raise NetworkFileError(
                    f"{where}: expected 'Origin N', and then entries 'destination : trips;'."
                )
            trips[origin, _node(destination, where)] += _number(amount, "number of trips", where)
    total, where = counts.get("TOTAL OD FLOW", (sum(trips.values()), ""))
    if not math.isclose(total, sum(trips.values()), rel_tol=_ROUNDED_TOTAL):
        raise NetworkFileError(
            f"{where}: {total:g} trips are declared, but {sum(trips.values()):g} follow."
        )
    return {pair: amount for pair, amount in trips.items() if amount and pair[0] != pair[1]}
