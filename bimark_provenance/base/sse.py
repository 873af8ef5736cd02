"""Server-sent events: write one, or parse a stream so that it can be passed on byte for byte."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Literal

from bimark_provenance.base.json_objects import Json, json_object

KEEP_ALIVE = b": keep-alive\n\n"

_DATA = b"data:"
_OTHER_FIELDS = (b"event:", b"id:", b"retry:")
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


@dataclass(repr=False)
class Event:
    """Some lines of a stream.

    Attributes:
        kind: ``filler`` is for comments and blank lines, and ``done`` is OpenAI's ``[DONE]``.
        raw: The lines as they came, without ``fields``.
        value: The data, if it is a JSON object.
        fields: The lines before the data, such as the event's name.
        changed: Whether ``value`` has been changed, so that it must be written anew.
    """

    kind: Literal["json", "done", "filler", "unreadable"]
    raw: bytes
    value: Json
    fields: bytes = b""
    changed: bool = False

    @property
    def line_ending(self) -> bytes:
        """The line break after the data, as the server wrote it."""
        return self.raw[len(self.raw.rstrip(b"\r\n")) :]

    def __bytes__(self) -> bytes:
        if not self.changed:
            return self.fields + self.raw
        return b"%bdata: %b%b" % (self.fields, json.dumps(self.value).encode(), self.line_ending)


class EventSplitter:
    """Data is given out once it is whole, since some servers leave out the blank line after it."""

    def __init__(self) -> None:
        self._pending, self._fields = bytearray(), b""
        self._data: list[bytes] = []

    def feed(self, data: bytes) -> list[Event]:
        """The events that these bytes complete."""
        self._pending += data
        if b"\n" not in data and b"\r" not in data:
            return []
        # A last \r may be the first half of a line's end.
        end = max(self._pending.rfind(b"\n"), self._pending.rfind(b"\r", 0, -1)) + 1
        lines = bytes(self._pending[:end]).splitlines(keepends=True)
        del self._pending[:end]
        return [event for line in lines for event in self._read_line(line)]

    def end(self) -> list[Event]:
        """Whatever is left when the stream has ended."""
        lines = bytes(self._pending).splitlines(keepends=True)
        events = [event for line in lines for event in self._read_line(line)]
        if self._data:
            events.append(self._flush_data())
        if self._fields:
            events.append(Event("filler", self._fields, {}))
        self._pending, self._fields = bytearray(), b""
        return events

    def _read_line(self, line: bytes) -> list[Event]:
        bare = line.removeprefix(_BYTE_ORDER_MARK)
        if not bare.strip():
            events = [self._flush_data()] if self._data else []
            fields, self._fields = self._fields, b""
            return [*events, Event("filler", fields + line, {})]
        if self._data:
            self._data.append(line)
        elif bare.startswith(_DATA):
            event = _parse_data(bare.removeprefix(_DATA), line, self._fields)
            if event.kind != "unreadable":
                self._fields = b""
                return [event]
            self._data.append(line)
        elif bare.startswith(_OTHER_FIELDS) or self._fields:
            self._fields += line
        else:
            return [Event("filler" if bare.startswith(b":") else "unreadable", line, {})]
        return []

    def _flush_data(self) -> Event:
        lines, fields, self._data, self._fields = self._data, self._fields, [], b""
        data = b"".join(line.removeprefix(_DATA) for line in lines if line.startswith(_DATA))
        event = _parse_data(data, b"".join(lines), fields)
        if not data.strip():
            event.kind = "filler"
        return event


def format_event(data: Json, name: str = "") -> str:
    """A server-sent event. It is ASCII, since some clients split lines at Unicode separators."""
    return (f"event: {name}\n" if name else "") + f"data: {json.dumps(data)}\n\n"


def is_event_stream(media_type: str) -> bool:
    """Whether a body of this type comes as events, or as one JSON object on each line."""
    return "event-stream" in media_type or "ndjson" in media_type


def _parse_data(data: bytes, raw: bytes, fields: bytes) -> Event:
    if (value := json_object(data)) is not None:
        return Event("json", raw, value, fields)
    return Event("done" if data.strip() == b"[DONE]" else "unreadable", raw, {}, fields)
