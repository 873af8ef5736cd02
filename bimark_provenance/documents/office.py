"""The text of Word and PDF files."""

import io
import logging
import sys
import zipfile
from typing import Any

from lxml import etree

from bimark_provenance.documents.document import (
    MAX_EXPANDED_BYTES,
    MAX_PAGES,
    Document,
    check_length,
)
from bimark_provenance.errors import InputError

_W = "{http://schemas.openxmlformats.org/wordprocessingml/2006/main}"
_FALLBACK = "{http://schemas.openxmlformats.org/markup-compatibility/2006}Fallback"
_SIGNS = {f"{_W}br": "\n", f"{_W}cr": "\n", f"{_W}tab": "\t", f"{_W}noBreakHyphen": "-"}
_PARAGRAPH, _RUN, _TEXT = f"{_W}p", f"{_W}r", f"{_W}t"
_MAIN_PART = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/officeDocument"
_SIDE_PARTS = ("/footnotes", "/endnotes", "/comments", "/header", "/footer")


class _Warnings(logging.Handler):
    """Drops pypdf's warnings, which quote the file."""

    def emit(self, record: logging.LogRecord) -> None:
        # Some releases warn and leave out the part of a page that they had no memory for.
        if isinstance(sys.exception(), MemoryError):
            raise MemoryError


logging.getLogger("pypdf").propagate = False
logging.getLogger("pypdf").addHandler(_Warnings())


def read_docx(data: bytes) -> Document:
    """The body with its tables and text boxes, then notes, comments, headers and footers."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_archive(archive.infolist())
        paragraphs = [text for part in _word_parts(data) for text in _paragraphs(part)]
    except (InputError, MemoryError):
        raise
    except Exception:  # A damaged archive can fail in any layer of the parser.
        raise InputError("It is a corrupt Word file, or a zip archive of something else.") from None
    return Document("\n\n".join(paragraphs), "docx")


def read_pdf(data: bytes) -> Document:
    """The text layer of every page."""
    import pypdf

    pages, characters = [], 0
    try:
        reader = pypdf.PdfReader(io.BytesIO(data))
        if reader.is_encrypted and not reader.decrypt(""):
            raise InputError("It is an encrypted PDF. Save a copy without the password.")
        if len(reader.pages) > MAX_PAGES:
            raise InputError(f"It has {len(reader.pages)} pages; the limit is {MAX_PAGES}.")
        expanded = 0
        for page in reader.pages:
            contents = page.get_contents()
            expanded += len(contents.get_data()) if contents is not None else 0
            _check_expanded(expanded)
            pages.append(page.extract_text().strip())
            characters += len(pages[-1])
            check_length(characters)
    except (InputError, MemoryError):
        raise
    except pypdf.errors.LimitReachedError:
        raise InputError("It is a PDF that expands past the size limit.") from None
    except Exception:  # As above.
        raise InputError("It is a corrupt PDF.") from None
    if not characters:
        raise InputError("It is a PDF with no text, probably a scan. Run OCR on it first.")
    blank = pages.count("")
    notes = (f"{blank} page(s) have no text layer, and were not audited.",) if blank else ()
    return Document("\n".join(filter(None, pages)), "pdf", notes)


def _check_archive(members: list[zipfile.ZipInfo]) -> None:
    if any(member.flag_bits & 1 for member in members):
        raise InputError("It is an encrypted archive. Save a copy without the password.")
    # zipfile reads no more than a member declares, so the declared sizes can be trusted.
    _check_expanded(sum(member.file_size for member in members))
    if not any(member.filename.startswith("word/") for member in members):
        raise InputError("It is a zip archive but not a .docx. Save it as .docx, PDF, CSV or text.")


def _check_expanded(size: int) -> None:
    if size > MAX_EXPANDED_BYTES:
        raise InputError(f"It expands past the limit of {MAX_EXPANDED_BYTES // 2**20} MiB.")


def _word_parts(data: bytes) -> list[bytes]:
    """The XML of the body, and then of the parts beside it."""
    from docx.opc import pkgreader

    untyped: Any = pkgreader
    package = untyped.PackageReader.from_file(io.BytesIO(data))
    contents = {name: blob for name, _, _, blob in package.iter_sparts()}
    links = [(source, link) for source, link in package.iter_srels() if not link.is_external]
    [body] = (
        link.target_partname
        for source, link in links
        if source == "/" and link.reltype == _MAIN_PART
    )
    sides = (
        link.target_partname
        for source, link in links
        if source == body and link.reltype.endswith(_SIDE_PARTS)
    )
    return [contents[name] for name in (body, *sides)]


def _paragraphs(xml: bytes) -> list[str]:
    # Parsing into a target builds no tree, which would take fifteen times the size of the XML.
    target: Any = _Paragraphs()
    parsed: Any = etree.fromstring(xml, etree.XMLParser(target=target, resolve_entities=False))
    return list(parsed)


class _Paragraphs:
    """python-docx's own paragraph text leaves out tracked insertions and content controls."""

    def __init__(self) -> None:
        self._found: list[str] = []
        self._parts: list[str] = []
        self._open = [""]
        self._copies = 0

    def start(self, tag: str, attributes: object) -> None:
        if tag == _FALLBACK:  # Word keeps a second copy of each text box for older versions.
            self._copies += 1
        elif self._copies:
            pass
        elif tag == _PARAGRAPH:
            self._end_paragraph()
        elif tag in _SIGNS and self._open[-1] == _RUN:
            self._parts.append(_SIGNS[tag])
        self._open.append(tag)

    def end(self, tag: str) -> None:
        self._copies -= self._open.pop() == _FALLBACK

    def data(self, text: str) -> None:
        if not self._copies and self._open[-2:] == [_RUN, _TEXT]:
            self._parts.append(text)

    def close(self) -> list[str]:
        self._end_paragraph()
        return self._found

    def _end_paragraph(self) -> None:
        if (text := "".join(self._parts)).strip():
            self._found.append(text)
        self._parts.clear()
