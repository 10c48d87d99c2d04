"""Which rows of a table are arcs, and which are remarks, units or totals."""

import math
import re
from dataclasses import dataclass

from network_files.layout import ENDS, UNIT, is_blank
from network_files.number_formats import readings
from network_files.text_files import is_comment, warn

_TOTAL = (
    r"(grand |sub)?(totals?|totaal|totale|sum|summe|somme|suma|gesamt|итого|合計|合计|합계)\b.*"
    r"|(all|average|mean|median|min(imum)?|max(imum)?|count)\W*"
)
CELL_ERROR = r"#(N/A|DIV/0!|REF!|VALUE!|NAME\?|NUM!|NULL!)"  # of a spreadsheet's formula
_ROUNDED_SUM = 1e-3  # a spreadsheet adds the numbers before it rounds them for display


@dataclass(frozen=True)
class Row:
    where: str
    cells: list[str]
    fields: dict[str, str]  # the cells of the columns that are understood


def arc_rows(rows: list[Row]) -> list[Row]:
    """Without comments, the row of units, totals, and notes under the table."""
    heads = {row.fields[end] for row in rows if not is_comment(row.cells[0]) for end in ENDS}
    rows = [row for row in rows if not _is_remark(row, heads)]
    if rows and _is_units(rows[0]):
        del rows[0]
    while rows and len(note := [c for c in rows[-1].cells if c]) == 1 and _is_prose(note[0]):
        warn(f"{rows.pop().where}: {note[0]!r} is taken for a note, and left out.")
    return [row for k, row in enumerate(rows) if not _is_total(rows, k)]


def _is_prose(cell: str) -> bool:
    return re.search(r"[^\W\d][: ]", cell) is not None


def _is_remark(row: Row, nodes: set[str]) -> bool:
    """A line that starts with # is one, unless nodes are named like #1."""
    ends = [row.fields[end] for end in ENDS]
    is_arc = all(ends) and (row.cells[0] in nodes or all(map(is_comment, ends)))
    return is_comment(row.cells[0]) and not (is_arc or re.fullmatch(CELL_ERROR, row.cells[0]))


def _is_units(row: Row) -> bool:
    units = [row.fields[name] for name in ("time", "capacity")]
    if any(readings(text) for text in units):
        return False
    names_no_node = all(
        is_blank(text) or re.fullmatch(r"\W*(id|node|name|text|units?|no)\W*|[(\[].*", text, re.I)
        for text in (row.fields[end] for end in ENDS)
    )
    first_words = [re.search(r"[^\W\d_]+|$", text)[0] for text in units]
    return names_no_node or all(re.fullmatch(UNIT, word, re.I) for word in first_words)


def _is_total(rows: list[Row], position: int) -> bool:
    """Two of three signs must show: it lacks a node, it has a label, it holds a column's sum."""
    row = rows[position]
    ends = [row.fields[end] for end in ENDS]
    labels = [cell for cell in row.cells if re.fullmatch(_TOTAL, cell, re.I)]
    if any(map(is_blank, ends)):
        if labels and all(is_blank(end) or end in labels for end in ends):
            return True
        return position == len(rows) - 1 and not any(map(readings, ends)) and _is_sum(rows)
    if position < len(rows) - 1 or not labels:
        return False
    nodes = {above.fields[end] for above in rows[:-1] for end in ENDS}
    return any(end in labels and end not in nodes for end in ends) and _is_sum(rows)


def _is_sum(rows: list[Row]) -> bool:
    """Whether the last row's time or capacity is the sum of two or more above it."""
    *above, last = rows
    for name in ("time", "capacity") if len(above) > 1 else ():
        for mark, total in readings(last.fields[name]).items():
            parts = (readings(row.fields[name]).get(mark, math.nan) for row in above)
            if math.isclose(total, sum(parts), rel_tol=_ROUNDED_SUM):
                return True
    return False
