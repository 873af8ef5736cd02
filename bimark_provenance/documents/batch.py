"""Many texts at once: a folder, or the rows of a CSV or JSON Lines file."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from bimark_provenance.documents.advice import join_messages
from bimark_provenance.documents.assembly import NoTextError
from bimark_provenance.documents.decoding import decode
from bimark_provenance.documents.document import Document
from bimark_provenance.documents.limits import MAX_BATCH_BYTES, MAX_FILE_BYTES
from bimark_provenance.documents.pieces import from_json
from bimark_provenance.documents.places import named
from bimark_provenance.documents.reader import Reader, read_bytes
from bimark_provenance.documents.rows import Row, json_rows, table_rows
from bimark_provenance.documents.sniffing import has_signature, starts_a_stream
from bimark_provenance.errors import InputError

_TABLES = (".csv", ".tsv")
_JSON_LINES = (".jsonl", ".ndjson")


@dataclass(frozen=True)
class Item:
    """One text of a batch, or why it could not be read.

    Attributes:
        source: The file.
        row: The row's position among the data rows, from 1, or None for a whole file.
        id: The row's ``id`` column, or one such as ``ticket_id``, if it has one.
        document: The text, unless there is an ``error``.
        error: What was wrong with this item alone.
        source_row: The row's number in a spreadsheet, which counts the header and blank rows. In
            JSON Lines it is the line.
        file_notes: What was guessed or left out in the file that the row is from.
    """

    source: str
    row: int | None = None
    id: str | None = None
    document: Document | None = None
    error: str | None = None
    source_row: int | None = None
    file_notes: tuple[str, ...] = ()

    @property
    def location(self) -> str:
        """Where the item is, for people."""
        if self.row is None:
            return self.source
        own_id = f" ({named('id', self.id)})" if self.id else ""
        return f"{self.source}, row {self.source_row or self.row}{own_id}"


def is_batch(path: Path) -> bool:
    """Whether a path holds many texts."""
    if path.is_dir():
        return True
    try:
        if not path.is_file():
            return has_rows(b"", path.name)
        with path.open("rb") as file:
            return has_rows(file.read(512), path.name)
    except OSError:
        return False


def has_rows(start: bytes, name: str) -> bool:
    """Whether a file is named as a table or as JSON Lines, and is not really something else."""
    if name.lower().endswith(_JSON_LINES):
        return not has_signature(start) and not starts_a_stream(start)
    return name.lower().endswith(_TABLES) and not has_signature(start)


def read_items(
    path: Path, *, column: str | None = None, encoding: str | None = None
) -> Iterator[Item]:
    """Every text under a path. A bad file or row becomes an item with an error.

    With no ``column``, a row's text is its ``text`` column and any other that could hold a
    reply, or all of the row if there is no ``text``.
    """
    with Reader() as reader:
        read = _read_folder if path.is_dir() else _read_file
        yield from read(reader, path, column, encoding)


def read_rows(
    reader: Reader, data: bytes, name: str, column: str | None, encoding: str | None
) -> Iterator[Item]:
    """The rows of one file. Each row's ``sha256`` is that of the whole file."""
    sha256, source = hashlib.sha256(data).hexdigest(), decode(data, encoding)
    parse = table_rows if name.lower().endswith(_TABLES) else json_rows
    rows = reader.row_process.run(parse, source.text.encode("utf-8", "surrogatepass"), column)
    guesses = source.notes
    del data, source  # They can take five bytes a character, for as long as the batch is audited.
    for position, row in enumerate(map(Row._make, rows), start=1):
        notes = (*guesses, *row.file_notes)
        item = Item(name, position, row.id, None, row.error, row.number, notes)
        try:
            if row.error is None:
                document = reader.read_pieces([*map(from_json, row.pieces)], sha256)
                part, all_notes = f"row {row.number}", (*notes, *document.notes)
                item = replace(item, document=replace(document, part=part, notes=all_notes))
        except NoTextError as refusal:
            empty = f"Its {column or 'text'!r} is empty."
            item = replace(item, error=join_messages([empty, *refusal.notes]))
        except InputError as refusal:
            item = replace(item, error=str(refusal))
        yield item


def _read_file(
    reader: Reader, path: Path, column: str | None, encoding: str | None
) -> Iterator[Item]:
    if is_batch(path):
        yield from read_rows(reader, read_bytes(path, MAX_BATCH_BYTES), str(path), column, encoding)
    else:
        document = reader.read(read_bytes(path, MAX_FILE_BYTES), str(path), encoding)
        yield Item(str(path), document=document)


def _read_folder(
    reader: Reader, folder: Path, column: str | None, encoding: str | None
) -> Iterator[Item]:
    failures: list[OSError] = []
    for parent, folders, names in os.walk(folder, onerror=failures.append):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for path in (Path(parent, name) for name in sorted(names) if not name.startswith(".")):
            try:
                if not path.is_file():  # Opening a pipe would wait for ever.
                    raise InputError("It is not a regular file.")
                yield from _read_file(reader, path, column, encoding)
            except InputError as error:
                yield Item(str(path), error=str(error))
    for failure in failures:
        yield Item(str(failure.filename), error=f"It cannot be read: {failure.strerror}.")


def skipped_paths(folder: Path) -> list[Path]:
    """What :func:`read_items` leaves out of a folder: hidden names, and links to other folders."""
    found = []
    for parent, folders, names in os.walk(folder):
        left = [name for name in folders if name.startswith(".") or Path(parent, name).is_symlink()]
        found += [Path(parent, name) for name in (*left, *(n for n in names if n.startswith(".")))]
        folders[:] = set(folders) - set(left)
    return sorted(found)
