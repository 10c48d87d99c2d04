"""The layout of a CSV of arcs: its delimiter, its header, and the cells of each record."""

import csv
import re
import unicodedata
from collections.abc import Iterator

from network_files.number_formats import CURRENCIES
from network_files.text_files import NetworkFileError, is_comment

COLUMNS = {
    "tail": ("tail", "from", "initnode", "fromnode", "source", "origin"),
    "head": ("head", "to", "termnode", "tonode", "target", "destination"),
    "time": ("time", "freeflowtime", "fft", "traveltime", "freeflowtraveltime"),
    "capacity": ("capacity",),
    "cost": ("cost",),
    "b": ("b",),
    "power": ("power",),
}
ENDS = ("tail", "head")
REQUIRED = (*ENDS, "time", "capacity")
UNIT = (
    rf"{CURRENCIES}|s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?"
    "|veh|vehicles?|vph|pcu|cars?|trucks?|t|tons?|tonnes?|kg|units?|in|per"
)
_TITLE_LINES = 50  # that may stand above the header


def is_blank(cell: str) -> bool:
    return not any(letter.isalnum() for letter in cell)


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
        if is_unclosed or min(len(alone), len(following)) >= max(len(cells), len(REQUIRED)):
            return alone, 1
    return cells, taken


def split_records(lines: list[str], first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    k = first
    while k < len(lines):
        is_remark = is_comment(lines[k])
        cells, taken = _record(
            lines[k : k + 1] if is_remark else lines, 0 if is_remark else k, delimiter
        )
        if not all(map(is_blank, cells)):
            yield k + 1, cells
        k += taken


def _required_columns(lines: list[str], first: int, delimiter: str) -> int:
    known = {_meaning(cell)[0] for cell in _record(lines, first, delimiter)[0]}
    return len(known.intersection(REQUIRED))


def has_header(lines: list[str]) -> bool:
    """Whether a line near the top names every required column."""
    return _required_columns(lines, *find_header(lines)) == len(REQUIRED)


def find_header(lines: list[str]) -> tuple[int, str]:
    """The line and the delimiter with which the most columns are known. A comment comes last."""

    def rank(choice: tuple[int, str]) -> tuple[int, bool]:
        return _required_columns(lines, *choice), not is_comment(lines[choice[0]])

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
        for name, aliases in COLUMNS.items():
            if "".join(words) in aliases:
                return name, has_unit
        if not re.fullmatch(UNIT, words.pop()):
            break
        has_unit = True
    return None, False


def column_positions(header: list[str], where: str) -> dict[str, int]:
    meanings, positions = [_meaning(title) for title in header], {}
    for name in COLUMNS:
        bare, with_unit = (
            [k for k, meaning in enumerate(meanings) if meaning == (name, has_unit)]
            for has_unit in (False, True)
        )
        found = bare or with_unit
        if len(found) > 1 or (name in REQUIRED and not found):
            raise NetworkFileError(
                f"{where}: the header needs one column named {name!r}, and has {len(found)}. "
                f"Its cells are {header}. The columns are {', '.join(COLUMNS)}, of which the last "
                "three are optional, between commas, semicolons, tabs or bars."
            )
        positions.update((name, k) for k in found)
    return positions
