"""The objects in a JSON file, one at a time, whether they lie one to a line or in a list.

The standard library parses each one. ijson's fast parser fails on half of an emoji, which programs
in JavaScript leave wherever they cut a string short.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any, TextIO

from bimark_provenance.importing.result import Reason, Unit
from bimark_provenance.importing.rows import JSON, NumberedRow, Row

_CHUNK = 2**20
_MAX_ITEM_LENGTH = 2**27
_LISTS = ("data", "rows", "records", "logs", "items", "results", "replies")
_WRAPPER = re.compile(rf'\{{\s*"(?:{"|".join(_LISTS)})"\s*:\s*\[')
_OBJECT = re.compile(r'\s*\{\s*"')
_LIST = re.compile(r"\s*\[\s*[{\]]")
_OBJECT_OVER_LINES = re.compile(r"\s*\{[ \t]*[\r\n]")
# It takes in comments, and the fence that a chat program puts around a file.
_BETWEEN = re.compile(r"(?:[\s,\ufeff\x1a\x1e]+|(?:#|//|```)[^\r\n]*)*+")


def json_unit(start: str) -> Unit | None:
    """What to count in a file that starts like this, or None if it is not JSON."""
    start = start[_skip(start, 0) :]
    if any(form.match(start) for form in (_LIST, _OBJECT_OVER_LINES, _WRAPPER)):
        return "item"
    # A log may begin in the middle of a line. A table's third line may be in the middle of a reply.
    first, second, *_ = *re.split(r"[\r\n]+", start, maxsplit=2), ""
    return "line" if _OBJECT.match(first) or _OBJECT.match(second) else None


def json_lines(file: TextIO) -> Iterator[NumberedRow]:
    """The rows of JSON Lines. A broken line loses no other."""
    for number, line in enumerate(file, start=1):
        at = 0
        while (at := _skip(line, at)) < len(line):
            try:
                value, at = JSON.raw_decode(line, at)
            except (ValueError, RecursionError):
                yield number, Reason.BAD_JSON
                break
            yield from ((number, row) for row in _rows(value))


def json_items(file: TextIO) -> Iterator[NumberedRow]:
    """The rows of JSON lists and objects. Several may follow each other, as in joined files."""
    buffer, number = _Buffer(file), 0
    try:
        for value in _values(buffer):
            for row in _rows(value):
                number += 1
                yield number, row
    except (json.JSONDecodeError, RecursionError):
        yield number + 1, Reason.REST_UNREAD


def _values(buffer: _Buffer) -> Iterator[Any]:
    while buffer.peek():
        if not (is_wrapped := buffer.take(_WRAPPER)) and not buffer.take(r"\["):
            yield buffer.value()
            continue
        while not buffer.take(r"\]"):
            yield buffer.value()
        while is_wrapped and not buffer.take(r"\}"):  # Such as the number of the page.
            buffer.take(":")
            buffer.value()


def _rows(value: Any) -> Iterator[Row | Reason]:
    if isinstance(value, dict) and not value.keys() & {"id", "text"}:
        value = next((value[name] for name in _LISTS if isinstance(value.get(name), list)), value)
    for item in value if isinstance(value, list) else [value]:
        yield Row(item.items()) if isinstance(item, dict) else Reason.UNKNOWN_SHAPE


def _skip(text: str, at: int) -> int:
    between = _BETWEEN.match(text, at)
    return between.end() if between else at


class _Buffer:
    """The part of a file that is being parsed."""

    def __init__(self, file: TextIO) -> None:
        self._file, self._text, self._at = file, "", 0

    def peek(self) -> bool:
        """Move to the next value or bracket, and say whether there is one."""
        self._at = _skip(self._text, self._at)
        while len(self._text) - self._at < _CHUNK // 16 and self._read():
            self._at = _skip(self._text, self._at)
        return self._at < len(self._text)

    def take(self, pattern: str | re.Pattern[str]) -> bool:
        self.peek()
        if found := re.compile(pattern).match(self._text, self._at):
            self._at = found.end()
        return bool(found)

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, self._at = JSON.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                rest = len(self._text) - error.pos
                may_go_on = rest < 16 or self._text[error.pos] == '"'
                if not (may_go_on and len(self._text) < _MAX_ITEM_LENGTH and self._read()):
                    raise
            else:
                return value

    def _read(self) -> bool:
        more = self._file.read(max(_CHUNK, len(self._text) - self._at))
        if more:
            self._text, self._at = self._text[self._at :] + more, 0
        return bool(more)
