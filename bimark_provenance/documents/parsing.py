"""Hand a file to the reader of its format, and hold that reader to the limits."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from typing import Any

from bimark_provenance.documents.limits import LimitError, RemainingLimits
from bimark_provenance.documents.pieces import (
    File,
    Pieces,
    Skipped,
    Source,
    Text,
    count_piece,
    to_json,
)

# By what `sniff` returns. Each is imported only when needed, since some bring a large library.
_READERS = {
    "calendar": "calendars.read_calendar",
    "compressed": "archives.read_compressed",
    "csv": "csv.read_csv",
    "email": "mail.read_mail",
    "emlx": "mail.read_emlx",
    "encoded": "encoded.read_encoded",
    "html source": "html.read_html_source",
    "html": "html.read_html",
    "image": "images.read_image",
    "json": "json.read_json",
    "mbox": "mail.read_mbox",
    "ole": "ole.read_ole",
    "pdf": "pdf.reader.read_pdf",
    "rtf": "rtf.read_rtf",
    "subtitles": "subtitles.read_subtitles",
    "tar": "archives.read_tar",
    "xml": "xml.read_xml",
    "zip": "archives.read_zip",
}


def parse(data: bytes, kind: str, fields: dict[str, Any], limits: dict[str, int]) -> Iterator[Any]:
    """A file's pieces as JSON, given the other ``fields`` of its ``File``. Runs in the child."""
    module, name = _READERS[kind].rsplit(".", 1)
    reader = getattr(importlib.import_module(f"{__package__}.formats.{module}"), name)
    remaining, has_source = RemainingLimits(**limits), False
    pieces = reader(File(data, **fields))
    for piece in pieces if kind in ("encoded", "json") else _with_streams(pieces):
        try:
            count_piece(piece, remaining)
        except LimitError as error:
            if not has_source:
                raise
            # The file itself fits, and must not be refused for what was decoded from it.
            yield to_json(Skipped(str(error), ("the rest of what is encoded in it",)))
            return
        has_source |= isinstance(piece, Source)
        yield to_json(piece)


def _with_streams(pieces: Pieces) -> Pieces:
    """Add the replies of any API stream that was pasted across paragraphs, pages or cells."""
    from bimark_provenance.documents.formats.streams import read_streams

    texts: list[str] = []
    for piece in pieces:
        if isinstance(piece, Text):
            texts.append(piece.text)
        yield piece
    known = set(texts)
    for piece in read_streams("\n".join(texts)):
        if not (isinstance(piece, Text) and piece.text in known):
            yield piece
