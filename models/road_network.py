"""Road networks and their demand, read from TNTP files or a CSV of arcs."""

import codecs
import csv
import heapq
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

Node = int | str
Lines = list[tuple[int, str]]

_COLUMNS = {
    "tail": ("tail", "from", "init_node", "from_node", "source", "origin"),
    "head": ("head", "to", "term_node", "to_node", "target", "destination"),
    "time": ("time", "free_flow_time", "fft"),
    "capacity": ("capacity",),
    "cost": ("cost",),
    "b": ("b",),
    "power": ("power",),
}
_REQUIRED = ("tail", "head", "time", "capacity")
_TNTP = ("tail", "head", "capacity", "length", "time", "b", "power")


class NetworkFileError(ValueError):
    """Names the file, the line and the cause."""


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


def _lines(path: Path) -> Lines:
    """Numbered, without blank lines and comments, whatever the encoding and the line ends."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise NetworkFileError(f"{path}: {error.strerror}.") from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    lines = enumerate((line.strip(" \xa0\x1a\ufeff") for line in re.split(r"\r\n|\r|\n", text)), 1)
    lines = [(k, line) for k, line in lines if line.strip('\t ,;"') and line.strip()[0] not in "~#"]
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


def _arc(fields: dict[str, str], where: str) -> Arc:
    numbers = {
        name: _number(fields.get(name, ""), name, where)
        for name in ("time", "capacity", "cost", "b", "power")
        if fields.get(name) or name in _REQUIRED
    }
    if not numbers["capacity"]:
        raise NetworkFileError(
            f"{where}: the capacity is 0. Remove the arc, or give it a capacity."
        )
    ends = _node(fields["tail"], where), _node(fields["head"], where)
    return Arc(*ends, **{"cost": numbers["time"], **numbers})


def _split_metadata(path: Path, lines: Lines) -> tuple[dict[str, tuple[float, str]], Lines]:
    """The counts in a TNTP header, each with its place, and the lines that remain."""
    counts = {}
    for k, line in lines:
        match = re.match(r"\s*<(NUMBER OF LINKS|FIRST THRU NODE|TOTAL OD FLOW)>(.*)", line, re.I)
        if match:
            where = f"{path}, line {k}"
            counts[match[1].upper()] = _number(match[2].strip(), match[1].lower(), where), where
    return counts, [(k, line) for k, line in lines if not line.lstrip().startswith("<")]


def _read_tntp(path: Path, lines: Lines) -> Network:
    counts, lines = _split_metadata(path, lines)
    arcs = []
    for k, line in lines:
        fields, where = line.partition(";")[0].split(), f"{path}, line {k}"
        if len(fields) < len(_TNTP):
            raise NetworkFileError(
                f"{where}: found {len(fields)} fields, but a TNTP link has {', '.join(_TNTP)}."
            )
        arcs.append(_arc(dict(zip(_TNTP, fields)), where))
        if not (isinstance(arcs[-1].tail, int) and isinstance(arcs[-1].head, int)):
            raise NetworkFileError(f"{where}: the nodes {fields[:2]} are not whole numbers.")
    promised, where = counts.get("NUMBER OF LINKS", (len(arcs), ""))
    if promised != len(arcs):
        raise NetworkFileError(f"{where}: {promised:g} links are declared, but {len(arcs)} follow.")
    first, _ = counts.get("FIRST THRU NODE", (1, ""))
    return Network(tuple(arcs), frozenset(n for n in Network(tuple(arcs)).nodes if 0 < n < first))


def _csv_arcs(path: Path, lines: Lines) -> Iterator[Arc]:
    if lines[0][1].lower().startswith("sep=") and lines[1:]:  # Excel's hint
        lines = lines[1:]
    # A title may stand above the header.
    has_header = (
        k
        for k, (_, line) in enumerate(lines[:10])
        if re.search(r"[,;\t|].*capacity|capacity.*[,;\t|]", line, re.I)
    )
    lines = lines[next(has_header, 0) :]
    delimiter = max(",;\t|", key=lines[0][1].count)

    def split(line: str) -> list[str]:
        cells = next(
            csv.reader([line.replace("\0", "")], delimiter=delimiter, skipinitialspace=True)
        )
        return [cell.strip() for cell in cells]

    header = [re.sub(r"[\s-]+", "_", cell.lower()) for cell in split(lines[0][1])]
    positions = {}
    for name, aliases in _COLUMNS.items():
        found = [k for k, cell in enumerate(header) if cell in aliases]
        if len(found) > 1 or (name in _REQUIRED and not found):
            raise NetworkFileError(
                f"{path}, line {lines[0][0]}: the header needs one column named {name!r}, and has "
                f"{len(found)}. The columns are {', '.join(_COLUMNS)}; the last three are optional."
            )
        positions.update((name, k) for k in found)
    cells = (cell for _, line in lines[1:] for cell in split(line))
    has_decimal_comma = any(re.fullmatch(r"\d+,(\d{1,2}|\d{4,})|0,\d+", cell) for cell in cells)
    for k, line in lines[1:]:
        cells, where = split(line), f"{path}, line {k}"
        if len(cells) <= max(positions[name] for name in _REQUIRED) or any(cells[len(header) :]):
            raise NetworkFileError(
                f"{where}: found {len(cells)} fields under {len(header)} columns."
            )
        fields = {
            name: cells[position] for name, position in positions.items() if position < len(cells)
        }
        for name in fields.keys() - {"tail", "head"}:
            # 1.234 or 1,234 is a fraction or a thousand, by the habit of whoever saved the file.
            doubtful = "." if has_decimal_comma else ","
            if re.fullmatch(rf"[1-9]\d{{0,2}}([{doubtful}]\d{{3}})+([.,]\d+)?", fields[name]):
                raise NetworkFileError(
                    f"{where}: the {name} {fields[name]!r} is ambiguous. Write numbers without "
                    "thousands separators, and with one kind of decimal mark."
                )
            fields[name] = fields[name].replace(",", ".")
        yield _arc(fields, where)


def read_network(path: str | Path) -> Network:
    """A TNTP network file, or a CSV with the columns tail, head, time and capacity.

    A CSV may add cost (by default, the time), b and power.
    """
    path = Path(path)
    lines = _lines(path)
    is_tntp = re.match(r"\s*(<|\d+\s+\d+\s)", lines[0][1])
    network = _read_tntp(path, lines) if is_tntp else Network(tuple(_csv_arcs(path, lines)))
    if not network.arcs:
        raise NetworkFileError(f"{path}, line {lines[-1][0]}: the file ends before any arc.")
    return network


def read_trips(path: str | Path) -> dict[tuple[Node, Node], float]:
    """The demand in a TNTP trips file, by origin and destination."""
    path = Path(path)
    counts, lines = _split_metadata(path, _lines(path))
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
    if not math.isclose(total, sum(trips.values()), rel_tol=1e-4):
        raise NetworkFileError(
            f"{where}: {total:g} trips are declared, but {sum(trips.values()):g} follow."
        )
    return {pair: amount for pair, amount in trips.items() if amount and pair[0] != pair[1]}
