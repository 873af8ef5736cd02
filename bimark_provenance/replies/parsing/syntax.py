"""How a model writes calls, as data, and how to read one call by it."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import regex

from bimark_provenance.replies.parsing.cursor import Cursor, Paused
from bimark_provenance.replies.parsing.literals import JSON, MalformedError, Notation, loads
from bimark_provenance.replies.parsing.schemas import argument_kinds, from_bare_text, unquoted
from bimark_provenance.replies.parsing.tags import ID, NAME, exact, loose, pieces
from bimark_provenance.replies.parts import Call, Schema

#: The parameters of each bound tool, by its name.
Tools = Mapping[str, Schema]

_ARGUMENTS = ("arguments", "parameters")
_CALL_KEYS = {"name", "id", "type", *_ARGUMENTS}
_OBJECTS = regex.compile(rf'\s*\[?\s*\{{\s*"(?:{"|".join(_CALL_KEYS)}|function)"')
_NAMED = regex.compile(r'"name"\s*:\s*"([^"]*)"\s*,\s*"(?:arguments|parameters)"')
_CDATA = regex.compile(r"<!\[CDATA\[(.*)\]\]>", regex.DOTALL)
_KEY = regex.compile(r"""[^\s"'<>=][^\n"<>=]*""")


class CallReader(Protocol):
    """Calls come as ``opening call closing [again call closing]… ending``."""

    @property
    def opening(self) -> str:
        """What comes before the first call."""

    @property
    def closing(self) -> str:
        """What follows each call."""

    @property
    def again(self) -> str:
        """What comes before a further call."""

    @property
    def ending(self) -> str:
        """What follows the last closing."""

    @property
    def fixed(self) -> str:
        """All of its fixed text."""

    def read(self, cursor: Cursor, tools: Tools, lead: str) -> Paused[list[Call]]:
        """Take ``lead``, a call and its closing. No calls means that none starts here."""


@dataclass(frozen=True)
class Tagged:
    """Arguments as ``key_opening KEY before_text VALUE closing``, each without quotes or escapes.

    ``before_value`` takes the place of ``before_text`` for a value that is no string.
    """

    key_opening: str
    before_text: str
    before_value: str
    closing: str

    def read(self, cursor: Cursor, parameters: Schema, followers: Sequence[str]) -> Paused[Any]:
        """Take all arguments. One of the ``followers`` comes after the last."""
        arguments = {}
        while (yield from cursor.skip(self.key_opening)):
            yield from cursor.space()
            key = yield from cursor.take(_KEY)
            is_text = key and (yield from cursor.skip(self.before_text))
            if not key or not (is_text or (yield from cursor.skip(self._before_any_value))):
                raise MalformedError("An argument has no name.")
            text, name = (yield from self._value(cursor, followers)), key[0].strip()
            if self.before_text == self.before_value:
                arguments[name] = from_bare_text(text, argument_kinds(parameters, name))
            else:
                arguments[name] = text if is_text else from_bare_text(text, set())
        return arguments

    @property
    def _before_any_value(self) -> str:
        """Some templates name each value's type, and only a number's name was seen."""
        texts = set(pieces(self.before_text))
        return "".join(
            ID if piece.isalpha() and piece not in texts else piece
            for piece in pieces(self.before_value)
        )

    def _value(self, cursor: Cursor, followers: Sequence[str]) -> Paused[str]:
        """A value may hold its own closing tag, as in a document about this syntax."""
        start = cursor.at
        while found := (yield from cursor.until(exact(self.closing.strip()), len)):
            for follower in (self.key_opening, *followers):
                if (yield from cursor.sees(follower)):
                    padding = self.before_text[len(self.before_text.rstrip()) :]
                    text = cursor.text[start : found.start()].removeprefix(padding)
                    text = text.removesuffix(self.closing[: self.closing.index(found[0])])
                    return wrapped[1] if (wrapped := _CDATA.fullmatch(text)) else text
        raise MalformedError("An argument is not closed.")

    def write(self, arguments: Mapping[str, Any]) -> str:
        """The arguments as the model would write them."""
        return "".join(
            self.key_opening
            + key
            + (self.before_text + value if isinstance(value, str) else self.before_value)
            + ("" if isinstance(value, str) else _dumps(value))
            + self.closing
            for key, value in arguments.items()
        )


@dataclass(frozen=True)
class Syntax:
    """A call is ``NAME naming ARGUMENTS``. ``CallReader`` describes what is around it."""

    opening: str
    naming: str
    arguments: Notation | Tagged = JSON
    closing: str = ""
    again: str = ""
    ending: str = ""

    @property
    def fixed(self) -> str:
        """All of its fixed text."""
        inner = [text for text in vars(self.arguments).values() if isinstance(text, str)]
        return " ".join([self.opening, self.naming, *inner, self.closing, self.again, self.ending])

    def read(self, cursor: Cursor, tools: Tools, lead: str) -> Paused[list[Call]]:
        """Take ``lead``, a call and its closing. No calls means that none starts here."""
        head = yield from cursor.take(loose(lead + NAME + self.naming))
        if head is None:
            return []
        name, parameters = head["name"], tools.get(head["name"], {})
        try:
            if isinstance(self.arguments, Tagged):
                ends = [self.closing] if self.closing.strip() else [self.again, self.ending]
                followers = [pieces(end.strip())[0] for end in ends if end.strip()]
                arguments = yield from self.arguments.read(cursor, parameters, followers)
                self._refuse_overrun(cursor.text[head.end() : cursor.at])
                # Only what follows these arguments shows that they are all there.
                if cursor.stops_within(followers[0][:-1] if followers else ""):
                    raise MalformedError("The reply ended inside the arguments.")
            else:
                yield from cursor.space()
                if (yield from cursor.peek()) != ("(" if self.arguments.python else "{"):
                    if self.arguments.python:
                        return []
                    raise MalformedError("The arguments are not an object.")
                arguments = unquoted((yield from self.arguments.read(cursor)), parameters)
            yield from _close(cursor, self.closing)
        except MalformedError as error:
            error.name = name
            raise
        return [Call(name, arguments)]

    def _refuse_overrun(self, arguments: str) -> None:
        """An argument that was never closed would otherwise run on to the next call's closing."""
        marks = self.closing, (self.again or self.opening) + NAME + self.naming
        if self.closing.strip() and all(loose(mark).search(arguments) for mark in marks):
            raise MalformedError("An argument is not closed.")

    def write(self, calls: Sequence[Call]) -> str:
        """The calls as the model would write them."""
        written = [
            named(call.name + self.naming, call.name)
            + self._write(call.arguments)
            + named(self.closing, call.name)
            for call in calls
        ]
        return named(self.opening, "") + named(self.again or "\n", "").join(written) + self.ending

    def _write(self, arguments: Mapping[str, Any]) -> str:
        if isinstance(self.arguments, Tagged):
            return self.arguments.write(arguments)
        if self.arguments.python:
            return f"({', '.join(f'{key}={_dumps(value)}' for key, value in arguments.items())})"
        return _dumps(arguments)


