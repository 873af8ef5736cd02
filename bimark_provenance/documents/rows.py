"""The rows of CSV and JSON Lines files. These readers run in the child, and are given UTF-8."""

import csv
import json
import re
from collections.abc import Iterator
from itertools import islice

from bimark_provenance.documents.document import MAX_BATCH_BYTES
from bimark_provenance.errors import InputError

_ROWS_BEFORE_HEADER = 20
# str.splitlines would also split at separators that a text may contain.
_LINE = re.compile(rb"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n")

#: The id, the text, and what is wrong with the row.
Row = tuple[str | None, str, str | None]


def json_rows(data: bytes, column: str) -> Iterator[Row]:
    """One row for each line that is not blank."""
    for number, line in enumerate(_Lines(data), start=1):
        if not line.strip(" \t\r\n\x1a"):
            continue
        try:
            row = json.loads(line.removeprefix("\ufeff"), strict=False)
        except (ValueError, RecursionError):
            yield None, "", f"Line {number} is not valid JSON."
            continue
        cells = (
            {_label(name): value for name, value in row.items()} if isinstance(row, dict) else {}
        )
        row_id = None if cells.get("id") is None else str(cells["id"])
        if isinstance(text := cells.get(_label(column)), str):
            yield row_id, text, None
        else:
            yield row_id, "", f"Line {number} has no text under {column!r}. Name its column."


def table_rows(data: bytes, column: str) -> Iterator[Row]:
    """The rows below the header, less the blank ones."""
    csv.field_size_limit(MAX_BATCH_BYTES)
    lines = _Lines(data.rstrip(b"\x1a"))
    delimiter, header = _find_header(lines, column)
    while True:
        before = lines.place
        number = before[1] + 1
        reader = csv.reader(lines, delimiter=delimiter, strict=True, skipinitialspace=True)
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error:  # Resume on the next line, so that a stray quote costs one row.
            lines.place = before
            next(lines)
            yield None, "", f"Line {number} has a stray or unclosed quotation mark."
            continue
        if not any(cell.strip() for cell in cells):
            continue
        row = dict(zip(header, cells, strict=False))
        if any(cell.strip() for cell in cells[len(header) :]):
            problem = f"Line {number} has more cells than the header. Put its text in quotes."
            yield row.get("id"), "", problem
        else:
            yield row.get("id"), row.get(_label(column), ""), None


class _Lines(Iterator[str]):
    """Lines with their ends, decoded one at a time. ``place`` is the bytes and lines so far."""

    def __init__(self, data: bytes) -> None:
        self._data, self.place = data, (0, 0)

    def __next__(self) -> str:
        offset, count = self.place
        if (line := _LINE.match(self._data, offset)) is None:
            raise StopIteration
        self.place = line.end(), count + 1
        return line[0].decode("utf-8", "surrogatepass")


def _find_header(lines: Iterator[str], column: str) -> tuple[str, list[str]]:
    """The delimiter and the labels. A title may come first."""
    first = ""
    for line in islice(lines, _ROWS_BEFORE_HEADER):
        first = first or line.strip()[:120]
        splits = (
            (
                delimiter,
                [_label(cell) for cell in next(csv.reader([line], delimiter=delimiter), [])],
            )
            for delimiter in ",;\t|"
        )
        for delimiter, header in splits:
            if header.count(_label(column)) > 1:
                raise InputError(
                    f"It has more than one column named {column!r}. Rename the others."
                )
            if _label(column) in header:
                # A single column has no delimiter, so commas in its rows are part of the text.
                return delimiter if len(header) > 1 else "\x1f", header
    raise InputError(f"It has no column {column!r}; it starts {first!r}. Name it with --column.")


def _label(name: str) -> str:
    return name.strip().strip('"').strip().casefold()
