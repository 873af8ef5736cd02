"""A web page's label: ``meta`` elements and JSON-LD. Its other bytes stay as they are."""

from __future__ import annotations

import codecs
import hashlib
import re
from html import escape
from html.parser import HTMLParser

from bimark_provenance.documents.decoding import latin1_as_utf8
from bimark_provenance.documents.labels.fields import (
    AI_SOURCE_TYPE,
    AIGC,
    OTHER_CREDENTIALS,
    SOURCE_TYPE,
    LabelMetadata,
    NewLabel,
    compact_json,
    line_id,
    without_signature,
)
from bimark_provenance.errors import InputError

_SIGNATURE, _MARKER = "bimark-label", "data-bimark-label"
_SCHEMA_ORG = {
    "@context": "https://schema.org",
    "@type": "CreativeWork",
    "digitalSourceType": "https://schema.org/TrainedAlgorithmicMediaDigitalSource",
}
_STYLE = "clear:both;margin:1em 0;font:0.875rem sans-serif"
_MAY_HAVE_LABEL = re.compile(f"{AIGC}|{SOURCE_TYPE}|{_SIGNATURE}|c2pa", re.I)
_IN_JSON_LD = re.compile(r'"digitalSourceType"\s*:[^}]{0,300}')
_HEAD_TAGS = {"html", "head", "meta", "link", "base", "title", "script", "style"}
_OPAQUE_TAGS = {"title", "script", "style", "noscript", "template", "textarea"}
# Reports and exhibits end with a comment that signs every byte before it.
_SIGNED_PAGE = re.compile(rb"<!-- bimark-[\w-]+:? [\w-]+\.[\w-]+\.[\w-]+ -->\s*$")
# In these two a tag is not ASCII. In any other encoding, Latin-1 gives each byte back unchanged.
_UTF16 = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
_BYTE_ORDER_MARKS = "\ufeff", codecs.BOM_UTF8.decode("latin-1")


def read(data: bytes) -> LabelMetadata:
    """The fields of a label that the page has."""
    markup = _decode(data)
    return _LabelParser(markup).found if _MAY_HAVE_LABEL.search(markup) else LabelMetadata()


def content_hash(data: bytes, signature: str) -> str:
    """The SHA-256 of every byte but the signature."""
    covered = without_signature(data, signature.encode(_codec(data), "replace"))
    return hashlib.sha256(covered).hexdigest()


def inspect(data: bytes, signer: str) -> dict[str, bool]:
    """Refuse a page that a label would spoil."""
    if _SIGNED_PAGE.search(data[-65536:]):
        raise InputError("It is a signed report or exhibit, and a label would break the signature.")
    if _codec(data) == "latin-1" and b"\0" in data[:1024]:
        raise InputError("Its encoding cannot be kept. Save it as UTF-8.")
    if read(data).c2pa:
        raise InputError(OTHER_CREDENTIALS)
    return {}


def write(data: bytes, fields: NewLabel) -> bytes:
    """Add the label last in the head, so that a browser still finds the declared encoding."""
    markup = _decode(data)
    page = _LabelParser(markup)
    wanted = {SOURCE_TYPE: AI_SOURCE_TYPE, AIGC: fields.aigc, _SIGNATURE: fields.signature}
    values = {name: value for name, value in wanted.items() if value is not None}
    replaced = {"script", *map(str.lower, values)}
    head = "".join(f'<meta name="{name}" content="{escape(it)}" />' for name, it in values.items())
    head += f'<script type="application/ld+json" {_MARKER}="">{compact_json(_SCHEMA_ORG)}</script>'
    edits = [(page.head_end, page.head_end, head)]
    edits += [(start, end, "") for name, start, end in page.parts if name in replaced]
    if (line := fields.line) is not None:
        shown = f'<p {_MARKER}="{line_id(line)}" dir="auto" style="{_STYLE}">{escape(line)}</p>'
        edits += [(page.body_end, page.body_end, shown)]
        edits += [(start, end, "") for name, start, end in page.parts if name == "p"]
    pieces, done = [], 0
    for start, end, text in sorted(edits, key=lambda edit: edit[:2]):
        pieces += [markup[done:start], text.encode("ascii", "xmlcharrefreplace").decode()]
        done = end
    return "".join([*pieces, markup[done:]]).encode(_codec(data), "surrogatepass")


