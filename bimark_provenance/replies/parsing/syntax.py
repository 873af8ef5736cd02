"""The formats in which models write tool calls, as data, each with its parser."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import regex

from bimark_provenance.replies.parsing.cursor import Cursor, Parsing
from bimark_provenance.replies.parsing.literals import JSON, MalformedError, Notation, loads
from bimark_provenance.replies.parsing.schemas import (
    argument_types,
    coerce_arguments,
    parse_unquoted,
)
from bimark_provenance.replies.parsing.tags import ID, NAME, exact_pattern, loose_pattern, pieces
from bimark_provenance.replies.parts import Call, Schema

#: The parameters of each bound tool, by its name.
Tools = Mapping[str, Schema]

_ARGUMENTS = ("arguments", "parameters")
_CALL_KEYS = {"name", "id", "type", *_ARGUMENTS}
_OBJECTS = regex.compile(rf'\s*\[?\s*\{{\s*"(?:{"|".join(_CALL_KEYS)}|function)"')
_NAMED = regex.compile(r'"name"\s*:\s*"([^"]*)"\s*,\s*"(?:arguments|parameters)"')
_CDATA = regex.compile(r"<!\[CDATA\[(.*)\]\]>", regex.DOTALL)
_KEY = regex.compile(r"""[^\s"'<>=][^\n"<>=]*""")


class CallFormat(Protocol):
    """A format of calls: ``opening call closing [next_opening call closing]… block_end``."""

    @property
    def opening(self) -> str:
        """What comes before the first call."""

    @property
    def closing(self) -> str:
        """What follows each call."""

    @property
    def next_opening(self) -> str:
        """What comes before a further call."""

    @property
    def block_end(self) -> str:
        """What follows the last closing."""

    @property
    def fixed_text(self) -> str:
        """All of its fixed text."""

    def read(self, cursor: Cursor, tools: Tools, opener: str) -> Parsing[list[Call]]:
        """Take ``opener``, its calls and their closing. No calls means that none starts here."""


@dataclass(frozen=True)
class TaggedArguments:
    """Arguments as ``key_opening KEY before_text VALUE closing``, each without quotes or escapes.

    ``before_value`` takes the place of ``before_text`` for a value that is no string.
    """

    key_opening: str
    before_text: str
    before_value: str
    closing: str

    def read(self, cursor: Cursor, parameters: Schema, followers: Sequence[str]) -> Parsing[Any]:
        """Take all arguments. One of the ``followers`` comes after the last."""
        arguments = {}
        while (yield from cursor.skip(self.key_opening)):
            yield from cursor.take_space()
            key = yield from cursor.take(_KEY)
            is_text = key and (yield from cursor.skip(self.before_text))
            if not key or not (is_text or (yield from cursor.skip(self._before_any_value))):
                raise MalformedError("An argument has no name.")
            text, name = (yield from self._value(cursor, followers)), key[0].strip()
            if self.before_text == self.before_value:
                arguments[name] = parse_unquoted(text, argument_types(parameters, name))
            else:
                arguments[name] = text if is_text else parse_unquoted(text, set())
        return arguments

    @property
    def _before_any_value(self) -> str:
        """Some templates name each value's type, and detection saw only the one for a number."""
        texts = set(pieces(self.before_text))
        return "".join(
            ID if piece.isalpha() and piece not in texts else piece
            for piece in pieces(self.before_value)
        )

    def _value(self, cursor: Cursor, followers: Sequence[str]) -> Parsing[str]:
        """A value may hold its own closing tag, as in a document about this syntax."""
        start = cursor.position
        while found := (yield from cursor.scan_to(exact_pattern(self.closing.strip()))):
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
            self.key_opening + key + self._write_value(value) + self.closing
            for key, value in arguments.items()
        )

    def _write_value(self, value: Any) -> str:
        if isinstance(value, str):
            return self.before_text + value
        return self.before_value + _dumps(value)


