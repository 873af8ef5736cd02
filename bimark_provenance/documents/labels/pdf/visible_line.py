"""Draw the visible line at the foot of a PDF's pages, in fonts that every viewer supplies."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from bimark_provenance.documents.formats.pdf.objects import lookup
from bimark_provenance.documents.labels.pdf.update import IncrementalUpdate, copy_entries, stream
from bimark_provenance.errors import InputError

_MARKER = "/BiMarkLine"
_SIZE, _MARGIN = 9.0, 12.0
_LATIN = {
    "/Type": "/Font",
    "/Subtype": "/Type1",
    "/BaseFont": "/Helvetica",
    "/Encoding": "/WinAnsiEncoding",
}
_SONG = {
    "/Type": "/Font",
    "/Subtype": "/CIDFontType0",
    "/BaseFont": "/STSong-Light",
    "/CIDSystemInfo": {"/Registry": "Adobe", "/Ordering": "GB1", "/Supplement": 2},
    "/W": [1, 95, 600],
    "/FontDescriptor": {
        "/Type": "/FontDescriptor",
        "/FontName": "/STSong-Light",
        "/Flags": 6,
        "/FontBBox": [-25, -254, 1000, 880],
        "/ItalicAngle": 0,
        "/Ascent": 880,
        "/Descent": -120,
        "/CapHeight": 880,
        "/StemV": 93,
    },
}
_CHINESE = {
    "/Type": "/Font",
    "/Subtype": "/Type0",
    "/BaseFont": "/STSong-Light",
    "/Encoding": "/UniGB-UCS2-H",
    "/DescendantFonts": [_SONG],
}


def draw(update: IncrementalUpdate, line: str) -> None:
    """Put the line on every page, in place of one that an earlier label drew."""
    font, codes, ems = _encode_line(line)
    added = {_MARKER: update.put(font)}
    save = update.put(stream(b"q\n", {_MARKER: 1}))
    for page in update.reader.pages:
        matrix, width = _upright_matrix(page)
        size = min(_SIZE, max(1.0, (width - 2 * _MARGIN) / ems))
        shown = f"BT {_MARKER} {size:.2f} Tf {_MARGIN} {_MARGIN} Td <{codes.hex()}> Tj ET"
        operators = f"\nQ q {matrix} cm /Artifact BMC 0.25 g {shown} EMC Q\n"
        fonts = copy_entries(lookup(page, "/Resources", "/Font")) | added
        changes = {
            "/Resources": copy_entries(lookup(page, "/Resources")) | {"/Font": fonts},
            "/Contents": [
                save,
                *_original_contents(page),
                update.put(stream(operators.encode(), {_MARKER: 1})),
            ],
        }
        update.put(copy_entries(page) | changes, page.indirect_reference)


def _original_contents(page: Any) -> list[Any]:
    """The page's streams of contents, less those of an earlier label."""
    contents = lookup(page, "/Contents")
    parts = contents if isinstance(contents, list) else [copy_entries(page).get("/Contents")]
    streams = [part for part in parts if part is not None and isinstance(part.get_object(), dict)]
    return [part for part in streams if _MARKER not in part.get_object()]


def _encode_line(line: str) -> tuple[Any, bytes, float]:
    """The font, the line in its codes, and about how wide that is."""
    with suppress(UnicodeError):
        return _LATIN, line.encode("cp1252"), 0.7 * len(line)
    with suppress(UnicodeError):
        line.encode("gbk")
        return _CHINESE, line.encode("utf-16-be"), len(line)
    raise InputError(
        "In a PDF the visible line can have only Western European or Chinese letters, "
        "because no font is embedded. Put the line in the document that the PDF is made from."
    )


def _upright_matrix(page: Any) -> tuple[str, float]:
    """A matrix whose origin is the lower left corner that a reader sees, and the width seen."""
    box = [float(it.get_object()) for it in lookup(page, "/CropBox") or lookup(page, "/MediaBox")]
    (left, right), (bottom, top) = sorted(box[::2]), sorted(box[1::2])
    turns = page.rotation // 90 % 4
    matrix = [
        (1, 0, 0, 1, left, bottom),
        (0, 1, -1, 0, right, bottom),
        (-1, 0, 0, -1, right, top),
        (0, -1, 1, 0, left, top),
    ][turns]
    return " ".join(f"{value:.2f}" for value in matrix), top - bottom if turns % 2 else right - left
