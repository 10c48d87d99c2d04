"""A CSV of arcs, as people and spreadsheets save it."""

from collections.abc import Iterator
from pathlib import Path

from network_files.cells import Cells, one_spelling
from network_files.layout import (
    COLUMNS,
    ENDS,
    REQUIRED,
    column_positions,
    find_header,
    split_records,
)
from network_files.rows import Row, arc_rows
from network_files.text_files import NetworkFileError, warn


def read_arcs(path: Path, lines: list[str], decimal: str | None) -> Iterator[tuple[dict, str]]:
    """Each arc's nodes and numbers by column, with its place in the file."""
    first, delimiter = find_header(lines)
    (number, header), *records = split_records(lines, first, delimiter)
    positions = column_positions(header, f"{path}, line {number}")
    rows = [
        Row(
            f"{path}, line {k}",
            cells,
            {name: "".join(cells[at : at + 1]) for name, at in positions.items()},
        )
        for k, cells in records
        if cells != header  # which is repeated where files were joined
    ]
    rows = arc_rows(rows)
    for row in rows:
        too_few = len(row.cells) <= max(positions[name] for name in REQUIRED)
        if too_few or any(row.cells[len(header) :]):
            raise NetworkFileError(
                f"{row.where}: found {len(row.cells)} fields under {len(header)} columns."
            )
    unknown = [k for k in range(len(header)) if k not in positions.values()]
    others = {k: [cell for row in rows for cell in row.cells[k : k + 1] if cell] for k in unknown}
    reader = Cells(rows, [c for cells in others.values() for c in cells], delimiter, decimal)
    ends = one_spelling([[reader.node(row, end) for end in ENDS] for row in rows], path)
    for row, nodes in zip(rows, ends):
        given = [name for name, text in row.fields.items() if text or name in REQUIRED]
        fields = {name: reader.number(row, name) for name in given if name not in ENDS}
        yield dict(zip(ENDS, nodes), **fields), row.where
    _warn_of_defaults(rows)
    names = [
        repr(header[k]) if header[k] else f"no. {k + 1}" for k in unknown if header[k] or others[k]
    ]
    if names:
        warn(
            f"{path}, line {number}: these columns are not understood, and are left out: "
            f"{', '.join(names)}. The columns that are read are {', '.join(COLUMNS)}."
        )


def _warn_of_defaults(rows: list[Row]) -> None:
    for name in COLUMNS:
        empty = [row for row in rows if row.fields.get(name) == ""]
        if empty:
            warn(
                f"{empty[0].where}: the {name} is empty, so the default is taken "
                f"(in {len(empty)} of {len(rows)} rows)."
            )
