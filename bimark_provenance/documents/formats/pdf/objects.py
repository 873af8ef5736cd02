"""What a PDF holds beside the contents of its pages: annotations, form fields and properties."""

from __future__ import annotations

import io
import logging
import re
import sys
import zlib
from collections.abc import Iterator
from typing import Any

import pypdf
from pypdf.generic import ArrayObject, DictionaryObject, NameObject, StreamObject

from bimark_provenance.documents.decoding import decode
from bimark_provenance.documents.formats import html, xml
from bimark_provenance.documents.formats.prose import is_prose, without_repeats
from bimark_provenance.documents.limits import EXPANDS_TOO_FAR, MAX_EXPANDED_BYTES, LimitError
from bimark_provenance.documents.pieces import Member, Pieces, Skipped, Text, within
from bimark_provenance.documents.places import named
from bimark_provenance.errors import InputError

_DAMAGED = "The PDF is damaged here, so text may be missing."
_ONLY_DRAWN = "It is stored only as a drawing. Print the file to PDF."
_DRAWN_STRING = re.compile(rb"[(<][^()<>]*+[)>]")


class _DropWarnings(logging.Handler):
    """Drops pypdf's warnings, which quote the file."""

    def emit(self, record: logging.LogRecord) -> None:
        # Some releases warn and leave out the part that they had no memory for.
        if isinstance(sys.exception(), MemoryError):
            raise MemoryError


logging.getLogger("pypdf").propagate = False
logging.getLogger("pypdf").addHandler(_DropWarnings())


class PdfObjects:
    """One PDF, as pypdf sees it."""

    def __init__(self, data: bytes) -> None:
        self._seen: set[int] = set()
        self._damaged: set[int] = set()
        try:
            self._reader: Any = pypdf.PdfReader(io.BytesIO(data))
            if self._reader.is_encrypted:
                self._reader.decrypt("")
            self._pages = list(self._reader.pages)
        except MemoryError:
            raise
        except Exception:  # PDFium repairs more, so the pages may still be read.
            self._reader, self._pages = None, []

    def check_expansion(self) -> None:
        """Refuse contents that expand too far, and note those that PDFium would cut short."""
        left = MAX_EXPANDED_BYTES
        for index, page in enumerate(self._pages):
            try:
                for stream in _as_list(page.get("/Contents")):
                    if (left := left - _expanded_size(stream, left)) < 0:
                        raise LimitError(EXPANDS_TOO_FAR)
            except (LimitError, MemoryError):
                raise
            except Exception:  # Damage can surface in any layer.
                self._damaged.add(index)

    def read_page(self, index: int) -> Pieces:
        """A page's annotations, with the form fields and files among them."""
        if index in self._damaged:
            yield Skipped(_DAMAGED)
        if index >= len(self._pages):
            return
        for annotation in _as_list(self._pages[index].get("/Annots")):
            if isinstance(annotation, DictionaryObject):
                yield from within((), self._annotation(annotation))

    def read_document(self) -> Pieces:
        """Fields that are on no page, and the document's properties."""
        if self._reader is None:
            yield Skipped(_DAMAGED, ("its annotations and form fields",))
            return
        root = self._reader.trailer["/Root"]
        for field in form_fields(root):
            yield from self._field(field)
        packets = _as_list(lookup(root, "/AcroForm", "/XFA"))
        if data := b"".join(p.get_data() for p in packets if isinstance(p, StreamObject)):
            yield from within(("XFA form",), xml.read_part(data, only_prose=True))
        properties = lookup(self._reader.trailer, "/Info")
        for name in properties if isinstance(properties, DictionaryObject) else ():
            text = _text(lookup(properties, name))
            if name not in ("/Creator", "/Producer") and is_prose(text):
                yield Text(text, (named("property", name[1:]),))

    def _annotation(self, annotation: Any) -> Pieces:
        kind = lookup(annotation, "/Subtype")
        if kind == "/Widget":
            yield from self._field(annotation)
            yield from self._field(parent := lookup(annotation, "/Parent"))
            drawn = lookup(annotation, "/AP", "/N")
            is_empty = not any(lookup(field, "/V") for field in (annotation, parent))
            if is_empty and isinstance(drawn, StreamObject) and _shows_a_passage(drawn):
                yield Skipped(_ONLY_DRAWN, ("form field",))
        elif kind != "/Popup":
            plain, rich = (_text(lookup(annotation, key)) for key in ("/Contents", "/RC"))
            place = ("annotation",)
            if kind != "/Link" or is_prose(plain):
                yield from without_repeats([[Text(plain, place)], html.read_markup(rich, place)])
            if kind == "/FreeText" and not plain and not rich and "/AP" in annotation:
                yield Skipped(_ONLY_DRAWN, place)
        if stream := lookup(specification := lookup(annotation, "/FS"), "/EF", "/F"):
            name = _text(lookup(specification, "/UF") or lookup(specification, "/F"))
            yield Member(stream.get_data(), (named("attachment", name),), name)

    def _field(self, field: Any) -> Pieces:
        if not isinstance(field, DictionaryObject) or id(field) in self._seen:
            return
        self._seen.add(id(field))
        place = (named("form field", _text(lookup(field, "/T"))),)
        values = [*_as_list(lookup(field, "/V")), lookup(field, "/DV")]
        plain = [Text(_text(value), place) for value in values]
        yield from without_repeats([plain, html.read_markup(_text(lookup(field, "/RV")), place)])


def lookup(holder: Any, *path: str) -> Any:
    """The value at a path through nested dictionaries, or None."""
    for key in path:
        value = holder.get(key) if isinstance(holder, DictionaryObject) else None
        holder = None if value is None else value.get_object()
    return holder


def form_fields(root: Any) -> Iterator[Any]:
    """Every field of the document's form, once."""
    fields, visited = _as_list(lookup(root, "/AcroForm", "/Fields")), set()
    for field in fields:  # The list grows, and may lead back to itself.
        if id(field) not in visited:
            visited.add(id(field))
            yield field
            fields += _as_list(lookup(field, "/Kids"))


def _shows_a_passage(appearance: Any) -> bool:
    """Whether a drawing has more letters than a button's caption or a tick."""
    return sum(len(string) - 2 for string in _DRAWN_STRING.findall(appearance.get_data())) > 60


def _expanded_size(stream: Any, most: int) -> int:
    filters = _as_list(stream.get("/Filter"))
    data = vars(stream)["_data"]
    if filters[:1] == ["/ASCII85Decode"]:
        data, filters = pypdf.filters.ASCII85Decode.decode(data), filters[1:]
    if filters != ["/FlateDecode"] or not data:
        return len(stream.get_data())
    size, inflater = 0, zlib.decompressobj()
    while size <= most and not inflater.eof:
        if not (chunk := inflater.decompress(data, 2**20)) and not inflater.eof:
            raise InputError(_DAMAGED)
        size, data = size + len(chunk), inflater.unconsumed_tail
    return size


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    value = value.get_object()
    return [item.get_object() for item in value] if isinstance(value, ArrayObject) else [value]


def _text(value: Any) -> str:
    if isinstance(value, StreamObject):
        value = value.get_data()
    if isinstance(value, bytes):
        value = decode(value).text
    if not isinstance(value, str) or isinstance(value, NameObject):
        return ""
    return value.replace("\r\n", "\n").replace("\r", "\n")
