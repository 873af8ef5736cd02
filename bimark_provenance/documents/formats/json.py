"""JSON: the exports of chat tools, logs of an API, its streams, and replies that are JSON."""

from __future__ import annotations

import json
import re
from collections import Counter
from typing import Any
from xml.sax.saxutils import unescape

from bimark_provenance.documents.decoding import join_surrogates, latin1_as_utf8
from bimark_provenance.documents.formats import html
from bimark_provenance.documents.formats.encoded import read_with_encoded
from bimark_provenance.documents.formats.javascript import escaped_strings, string_literals
from bimark_provenance.documents.formats.prose import is_prose
from bimark_provenance.documents.formats.streams import StreamJoiner, chunk_keys
from bimark_provenance.documents.pieces import (
    File,
    Format,
    Note,
    Piece,
    Pieces,
    Source,
    Text,
    within,
)
from bimark_provenance.documents.places import Place, named

# The keys that make an object a message of ChatGPT, Claude, Teams, Slack, Discord or an API.
_MESSAGE_KEYS = (
    {"role", "content"},
    {"role", "parts"},
    {"author", "content"},
    {"sender", "text"},
    {"ts", "text"},
    {"from", "text"},
    {"id", "body"},
    {"sender_name", "content"},
    {"index", "text", "finish_reason"},
    {"creator", "text"},
)
_CONVERSATION_KEYS = {"mapping", "chat_messages", "MessageList"}
_STYLED_RUN_PATHS = (".text", ".text_entities", ".elements", ".rich_text", ".content")
_BETWEEN_VALUES = re.compile(r"(?:[\s,\ufeff\x1a\x1e]|data: ?|\[DONE\]|(?:event|id|)?:[^\n]*)*+")
_MAX_REPLY_LENGTH = 100_000
_NAME_OR_NUMBER = re.compile(r"[!-~]{0,59}|https?://\S*|[\d\s:./TZ+-]*")


def read_json(file: File) -> Pieces:
    """An export gives only its strings. Other JSON may be a reply, so it comes first as it is."""
    source = file.decode()
    yield from map(Note, source.notes)
    try:
        finder = _StringFinder()
        pieces = list(finder.find(parse_values(source.text)))
    except (ValueError, RecursionError):
        yield from (as_text := list(read_with_encoded(source.text, is_source=True)))
        strings = string_literals(source.text)
        found = (piece for text in strings for piece in html.read_string(text, ("decoded",)))
        known = set(as_text)
        pieces = [piece for piece in found if piece not in known]
    else:
        if finder.is_export or len(source.text) > _MAX_REPLY_LENGTH:
            yield Format("json")
            yield Note("Values that are a single word, a number or an address were left out.")
            yield from pieces
            return
        yield Source(source.text)
    # Where the source is too long to search for each string, the repeats do no harm.
    searched = source.text[:_MAX_REPLY_LENGTH]
    yield from (p for p in pieces if not (isinstance(p, Text) and p.text in searched))


def read_value(value: Any) -> list[Piece]:
    """The pieces of a value that has been parsed."""
    return list(_StringFinder().find([value]))


def _keep_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for number, (key, value) in enumerate(pairs):
        found[f"{key} ({number})" if key in found else key] = value
    return found


_DECODER = json.JSONDecoder(strict=False, object_pairs_hook=_keep_repeated_keys)


def parse_values(text: str) -> list[Any]:
    """One value, or many: JSON Lines, or the events of a stream."""
    values, at = [], 0
    while (gap := _BETWEEN_VALUES.match(text, at)) and (at := gap.end()) < len(text):
        value, at = _DECODER.raw_decode(text, at)
        values.append(value)
    return values


