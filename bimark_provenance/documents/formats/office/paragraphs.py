"""The paragraphs of a Word part or a slide.

python-docx and python-pptx leave out tracked changes, content controls and text boxes, and build
a tree that takes fifteen times the size of the XML. So lxml streams it instead.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from bimark_provenance.documents.formats.prose import is_prose, read_ruby
from bimark_provenance.documents.formats.xml import DAMAGED, XmlHandler
from bimark_provenance.documents.pieces import Pieces, Skipped, Text
from bimark_provenance.text.ruby import FIELD_CODE

_CHARACTERS = {"br": "\n", "cr": "\n", "tab": "\t", "noBreakHyphen": "-"}
_INSERTED, _DELETED = ("ins", "moveTo"), ("del", "moveFrom")


def read_paragraphs(data: bytes, *, numbered: bool = False) -> Pieces:
    """The current text, and then the earlier text of each paragraph with a tracked deletion."""
    handler = _Paragraphs()
    is_complete = handler.parse(data)
    found = [paragraph for paragraph in handler.found if paragraph.current or paragraph.before]
    places = [(f"paragraph {number}",) if numbered else () for number in range(1, len(found) + 1)]
    for paragraph, place in zip(found, places, strict=True):
        yield Text("".join(paragraph.current), place)
    for paragraph, place in zip(found, places, strict=True):
        if paragraph.has_deletions:
            yield Text("".join(paragraph.before), (*place, "before tracked changes"))
    yield from (Text(text, ("description of a picture",)) for text in handler.descriptions)
    yield from read_ruby(handler.ruby)
    if not is_complete:
        yield Skipped(DAMAGED)


@dataclass(slots=True)
class _Paragraph:
    current: list[str] = field(default_factory=list)
    before: list[str] = field(default_factory=list)
    has_deletions: bool = False


class _Paragraphs(XmlHandler):
    def __init__(self) -> None:
        self.found = [_Paragraph()]
        self.descriptions: dict[str, None] = {}
        self.ruby: list[str] = []
        self._field_code: list[str] = []
        self._open, self._paragraphs = [""], self.found[:]
        self._fallback_depth = self._inserted = self._deleted = self._in_ruby = 0
        self._has_primary_text = False

    def on_start(self, name: str, attributes: dict[str, str]) -> None:
        # Word keeps a second copy of each text box for older versions.
        self._fallback_depth += bool(self._fallback_depth) or (
            name == "Fallback" and self._has_primary_text
        )
        if not self._fallback_depth:
            self._track_depth(name, 1)
            if name == "p":  # One in a text box lies inside another, and must not cut it in two.
                self._paragraphs.append(_Paragraph())
                self.found.append(self._paragraphs[-1])
            elif name in ("fldChar", "fldSimple"):
                self._end_field_code(attributes.get("instr", ""))
            elif name == "AlternateContent":
                self._has_primary_text = False
            elif name in _CHARACTERS and self._open[-1] in ("r", "p"):
                self._add(_CHARACTERS[name])
            elif is_prose(text := attributes.get("descr") or attributes.get("string") or ""):
                self.descriptions[text] = None
        self._open.append(name)

    def on_end(self, name: str) -> None:
        self._open.pop()
        if self._fallback_depth:
            self._fallback_depth -= 1
            return
        self._track_depth(name, -1)
        if name == "p":
            self._paragraphs.pop()

    def data(self, text: str) -> None:
        if self._fallback_depth:
            return
        if self._open[-1] == "instrText":
            self._field_code.append(text)
        elif self._open[-1] in ("t", "delText"):
            (self.ruby.append if self._in_ruby else self._add)(text)

    def _end_field_code(self, rest: str) -> None:
        """Ruby from older files is a field, whose code holds the text under it."""
        code, self._field_code = "".join(self._field_code) + rest, []
        if ruby := FIELD_CODE.search(code):
            self._add(ruby[1])

    def _track_depth(self, name: str, step: int) -> None:
        self._inserted += step * (name in _INSERTED)
        self._in_ruby += step * (name == "rt")
        self._deleted += step * (name in _DELETED)

    def _add(self, text: str) -> None:
        paragraph, self._has_primary_text = self._paragraphs[-1], True
        deleted = bool(self._deleted) or self._open[-1] == "delText"
        paragraph.has_deletions |= deleted
        if not deleted:
            paragraph.current.append(text)
        if deleted or not self._inserted:
            paragraph.before.append(text)
