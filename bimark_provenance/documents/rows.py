"""The rows of CSV and JSON Lines files. These readers run in the child, and are given UTF-8."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

from bimark_provenance.documents.csv_parser import (
    DELIMITERS,
    CsvRow,
    Utf8Lines,
    is_separator_line,
    parse_csv,
)
from bimark_provenance.documents.formats import html
from bimark_provenance.documents.formats.csv import read_cell
from bimark_provenance.documents.formats.encoded import read_with_encoded
from bimark_provenance.documents.formats.json import parse_values, read_value
from bimark_provenance.documents.formats.prose import is_prose
from bimark_provenance.documents.formats.streams import StreamJoiner
from bimark_provenance.documents.limits import MAX_BATCH_BYTES
from bimark_provenance.documents.pieces import Member, Note, Piece, Text, to_json, within
from bimark_provenance.documents.places import first_few, named
from bimark_provenance.errors import InputError

_TEXT_COLUMN = "text"
_ROWS_BEFORE_HEADER = 20
_ONE_COLUMN = "\x1f"
_FENCED = re.compile(rb"\s*(```\w* *)(?=[\r\n])")
_COMMENT = re.compile(r"\s*(?:#|//)")
_TRAILING_COMMA = re.compile(r'("(?:[^"\\]++|\\.)*+"?)|,(?=\s*+[}\]])', re.S)
#: A title or a comment has fewer words than this, and the shortest match has more.
_TITLE_WORDS = 16
_NOT_A_NAME = re.compile(r"^[\d\s.,:/-]+$|\s\S+[.!]$|[。！]$")
_ID = re.compile(r"_?(?:id|uuid|guid)")
_ID_LIKE = re.compile(
    r"(?:^|[\s_.-])(?:id|uuid|no\.|nr\.?|number|ref|reference)$|\w[ _]no$|^(?:#|ticket|case)$"
)
# Beside a verdict, a person's id would read as the one to blame.
_ID_OF_SOMETHING_ELSE = re.compile(
    "user|author|customer|client|account|employee|sender|agent|phone|tenant|model|parent"
)


class Row(NamedTuple):
    """One row, as the child process sends it.

    Attributes:
        number: As a spreadsheet counts rows, or the line of a JSON value.
        id: The row's own id.
        pieces: Its text.
        error: What is wrong with it.
        file_notes: What was left out of the file as a whole.
    """

    number: int
    id: str | None
    pieces: list[Any]
    error: str | None = None
    file_notes: tuple[str, ...] = ()


def json_rows(data: bytes, column: str | None) -> Iterator[Row]:
    """One row for each value, whether they lie one to a line, over many lines or in one array."""
    data = _without_code_fence(data)
    comments = [str(at) for at, line in enumerate(Utf8Lines(data), start=1) if _is_comment(line)]
    note = f"Short comments were not checked, on line {', '.join(first_few(comments, 5))}."
    streams, number = StreamJoiner(), 0
    for unit, number, value in _json_values(data):
        row = _json_row(unit, number, value, column)
        yield row._replace(file_notes=(note,)) if comments else row
        with suppress(RecursionError):  # The row itself has been read.
            streams.add_line(value)
    # A log can have a reply's stream across many rows, none of which is worth much alone.
    if joined := list(streams.pieces(min_events=_TITLE_WORDS)):
        added = f"Row {number + 1} is not in the file. It joins a stream that lies across its rows."
        yield _row(number + 1, None, joined)._replace(file_notes=(added,))


def _json_row(unit: str, number: int, value: Any, column: str | None) -> Row:
    if value is _BROKEN:
        return Row(number, None, [], f"{unit} {number} is not valid JSON.")
    fields = value if isinstance(value, dict) else {}
    cells = dict(zip(_column_keys(fields), fields.values(), strict=True))
    given = cells.get(_id_column(fields) or "id")
    row_id = None if given is None or isinstance(given, dict | list) else str(given)
    wanted = cells.get(_column_key(column or _TEXT_COLUMN))
    if isinstance(wanted, str):
        return _row(number, row_id, _text_and_other_cells(wanted, cells, column))
    if pieces := read_value(value if column is None else wanted):
        return _row(number, row_id, pieces)
    under = "" if column is None else f" under {column!r}. Name its column"
    return Row(number, row_id, [], f"{unit} {number} has no text{under}.")


def table_rows(data: bytes, column: str | None) -> Iterator[Row]:
    """The rows below the header, less the blank ones."""
    csv.field_size_limit(MAX_BATCH_BYTES)
    data = _without_code_fence(data.rstrip(b"\x1a"))
    delimiter, names, first_line, last_line = _find_header(data, column)
    lines_above = list(islice(Utf8Lines(data), _separator_lines(data), max(0, first_line - 1)))
    titles = [not row.is_blank for row in parse_csv(lines_above, delimiter)]
    header, header_row = _column_keys(names), len(titles) + bool(names)
    wanted, id_column = _column_key(column or _TEXT_COLUMN), _id_column(names)

    notes, above = [], "".join(lines_above)
    is_long = len(above.split()) >= _TITLE_WORDS or any(map(is_prose, above.split()))
    if any(titles) and not is_long:
        notes.append(f"The short title above the header in row {header_row} was not checked.")
    if names and wanted not in header:
        notes.append(f"Row {header_row} was taken for the names of the columns, and not checked.")

    def read(number: int, row: CsvRow) -> Row:
        if row.cells is None:
            problem = f"Line {row.first_line} has a stray or unclosed quotation mark."
            return Row(number, None, [], problem)
        cells = dict(zip(header, row.cells, strict=False))
        row_id = cells.get(id_column) if id_column else None
        if wanted not in header:
            return _row(number, row_id, _all_cells(header, row.cells, delimiter))
        if row.is_wider_than(len(header)):
            problem = f"Line {row.first_line} has more cells than the header."
            return Row(number, row_id, [], f"{problem} Put its text in quotes.")
        return _row(number, row_id, _text_and_other_cells(cells.get(wanted, ""), cells, column))

    body = parse_csv(Utf8Lines(data, skip=last_line), delimiter, last_line + 1)
    for number, row in enumerate(body, start=header_row + 1):
        # Files that were joined each bring their header.
        if row.cells is None or (not row.is_blank and _column_keys(row.cells) != header):
            yield read(number, row)._replace(file_notes=tuple(notes))
    if is_long:  # It comes last, so that the rows keep their positions.
        first = titles.index(True) + 1 if any(titles) else 1
        yield _row(first, None, read_with_encoded(above, ("above the header",)))


def _without_code_fence(data: bytes) -> bytes:
    """Without the fence that a chat program puts around a file. Lines keep their numbers."""
    if (fence := _FENCED.match(data)) and (inside := data.rstrip()).endswith((b"\n```", b"\r```")):
        return data[: fence.start(1)] + inside[fence.end() : -3]
    return data


def _row(number: int, row_id: str | None, pieces: Iterable[Piece]) -> Row:
    return Row(number, row_id, [to_json(piece) for piece in pieces])


def _text_and_other_cells(
    text: str, cells: Mapping[str, Any], column: str | None
) -> Iterator[Piece]:
    """The text. If nobody chose its column, the others that could hold a reply follow it."""
    yield from read_with_encoded(text, is_source=True)
    yield from html.without_tags(text, ("as a web page",))
    for name, value in cells.items():
        if name == _column_key(column or _TEXT_COLUMN):
            continue
        if any(map(_could_be_a_reply, pieces := read_value(value))):
            if column is not None:
                yield Note(f"Only the column {column!r} was checked, as was asked.")
                return
            yield from within((named("column", name),), pieces)


def _could_be_a_reply(piece: Piece) -> bool:
    return isinstance(piece, Member) or (isinstance(piece, Text) and is_prose(piece.text))


def _all_cells(header: list[str], cells: list[str], delimiter: str) -> Iterator[Piece]:
    for at, text in enumerate(cells):
        step = named("column", header[at]) if at < len(header) else f"column {at + 1}"
        yield from read_cell(text, (step,), f"{delimiter} " if at >= len(header) else "\n\n")


_BROKEN = object()


def _json_values(data: bytes) -> Iterator[tuple[str, int, Any]]:
    lines = (line for line in Utf8Lines(data) if line.strip(" \t\r\n\x1a"))
    first = list(islice(lines, 2))
    if len(first) == 1 or (first and _parse_leniently(first[0]) == [_BROKEN]):
        values = _parse_leniently(data.decode("utf-8", "surrogatepass"))
        if values != [_BROKEN]:
            rows = values[0] if len(values) == 1 and isinstance(values[0], list) else values
            yield from (("Row", number, row) for number, row in enumerate(rows, start=1))
            return
    for number, line in enumerate(Utf8Lines(data), start=1):
        if not _is_comment(line):
            yield from (("Line", number, value) for value in _parse_leniently(line))


def _is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line)) and len(line.split()) < _TITLE_WORDS


def _parse_leniently(text: str) -> list[Any]:
    with suppress(ValueError, RecursionError):
        return parse_values(text)
    with suppress(ValueError, RecursionError):
        return parse_values(_TRAILING_COMMA.sub(lambda found: found[1] or "", text))
    return [_BROKEN]


def _separator_lines(data: bytes) -> int:
    """1 if the file starts with Excel's ``sep=`` line, which is no row, and otherwise 0."""
    return int(is_separator_line(next(Utf8Lines(data), "")))


