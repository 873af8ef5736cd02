"""Word, PowerPoint and Excel files since 2007, with their templates and macro-enabled kinds."""

from __future__ import annotations

import posixpath
import re
from typing import NamedTuple

from bimark_provenance.documents.formats import xml
from bimark_provenance.documents.formats.office.paragraphs import read_paragraphs
from bimark_provenance.documents.formats.zip_package import ZipPackage, resolve
from bimark_provenance.documents.pieces import Format, Member, Note, Pieces, within
from bimark_provenance.documents.places import named
from bimark_provenance.errors import InputError

_ROOT = re.compile(r"<(?:\w+:)?(document|presentation|workbook)\b")
# Kinds of link to a part with paragraphs, and what a person would call that part.
_WITH_PARAGRAPHS = {
    **{kind: kind for kind in ("header", "footer", "footnotes", "endnotes", "drawing")},
    "notesSlide": "notes",
    "diagramData": "diagram",
    "chart": "chart",
}
_FILES = {"image": "image", "aFChunk": "inserted file", "oleObject": "object", "package": "object"}
_EXTERNAL_FILES = (
    "A picture or object that it only links to is not in the file, and was not fetched."
)


class _Link(NamedTuple):
    id: str
    kind: str
    part: str | None


def read_ooxml(package: ZipPackage) -> Pieces:
    """The main part with what it links to, and then any part that is left."""
    package.check_expansion()
    main = next((link.part for link in _links(package, "") if link.kind == "officeDocument"), None)
    if main is None or main not in package:
        raise InputError("It is an XPS file or a damaged Office file. Print it to PDF.")
    data = package.read(main)
    root = _ROOT.search(data[:8192].replace(b"\0", b"").decode("latin-1"))
    if main.endswith(".bin"):
        raise InputError("It is a binary Excel workbook. Save it as .xlsx.")
    if root is None:
        yield Format("office")
        yield from xml.read_part(data, only_prose=False)
    elif root[1] == "document":
        yield Format("docx")
        yield from read_paragraphs(data, numbered=True)
        yield from within((), _read_linked(package, main))
    elif root[1] == "presentation":
        yield Format("pptx")
        for number, (_, part) in enumerate(_ordered_parts(package, main, data, "sldId"), start=1):
            yield from within((f"slide {number}",), _read_text_part(package, part))
    else:
        yield Format("xlsx")
        yield from _read_workbook(package, main, data)
    yield from package.read_remaining()


def _read_workbook(package: ZipPackage, main: str, data: bytes) -> Pieces:
    from bimark_provenance.documents.formats.office.sheets import Workbook

    workbook = Workbook(package.data)
    for attributes, part in _ordered_parts(package, main, data, "sheet"):
        name = attributes.get("name", "")
        place = (named("sheet", name),)
        if name in workbook and package.mark_read(part):
            yield from within(place, workbook.cells(name, package.read(part)))
        yield from within(place, _read_linked(package, part))
    # The table of strings has been read through the cells, unless they could not be.
    if workbook.was_read:
        for link in _links(package, main):
            if link.kind == "sharedStrings" and link.part:
                package.mark_read(link.part)


def _ordered_parts(
    package: ZipPackage, main: str, data: bytes, tag: str
) -> list[tuple[dict[str, str], str]]:
    """The slides or sheets in their order, each with its part."""
    parts = {link.id: link.part for link in _links(package, main)}
    return [(item, parts.get(item.get("id", "")) or "") for item in xml.elements(data, tag)]


def _read_text_part(package: ZipPackage, part: str) -> Pieces:
    yield from read_paragraphs(package.read(part))
    yield from _read_linked(package, part)


def _read_linked(package: ZipPackage, source: str) -> Pieces:
    for _, kind, part in _links(package, source):
        if part is None:
            if kind in _FILES:
                yield Note(_EXTERNAL_FILES)
        elif kind in _FILES:
            if package.mark_read(part) or part not in package:
                step = named(_FILES[kind], posixpath.basename(part))
                yield from within((step,), _read_file(package, part))
        elif kind in _WITH_PARAGRAPHS or (kind == "comments" and source.startswith("word")):
            if package.mark_read(part):
                step = _WITH_PARAGRAPHS.get(kind, kind)
                yield from within((step,), _read_text_part(package, part))
        elif kind in ("comments", "threadedComment") and package.mark_read(part):
            yield from within(("comments",), package.read_generic(part))
        elif kind == "diagramDrawing":  # The diagram's own text, laid out.
            package.mark_read(part)


def _read_file(package: ZipPackage, part: str) -> Pieces:
    yield Member(package.read(part), name=part)


def _links(package: ZipPackage, source: str) -> list[_Link]:
    folder, name = posixpath.split(source)
    if (listing := posixpath.join(folder, "_rels", f"{name}.rels")) not in package:
        return []
    return [
        _Link(
            link.get("Id", ""),
            posixpath.basename(link.get("Type", "")),
            None if link.get("TargetMode") == "External" else resolve(source, link["Target"]),
        )
        for link in xml.elements(package.read(listing), "Relationship")
        if "Target" in link
    ]
