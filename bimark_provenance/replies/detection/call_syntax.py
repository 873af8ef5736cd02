"""Detect a model's syntax for tool calls from what its template renders."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import regex

from bimark_provenance.replies.detection.probing import FIRST_TOOL, KEYS, SECOND_TOOL, VALUES
from bimark_provenance.replies.parsing.cursor import Cursor, parse_complete
from bimark_provenance.replies.parsing.literals import JSON, PYTHON, MalformedError, Notation
from bimark_provenance.replies.parsing.syntax import CallSyntax, TaggedArguments
from bimark_provenance.replies.parsing.tags import ID, NAME, common_prefix
from bimark_provenance.replies.parts import Call

_IDS = "probe0001", "probe0002"
_NUMBER = 7531


def detect_syntax(written: Callable[[Sequence[Call]], str]) -> CallSyntax | None:
    """The syntax, or None if the calls have no shape that this package knows.

    Args:
        written: Gives the text of some calls, without the rest of their turn.
    """

    def text_of(*calls: Call) -> str:
        return regex.sub("|".join(_IDS), ID, written(calls))

    arguments = dict(zip(KEYS, VALUES, strict=True))
    first, second = Call(FIRST_TOOL, arguments, _IDS[0]), Call(SECOND_TOOL, arguments, _IDS[1])
    opening, _, rest = text_of(first).partition(FIRST_TOOL)
    rest = rest.replace(FIRST_TOOL, NAME)
    numbered = text_of(replace(first, arguments={KEYS[0]: _NUMBER}))
    if (inner := _bracketed(rest) or _tagged(rest, numbered)) is None:
        return None
    after_name, notation, after = inner
    # What follows the arguments is the same for every call until it opens another, or ends them.
    upto_second, found, last = text_of(first, second).partition(SECOND_TOOL)
    call = opening + NAME + rest.removesuffix(after)
    between = upto_second.replace(FIRST_TOOL, NAME).removeprefix(call)
    if not found:
        return CallSyntax(opening, after_name, notation, after)
    # Some templates end a block of calls only if it has several.
    after = last.replace(SECOND_TOOL, NAME).removeprefix(rest.removesuffix(after))
    closing = common_prefix(between, after)
    return CallSyntax(
        opening, after_name, notation, closing, between[len(closing) :], after[len(closing) :]
    )


def _bracketed(rest: str) -> tuple[str, Notation, str] | None:
    """The text before the arguments, their notation, and the text after them."""
    found = regex.search(rf"""([{{(])\s*(["']?){KEYS[0]}\2\s*[:=]\s*(\S*?){VALUES[0]}""", rest)
    if found is None:
        return None
    bracket, key_quote, quote = found.groups()
    if bracket == "(":
        notation = PYTHON
    else:
        notation = JSON if key_quote == quote == '"' else Notation(quote=quote)
    cursor = Cursor(rest[found.start() :], ended=True)
    try:
        parse_complete(notation.read(cursor))
    except MalformedError:
        return None
    return rest[: found.start()], notation, cursor.text[cursor.position :]


def _tagged(rest: str, numbered: str) -> tuple[str, TaggedArguments, str] | None:
    shape = "(.*?)".join(["", KEYS[0], VALUES[0], KEYS[1], VALUES[1], ""])
    found = regex.fullmatch(shape, rest, regex.DOTALL)
    number = regex.search(f"{KEYS[0]}(.*?){_NUMBER}", numbered, regex.DOTALL)
    if found is None or number is None:
        return None
    before, before_text, between, _, after = found.groups()
    closing = common_prefix(between, after)
    key_opening = between[len(closing) :]
    if not closing.strip() or not key_opening.strip() or not before.endswith(key_opening):
        return None
    tagged = TaggedArguments(key_opening, before_text, number[1], closing)
    return before.removesuffix(key_opening), tagged, after[len(closing) :]
