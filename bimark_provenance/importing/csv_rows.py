"""The rows of a CSV file, numbered as a spreadsheet shows them."""

from __future__ import annotations

import csv
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import TextIO

from bimark_provenance.documents.csv_parser import DELIMITERS, is_separator_line, parse_csv
from bimark_provenance.importing.result import Reason
from bimark_provenance.importing.rows import NumberedRow, Row, column_key

_LINES_BEFORE_HEADER = 50
_MAX_CELL_LENGTH = 2**25
_FENCE = "```"  # A chat program puts these around a file.
_END_OF_FILE = "\x1a"  # DOS programs end a file with Ctrl-Z.


def csv_rows(file: TextIO, is_header: Callable[[Row], bool]) -> Iterator[NumberedRow]:
    """The rows below the header, less the blank ones. There are none if no header is found."""
    csv.field_size_limit(max(csv.field_size_limit(), _MAX_CELL_LENGTH))
    lines = (line.rstrip(_END_OF_FILE) for line in file)
    start = list(islice(lines, _LINES_BEFORE_HEADER))
    if start and is_separator_line(start[0]):
        del start[0]
    if (found := _find_header(start, is_header)) is None:
        return
    delimiter, header_row, header = found
    keys = list(map(column_key, header))
    for number, row in enumerate(parse_csv(chain(start, lines), delimiter), start=1):
        if number <= header_row or row.cells == [_FENCE] or row.is_blank:
            continue
        if row.cells is None:
            yield number, Reason.BAD_QUOTES
        elif len(row.cells) == len(header) and all(map(_has_key, row.cells, keys)):
            continue  # Files were joined, each with its own header.
        elif row.is_wider_than(len(header)):
            yield number, Reason.WRONG_CELL_COUNT
        else:
            yield number, Row(zip(header, chain(row.cells, [""] * len(header)), strict=False))


def _find_header(
    lines: list[str], is_header: Callable[[Row], bool]
) -> tuple[str, int, list[str]] | None:
    """The delimiter, the header's row number and its names."""
    found = []
    for delimiter in DELIMITERS:
        for number, row in enumerate(parse_csv(lines, delimiter), start=1):
            names = [cell.strip().strip("\ufeff") for cell in row.cells or ()]
            while names and not names[-1]:
                names.pop()
            if is_header(Row((name, "") for name in names)):
                found.append((delimiter, number, names))
                break
    return min(found, key=lambda it: it[1], default=None)


def _has_key(cell: str, key: str) -> bool:
    return len(cell) < 200 and column_key(cell) == key
