"""The text of an HTML page: what a browser shows, and then its hidden text."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

from lxml import etree

from bimark_provenance.documents.decoding import decode
from bimark_provenance.documents.formats.encoded import from_data_uri, read_with_encoded
from bimark_provenance.documents.formats.javascript import encoded_prose, string_literals
from bimark_provenance.documents.formats.prose import is_prose, read_ruby
from bimark_provenance.documents.pieces import (
    File,
    Format,
    Member,
    Note,
    Pieces,
    Skipped,
    Source,
    Text,
)
from bimark_provenance.documents.places import Place

_DECLARED = re.compile(rb"""<(?:meta|\?xml)[^>]{0,200}?(?:charset|encoding)=["']?([\w-]+)""", re.I)
_HIDDEN = {"script", "style", "title"}
_RUBY_TAGS = {"rt", "rp", "rtc"}
_GAP_AROUND = {
    **dict.fromkeys(("td", "th"), " "),
    **dict.fromkeys(("div", "li", "tr", "dt", "dd", "option", "text"), "\n"),
    **dict.fromkeys(("figcaption", "caption"), "\n"),
    **dict.fromkeys(("p", "h1", "h2", "h3", "h4", "h5", "h6", "pre", "blockquote"), "\n\n"),
    **dict.fromkeys(("ul", "ol", "dl", "table", "hr", "form", "textarea", "template"), "\n\n"),
    **dict.fromkeys(("section", "article", "header", "footer", "nav", "aside", "main"), "\n\n"),
}
_ATTRIBUTES_WITHOUT_TEXT = {
    "class",
    "style",
    "d",
    "srcset",
    "sizes",
    "rel",
    "allow",
    "sandbox",
    "transform",
}
_FILE_ATTRIBUTES = {"img": "src", "iframe": "src", "frame": "src", "embed": "src", "object": "data"}
# In XHTML these may close themselves. An HTML parser would take the rest of the page as theirs.
_SELF_CLOSING = re.compile(r"<(script|style|title|textarea|iframe)\b[^<>]*+(?<=/)>", re.I)
_PICTURE_IN_STYLE = re.compile(r"data:image/(?:png|jpeg|gif|webp|avif);base64,[\w+/=]+")
_TAG = re.compile(r"</(?:p|div|span|li|td|h[1-6]|b|i|a|em|strong|pre|code|ruby)>|<br ?/?>", re.I)
_MAX_HIDDEN_LENGTH = 500_000

_EXTERNAL_FILES = (
    "Pictures or frames that it only links to are not in the file, and were not fetched."
)


def read_html(file: File, *, has_its_pictures: bool = False) -> Pieces:
    """A page. Nothing that it links to is fetched, but an e-book ``has_its_pictures``."""
    declared = _DECLARED.search(file.data[:4096])
    charset = file.charset or (declared[1].decode() if declared else None)
    source = decode(file.data, file.encoding, charset)
    yield Format("html")
    yield from map(Note, source.notes)
    yield from read_markup(source.text, has_its_pictures=has_its_pictures)


def read_html_source(file: File) -> Pieces:
    """Markup in a text file. It may be a reply itself, or a page that shows one."""
    source = file.decode()
    yield from map(Note, source.notes)
    yield Source(source.text)
    yield from read_markup(source.text, ("as a web page",))


def read_markup(markup: str, place: Place = (), *, has_its_pictures: bool = False) -> Pieces:
    """The pieces of a page, or of a fragment of one."""
    layout = _parse(markup)
    yield Text(layout.text(), place)
    yield from read_ruby(layout.ruby, place)
    left, seen = _MAX_HIDDEN_LENGTH, set[str]()
    for step, text in layout.hidden_texts():
        if text in seen:
            continue
        seen.add(text)
        for piece in read_string(text, (*place, step)):
            left -= len(piece.text) if isinstance(piece, Text) else 0
            yield piece
        if left < 0:
            reason = f"Only {_MAX_HIDDEN_LENGTH:,} characters that a page does not show are read."
            yield Skipped(f"{reason} Save its data as JSON.", (*place, f"what follows {step}"))
            break
    for number, uri in enumerate(layout.files, start=1):
        yield Member(from_data_uri(uri), (*place, f"embedded file {number}"))
    if layout.has_external_files and not has_its_pictures:
        yield Note(_EXTERNAL_FILES, place)