@dataclass(frozen=True)
class CallSyntax:
    """A call is ``NAME after_name ARGUMENTS``. ``CallFormat`` describes what is around it."""

    opening: str
    after_name: str
    arguments: Notation | TaggedArguments = JSON
    closing: str = ""
    next_opening: str = ""
    block_end: str = ""

    @property
    def fixed_text(self) -> str:
        inner = [text for text in vars(self.arguments).values() if isinstance(text, str)]
        return " ".join(
            [self.opening, self.after_name, *inner, self.closing, self.next_opening, self.block_end]
        )

    def read(self, cursor: Cursor, tools: Tools, opener: str) -> Parsing[list[Call]]:
        head = yield from cursor.take(loose_pattern(opener + NAME + self.after_name))
        if head is None:
            return []
        name, parameters = head["name"], tools.get(head["name"], {})
        try:
            if isinstance(self.arguments, TaggedArguments):
                arguments = yield from self._read_tagged(cursor, self.arguments, parameters)
            else:
                yield from cursor.take_space()
                if (yield from cursor.peek()) != ("(" if self.arguments.python else "{"):
                    if self.arguments.python:
                        return []
                    raise MalformedError("The arguments are not an object.")
                arguments = coerce_arguments((yield from self.arguments.read(cursor)), parameters)
            yield from _take_closing(cursor, self.closing)
        except MalformedError as error:
            error.name = name
            raise
        return [Call(name, arguments)]

    def _read_tagged(
        self, cursor: Cursor, form: TaggedArguments, parameters: Schema
    ) -> Parsing[Any]:
        start, has_closing = cursor.position, bool(self.closing.strip())
        ends = [self.closing] if has_closing else [self.next_opening, self.block_end]
        followers = [pieces(end.strip())[0] for end in ends if end.strip()]
        arguments = yield from form.read(cursor, parameters, followers)
        # An argument that was never closed would otherwise run on to the next call's closing.
        marks = self.closing, (self.next_opening or self.opening) + NAME + self.after_name
        text = cursor.text[start : cursor.position]
        if has_closing and all(loose_pattern(mark).search(text) for mark in marks):
            raise MalformedError("An argument is not closed.")
        # Only what follows these arguments shows that they are all there.
        if cursor.ends_within(followers[0][:-1] if followers else ""):
            raise MalformedError("The reply ended inside the arguments.")
        return arguments

    def write(self, calls: Sequence[Call]) -> str:
        """The calls as the model would write them."""
        written = [
            fill_placeholders(call.name + self.after_name, call.name)
            + self._write(call.arguments)
            + fill_placeholders(self.closing, call.name)
            for call in calls
        ]
        separator = fill_placeholders(self.next_opening or "\n", "")
        return fill_placeholders(self.opening, "") + separator.join(written) + self.block_end

    def _write(self, arguments: Mapping[str, Any]) -> str:
        if isinstance(self.arguments, TaggedArguments):
            return self.arguments.write(arguments)
        if self.arguments.python:
            return f"({', '.join(f'{key}={_dumps(value)}' for key, value in arguments.items())})"
        return _dumps(arguments)


@dataclass(frozen=True)
class JsonCalls:
    """Calls as JSON objects with a name and arguments, in any order, alone or in a list."""

    opening: str
    closing: str = ""
    next_opening: str = ";"
    block_end: str = ""

    @property
    def fixed_text(self) -> str:
        return self.opening + self.closing

    def read(self, cursor: Cursor, tools: Tools, opener: str) -> Parsing[list[Call]]:
        calls: list[Call] = []
        if not (yield from cursor.skip(opener)):
            return calls
        while not calls or self.closing:
            start = cursor.position
            if not (yield from cursor.take(_OBJECTS, may_grow=False)):
                break
            cursor.position = start
            try:
                value = yield from JSON.read(cursor)
            except MalformedError as error:
                found = _NAMED.search(cursor.text, start, cursor.position)
                error.name = found[1] if found else None
                raise
            calls += [
                _call_from_json(item, tools)
                for item in (value if isinstance(value, list) else [value])
            ]
        if calls and self.closing:
            yield from cursor.skip("}")  # Small models often write one too many.
            yield from _take_closing(cursor, self.closing)
        return calls


def fill_placeholders(fixed_text: str, name: str) -> str:
    """Fixed text with a tool's name, and a made-up call id, in place of its placeholders."""
    return fixed_text.replace(NAME, name).replace(ID, "call00001")


def _call_from_json(item: Any, tools: Tools) -> Call:
    item = item.get("function", item) if isinstance(item, dict) else item
    if isinstance(item, dict) and item.keys() <= _CALL_KEYS:
        name, arguments = item.get("name"), item.get("arguments", item.get("parameters"))
        arguments = loads(arguments) if isinstance(arguments, str) else arguments
        if isinstance(name, str) and isinstance(arguments, dict):
            return Call(name, coerce_arguments(arguments, tools.get(name, {})))
    raise MalformedError("The model did not write a JSON object with a name and arguments.")


def _take_closing(cursor: Cursor, closing: str) -> Parsing[None]:
    """A closing tag that is also an end token, or a stop string, never arrives."""
    if not (yield from cursor.skip(closing)):
        if not cursor.ends_within(closing):
            raise MalformedError("The call is not closed.")
        cursor.position = len(cursor.text)


def _dumps(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=str)
