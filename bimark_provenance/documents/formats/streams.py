"""Join up the replies that a model's API sent a few letters at a time.

A saved stream is seldom alone or whole. So its events are picked out of whatever text they lie
in, and a broken one loses no other. ``base/sse.py`` cannot do that: it needs each field to start
a line, and knows neither quoted events nor the objects that an SDK prints.
"""

from __future__ import annotations

import base64
import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

from bimark_provenance.documents.decoding import join_surrogates
from bimark_provenance.documents.formats.javascript import unescape
from bimark_provenance.documents.formats.prose import is_prose
from bimark_provenance.documents.pieces import Pieces, Skipped, Text
from bimark_provenance.documents.places import Place
from bimark_provenance.documents.sniffing import STREAM_SIGNS

_MAY_HOLD_EVENTS = re.compile(STREAM_SIGNS, re.M)
_STRING = r"""(?:"(?:[^"\\\n]++|\\.)*+"|'(?:[^'\\\n]++|\\.)*+')"""
_EVENT = re.compile(
    r'(?P<object>(?P<field>\bdata: ?)?\{(?=\s*+["“]))|(?P<done>\[DONE\])'
    # Vercel's AI SDK, and events that are one JSON string.
    rf"|^(?P<prefix>[0g]:|data: ?)(?P<string>{_STRING})\r?$"
    r"|^data: ?(?P<plain>[^\r\n]*+(?:\r?\ndata:(?! ?[{\[])[^\r\n]*+)*+)"
    # What Python and JavaScript print for an SDK's objects.
    rf"|\b(?P<key>content|text|delta|response|completion|token)'?(?:=|: )(?P<printed>{_STRING})",
    re.M,
)
_PRINTED_EVENTS = re.compile(r"""(?:'(?:data|event): |\bb'\{")(?:[^'\\\n]++|\\.)*+""")
_ESCAPED_OBJECT = re.compile(r'\{\\++"')
_ID_KEYS = ("id", "responseId", "request_id", "requestId", "message_id", "run_id", "item_id")
_POSITION_KEYS = ("index", "contentBlockIndex", "thought")
_METADATA_KEYS = {"role", "type", "id", "signature", "stop_reason", "logprobs"}
_DECODER = json.JSONDecoder(strict=False)
# A parser's error takes time by its offset, so each event is cut out first. Most are short.
_EVENT_SIZES = (2**12, 2**18)
_MAX_LAYERS = 3
_MAX_CHUNK_LENGTH = 100
_TOKEN_LENGTH, _MIN_TOKENS = 8, 8

_BROKEN = "Some of its events are damaged or cut short, so text may be missing."
_OVERLAPPING = "A reply starts before another has ended, so their words may be mixed up."


class _Fragment(NamedTuple):
    """A string from one event. ``text`` is None where the reply with these ids ends."""

    ids: tuple[str, ...]
    path: str
    text: str | None
    is_chunk: bool = False
    is_event: bool = False


def read_streams(text: str, place: Place = ()) -> Pieces:
    """The replies of every stream in a text."""
    if may_hold_events(text):
        streams = StreamJoiner()
        try:
            streams.add_text(text)
        except RecursionError:
            yield Skipped("It holds JSON that is nested too deeply.", place)
        yield from streams.pieces(place)


def may_hold_events(text: str) -> bool:
    """A quick test, which never misses a stream."""
    return bool(_MAY_HOLD_EVENTS.search(text))


def chunk_keys(event: dict[str, Any]) -> set[str]:
    """The keys under which OpenAI, Anthropic, Ollama and their imitators put a few letters."""
    keys = {"response", "message"} if "done" in event else {"delta"}
    if "index" in event and event.get("finish_reason", "") is None:
        keys.add("text")
    return keys & event.keys()


