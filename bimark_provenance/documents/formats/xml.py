"""XML of any vocabulary, and the streaming parser that the readers of Office files share."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from lxml import etree

from bimark_provenance.documents.decoding import decode
from bimark_provenance.documents.formats import html
from bimark_provenance.documents.formats.prose import is_prose, read_ruby
from bimark_provenance.documents.pieces import File, Format, Note, Pieces, Skipped, Source, Text
from bimark_provenance.errors import InputError

_INLINE = {
    *("r", "t", "span", "tspan", "a", "b", "i", "u", "em", "strong", "code", "hyperlink"),
    *("ruby", "rb", "rubyBase", "ruby-base"),
}
_RUBY_TAGS = {"rt", "rp", "ruby-text"}
_HOLDS_NO_TEXT = {"style", "script", "instrText", "Fallback", "rPr", "rPh", "rubyPr"}
_SPACES = {"br": "\n", "line-break": "\n", "tab": "\t", "s": " "}
_DECLARED = re.compile(rb"""<\?xml[^>]{0,200}?encoding=["']([\w-]+)""")
_MAX_REPLY_LENGTH = 100_000

DAMAGED = "Its XML is damaged, so text after the damage is missing."


class XmlHandler:
    """Is called for each element, by its local name, as lxml parses. No tree is built."""

    def on_start(self, name: str, attributes: dict[str, str]) -> None:
        """An element starts."""

    def on_end(self, name: str) -> None:
        """An element ends."""

    def data(self, text: str) -> None:
        """Some characters."""

    def start(self, tag: str, attributes: Mapping[str, str]) -> None:
        self.on_start(_local(tag), {_local(key): value for key, value in attributes.items()})

    def end(self, tag: str) -> None:
        self.on_end(_local(tag))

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

    class Finder(XmlHandler):
        def on_start(self, tag: str, attributes: dict[str, str]) -> None:
            if tag == name:
                found.append(attributes)

    if not Finder().parse(data):
        raise InputError("The file is damaged: its list of parts cannot be read.")
    return found


def read_xml(file: File) -> Pieces:
    """The text of its elements. A short file may be a reply itself, so its source comes first."""
    declared = _DECLARED.match(file.data)
    source = decode(file.data, file.encoding, declared[1].decode() if declared else file.charset)
    yield from map(Note, source.notes)
    blocks = _TextBlocks()
    whole = blocks.parse(source.text.lstrip().encode("utf-8", "replace"), "utf-8")
    if whole and len(source.text) > _MAX_REPLY_LENGTH:
        yield Format("xml")
        yield from blocks.pieces(only_prose=False)
        return
    yield Source(source.text)
    searched = source.text[:_MAX_REPLY_LENGTH]
    pieces = blocks.pieces(only_prose=False) if whole else html.read_markup(source.text)
    decoded = [piece for piece in pieces if not isinstance(piece, Note)]
    if any(not isinstance(piece, Text) or piece.text not in searched for piece in decoded):
        yield from (Text(p.text, ("decoded",)) if isinstance(p, Text) else p for p in decoded)


def read_part(data: bytes, *, only_prose: bool) -> Pieces:
    """The text of a part whose vocabulary is not known."""
    blocks = _TextBlocks()
    whole = blocks.parse(data)
    yield from blocks.pieces(only_prose)
    if not whole:
        yield Skipped(DAMAGED)


class _TextBlocks(XmlHandler):
    """Starts a new block at every element but those that usually lie inside a sentence."""

    def __init__(self) -> None:
        self._blocks: list[list[str]] = [[]]
        self._attributes: list[str] = []
        self._ruby: list[str] = []
        self._skipped_depth = self._in_ruby = 0

    def pieces(self, only_prose: bool) -> Pieces:
        blocks = [text for parts in self._blocks if (text := "".join(parts).strip())]
        encoded = (" " not in text and len(text) > 200 for text in blocks)
        if not only_prose or any(map(is_prose, blocks)) or any(encoded):
            for text in blocks:
                yield from html.read_string(text, ())
        yield from read_ruby(self._ruby)
        for text in self._attributes:
            yield from html.read_string(text, ())

    def on_start(self, name: str, attributes: dict[str, str]) -> None:
        self._skipped_depth += bool(self._skipped_depth) or name in _HOLDS_NO_TEXT
        if self._skipped_depth:
            return
        self._in_ruby += bool(self._in_ruby) or name in _RUBY_TAGS
        if self._in_ruby:
            return
        for key, value in attributes.items():
            is_file = value.startswith("data:image")
            if key not in ("d", "Ignorable", "class") and (is_file or is_prose(value)):
                self._attributes.append(value)
        if name in _SPACES:
            self._blocks[-1].append(_SPACES[name])
        else:
            self._end_block(name)

    def on_end(self, name: str) -> None:
        if self._skipped_depth:
            self._skipped_depth -= 1
        elif self._in_ruby:
            self._in_ruby -= 1
        elif name not in _SPACES:
            self._end_block(name)

    def data(self, text: str) -> None:
        if not self._skipped_depth:
            (self._ruby if self._in_ruby else self._blocks[-1]).append(text)

    def _end_block(self, name: str) -> None:
        if name not in _INLINE and self._blocks[-1]:
            self._blocks.append([])


def _local(name: str) -> str:
    return name.rpartition("}")[2]