class _Header(NamedTuple):
    """A table's header and the lines that it spans. With no ``names``, ``first_line`` is 0."""

    delimiter: str
    names: list[str]
    first_line: int
    last_line: int


def _find_header(data: bytes, column: str | None) -> _Header:
    """The first line that names the column of the text. A title may come before it."""
    wanted = _column_key(column or _TEXT_COLUMN)
    start = list(islice(Utf8Lines(data), _ROWS_BEFORE_HEADER))
    for number, line in enumerate(start, start=1):
        for delimiter in DELIMITERS:
            cells = next(csv.reader([line], delimiter=delimiter), [])
            header = [_column_key(cell) for cell in cells]
            # A row of a file with no header can have the word in one of its cells.
            if wanted not in header or (column is None and any(map(is_prose, cells[1:]))):
                continue
            if header.count(wanted) > 1:
                raise InputError(
                    f"It has more than one column named {wanted!r}. Rename the others."
                )
            # A single column has no delimiter, so commas in its rows are part of the text.
            return _Header(delimiter if len(header) > 1 else _ONE_COLUMN, cells, number, number)
    first = next(filter(None, (line.strip() for line in start if not is_separator_line(line))), "")
    if column is not None:
        raise InputError(
            f"It has no column {column!r}; it starts {first[:120]!r}. Name one of its columns."
        )
    return _header_with_id(start) or _first_row_as_header(data, _guess_delimiter(first))


