"""The paragraphs of a Word part or a slide.

python-docx and python-pptx leave out tracked changes, content controls and text boxes, and build
a tree that takes fifteen times the size of the XML. So lxml streams it instead.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from bimark_provenance.documents.formats.prose import is_prose, readings
from bimark_provenance.documents.formats.xml import DAMAGED, Target
from bimark_provenance.documents.pieces import Pieces, Skipped, Text
from bimark_provenance.text.ruby import FIELD_CODE

_SIGNS = {"br": "\n", "cr": "\n", "tab": "\t", "noBreakHyphen": "-"}
_INSERTED, _DELETED = ("ins", "moveTo"), ("del", "moveFrom")


def paragraphs(data: bytes, *, numbered: bool = False) -> Pieces:
    """The text as it stands, and then as it stood wherever a tracked change deleted some."""
    target = _Paragraphs()
    whole = target.parse(data)
    found = [paragraph for paragraph in target.found if paragraph.now or paragraph.before]
    places = [(f"paragraph {number}",) if numbered else () for number in range(1, len(found) + 1)]
    for paragraph, place in zip(found, places, strict=True):
        yield Text("".join(paragraph.now), place)
    for paragraph, place in zip(found, places, strict=True):
        if paragraph.has_deletions:
            yield Text("".join(paragraph.before), (*place, "before tracked changes"))
    yield from (Text(text, ("description of a picture",)) for text in target.descriptions)
    yield from readings(target.readings)
    if not whole:
        yield Skipped(DAMAGED)


@dataclass(slots=True)
class _Paragraph:
    now: list[str] = field(default_factory=list)
    before: list[str] = field(default_factory=list)
    has_deletions: bool = False


class _Paragraphs(Target):
    def __init__(self) -> None:
        self.found = [_Paragraph()]
        self.descriptions: dict[str, None] = {}
        self.readings: list[str] = []
        self._code: list[str] = []
        self._open, self._paragraphs = [""], self.found[:]
        self._copies = self._inserted = self._deleted = self._in_reading = 0
        self._chosen = False

    def opened(self, name: str, attributes: dict[str, str]) -> None:
        # Word keeps a second copy of each text box for older versions.
        self._copies += bool(self._copies) or (name == "Fallback" and self._chosen)
        if not self._copies:
            self._count(name, 1)
            if name == "p":  # One in a text box lies inside another, and must not cut it in two.
                self._paragraphs.append(_Paragraph())
                self.found.append(self._paragraphs[-1])
            elif name in ("fldChar", "fldSimple"):
                self._end_code(attributes.get("instr", ""))
            elif name == "AlternateContent":
                self._chosen = False
            elif name in _SIGNS and self._open[-1] in ("r", "p"):
                self._add(_SIGNS[name])
            elif is_prose(text := attributes.get("descr") or attributes.get("string") or ""):
                self.descriptions[text] = None
        self._open.append(name)

    def closed(self, name: str) -> None:
        self._open.pop()
        if self._copies:
            self._copies -= 1
            return
        self._count(name, -1)
        if name == "p":
            self._paragraphs.pop()

    def data(self, text: str) -> None:
        if self._copies:
            return
        if self._open[-1] == "instrText":
            self._code.append(text)
        elif self._open[-1] in ("t", "delText"):
            (self.readings.append if self._in_reading else self._add)(text)

    def _end_code(self, rest: str) -> None:
        """Ruby from older files is a field, whose code holds the text under it."""
        code, self._code = "".join(self._code) + rest, []
        if ruby := FIELD_CODE.search(code):
            self._add(ruby[1])

    def _count(self, name: str, step: int) -> None:
        self._inserted += step * (name in _INSERTED)
        self._in_reading += step * (name == "rt")
        self._deleted += step * (name in _DELETED)

    def _add(self, text: str) -> None:
        paragraph, self._chosen = self._paragraphs[-1], True
        deleted = bool(self._deleted) or self._open[-1] == "delText"
        paragraph.has_deletions |= deleted
        if not deleted:
            paragraph.now.append(text)
        if deleted or not self._inserted:
            paragraph.before.append(text)
