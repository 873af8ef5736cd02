"""E-books."""

from __future__ import annotations

import posixpath
from urllib.parse import unquote

from bimark_provenance.documents.formats import xml
from bimark_provenance.documents.formats.html import read_html
from bimark_provenance.documents.formats.zip_package import ZipPackage, resolve
from bimark_provenance.documents.pieces import File, Format, Pieces, within, without_format
from bimark_provenance.documents.places import named


def read_epub(package: ZipPackage) -> Pieces:
    """The chapters in reading order, and then the pictures and any other part."""
    package.check_expansion()
    yield Format("epub")
    yield from within((), _chapters(package))
    yield from package.read_remaining()


def _chapters(package: ZipPackage) -> Pieces:
    for root in xml.elements(package.read("META-INF/container.xml"), "rootfile")[:1]:
        listing = package.read(path := root.get("full-path", ""))
        yield from within(("its description",), xml.read_part(listing, only_prose=True))
        items = {item.get("id"): item.get("href", "") for item in xml.elements(listing, "item")}
        for reference in xml.elements(listing, "itemref"):
            part = resolve(path, items.get(reference.get("idref"), ""))
            if package.mark_read(part) or part not in package:
                step = named("chapter", unquote(posixpath.basename(part)))
                yield from within((step,), _chapter(package, part))


def _chapter(package: ZipPackage, part: str) -> Pieces:
    yield from without_format(read_html(File(package.read(part)), has_its_pictures=True))