def read_string(text: str, place: Place) -> Pieces:
    """A string from a script or a data file. If it has tags, it is read with and without them."""
    yield from read_with_encoded(text, place)
    yield from without_tags(text, place)


def without_tags(text: str, place: Place) -> Pieces:
    """What a browser would show of a string, if it has tags."""
    if _TAG.search(text):
        yield Text(_parse(text).text(), place)


def _parse(markup: str) -> _PageText:
    # Parsing into a target builds no tree, so deep nesting loses no text.
    layout = _PageText()
    target: Any = layout
    parser = etree.HTMLParser(target=target, encoding="utf-8", no_network=True, huge_tree=True)
    parser.feed(_SELF_CLOSING.sub(r"\g<0></\1>", markup).encode("utf-8", "replace") or b" ")
    parser.close()
    return layout


class _PageText:
    """Lays text out much as a browser would copy it."""

    def __init__(self) -> None:
        self.files: dict[str, None] = {}
        self.has_external_files = False
        self.ruby: list[str] = []
        self._in_ruby = False
        self._parts: list[str] = []
        self._hidden_parts: list[tuple[str, list[str]]] = []
        self._gap = ""
        self._hidden: list[str] | None = None
        self._verbatim = 0

    def text(self) -> str:
        return "".join(self._parts)

    def hidden_texts(self) -> Iterator[tuple[str, str]]:
        """Each text that a browser does not show, after the name of its place."""
        scripts = 0
        for kind, parts in self._hidden_parts:
            text = "".join(parts)
            if kind == "script":
                scripts += 1
                for found in (*string_literals(text), *encoded_prose(text)):
                    yield f"script {scripts}", found
            elif kind == "style":
                self.files |= dict.fromkeys(_PICTURE_IN_STYLE.findall(text))
            elif kind == "comment" and text.startswith("[if"):  # A second copy, for Outlook.
                if is_prose(shown := _parse(text.partition(">")[2]).text()):
                    yield kind, shown
            elif is_prose(text):
                yield kind, text

    def start(self, tag: str, attributes: Mapping[str, str]) -> None:
        self._enter_or_leave(tag, 1)
        if tag == "br":
            self._gap = self._gap.strip(" ") + "\n"
        elif tag in _RUBY_TAGS or tag == "rb":  # Each may be left open until the next.
            self._in_ruby = tag != "rb"
        elif tag in _HIDDEN:
            self._hidden = []
            self._hidden_parts.append((tag, self._hidden))
        for name, value in attributes.items():
            if value.startswith("data:"):
                if not value.startswith(("data:font", "data:text/css")):
                    self.files[value] = None
            elif name == _FILE_ATTRIBUTES.get(tag):
                self.has_external_files |= not value.startswith("cid:")
            elif name == "style":
                self.files |= dict.fromkeys(_PICTURE_IN_STYLE.findall(value))
            elif name not in _ATTRIBUTES_WITHOUT_TEXT and len(value) > 15:
                found = string_literals(value) if value.startswith(("{", "[")) else [value]
                self._hidden_parts += [
                    ("attribute", [text]) for text in (*found, *encoded_prose(value))
                ]

    def end(self, tag: str) -> None:
        self._enter_or_leave(tag, -1)
        if tag in _HIDDEN:
            self._hidden = None
        elif tag in _RUBY_TAGS or tag == "ruby":
            self._in_ruby = False

    def comment(self, text: str) -> None:
        self._hidden_parts.append(("comment", [text]))

    def data(self, text: str) -> None:
        if self._hidden is not None:
            self._hidden.append(text)
            return
        if self._in_ruby:
            self.ruby.append(text)
            return
        if not self._verbatim:
            text = re.sub(r"[ \t\r\n\f]+", " ", text)
        words = text if self._verbatim else text.strip(" ")
        if text != words and text.startswith(" "):
            self._gap = self._gap or " "
        if words:
            self._parts += [self._gap if self._parts else "", words]
            self._gap = " " if text != words and text.endswith(" ") else ""

    def close(self) -> None:
        pass

    def _enter_or_leave(self, tag: str, step: int) -> None:
        self._verbatim += step * (tag in ("pre", "textarea"))
        gap = _GAP_AROUND.get(tag, "")
        self._gap = max(self._gap, gap, key=lambda space: (space.count("\n"), len(space)))
