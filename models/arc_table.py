"""A CSV of arcs, as people and spreadsheets save it."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from number_formats import CURRENCIES, decimal_marks, is_grouped, readings, without_currency
from text_files import NetworkFileError, is_comment, warn

_COLUMNS = {
    "tail": ("tail", "from", "initnode", "fromnode", "source", "origin"),
    "head": ("head", "to", "termnode", "tonode", "target", "destination"),
    "time": ("time", "freeflowtime", "fft"),
    "capacity": ("capacity",),
    "cost": ("cost",),
    "b": ("b",),
    "power": ("power",),
}
_ENDS = ("tail", "head")
_REQUIRED = (*_ENDS, "time", "capacity")
_UNIT = (
    rf"{CURRENCIES}|s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?"
    "|veh|vehicles?|vph|pcu|cars?|trucks?|t|tons?|tonnes?|kg|units?|in|per"
)
_TOTAL = (
    r"(grand |sub)?(totals?|totaal|totale|sum|summe|somme|suma|gesamt|итого|合計|合计|합계)\b.*"
)
_CELL_ERROR = r"#(N/A|DIV/0!|REF!|VALUE!|NAME\?|NUM!|NULL!)"  # of a spreadsheet's formula
_TITLE_LINES = 50  # that may stand above the header
_ROUNDED_SUM = 1e-3  # a spreadsheet adds the numbers before it rounds them for display


@dataclass(frozen=True)
class _Row:
    where: str
    cells: list[str]
    fields: dict[str, str]  # the cells of the columns that are understood


def read_arcs(path: Path, lines: list[str], decimal: str | None) -> Iterator[tuple[dict, str]]:
    """Each arc's nodes and numbers by column, with its place in the file."""
    first, delimiter = _find_header(lines)
    (number, header), *records = _records(lines, first, delimiter)
    positions = _positions(header, f"{path}, line {number}")
    rows = [
        _Row(
            f"{path}, line {k}",
            cells,
            {name: "".join(cells[at : at + 1]) for name, at in positions.items()},
        )
        for k, cells in records
        if cells != header  # which is repeated where files were joined
    ]
    rows = _arc_rows(rows)
    for row in rows:
        too_few = len(row.cells) <= max(positions[name] for name in _REQUIRED)
        if too_few or any(row.cells[len(header) :]):
            raise NetworkFileError(
                f"{row.where}: found {len(row.cells)} fields under {len(header)} columns."
            )
    unknown = [k for k in range(len(header)) if k not in positions.values()]
    others = {k: [cell for row in rows for cell in row.cells[k : k + 1] if cell] for k in unknown}
    numbers = _Numbers(rows, [c for cells in others.values() for c in cells], delimiter, decimal)
    ends = _one_spelling([[numbers.node(row, end) for end in _ENDS] for row in rows], path)
    for row, nodes in zip(rows, ends):
        given = [name for name, text in row.fields.items() if text or name in _REQUIRED]
        fields = {name: numbers.number(row, name) for name in given if name not in _ENDS}
        yield dict(zip(_ENDS, nodes), **fields), row.where
    names = [
        repr(header[k]) if header[k] else f"no. {k + 1}" for k in unknown if header[k] or others[k]
    ]
    if names:
        warn(
            f"{path}, line {number}: these columns are not understood, and are left out: "
            f"{', '.join(names)}. The columns that are read are {', '.join(_COLUMNS)}."
        )


def _record(lines: list[str], first: int, delimiter: str) -> tuple[list[str], int]:
    """The cells that begin on this line, and how many lines they take."""

    def parse(start: int, stop: int) -> tuple[list[str], int]:
        source = (lines[k].replace("\0", "") + "\n" for k in range(start, stop))
        reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
        try:
            cells = next(reader, [])
        except csv.Error:  # a field too long to be one
            return [], stop - start
        return [" ".join(re.sub("[\u200b\ufeff]", "", c).split()) for c in cells], reader.line_num

    cells, taken = parse(first, len(lines))
    if taken > 1:
        alone, following = parse(first, first + 1)[0], parse(first + 1, first + 2)[0]
        is_unclosed = first + taken == len(lines) and '"' not in lines[-1]
        # A stray quote must not swallow the arcs below it.
        if is_unclosed or min(len(alone), len(following)) >= max(len(cells), len(_REQUIRED)):
            return alone, 1
    return cells, taken


