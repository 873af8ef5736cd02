"""Read a form's uploads in memory, and split them into files and rows within a request's limits."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from fastapi import Request
from starlette.formparsers import MultiPartException, MultiPartParser

from bimark_provenance.documents.batch import Item, has_rows, read_rows
from bimark_provenance.documents.limits import MAX_CHARACTERS
from bimark_provenance.documents.reader import Reader
from bimark_provenance.errors import InputError

MAX_FILES = 50
MAX_ROWS = 500

_ADVICE = "Split it up, or have it checked on the command line, which has no such limit."
# A file input that was left empty is sent as a file too.
_PARTS_READ = 1000

#: Tells OpenAPI that a route's whole body is one file.
FILE_BODY = {
    "requestBody": {
        "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
    }
}


class Upload(NamedTuple):
    """An uploaded file."""

    name: str
    data: bytes


@dataclass(frozen=True)
class Form:
    """A form's text fields and its files, each with its field's name."""

    fields: dict[str, str] = field(default_factory=dict)
    files: list[tuple[str, Upload]] = field(default_factory=list)


class _InMemoryParser(MultiPartParser):
    # Starlette would move a large upload to a temporary file. The guard has limited its size.
    spool_max_size = sys.maxsize


async def read_form(request: Request, max_files: int = MAX_FILES) -> Form:
    """Parse the request's body."""
    if not request.headers.get("content-type", "").startswith("multipart/form-data"):
        raise InputError("The form must be sent as multipart/form-data.")
    try:
        sent = await _InMemoryParser(
            request.headers, request.stream(), max_files=_PARTS_READ, max_part_size=sys.maxsize
        ).parse()
    except (MultiPartException, ValueError):
        raise InputError(f"The form could not be read, or has over {max_files} files.") from None
    form = Form()
    for name, value in sent.multi_items():
        if isinstance(value, str):
            # A browser sends every line break in a text area as CRLF, whatever was pasted.
            form.fields[name] = value.replace("\r\n", "\n")
        elif value.filename:
            form.files.append((name, Upload(value.filename, await value.read())))
    await sent.close()
    if len(form.files) > max_files:
        raise InputError(
            f"That is {len(form.files)} files, and the limit is {max_files} at once. "
            "None was checked."
        )
    return form


def read_batch(files: Sequence[Upload], column: str | None, encoding: str | None) -> list[Item]:
    """Each document, and each row of a table. Past a limit, all are refused before any audit.

    A file that cannot be read is an item with an error, unless it is the only file.
    """
    items, characters = list[Item](), 0
    with Reader() as reader:
        for item in _items(reader, files, column, encoding):
            characters += len(item.document.text) if item.document else 0
            if len(items) == MAX_ROWS:
                raise InputError(f"It has more than the limit of {MAX_ROWS} rows. {_ADVICE}")
            if characters > MAX_CHARACTERS:
                raise InputError(
                    f"It holds more than the limit of {MAX_CHARACTERS:,} characters. {_ADVICE}"
                )
            items.append(item)
    return items


def _items(
    reader: Reader, files: Sequence[Upload], column: str | None, encoding: str | None
) -> Iterator[Item]:
    for name, data in files:
        try:
            if not has_rows(data, name):
                yield Item(name, document=reader.read(data, name, encoding))
                continue
            row = None
            for row in read_rows(reader, data, name, column, encoding):
                yield _with_row_note(row)
            if row is None:
                raise InputError("It holds nothing to audit.")
        except InputError as error:
            if len(files) == 1:
                raise
            yield Item(name, error=str(error))


def _with_row_note(item: Item) -> Item:
    """A row's result is signed with the whole file's hash, and must not pass for the file's."""
    if item.document is None:
        return item
    note = f"This result covers only row {item.source_row} of the file."
    return replace(item, document=replace(item.document, notes=(note, *item.document.notes)))
