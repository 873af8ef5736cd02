"""The text of an HTML page, laid out much as a browser would copy it."""

import re
from dataclasses import replace
from typing import Any

from lxml import etree

from bimark_provenance.documents.decoding import decode
from bimark_provenance.documents.document import Document

_DECLARED = re.compile(rb"""<(?:meta|\?xml)[^>]{0,200}?(?:charset|encoding)=["']?([\w-]+)""", re.I)
_UNSEEN = {"script", "style", "template", "title"}
_LINES = {"div", "li", "tr", "dt", "dd", "option", "figcaption", "caption"}
_PARAGRAPHS = {
    *("p", "h1", "h2", "h3", "h4", "h5", "h6", "ul", "ol", "dl", "pre", "blockquote", "table"),
    *("hr", "section", "article", "header", "footer", "nav", "aside", "main", "form", "textarea"),
}


def read_html(data: bytes, encoding: str | None, declared: str | None = None) -> Document:
    """Nothing that the page refers to is fetched."""
    if declared is None and (found := _DECLARED.search(data[:4096])):
        declared = found[1].decode()
    source = decode(data, encoding, declared)
    # Parsing into a target builds no tree, so deep nesting loses no text.
    layout: Any = _Layout()
    parser = etree.HTMLParser(target=layout, encoding="utf-8", no_network=True, huge_tree=True)
    parser.feed(source.text.encode("utf-8", "replace") or b" ")
    return replace(source, text=str(parser.close()), format="html")


class _Layout:
    def __init__(self) -> None:
        self._parts: list[str] = []
        self._gap = ""
        self._unseen = self._verbatim = 0

    def start(self, tag: str, attributes: object) -> None:
        self._edge(tag, 1)
        if tag == "br":
            self._gap = self._gap.strip(" ") + "\n"

    def end(self, tag: str) -> None:
        self._edge(tag, -1)

    def data(self, text: str) -> None:
        if self._unseen:
            return
        if not self._verbatim:
            text = re.sub(r"[ \t\r\n\f]+", " ", text)
        words = text if self._verbatim else text.strip(" ")
        if text != words and text.startswith(" "):
            self._gap = self._gap or " "
        if words:
            self._parts += [self._gap if self._parts else "", words]
            self._gap = " " if text != words and text.endswith(" ") else ""

    def close(self) -> str:
        return "".join(self._parts)

    def _edge(self, tag: str, step: int) -> None:
        self._unseen += step * (tag in _UNSEEN)
        self._verbatim += step * (tag in ("pre", "textarea"))
        gap = (
            "\n\n" if tag in _PARAGRAPHS else "\n" if tag in _LINES else " " * (tag in ("td", "th"))
        )
        self._gap = max(self._gap, gap, key=lambda space: (space.count("\n"), len(space)))