def _records(lines: list[str], first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    k = first
    while k < len(lines):
        is_remark = is_comment(lines[k])
        cells, taken = _record(
            lines[k : k + 1] if is_remark else lines, 0 if is_remark else k, delimiter
        )
        if not all(map(_is_blank, cells)):
            yield k + 1, cells
        k += taken


def _find_header(lines: list[str]) -> tuple[int, str]:
    """The line and the delimiter with which the most columns are known. A comment comes last."""

    def rank(choice: tuple[int, str]) -> tuple[int, bool]:
        known = {_meaning(cell)[0] for cell in _record(lines, *choice)[0]}
        return len(known.intersection(_REQUIRED)), not is_comment(lines[choice[0]])

    filled = [k for k, line in enumerate(lines) if line.strip('\t ,;|"')]
    plain = [k for k in filled if not is_comment(lines[k])][:_TITLE_LINES]
    candidates = [k for k in filled if k <= plain[-1]] if plain else filled
    return max(((k, delimiter) for k in candidates for delimiter in ",;\t|"), key=rank)


def _meaning(title: str) -> tuple[str | None, bool]:
    """The column that a title names, and whether a unit had to be taken off for that."""
    title = unicodedata.normalize("NFKC", title).casefold()
    words = re.findall(r"[^\W_]+", re.sub(r"\(.*\)|\[.*\]|\{.*\}", " ", title))
    has_unit = bool(re.search(r"[(\[{]", title))
    while words:
        for name, aliases in _COLUMNS.items():
            if "".join(words) in aliases:
                return name, has_unit
        if not re.fullmatch(_UNIT, words.pop()):
            break
        has_unit = True
    return None, False


def _positions(header: list[str], where: str) -> dict[str, int]:
    meanings, positions = [_meaning(title) for title in header], {}
    for name in _COLUMNS:
        bare, with_unit = (
            [k for k, meaning in enumerate(meanings) if meaning == (name, has_unit)]
            for has_unit in (False, True)
        )
        found = bare or with_unit
        if len(found) > 1 or (name in _REQUIRED and not found):
            raise NetworkFileError(
                f"{where}: the header needs one column named {name!r}, and has {len(found)}. "
                f"The columns are {', '.join(_COLUMNS)}; the last three are optional."
            )
        positions.update((name, k) for k in found)
    return positions


def _arc_rows(rows: list[_Row]) -> list[_Row]:
    """Without comments, the row of units, totals, and notes under the table."""
    heads = {row.fields[end] for row in rows if not is_comment(row.cells[0]) for end in _ENDS}
    rows = [row for row in rows if not _is_remark(row, heads)]
    if rows and _is_units(rows[0]):
        del rows[0]
    while rows and len(note := [c for c in rows[-1].cells if c]) == 1 and _is_prose(note[0]):
        warn(f"{rows.pop().where}: {note[0]!r} is taken for a note, and left out.")
    return [row for k, row in enumerate(rows) if not _is_total(row, rows, k)]


def _is_prose(cell: str) -> bool:
    return re.search(r"[^\W\d][: ]", cell) is not None


def _is_remark(row: _Row, nodes: set[str]) -> bool:
    """A line that starts with # is one, unless nodes are named like #1."""
    ends = [row.fields[end] for end in _ENDS]
    is_arc = all(ends) and (row.cells[0] in nodes or all(map(is_comment, ends)))
    return is_comment(row.cells[0]) and not (is_arc or re.fullmatch(_CELL_ERROR, row.cells[0]))


def _is_blank(cell: str) -> bool:
    return not any(letter.isalnum() for letter in cell)


def _is_units(row: _Row) -> bool:
    units = [row.fields[name] for name in ("time", "capacity")]
    if any(readings(text) for text in units):
        return False
    names_no_node = all(
        _is_blank(text) or re.fullmatch(r"\W*(id|node|name|text|units?|no)\W*|[(\[].*", text, re.I)
        for text in (row.fields[end] for end in _ENDS)
    )
    first_words = [re.search(r"[^\W\d_]+|$", text)[0] for text in units]
    return names_no_node or all(re.fullmatch(_UNIT, word, re.I) for word in first_words)


def _is_total(row: _Row, rows: list[_Row], position: int) -> bool:
    """It lacks a node, and says that it is a total or ends the table with a column's sum."""
    ends = [row.fields[end] for end in _ENDS]
    if not any(map(_is_blank, ends)):
        return False
    labels = [cell for cell in row.cells if re.fullmatch(_TOTAL, cell, re.I)]
    if labels and all(_is_blank(end) or end in labels for end in ends):
        return True
    if position < max(2, len(rows) - 1):
        return False
    for name in ("time", "capacity"):
        for mark, total in readings(row.fields[name]).items():
            parts = (readings(above.fields[name]).get(mark, math.nan) for above in rows[:position])
            if math.isclose(total, sum(parts), rel_tol=_ROUNDED_SUM) and not any(
                map(readings, ends)
            ):
                return True
    return False


class _Numbers:
    """Reads the cells of one file, whose other cells settle whether 1.200 is 1.2 or 1200."""

    def __init__(self, rows: list[_Row], others: list[str], delimiter: str, decimal: str | None):
        cells = (text for row in rows for name, text in row.fields.items() if name not in _ENDS)
        marks = {decimal} if decimal else decimal_marks(cells)
        if not marks and delimiter != ",":
            marks = decimal_marks(others)
        self._mark = next(iter(marks)) if len(marks) == 1 else None
        self._is_forced = bool(decimal)
        # Spreadsheets that write decimal commas separate by semicolons, or else by tabs.
        self._assumes_point = not marks and delimiter != ";"
        self._warns = delimiter != ","
        self._currency = ""

    def number(self, row: _Row, name: str) -> float:
        text = row.fields[name]
        amount, currency = without_currency(text) if name == "cost" else (text, "")
        if currency and currency != (self._currency or currency):
            raise NetworkFileError(
                f"{row.where}: the cost {text!r} is in another currency than the costs above it, "
                f"which are in {self._currency}. Convert them to one."
            )
        self._currency = self._currency or currency
        number = self._choose(readings(amount), f"{row.where}: the {name} {text!r}")
        if not 0 <= number < math.inf:
            raise NetworkFileError(
                f"{row.where}: the {name} is {text!r}, not a number of 0 or more."
            )
        return number

    def _choose(self, found: dict[str, float], subject: str) -> float:
        if self._mark in found or self._is_forced:
            return found.get(self._mark, math.nan)
        if len(set(found.values())) < 2:
            return next(iter(found.values()), math.nan)
        doubt = (
            f"{subject} is ambiguous: it may be {min(found.values()):g} or {max(found.values()):g}"
        )
        mend = "Give the decimal mark with decimal='.' or decimal=',' (--decimal)."
        if not (self._assumes_point and found["."] < found[","]):
            raise NetworkFileError(f"{doubt}, and the rest of the file does not settle it. {mend}")
        if self._warns:
            warn(f"{doubt}. The point is read as the decimal mark. {mend}")
            self._warns = False
        return found["."]

    def node(self, row: _Row, end: str) -> int | str:
        """A whole number, even if it was formatted as 7.0, 1.000 or 1E+03; or else a name."""
        name = unicodedata.normalize("NFC", row.fields[end])
        if not name or re.fullmatch(rf"{_CELL_ERROR}|NaN|n/a|N/A", name):
            raise NetworkFileError(f"{row.where}: a node is missing.")
        text = unicodedata.normalize("NFKC", name)
        if re.fullmatch(r"[0-9]+", text):
            return int(text)
        is_formatted = re.fullmatch(r"[0-9]+\.0*|[0-9]([.,][0-9]+)?[Ee]\+[0-9]{1,2}", text)
        if self._mark == ",":
            is_formatted = is_formatted or is_grouped(text, ".") or re.fullmatch(r"\d+,00?", text)
        if not is_formatted:
            return name
        number = self._choose(readings(text), f"{row.where}: the node {name!r}")
        return int(number) if number.is_integer() else name


def _one_spelling(arcs: list[list[int | str]], path: Path) -> list[list[int | str]]:
    """Names that differ only in case or Unicode form are one node, unless an arc joins them."""

    def folded(node: int | str) -> int | str:
        return node if isinstance(node, int) else unicodedata.normalize("NFKC", node).casefold()

    distinct = {folded(a) for a, b in arcs if a != b and folded(a) == folded(b)}
    first: dict[int | str, int | str] = {}
    spelling = {}
    for node in dict.fromkeys(node for arc in arcs for node in arc):
        spelling[node] = node if folded(node) in distinct else first.setdefault(folded(node), node)
        if spelling[node] != node:
            warn(
                f"{path}: {node!r} and {spelling[node]!r} are read as one node. If they are two, "
                "give them names that differ in more than their case."
            )
    return [[spelling[node] for node in arc] for arc in arcs]
