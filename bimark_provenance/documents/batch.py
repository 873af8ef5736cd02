"""Many texts at once: a folder, or the rows of a CSV or JSON Lines file."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bimark_provenance.documents.confinement import Confinement
from bimark_provenance.documents.decoding import decode
from bimark_provenance.documents.document import MAX_BATCH_BYTES, MAX_FILE_BYTES, Document
from bimark_provenance.documents.reader import read_bytes, read_within
from bimark_provenance.documents.rows import json_rows, table_rows
from bimark_provenance.errors import InputError

_TABLES = (".csv", ".tsv")
_JSON_LINES = (".jsonl", ".ndjson")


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
    with Confinement() as confinement:
        read = _read_folder if path.is_dir() else _read_file
        yield from read(confinement, path, column, encoding)


def _read_file(
    confinement: Confinement, path: Path, column: str, encoding: str | None
) -> Iterator[Item]:
    if not is_batch(path):
        data = read_bytes(path, MAX_FILE_BYTES)
        yield Item(str(path), document=read_within(confinement, data, str(path), encoding))
        return
    source = decode(read_bytes(path, MAX_BATCH_BYTES), encoding)
    reader = table_rows if path.suffix.lower() in _TABLES else json_rows
    rows = confinement.run(reader, source.text.encode("utf-8", "surrogatepass"), column)
    notes = source.notes
    del source  # It can take four bytes a character, for as long as the batch is audited.
    for number, (row_id, text, error) in enumerate(rows, start=1):
        if text.strip():
            yield Item(str(path), number, row_id, Document(text, notes=notes))
        else:
            yield Item(str(path), number, row_id, error=error or f"Its {column!r} is empty.")


def _read_folder(
    confinement: Confinement, folder: Path, column: str, encoding: str | None
) -> Iterator[Item]:
    failures: list[OSError] = []
    for parent, folders, names in os.walk(folder, onerror=failures.append):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for path in (Path(parent, name) for name in sorted(names) if not name.startswith(".")):
            try:
                if not path.is_file():  # Opening a pipe would wait for ever.
                    raise InputError("It is not a regular file.")
                yield from _read_file(confinement, path, column, encoding)
            except InputError as error:
                yield Item(str(path), error=str(error))
    for failure in failures:
        yield Item(str(failure.filename), error=f"It cannot be read: {failure.strerror}.")
