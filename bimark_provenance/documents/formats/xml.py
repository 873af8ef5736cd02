"""XML of any vocabulary, and the streaming parser that the readers of Office files share."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from lxml import etree

from bimark_provenance.documents.decoding import decode
from bimark_provenance.documents.formats import html
from bimark_provenance.documents.formats.prose import is_prose, readings
from bimark_provenance.documents.pieces import File, Format, Note, Pieces, Skipped, Source, Text
from bimark_provenance.errors import InputError

_INLINE = {
    *("r", "t", "span", "tspan", "a", "b", "i", "u", "em", "strong", "code", "hyperlink"),
    *("ruby", "rb", "rubyBase", "ruby-base"),
}
_READINGS = {"rt", "rp", "ruby-text"}
_HOLDS_NO_TEXT = {"style", "script", "instrText", "Fallback", "rPr", "rPh", "rubyPr"}
_SPACES = {"br": "\n", "line-break": "\n", "tab": "\t", "s": " "}
_DECLARED = re.compile(rb"""<\?xml[^>]{0,200}?encoding=["']([\w-]+)""")
_MAX_REPLY_LENGTH = 100_000

DAMAGED = "Its XML is damaged, so text after the damage is missing."


class Target:
    """Hears a document's elements by their local names. No tree is built."""

    def opened(self, name: str, attributes: dict[str, str]) -> None:
        """An element starts."""

    def closed(self, name: str) -> None:
        """An element ends."""

    def data(self, text: str) -> None:
        """Some characters."""

    def start(self, tag: str, attributes: Mapping[str, str]) -> None:
        self.opened(_local(tag), {_local(key): value for key, value in attributes.items()})

    def end(self, tag: str) -> None:
        self.closed(_local(tag))

    def close(self) -> None:
        pass

    def parse(self, data: bytes, encoding: str | None = None) -> bool:
        """Whether all of it could be parsed. Nothing that it refers to is fetched."""
        target: Any = self
        # Without this, libxml2 leaves "&#38;" for each ampersand in an attribute.
        entities: Any = "internal"
        parser = etree.XMLParser(
            target=target, encoding=encoding, resolve_entities=entities, huge_tree=True
        )
        try:
            etree.fromstring(data, parser)
        except etree.XMLSyntaxError:
            return False
        return True


def elements(data: bytes, name: str) -> list[dict[str, str]]:
    """The attributes of every element of this name."""
    found = []

    class Finder(Target):
        def opened(self, tag: str, attributes: dict[str, str]) -> None:
            if tag == name:
                found.append(attributes)

    if not Finder().parse(data):
        raise InputError("The file is damaged: its list of parts cannot be read.")
    return found


def read_xml(file: File) -> Pieces:
    """A short file may be a reply itself, so it comes first as it is."""
    declared = _DECLARED.match(file.data)
    source = decode(file.data, file.encoding, declared[1].decode() if declared else file.charset)
    yield from map(Note, source.notes)
    blocks = _Blocks()
    whole = blocks.parse(source.text.lstrip().encode("utf-8", "replace"), "utf-8")
    if whole and len(source.text) > _MAX_REPLY_LENGTH:
        yield Format("xml")
        yield from blocks.pieces(only_prose=False)
        return
    yield Source(source.text)
    searched = source.text[:_MAX_REPLY_LENGTH]
    pieces = blocks.pieces(only_prose=False) if whole else html.page(source.text)
    decoded = [piece for piece in pieces if not isinstance(piece, Note)]
    if any(not isinstance(piece, Text) or piece.text not in searched for piece in decoded):
        yield from (Text(p.text, ("decoded",)) if isinstance(p, Text) else p for p in decoded)


def texts(data: bytes, *, only_prose: bool) -> Pieces:
    """The text of a part whose vocabulary is not known."""
    blocks = _Blocks()
    whole = blocks.parse(data)
    yield from blocks.pieces(only_prose)
    if not whole:
        yield Skipped(DAMAGED)


class _Blocks(Target):
    """Starts a new block at every element but those that usually lie inside a sentence."""

    def __init__(self) -> None:
        self._blocks: list[list[str]] = [[]]
        self._attributes: list[str] = []
        self._readings: list[str] = []
        self._silent = self._in_reading = 0

    def pieces(self, only_prose: bool) -> Pieces:
        blocks = [text for parts in self._blocks if (text := "".join(parts).strip())]
        encoded = (" " not in text and len(text) > 200 for text in blocks)
        if not only_prose or any(map(is_prose, blocks)) or any(encoded):
            for text in blocks:
                yield from html.string(text, ())
        yield from readings(self._readings)
        for text in self._attributes:
            yield from html.string(text, ())

    def opened(self, name: str, attributes: dict[str, str]) -> None:
        self._silent += bool(self._silent) or name in _HOLDS_NO_TEXT
        if self._silent:
            return
        self._in_reading += bool(self._in_reading) or name in _READINGS
        if self._in_reading:
            return
        for key, value in attributes.items():
            is_file = value.startswith("data:image")
            if key not in ("d", "Ignorable", "class") and (is_file or is_prose(value)):
                self._attributes.append(value)
        if name in _SPACES:
            self._blocks[-1].append(_SPACES[name])
        else:
            self._edge(name)

    def closed(self, name: str) -> None:
        if self._silent:
            self._silent -= 1
        elif self._in_reading:
            self._in_reading -= 1
        elif name not in _SPACES:
            self._edge(name)

    def data(self, text: str) -> None:
        if not self._silent:
            (self._readings if self._in_reading else self._blocks[-1]).append(text)

    def _edge(self, name: str) -> None:
        if name not in _INLINE and self._blocks[-1]:
            self._blocks.append([])


def _local(name: str) -> str:
    return name.rpartition("}")[2]
