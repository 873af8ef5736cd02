"""Split the lines of a CSV file into cells, for batch audits and for the importer."""

from __future__ import annotations

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

DELIMITERS = ",;\t|"

_SEPARATOR_LINE = re.compile(r'\ufeff?"?sep=."?\s*', re.I)


class CsvRow(NamedTuple):
    """A row and the lines that it spans. ``cells`` is None if its quotation marks do not match."""

    cells: list[str] | None
    first_line: int
    last_line: int

    @property
    def is_blank(self) -> bool:
        """Whether it was parsed, and every cell is empty."""
        return self.cells is not None and not any(cell.strip() for cell in self.cells)

    def is_wider_than(self, columns: int) -> bool:
        """Whether it has text past this many columns, as an unquoted delimiter would cause."""
        return any(cell.strip() for cell in (self.cells or [])[columns:])


def parse_csv(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[CsvRow]:
    """After a stray quotation mark, parsing resumes on the next line, so only one row is lost."""
    source, retry, row_lines = iter(lines), deque[str](), list[str]()

    def remembered() -> Iterator[str]:
        while (line := retry.popleft() if retry else next(source, None)) is not None:
            row_lines.append(line)
            yield line

    while True:
        reader = csv.reader(remembered(), delimiter=delimiter, strict=True, skipinitialspace=True)
        try:
            for cells in reader:
                row = CsvRow(cells, first_line, first_line + len(row_lines) - 1)
                first_line = row.last_line + 1
                row_lines.clear()
                yield row
            return
        except csv.Error:
            retry.extendleft(reversed(row_lines[1:]))
            row_lines.clear()
            yield CsvRow(None, first_line, first_line)
            first_line += 1


def is_separator_line(line: str) -> bool:
    """Whether it is like ``sep=;``, which Excel takes as a setting and does not count as a row."""
    return _SEPARATOR_LINE.fullmatch(line) is not None
