"""The text of Word and PDF files."""

import io
import logging
import zipfile
from typing import Any

from bimark_provenance.audit.documents.document import (
    MAX_EXPANDED_BYTES,
    MAX_PAGES,
    Document,
    check_length,
)
from bimark_provenance.errors import InputError

_W = "{http://schemas.openxmlformats.org/wordprocessingml/2006/main}"
_FALLBACK = "{http://schemas.openxmlformats.org/markup-compatibility/2006}Fallback"
_SIGNS = {f"{_W}br": "\n", f"{_W}cr": "\n", f"{_W}tab": "\t", f"{_W}noBreakHyphen": "-"}
_SIDE_PARTS = ("/footnotes", "/endnotes", "/comments", "/header", "/footer")

# pypdf quotes a file's contents when it warns, and submitted text must reach no log.
logging.getLogger("pypdf").propagate = False
logging.getLogger("pypdf").addHandler(logging.NullHandler())


def read_docx(data: bytes) -> Document:
    """The body with its tables and text boxes, then notes, comments, headers and footers."""
    import docx
    from docx.oxml import parse_xml

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_archive(archive.infolist())
        document = docx.Document(io.BytesIO(data))
        sides = [
            parse_xml(relation.target_part.blob)
            for relation in document.part.rels.values()
            if relation.reltype.endswith(_SIDE_PARTS) and not relation.is_external
        ]
        paragraphs = [text for root in (document.element, *sides) for text in _paragraphs(root)]
    except InputError:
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
    except InputError:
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


def _paragraphs(root: Any) -> list[str]:
    # Word keeps a second copy of each text box for older versions.
    for copy in list(root.iter(_FALLBACK)):
        copy.getparent().remove(copy)
    # python-docx's own paragraph text leaves out tracked insertions and content controls.
    paragraphs: list[list[str]] = [[]]
    for element in root.iter(f"{_W}p", f"{_W}t", *_SIGNS):
        if element.tag == f"{_W}p":
            paragraphs.append([])
        elif element.getparent().tag == f"{_W}r":
            paragraphs[-1].append(_SIGNS.get(element.tag, element.text or ""))
    return [text for parts in paragraphs if (text := "".join(parts)).strip()]