@dataclass(frozen=True)
class Objects:
    """Calls as JSON objects with a name and arguments, in any order, alone or in a list."""

    opening: str
    closing: str = ""
    again: str = ";"
    ending: str = ""

    @property
    def fixed(self) -> str:
        """All of its fixed text."""
        return self.opening + self.closing

    def read(self, cursor: Cursor, tools: Tools, lead: str) -> Paused[list[Call]]:
        """Take ``lead``, some calls and their closing. No calls means that none starts here."""
        calls: list[Call] = []
        if not (yield from cursor.skip(lead)):
            return calls
        while not calls or self.closing:
            start = cursor.at
            if not (yield from cursor.take(_OBJECTS, may_grow=False)):
                break
            cursor.at = start
            try:
                value = yield from JSON.read(cursor)
            except MalformedError as error:
                found = _NAMED.search(cursor.text, start, cursor.at)
                error.name = found[1] if found else None
                raise
            calls += [
                _call(item, tools) for item in (value if isinstance(value, list) else [value])
            ]
        if calls and self.closing:
            yield from cursor.skip("}")  # Small models often write one too many.
            yield from _close(cursor, self.closing)
        return calls


def named(fixed: str, name: str) -> str:
    """Fixed text for a call of this tool."""
    return fixed.replace(NAME, name).replace(ID, "call00001")


def _call(item: Any, tools: Tools) -> Call:
    item = item.get("function", item) if isinstance(item, dict) else item
    if isinstance(item, dict) and item.keys() <= _CALL_KEYS:
        name, arguments = item.get("name"), item.get("arguments", item.get("parameters"))
        arguments = loads(arguments) if isinstance(arguments, str) else arguments
        if isinstance(name, str) and isinstance(arguments, dict):
            return Call(name, unquoted(arguments, tools.get(name, {})))
    raise MalformedError("The model did not write a JSON object with a name and arguments.")


def _close(cursor: Cursor, closing: str) -> Paused[None]:
    """A closing tag that is also an end token, or a stop string, never arrives."""
    if not (yield from cursor.skip(closing)):
        if not cursor.stops_within(closing):
            raise MalformedError("The call is not closed.")
        cursor.at = len(cursor.text)


def _dumps(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=str)