class StreamJoiner:
    """Gathers the strings that lie at the same path in one event after another."""

    def __init__(self) -> None:
        self._fragments: list[_Fragment] = []
        self._problems: dict[str, None] = {}
        self._events = 0
        self._ids: tuple[str, ...] = ()
        self._is_open = self._has_choices = False

    def add_text(self, text: str, ids: tuple[str, ...] = (), layers: int = _MAX_LAYERS) -> None:
        """Take the events in a text, and pass over what lies between them."""
        # A log that is no JSON can still quote events, as JSON or Python would.
        at, between, text = 0, [], _PRINTED_EVENTS.sub(lambda it: unescape(it[0]), text)
        if ":\xa0" in text:  # It was copied from a web page.
            text = text.replace("\xa0", " ")
        while found := _EVENT.search(text, at):
            between.append(text[at : found.start()])
            at = found.end()
            if found["object"]:
                value, at = _object_at(text, at - 1)
                self._events += bool(found["field"])
                if value is not None:
                    self._add(value, _Fragment(ids, "", "", is_event=bool(found["field"])), layers)
                elif found["field"] or text.startswith("\n", found.start() - 1):
                    self._problems[_BROKEN] = None
            elif found["done"] or found["plain"] == "[DONE]":
                self._end()
            elif quoted := found["string"] or found["printed"]:
                path, is_event = found["prefix"] or found["key"], bool(found["prefix"])
                self._fragments.append(
                    _Fragment(ids, path, unescape(quoted[1:-1]), False, is_event)
                )
            else:
                plain = re.sub(r"\r?\ndata: ?", "\n", found["plain"])
                self._fragments.append(_Fragment(ids, "data", plain))
        rest = "".join([*between, text[at:]])
        if layers and _ESCAPED_OBJECT.search(rest):
            self.add_text(unescape(rest), ids, layers - 1)

    def add_value(self, value: Any) -> None:
        """Take a value that has been parsed. It may be an event, or hold many."""
        self._add(value, _Fragment((), "", ""), _MAX_LAYERS)

    def add_line(self, value: Any) -> None:
        """Take a line of a batch. Only what is surely a stream is kept, since there may be many."""
        before = len(self._fragments)
        self.add_value(value)
        added = self._fragments[before:]
        self._fragments[before:] = (
            it
            for it in added
            if it.is_event or it.text is None or (it.is_chunk and len(it.text) < _MAX_CHUNK_LENGTH)
        )

    def pieces(self, place: Place = (), *, min_events: int = 1) -> Pieces:
        """Each reply, and then what may be missing from them."""
        series = (each for each in self._series() if len(each) >= min_events)
        texts = dict.fromkeys(filter(None, map(_join_series, series)))
        for number, text in enumerate(texts, start=1):
            yield Text(join_surrogates(text), (*place, f"stream {number}"))
        if texts or self._events > _MIN_TOKENS:
            yield from (Skipped(reason, (*place, "part of a stream")) for reason in self._problems)

    def _add(self, value: Any, at: _Fragment, layers: int) -> None:
        if isinstance(value, str):
            self._add_string(value, at, layers)
        elif isinstance(value, list):
            for item in value:
                self._add(item, at, layers)
        elif isinstance(value, dict):
            self._add_object(value, at, layers)

    def _add_object(self, event: dict[str, Any], at: _Fragment, layers: int) -> None:
        # Only the first event of a tool call has its id, so ids inside a chunk tell nothing apart.
        own = () if at.is_chunk else (event[k] for k in _ID_KEYS if isinstance(event.get(k), str))
        ids, chunks = (*at.ids, *own), chunk_keys(event)
        # Beside no chunk and in no list of choices, an index counts the events.
        positions = _POSITION_KEYS if chunks or at.path else ()
        position = "".join(f"[{event[key]!s:.20}]" for key in positions if event.get(key))
        self._has_choices |= bool(position)
        for key, item in event.items():
            if not (at.is_chunk and key in _METADATA_KEYS) and item and key != "logprobs":
                path, is_chunk = f"{at.path}{position}.{key}"[-200:], at.is_chunk or key in chunks
                self._add(item, _Fragment(ids, path, "", is_chunk, at.is_event), layers)
        if chunks:
            self._ids = ids
        if event.get("type") == "message_start":
            if self._is_open:
                self._problems[_OVERLAPPING] = None
            self._is_open = True
        ends = event.get("done") is True or event.get("type") == "message_stop"
        finished = event.get("finishReason") or (chunks and event.get("finish_reason"))
        if ends or (finished and not self._has_choices):
            self._ids = ids
            self._end()

    def _add_string(self, text: str, at: _Fragment, layers: int) -> None:
        if layers and not at.is_chunk:
            if at.path.endswith(".bytes"):  # Amazon Bedrock wraps each event in base64.
                with suppress(ValueError):
                    text = base64.b64decode(text).decode()
            if '{"' in text or may_hold_events(text):
                problems = dict(self._problems)
                self.add_text(text, at.ids, layers - 1)
                if "data:" not in text:  # Any string may start a line with a brace.
                    self._problems = problems
        self._fragments.append(at._replace(text=text))

    def _end(self) -> None:
        self._fragments.append(_Fragment(self._ids, "", None))
        self._ids, self._is_open = (), False

    def _series(self) -> Iterator[list[_Fragment]]:
        # A log mixes the events of several requests, but some servers give each event a new id.
        uses = Counter((name, it.path) for it in self._fragments for name in it.ids)
        shared = {name for (name, path), count in uses.items() if path and count > 1}
        found: dict[tuple[tuple[str, ...], int, str], list[_Fragment]] = {}
        ended = Counter[tuple[str, ...]]()
        for fragment in self._fragments:
            ids = tuple(name for name in fragment.ids if name in shared)
            if fragment.text is None:
                ended[ids] += 1
            else:
                found.setdefault((ids, ended[ids], fragment.path), []).append(fragment)
        return iter(found.values())


def _object_at(text: str, start: int) -> tuple[Any, int]:
    """The JSON object that starts here and where it ends, or None and where to look next."""
    for size in _EVENT_SIZES:
        with suppress(ValueError):
            value, length = _DECODER.raw_decode(text[start : start + size])
            return value, start + length
    return None, start + 1


def _join_series(series: list[_Fragment]) -> str:
    """The reply that these strings make, or nothing if each is whole by itself."""
    texts = [fragment.text for fragment in series if fragment.text]
    whole = "".join(texts)
    if series[0].is_chunk:
        return whole
    # Metadata is the same in every event, and some servers send all of the text so far.
    if all(later.startswith(earlier) for earlier, later in pairwise(texts)):
        return ""
    if sum('{"' in text for text in texts) * 2 > len(texts) or not is_prose(whole):
        return ""
    if series[0].is_event or ".candidates" in series[0].path:
        return whole
    split_at_spaces = sum(one[-1] == " " or other[0] == " " for one, other in pairwise(texts))
    are_tokens = len(whole) <= _TOKEN_LENGTH * len(texts) and len(set(texts)) >= _MIN_TOKENS
    are_phrases = split_at_spaces * 4 >= len(texts) >= _MIN_TOKENS
    return whole if are_tokens or (are_phrases and len(whole) <= 100 * len(texts)) else ""
