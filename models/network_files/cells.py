"""The numbers and the nodes in the cells of one table."""

import math
import re
import unicodedata
from pathlib import Path

from network_files.layout import ENDS
from network_files.number_formats import (
    decimal_marks,
    is_grouped,
    readings,
    thousands_marks,
    without_currency,
)
from network_files.rows import CELL_ERROR, Row
from network_files.text_files import NetworkFileError, warn

# What a word processor puts for a typed sign, and the two Turkish forms of i.
_LOOK_ALIKE = str.maketrans("\u2018\u2019\u2010\u2013\u2014\u0130\u0131", "''---ii")


class Cells:
    """Reads the cells of one file, whose other cells settle whether 1.200 is 1.2 or 1200."""

    def __init__(self, rows: list[Row], others: list[str], delimiter: str, decimal: str | None):
        cells = (text for row in rows for name, text in row.fields.items() if name not in ENDS)
        marks = {decimal} if decimal else decimal_marks(cells)
        if not marks and delimiter != ",":
            marks = decimal_marks(others)
        self._mark = next(iter(marks)) if len(marks) == 1 else None
        self._is_forced = bool(decimal)
        # Spreadsheets that write decimal commas separate by semicolons, or else by tabs.
        self._assumes_point = not marks and delimiter != ";"
        self._warns = delimiter != ","
        self._currency = ""

    def number(self, row: Row, name: str) -> float:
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

    def node(self, row: Row, end: str) -> int | str:
        """A whole number, even if it was formatted as 7.0, 1.000 or 1E+03; or else a name."""
        name = unicodedata.normalize("NFC", row.fields[end])
        if not name or re.fullmatch(rf"{CELL_ERROR}|NaN|n/a|N/A", name):
            raise NetworkFileError(f"{row.where}: a node is missing.")
        if control := re.search(r"[\0-\x1f\x7f-\x9f]", name):
            raise NetworkFileError(
                f"{row.where}: the node {name!r} holds the control character {control[0]!r}. "
                "Remove it; or, if the file is in a code page such as iso2022_jp, name that with "
                "encoding= (--encoding)."
            )
        text = unicodedata.normalize("NFKC", name)
        if re.fullmatch(r"[0-9]+", text):
            return int(text)
        is_formatted = re.fullmatch(r"[0-9]+\.0*|[0-9]([.,][0-9]+)?[Ee]\+[0-9]{1,2}", text)
        if self._mark == ",":
            is_formatted = is_formatted or re.fullmatch(r"\d+,00?", text)
        if not (is_formatted or is_grouped(text, thousands_marks(self._mark))):
            return name
        number = self._choose(readings(text), f"{row.where}: the node {name!r}")
        return int(number) if number.is_integer() else name


def one_spelling(arcs: list[list[int | str]], path: Path) -> list[list[int | str]]:
    """Names that differ only in case or in typography are one node, unless an arc joins them."""

    def folded(node: int | str) -> int | str:
        if isinstance(node, int):
            return node
        text = unicodedata.normalize("NFKC", node).translate(_LOOK_ALIKE).casefold()
        return int(re.sub(r"\D", "", text)) if is_grouped(text, ".,") else text

    distinct = {folded(a) for a, b in arcs if a != b and folded(a) == folded(b)}
    first: dict[int | str, int | str] = {}
    spelling = {}
    for node in dict.fromkeys(node for arc in arcs for node in arc):
        spelling[node] = node if folded(node) in distinct else first.setdefault(folded(node), node)
        if spelling[node] != node:
            warn(
                f"{path}: {node!r} and {spelling[node]!r} are read as one node. If they are two, "
                "give them names that differ more."
            )
    return [[spelling[node] for node in arc] for arc in arcs]