def _header_with_id(lines: list[str]) -> _Header | None:
    """The first row after any title, if it names a column of ids."""
    for number, line in enumerate(lines, start=1):
        names = next(csv.reader([line], delimiter=(delimiter := _guess_delimiter(line))), [])
        if any(map(is_prose, names)) or line.count('"') % 2:
            break
        if sum(bool(name.strip()) for name in names) > 1:  # A title fills only one cell.
            if "id" in _column_keys(names) or (_id_column(names) and not any(map(_is_data, names))):
                return _Header(delimiter, names, number, number)
            break
    return None


def _first_row_as_header(data: bytes, delimiter: str) -> _Header:
    """The first row that is not blank, unless it looks like data."""
    skipped = _separator_lines(data)
    rows = parse_csv(Utf8Lines(data, skip=skipped), delimiter, skipped + 1)
    row = next((row for row in rows if not row.is_blank), None)
    if row is None or row.cells is None or any(map(_is_data, row.cells)):
        return _Header(delimiter, [], 0, skipped)
    return _Header(delimiter, row.cells, row.first_line, row.last_line)


def _guess_delimiter(line: str) -> str:
    return max(DELIMITERS, key=re.sub(r'"[^"]*(?:"|$)', "", line).count)


def _is_data(cell: str) -> bool:
    return is_prose(cell) or bool(_NOT_A_NAME.search(cell.strip()))


def _id_column(names: Iterable[str]) -> str | None:
    """The column ``id``, or else the first with a name such as ``ticket_id`` or ``Case No.``."""
    given = list(names)
    spaced = (_column_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)) for name in given)
    own = [
        (key != "id", not _ID.fullmatch(key), key)
        for key, words in zip(_column_keys(given), spaced, strict=True)
        if _ID.fullmatch(key)
        or (_ID_LIKE.search(words) and not _ID_OF_SOMETHING_ELSE.search(words))
    ]
    return min(own, key=lambda it: it[:2])[2] if own else None


def _column_keys(names: Iterable[str]) -> list[str]:
    """A name that is repeated gets its column's number, so that no cell hides another."""
    found: dict[str, None] = {}
    for number, key in enumerate(map(_column_key, names), start=1):
        while key in found:
            key = f"{key} ({number})"
        found[key] = None
    return list(found)


def _column_key(name: str) -> str:
    return name.strip().strip('"\ufeff').strip().casefold()
