"""The rows of an uploaded batch, within what one request may ask for."""

from __future__ import annotations

from dataclasses import replace

from bimark_provenance.documents.batch import Item, read_rows
from bimark_provenance.documents.limits import MAX_CHARACTERS
from bimark_provenance.documents.reader import Reader
from bimark_provenance.errors import InputError

MAX_ROWS = 500

_ELSEWHERE = "Split it up, or use `bimark audit`, which has no such limit."


def rows_of(data: bytes, name: str, column: str | None, encoding: str | None) -> list[Item]:
    """All the rows. A batch past a limit is refused before any row is audited."""
    items, characters = list[Item](), 0
    with Reader() as reader:
        for item in read_rows(reader, data, name, column, encoding):
            characters += len(item.document.text) if item.document else 0
            if len(items) == MAX_ROWS:
                raise InputError(f"It has more than the limit of {MAX_ROWS} rows. {_ELSEWHERE}")
            if characters > MAX_CHARACTERS:
                raise InputError(
                    f"Its rows hold more than the limit of {MAX_CHARACTERS:,} characters. "
                    + _ELSEWHERE
                )
            items.append(_as_one_row(item))
    if not items:
        raise InputError("It holds nothing to audit.")
    return items


def _as_one_row(item: Item) -> Item:
    """A row's result is signed with the whole file's hash, and must not pass for the file's."""
    if item.document is None:
        return item
    note = f"This result covers only row {item.row} of the file."
    return replace(item, document=replace(item.document, notes=(note, *item.document.notes)))
