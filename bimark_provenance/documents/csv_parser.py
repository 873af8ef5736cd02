"""Split the lines of a CSV file into cells, for batch audits and for the importer."""

from __future__ import annotations

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

DELIMITERS = ",;\t|"

# str.splitlines would also split at separators that a text may contain.
_LINE = re.compile(rb"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n")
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


class Utf8Lines(Iterator[str]):
    """Lines with their ends, decoded one at a time.

    It rewinds by an offset. After an unclosed quotation mark, keeping the lines would take
    several times the size of the file.
    """

    def __init__(self, data: bytes, skip: int = 0) -> None:
        self._data, self._offset, self._mark = data, 0, 0
        for _ in range(skip):
            next(self, None)

    def __next__(self) -> str:
        if (line := _LINE.match(self._data, self._offset)) is None:
            raise StopIteration
        self._offset = line.end()
        return line[0].decode("utf-8", "surrogatepass")

    def mark(self) -> None:
        self._mark = self._offset

    def rewind(self) -> None:
        self._offset = self._mark


class _BufferedLines(Iterator[str]):
    """Any other lines. Those since the mark are kept, so that they can be read again."""

    def __init__(self, lines: Iterable[str]) -> None:
        self._source, self._since_mark, self._again = iter(lines), list[str](), deque[str]()

    def __next__(self) -> str:
        self._since_mark.append(self._again.popleft() if self._again else next(self._source))
        return self._since_mark[-1]

    def mark(self) -> None:
        self._since_mark.clear()

    def rewind(self) -> None:
        self._again.extendleft(reversed(self._since_mark))


def parse_csv(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[CsvRow]:
    """After a stray quotation mark, parsing resumes on the next line, so only one row is lost."""
    source = lines if isinstance(lines, Utf8Lines) else _BufferedLines(lines)
    new_reader = partial(
        csv.reader, source, delimiter=delimiter, strict=True, skipinitialspace=True
    )
    reader = new_reader()
    while True:
        source.mark()
        before = reader.line_num
        try:
            row = CsvRow(next(reader), first_line, first_line + reader.line_num - before - 1)
        except StopIteration:
            return
        except csv.Error:
            reader = new_reader()  # The old one's buffer may hold the rest of the file.
            source.rewind()
            next(source)
            row = CsvRow(None, first_line, first_line)
        first_line = row.last_line + 1
        yield row


def is_separator_line(line: str) -> bool:
    """Whether it is like ``sep=;``, which Excel takes as a setting and does not count as a row."""
    return _SEPARATOR_LINE.fullmatch(line) is not None
