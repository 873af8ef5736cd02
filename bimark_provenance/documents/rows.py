"""The rows of CSV and JSON Lines files. These readers run in the child, and are given UTF-8.

With no column named, a row's text is its ``text`` column, or all of it if there is no such column.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any

from bimark_provenance.documents.formats import html
from bimark_provenance.documents.formats.encoded import with_decoded
from bimark_provenance.documents.formats.exports import strings_of, values_in
from bimark_provenance.documents.formats.prose import is_prose
from bimark_provenance.documents.formats.tables import DELIMITERS, of_cell
from bimark_provenance.documents.limits import MAX_BATCH_BYTES
from bimark_provenance.documents.pieces import Member, Piece, Skipped, Text, to_json
from bimark_provenance.documents.places import named
from bimark_provenance.errors import InputError

_DEFAULT = "text"
_ROWS_BEFORE_HEADER = 20
# str.splitlines would also split at separators that a text may contain.
_LINE = re.compile(rb"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n")
_ONE_COLUMN = "\x1f"
_FENCED = re.compile(rb"\s*(```\w* *)(?=[\r\n])")
_COMMENT = re.compile(r"\s*(?:#|//)")
_TRAILING_COMMA = re.compile(r'("(?:[^"\\]++|\\.)*+"?)|,(?=\s*+[}\]])', re.S)
#: A title or a comment has fewer words than this, and the shortest match has more.
_TITLE_WORDS = 16
_OTHER_COLUMN = f"Only the column {_DEFAULT!r} was audited. Name this column to audit it."

#: The id, the pieces, and what is wrong with the row.
Row = tuple[str | None, list[Any], str | None]


def json_rows(data: bytes, column: str | None) -> Iterator[Row]:
    """One row for each value, whether they lie one to a line, over many lines or in one array."""
    for where, row in _json_values(_unfenced(data)):
        if row is _BROKEN:
            yield None, [], f"{where} is not valid JSON."
            continue
        cells = dict(zip(_labels(row), row.values(), strict=True)) if isinstance(row, dict) else {}
        row_id = None if cells.get("id") is None else str(cells["id"])
        wanted = cells.get(_label(column or _DEFAULT))
        if isinstance(wanted, str):
            yield _row(row_id, _with_the_rest(wanted, cells, column))
        elif pieces := strings_of(row if column is None else wanted):
            yield _row(row_id, pieces)
        else:
            under = "" if column is None else f" under {column!r}. Name its column"
            yield row_id, [], f"{where} has no text{under}."


def table_rows(data: bytes, column: str | None) -> Iterator[Row]:
    """The rows below the header, less the blank ones."""
    csv.field_size_limit(MAX_BATCH_BYTES)
    lines = _Lines(data := _unfenced(data.rstrip(b"\x1a")))
    delimiter, header = _find_header(lines, column)
    above = "".join(islice(_Lines(data), max(0, lines.place[1] - 1)))
    wanted = _label(column or _DEFAULT)
    for number, cells in _cells(lines, delimiter):
        if cells is None:
            yield None, [], f"Line {number} has a stray or unclosed quotation mark."
        elif _labels(cells) != header:  # Files were joined, each with its own.
            row = dict(zip(header, cells, strict=False))
            if wanted not in header:
                yield _row(row.get("id"), _all_cells(header, cells, delimiter))
            elif any(cell.strip() for cell in cells[len(header) :]):
                problem = f"Line {number} has more cells than the header. Put its text in quotes."
                yield row.get("id"), [], problem
            else:
                yield _row(row.get("id"), _with_the_rest(row.get(wanted, ""), row, column))
    if len(above.split()) >= _TITLE_WORDS:  # It comes last, so that the rows keep their numbers.
        yield _row(None, with_decoded(above, ("above the header",)))


def _unfenced(data: bytes) -> bytes:
    """Without the fence that a chat program puts around a file. Lines keep their numbers."""
    if (fence := _FENCED.match(data)) and (inside := data.rstrip()).endswith((b"\n```", b"\r```")):
        return data[: fence.start(1)] + inside[fence.end() : -3]
    return data


def _row(row_id: str | None, pieces: Iterable[Piece]) -> Row:
    return row_id, [to_json(piece) for piece in pieces], None


def _with_the_rest(text: str, cells: Mapping[str, Any], column: str | None) -> Iterator[Piece]:
    """The text. If nobody chose its column, the others that could hold a reply are named."""
    yield from with_decoded(text, own=True)
    yield from html.without_tags(text, ("as a web page",))
    for name, value in cells.items() if column is None else ():
        if name != _DEFAULT and any(map(_could_be_a_reply, strings_of(value))):
            yield Skipped(_OTHER_COLUMN, (named("column", name),))


def _could_be_a_reply(piece: Piece) -> bool:
    return isinstance(piece, Member) or (isinstance(piece, Text) and is_prose(piece.text))


def _all_cells(header: list[str], cells: list[str], delimiter: str) -> Iterator[Piece]:
    for at, text in enumerate(cells):
        step = named("column", header[at]) if at < len(header) else f"column {at + 1}"
        yield from of_cell(text, (step,), f"{delimiter} " if at >= len(header) else "\n\n")


_BROKEN = object()


def _json_values(data: bytes) -> Iterator[tuple[str, Any]]:
    lines = (line for line in _Lines(data) if line.strip(" \t\r\n\x1a"))
    first = list(islice(lines, 2))
    if len(first) == 1 or (first and _parsed(first[0]) == [_BROKEN]):
        values = _parsed(data.decode("utf-8", "surrogatepass"))
        if values != [_BROKEN]:
            rows = values[0] if len(values) == 1 and isinstance(values[0], list) else values
            yield from ((f"Row {number}", row) for number, row in enumerate(rows, start=1))
            return
    for number, line in enumerate(_Lines(data), start=1):
        if not (_COMMENT.match(line) and len(line.split()) < _TITLE_WORDS):
            yield from ((f"Line {number}", value) for value in _parsed(line))


def _parsed(text: str) -> list[Any]:
    with suppress(ValueError, RecursionError):
        return values_in(text)
    with suppress(ValueError, RecursionError):
        return values_in(_TRAILING_COMMA.sub(lambda found: found[1] or "", text))
    return [_BROKEN]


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


def _cells(lines: _Lines, delimiter: str) -> Iterator[tuple[int, list[str] | None]]:
    """Each row that is not blank, by its first line. None if its quotation marks do not match."""
    while True:
        before = lines.place
        reader = csv.reader(lines, delimiter=delimiter, strict=True, skipinitialspace=True)
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error:  # Resume on the next line, so that a stray quote costs one row.
            lines.place = before
            next(lines)
            yield before[1] + 1, None
        else:
            if any(cell.strip() for cell in cells):
                yield before[1] + 1, cells


def _find_header(lines: _Lines, column: str | None) -> tuple[str, list[str]]:
    """The delimiter and the labels. A title may come first."""
    wanted, first = _label(column or _DEFAULT), ""
    for line in islice(lines, _ROWS_BEFORE_HEADER):
        first = first or line.strip()
        for delimiter in DELIMITERS:
            cells = next(csv.reader([line], delimiter=delimiter), [])
            header = [_label(cell) for cell in cells]
            # A row of a file with no header can have the word in one of its cells.
            if wanted not in header or (column is None and any(map(is_prose, cells[1:]))):
                continue
            if header.count(wanted) > 1:
                raise InputError(
                    f"It has more than one column named {wanted!r}. Rename the others."
                )
            # A single column has no delimiter, so commas in its rows are part of the text.
            return delimiter if len(header) > 1 else _ONE_COLUMN, _labels(cells)
    if column is not None:
        raise InputError(
            f"It has no column {column!r}; it starts {first[:120]!r}. Name it with --column."
        )
    return _any_header(lines, first)


def _any_header(lines: _Lines, first: str) -> tuple[str, list[str]]:
    """The first row is the header, unless it could hold a reply."""
    lines.place = (0, 0)
    delimiter = max(DELIMITERS, key=re.sub(r'"[^"]*(?:"|$)', "", first).count)
    _, cells = next(_cells(lines, delimiter), (0, None))
    if cells is None or any(map(is_prose, cells)):
        lines.place = (0, 0)
        return delimiter, []
    return delimiter, _labels(cells)


def _labels(names: Iterable[str]) -> list[str]:
    """A label that is repeated gets its column's number, so that no cell hides another."""
    found: dict[str, None] = {}
    for number, label in enumerate(map(_label, names), start=1):
        while label in found:
            label = f"{label} ({number})"
        found[label] = None
    return list(found)


def _label(name: str) -> str:
    return name.strip().strip('"\ufeff').strip().casefold()
