"""Read one bracketed value: JSON, Python's keyword arguments, or JSON with a tag for its quotes."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from typing import Any, NoReturn

import regex

from bimark_provenance.replies.parsing.cursor import Cursor, Parsing, parse_complete
from bimark_provenance.replies.parsing.tags import exact_pattern

_MAX_DEPTH = 100
_WORD = regex.compile(r"""[^\s"'<>()\[\]{},:=]+""")
_ESCAPE_OR_QUOTE = regex.compile(r"""\\.|["']""", regex.DOTALL)
_PYTHON_ESCAPE = regex.compile(r"""\\(u[0-9a-fA-F]{4}|x[0-9a-fA-F]{2}|.)|\"""", regex.DOTALL)
_CONSTANTS = {"True": "true", "False": "false", "None": "null"}
_AS_JSON = {"(": "{", ")": "}", "=": ":"}


class MalformedError(Exception):
    """Text that does not fit its syntax. It never leaves ``replies``.

    Attributes:
        name: The tool that was being called, if the text got that far.
    """

    name: str | None = None


@dataclass(frozen=True)
class Notation:
    """A way to write values. Each is rewritten as JSON, which the standard library then parses.

    Attributes:
        python: Whether strings may have single quotes, and an object may be ``(key=value)``.
        quote: A tag that encloses strings, which then have no escapes.
    """

    python: bool = False
    quote: str = ""

    def read(self, cursor: Cursor) -> Parsing[Any]:
        """Take the object, list or string that starts here."""
        written: list[str] = []
        depth = 0
        while depth or not written:
            yield from cursor.take_space()
            if not (character := (yield from cursor.peek())):
                raise MalformedError("The reply ended inside the arguments.")
            if self.quote and (yield from cursor.take(exact_pattern(self.quote), may_grow=False)):
                text, _ = yield from cursor.read_until(exact_pattern(self.quote))
                written.append(json.dumps(text))
            elif character == '"' or (character == "'" and self.python):
                written.append((yield from self._string(cursor, character)))
            elif word := (yield from cursor.take(_WORD)):
                written.append((yield from self._word(cursor, word[0])))
            elif character in "{}[],:" or (self.python and character in _AS_JSON):
                cursor.position += 1
                depth += (character in "{[(") - (character in "}])")
                if self.python and character in "}])" and written[-1:] == [","]:
                    written.pop()
                written.append(_AS_JSON.get(character, character))
            else:
                raise MalformedError(f"The arguments hold a stray {character!r}.")
            if depth > _MAX_DEPTH:
                raise MalformedError(f"The arguments are nested more than {_MAX_DEPTH} deep.")
        return loads(" ".join(written))

    def _word(self, cursor: Cursor, word: str) -> Parsing[str]:
        if self == JSON:
            return word
        yield from cursor.take_space()
        is_key = (yield from cursor.peek()) in (":", "=")
        return json.dumps(word) if is_key else _CONSTANTS.get(word, word)

    def _string(self, cursor: Cursor, quote: str) -> Parsing[str]:
        start = cursor.position = cursor.position + 1
        while found := (yield from cursor.scan_to(_ESCAPE_OR_QUOTE)):
            if found[0] != quote:
                continue
            inner = cursor.text[start : found.start()]
            if not self.python:
                return f'"{inner}"'
            # Some templates leave quotes unescaped, and their models have learnt that.
            yield from cursor.take_space()
            if (yield from cursor.peek()) in ",:)]}":
                return f'"{_PYTHON_ESCAPE.sub(_json_escape, inner)}"'
        raise MalformedError("The reply ended inside a string.")


JSON, PYTHON = Notation(), Notation(python=True)


def loads(text: str) -> Any:
    """JSON, in which a string may hold a line break."""
    try:
        return json.loads(text, strict=False, parse_constant=_refuse, parse_float=_finite)
    except (ValueError, RecursionError):
        raise MalformedError("The arguments are not valid JSON.") from None


def literal(text: str) -> Any:
    """The value that the whole text stands for, in JSON or in Python."""
    try:
        return loads(text)
    except MalformedError:
        cursor = Cursor(text.strip(), ended=True)
        value = parse_complete(PYTHON.read(cursor))
        if cursor.position < len(cursor.text):
            raise
        return value


def _json_escape(found: regex.Match[str]) -> str:
    escaped = found[1] or '"'
    if len(escaped) == 3:
        return "\\u00" + escaped[1:]
    if len(escaped) == 5 or escaped in '"\\/bfnrt':
        return "\\" + escaped
    return escaped if escaped == "'" else "\\\\" + escaped


def _finite(text: str) -> float:
    return number if math.isfinite(number := float(text)) else _refuse(text)


def _refuse(text: str) -> NoReturn:
    raise ValueError(text)
