"""The text, spreadsheets and presentations of LibreOffice and other OpenDocument programs."""

from __future__ import annotations

from bimark_provenance.documents.formats.prose import is_prose, read_ruby
from bimark_provenance.documents.formats.xml import DAMAGED, XmlHandler
from bimark_provenance.documents.formats.zip_package import ZipPackage
from bimark_provenance.documents.limits import NO_NUMBERS
from bimark_provenance.documents.pieces import Format, Note, Pieces, Skipped, Text, within
from bimark_provenance.documents.places import Place, cell, named
from bimark_provenance.errors import InputError

_KINDS = {"text": "odt", "spreadsheet": "ods", "presentation": "odp", "graphics": "odg"}
_SIDE_TEXTS = {
    "annotation": "comment",
    "note": "footnote",
    "notes": "notes",
    "tracked-changes": "tracked deletion",
    "desc": "description of a picture",
}
_HOLDS_NO_TEXT = {"note-citation", "creator", "date", "creator-initials", "page-number"}
_CHARACTERS = {"tab": "\t", "line-break": "\n", "s": " "}
_CELLS = ("table-cell", "covered-table-cell")


def read_opendocument(package: ZipPackage, media_type: str) -> Pieces:
    """The content, then headers and footers, then pictures and objects."""
    package.check_expansion()
    manifest = "META-INF/manifest.xml"
    if manifest in package and b"encryption-data" in package.read(manifest):
        raise InputError("It is an encrypted OpenDocument file. Save a copy without the password.")
    kind = _KINDS.get(media_type.rpartition(".")[2].partition("-")[0], "odf")
    yield Format(kind)
    yield from within((), _content(package, "content.xml", kind))
    if "styles.xml" in package:
        margins = within(("header or footer",), _content(package, "styles.xml", ""))
        yield from (p for p in margins if not isinstance(p, Text) or is_prose(p.text))
    yield from package.read_remaining()


def _content(package: ZipPackage, part: str, kind: str) -> Pieces:
    handler = _Content(kind)
    is_complete = handler.parse(package.read(part))
    # Notes and comments lie in the middle of a sentence, so they are put after the text.
    for place, parts in (*handler.main, *handler.aside):
        yield Text("".join(parts), place)
    yield from read_ruby(handler.ruby)
    if handler.has_numbers:
        yield Note(NO_NUMBERS)
    if not is_complete:
        yield Skipped(DAMAGED)


class _Content(XmlHandler):
    def __init__(self, kind: str) -> None:
        self.main: list[tuple[Place, list[str]]] = []
        self.aside: list[tuple[Place, list[str]]] = []
        self.ruby: list[str] = []
        self.has_numbers = self._in_ruby = False
        self._kind, self._sheet = kind, ""
        self._open: list[list[str]] = []
        self._asides: list[str] = []
        self._skipped_depth = self._pages = self._row = self._column = 0
        self._next_row = self._next_column = 1
        self._is_number = False

    def on_start(self, name: str, attributes: dict[str, str]) -> None:
        self._skipped_depth += bool(self._skipped_depth) or name in _HOLDS_NO_TEXT
        if self._skipped_depth:
            return
        self._track_position(name, attributes)
        self._in_ruby |= name == "ruby-text"
        if name in _SIDE_TEXTS:
            self._asides.append(_SIDE_TEXTS[name])
        if name in ("p", "h", "desc"):
            self._open.append([])
            if self._asides:
                self.aside.append(((*self._place(), self._asides[0]), self._open[-1]))
            elif not self._is_number:
                self.main.append((self._place(ahead=1), self._open[-1]))
        elif name in _CHARACTERS and self._open:
            self._open[-1].append(_CHARACTERS[name] * min(_number(attributes, "c"), 100))
        elif is_prose(value := attributes.get("current-value", "")):
            self.aside.append((("form field",), [value]))

    def on_end(self, name: str) -> None:
        if self._skipped_depth:
            self._skipped_depth -= 1
            return
        self._in_ruby &= name != "ruby-text"
        if name in _SIDE_TEXTS:
            self._asides.pop()
        if name in ("p", "h", "desc"):
            parts = self._open.pop()
            if not parts and self.main and self.main[-1][1] is parts:
                self.main.pop()

    def data(self, text: str) -> None:
        if self._open and not self._skipped_depth:
            (self.ruby if self._in_ruby else self._open[-1]).append(text)

    def _track_position(self, name: str, attributes: dict[str, str]) -> None:
        self._pages += name == "page"
        if self._kind != "ods":
            return
        if name == "table":
            self._sheet, self._next_row = attributes.get("name", ""), 1
        elif name == "table-row":
            self._row, self._next_column = self._next_row, 1
            self._next_row += _number(attributes, "number-rows-repeated")
        elif name in _CELLS:
            self._column = self._next_column
            self._next_column += _number(attributes, "number-columns-repeated")
            self._is_number = attributes.get("value-type", "string") not in ("string", "error")
            self.has_numbers |= self._is_number

    def _place(self, ahead: int = 0) -> Place:
        if self._kind == "ods":
            return named("sheet", self._sheet), cell(self._row, self._column)
        if self._kind in ("odp", "odg"):
            return (f"{'slide' if self._kind == 'odp' else 'page'} {self._pages}",)
        number = len(self.main) + ahead
        return (f"paragraph {number}",) if self._kind and number else ()


def _number(attributes: dict[str, str], name: str) -> int:
    value = attributes.get(name, "")
    return int(value) if value.isdecimal() and len(value) < 9 else 1