class _LabelParser(HTMLParser):
    """Unlike lxml's parser, this one says where each tag is.

    Attributes:
        found: The label's fields.
        parts: The name, start and end of each element that a new label may replace.
        head_end: Where the head ends, whether or not a tag says so.
        body_end: The same for the body.
    """

    def __init__(self, markup: str) -> None:
        super().__init__()
        self.found, self.parts = LabelMetadata(), list[tuple[str, int, int]]()
        self.head_end = self.body_end = len(markup)
        self._markup, self._inside = markup, list[str]()
        self._skipped = next(
            (len(mark) for mark in _BYTE_ORDER_MARKS if markup.startswith(mark)), 0
        )
        self._lines = [self._skipped, *(match.end() for match in re.finditer("\n", markup))]
        self._open: tuple[str, dict[str, str], int, list[str]] | None = None
        self.feed(markup[self._skipped :])
        self.close()

    @property
    def _offset(self) -> int:
        line, column = self.getpos()
        return self._lines[line - 1] + column

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        attributes, self._open = {name: value or "" for name, value in attrs}, None
        if not self._inside:
            if tag not in _HEAD_TAGS | {"noscript"}:
                self.head_end = min(self.head_end, self._offset)
            if tag == "meta":
                self._meta(attributes)
            elif {"application/c2pa", "c2pa-manifest"} & set(attributes.values()):
                self.found.c2pa = "unchecked"
            elif tag in ("script", "p"):
                self._open = tag, attributes, self._offset, []
        if tag in _OPAQUE_TAGS:
            self._inside.append(tag)

    def handle_endtag(self, tag: str) -> None:
        if self._inside[-1:] == [tag]:
            self._inside.pop()
        if self._open and self._open[0] == tag:
            self._end_element(*self._open)
        self._open = None
        if not self._inside and tag in ("head", "body", "html"):
            self.head_end = min(self.head_end, self._offset)
            if tag == "body" or (tag == "html" and self.body_end == len(self._markup)):
                self.body_end = self._offset

    def handle_data(self, data: str) -> None:
        if self._open:
            self._open[3].append(data)
        if not self._inside and data.strip(" \t\r\n\f"):
            self.head_end = min(self.head_end, self._offset)

    def _meta(self, attributes: dict[str, str]) -> None:
        name = attributes.get("name", "").lower()
        fields = {AIGC.lower(): "aigc", SOURCE_TYPE.lower(): "source_type", _SIGNATURE: "signature"}
        if name in fields:
            setattr(self.found, fields[name], latin1_as_utf8(attributes.get("content", "")))
            end = self._offset + len(self.get_starttag_text() or "")
            self.parts.append((name, self._offset, end))

    def _end_element(
        self, tag: str, attributes: dict[str, str], start: int, texts: list[str]
    ) -> None:
        text, end = "".join(texts), self._markup.find(">", self._offset) + 1
        if tag == "p" and _MARKER in attributes and attributes[_MARKER] == line_id(text):
            self.found.line = text
            self.parts.append((tag, start, end))
        elif tag == "script" and attributes.get("type") == "application/ld+json":
            if _MARKER in attributes and text == compact_json(_SCHEMA_ORG):
                self.parts.append((tag, start, end))
            if not self.found.source_type and (stated := _IN_JSON_LD.search(text)):
                self.found.source_type = stated[0]


def _codec(data: bytes) -> str:
    return _UTF16.get(data[:2], "latin-1")


def _decode(data: bytes) -> str:
    return data.decode(_codec(data), "surrogatepass")
