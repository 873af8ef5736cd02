"""A CSV file that is read as one document, as it is inside a mail or an archive."""

from __future__ import annotations

import csv
import io
from dataclasses import replace

from bimark_provenance.documents.csv_parser import DELIMITERS
from bimark_provenance.documents.formats import html
from bimark_provenance.documents.limits import MAX_BATCH_BYTES
from bimark_provenance.documents.pieces import File, Format, Note, Pieces, Text
from bimark_provenance.documents.places import Place, cell

_MAX_PLAIN_LENGTH = 40


def read_csv(file: File) -> Pieces:
    """The cells, without their quotation marks."""
    source = file.decode()
    yield Format("csv")
    yield from map(Note, source.notes)
    csv.field_size_limit(MAX_BATCH_BYTES)
    delimiter = max(DELIMITERS, key=source.text.lstrip().partition("\n")[0].count)
    rows = csv.reader(io.StringIO(source.text, newline=""), delimiter=delimiter)
    for row, cells in enumerate(rows, start=1):
        for column, text in enumerate(cells, start=1):
            if text:
                yield from read_cell(text, (cell(row, column),), delimiter if column > 1 else "\n")


def read_cell(text: str, place: Place, gap: str) -> Pieces:
    """A cell's text. Exports put HTML, JSON and whole files into cells, and those are decoded."""
    first, *decoded = (
        html.read_string(text, place) if len(text) > _MAX_PLAIN_LENGTH else [Text(text, place)]
    )
    yield replace(first, gap=gap) if isinstance(first, Text) else first
    yield from decoded
