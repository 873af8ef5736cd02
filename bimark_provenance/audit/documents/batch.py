"""Many texts at once: a folder, or the rows of a CSV or JSON Lines file."""

from __future__ import annotations

import csv
import io
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from bimark_provenance.audit.documents.decoding import decode
from bimark_provenance.audit.documents.document import MAX_BATCH_BYTES, Document
from bimark_provenance.audit.documents.reader import read_bytes, read_file
from bimark_provenance.errors import InputError

_TABLES = (".csv", ".tsv")
_JSON_LINES = (".jsonl", ".ndjson")
_ROWS_BEFORE_HEADER = 20


@dataclass(frozen=True)
class Item:
    """One text of a batch, or why it could not be read.

    Attributes:
        source: The file.
        row: The row's number among the data rows, from 1, or None for a whole file.
        id: The row's ``id`` column, if it has one.
        document: The text, unless there is an ``error``.
        error: What was wrong with this item alone.
    """

    source: str
    row: int | None = None
    id: str | None = None
    document: Document | None = None
    error: str | None = None

    @property
    def label(self) -> str:
        """Where the item is, for people."""
        return self.source if self.row is None else f"{self.source}, row {self.row}"


def is_batch(path: Path) -> bool:
    """Whether a path holds many texts."""
    return path.is_dir() or path.suffix.lower() in _TABLES + _JSON_LINES


def read_items(path: Path, *, column: str = "text", encoding: str | None = None) -> Iterator[Item]:
    """Every text under a path. A bad file or row becomes an item with an error."""
    if path.is_dir():
        yield from _read_folder(path, column, encoding)
    elif is_batch(path):
        source = decode(read_bytes(path, MAX_BATCH_BYTES), encoding)
        read = _table_rows if path.suffix.lower() in _TABLES else _json_rows
        for number, (row_id, text) in enumerate(read(source.text, column), start=1):
            if isinstance(text, InputError) or not text.strip():
                error = str(text).strip() or f"Its {column!r} is empty."
                yield Item(str(path), number, row_id, error=error)
            else:
                yield Item(str(path), number, row_id, Document(text, notes=source.notes))
    else:
        yield Item(str(path), document=read_file(path, encoding=encoding))


def _read_folder(folder: Path, column: str, encoding: str | None) -> Iterator[Item]:
    failures: list[OSError] = []
    for parent, folders, names in os.walk(folder, onerror=failures.append):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for path in (Path(parent, name) for name in sorted(names) if not name.startswith(".")):
            try:
                if not path.is_file():  # Opening a pipe would wait for ever.
                    raise InputError("It is not a regular file.")
                yield from read_items(path, column=column, encoding=encoding)
            except InputError as error:
                yield Item(str(path), error=str(error))
    for failure in failures:
        yield Item(str(failure.filename), error=f"It cannot be read: {failure.strerror}.")


_Row = tuple[str | None, str | InputError]


def _json_rows(text: str, column: str) -> Iterator[_Row]:
    # str.splitlines would also split at separators that JSON strings may contain.
    for number, line in enumerate(io.StringIO(text, newline=None), start=1):
        if not line.strip(" \t\n\x1a"):
            continue
        try:
            row = json.loads(line.removeprefix("\ufeff"), strict=False)
        except (ValueError, RecursionError):
            yield None, InputError(f"Line {number} is not valid JSON.")
            continue
        cells = (
            {_label(name): value for name, value in row.items()} if isinstance(row, dict) else {}
        )
        value = cells.get(_label(column))
        if not isinstance(value, str):
            value = InputError(f"Line {number} has no text under {column!r}. Name its column.")
        yield None if cells.get("id") is None else str(cells["id"]), value


def _table_rows(text: str, column: str) -> Iterator[_Row]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_BATCH_BYTES))
    lines = io.StringIO(text.rstrip("\x1a"), newline="").readlines()
    delimiter, header, at = _find_header(lines, column)
    while at < len(lines):
        remaining = (lines[index] for index in range(at, len(lines)))
        reader = csv.reader(remaining, delimiter=delimiter, strict=True, skipinitialspace=True)
        try:
            cells = next(reader)
        except csv.Error:  # Resume on the next line, so that a stray quote costs one row.
            at += 1
            yield None, InputError(f"Line {at} has a stray or unclosed quotation mark.")
            continue
        first_line, at = at + 1, at + reader.line_num
        if not any(cell.strip() for cell in cells):
            continue
        row = dict(zip(header, cells, strict=False))
        if any(cell.strip() for cell in cells[len(header) :]):
            problem = f"Line {first_line} has more cells than the header. Put its text in quotes."
            yield row.get("id"), InputError(problem)
        else:
            yield row.get("id"), row.get(_label(column), "")


def _find_header(lines: list[str], column: str) -> tuple[str, list[str], int]:
    """The delimiter, the labels, and the line after them. A title may come first."""
    for at, line in enumerate(islice(lines, _ROWS_BEFORE_HEADER)):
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
                return delimiter if len(header) > 1 else "\x1f", header, at + 1
    first = lines[0].strip()[:120] if lines else ""
    raise InputError(f"It has no column {column!r}; it starts {first!r}. Name it with --column.")


def _label(name: str) -> str:
    return name.strip().strip('"').strip().casefold()