class _StringFinder:
    """Finds the strings, and counts the conversations and messages that they lie in."""

    def __init__(self) -> None:
        self.is_export = False
        self._counts = Counter[tuple[Place, str]]()
        self._seen: set[tuple[Place, str]] = set()

    def find(self, values: list[Any]) -> Pieces:
        self.is_export = many = len(values) > 1
        streams, known = StreamJoiner(), set[str]()
        for number, value in enumerate(values, start=1):
            streams.add_value(value)
            for piece in self._value(value, (f"row {number}",) if many else (), ""):
                known.add(piece.text if isinstance(piece, Text) else "")
                yield piece
        for piece in streams.pieces():
            if not isinstance(piece, Text):
                yield piece
            elif piece.text not in known:
                yield from self._string(piece.text, piece.place, "")

    def _value(self, value: Any, place: Place, path: str) -> Pieces:
        if isinstance(value, str):
            yield from self._string(value, place, path)
        elif isinstance(value, list):
            runs = list(map(_styled_run_text, value)) if path.endswith(_STYLED_RUN_PATHS) else []
            if joined := len(runs) > 1 and None not in runs and dict in map(type, value):
                yield from self._string("".join(map(str, runs)), place, path)
                self._seen.update((place, str(run)) for run in runs)
            for index, item in enumerate(value):
                if not (joined and isinstance(item, str)):
                    yield from self._value(item, place, f"{path}[{index}]")
        elif isinstance(value, dict):
            yield from self._object(value, place, path)

    def _object(self, value: dict[str, Any], place: Place, path: str) -> Pieces:
        chunks = chunk_keys(value)  # These are read once they have been joined up.
        self.is_export |= any(isinstance(value[key], str | list | dict) for key in chunks)
        if _CONVERSATION_KEYS & value.keys():
            place = self._next_numbered(place, "conversation")
        elif not _in_message(place) and _is_message(value):
            place = self._next_numbered(place, "message")
        is_html = value.get("contentType") == "html" or "Html" in str(value.get("messagetype"))
        for key, item in value.items():
            if is_prose(key):
                yield from self._string(key, place, path)
            if is_html and key == "content" and isinstance(item, str):
                self.is_export = True
                yield from html.read_markup(join_surrogates(item), place)
            elif key == "text" and "ts" in value and isinstance(item, str):  # Slack's entities.
                yield from self._string(unescape(item), place, path)
            elif key not in chunks:
                yield from self._value(item, place, f"{path}.{key[:40]}"[-200:])

    def _next_numbered(self, place: Place, kind: str) -> Place:
        self.is_export = True
        self._counts[place, kind] += 1
        return (*place, f"{kind} {self._counts[place, kind]}")

    def _string(self, text: str, place: Place, path: str) -> Pieces:
        if _NAME_OR_NUMBER.fullmatch(text) or (place and (place, text) in self._seen):
            return
        self._seen.add((place, text))
        if path and not _in_message(place):
            place = (*place, named("field", path.lstrip(".")))
        # Facebook and Instagram escape each byte of UTF-8 as a character of its own.
        text = latin1_as_utf8(join_surrogates(text))
        if len(events := _events_in(text)) > 1:  # Its source is long, and would only be in the way.
            self.is_export = True
            yield from within(place, _StringFinder().find(events))
            return
        yield from html.read_string(text, place)
        if text.startswith(("{", "[")) and "\\" in text:  # Such as a tool call's arguments.
            known = set(escaped_strings(text))
            for inner in string_literals(text):
                pieces = html.read_string(inner, (*place, "decoded"))
                yield from (p for p in pieces if not (isinstance(p, Text) and p.text in known))


def _events_in(text: str) -> list[Any]:
    try:
        return parse_values(text) if "data:" in text[:200] else []
    except ValueError:
        return []


def _styled_run_text(item: Any) -> str | None:
    """The text of an item in a list of styled runs, as Telegram, Slack and Notion write them."""
    if isinstance(item, dict) and "type" in item and not _is_message(item):
        item = item.get("plain_text", item.get("text", ""))
    return item if isinstance(item, str) else None


def _is_message(value: dict[str, Any]) -> bool:
    return any(keys <= value.keys() for keys in _MESSAGE_KEYS)


def _in_message(place: Place) -> bool:
    return bool(place) and place[-1].startswith("message")
