"""Work out a model's syntax for calls from what its template renders."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import regex

from bimark_provenance.replies.detection.probing import FIRST, KEYS, SECOND, VALUES
from bimark_provenance.replies.parsing.cursor import Cursor, at_once
from bimark_provenance.replies.parsing.literals import JSON, PYTHON, MalformedError, Notation
from bimark_provenance.replies.parsing.syntax import Syntax, Tagged
from bimark_provenance.replies.parsing.tags import ID, NAME, shared_start
from bimark_provenance.replies.parts import Call

_IDS = "probe0001", "probe0002"
_NUMBER = 7531


def learn_syntax(written: Callable[[Sequence[Call]], str]) -> Syntax | None:
    """The syntax, or None if the calls have no shape that this package knows.

    Args:
        written: Gives the text of some calls, without the rest of their turn.
    """

    def text_of(*calls: Call) -> str:
        return regex.sub("|".join(_IDS), ID, written(calls))

    arguments = dict(zip(KEYS, VALUES, strict=True))
    first, second = Call(FIRST, arguments, _IDS[0]), Call(SECOND, arguments, _IDS[1])
    opening, _, rest = text_of(first).partition(FIRST)
    rest = rest.replace(FIRST, NAME)
    numbered = text_of(replace(first, arguments={KEYS[0]: _NUMBER}))
    if (inner := _bracketed(rest) or _tagged(rest, numbered)) is None:
        return None
    naming, notation, after = inner
    # What follows the arguments is the same for every call until it opens another, or ends them.
    upto_second, found, last = text_of(first, second).partition(SECOND)
    call = opening + NAME + rest.removesuffix(after)
    between = upto_second.replace(FIRST, NAME).removeprefix(call)
    if not found:
        return Syntax(opening, naming, notation, after)
    # Some templates end a block of calls only if it has several.
    after = last.replace(SECOND, NAME).removeprefix(rest.removesuffix(after))
    closing = shared_start(between, after)
    return Syntax(
        opening, naming, notation, closing, between[len(closing) :], after[len(closing) :]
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
        at_once(notation.read(cursor))
    except MalformedError:
        return None
    return rest[: found.start()], notation, cursor.text[cursor.at :]


def _tagged(rest: str, numbered: str) -> tuple[str, Tagged, str] | None:
    shape = "(.*?)".join(["", KEYS[0], VALUES[0], KEYS[1], VALUES[1], ""])
    found = regex.fullmatch(shape, rest, regex.DOTALL)
    number = regex.search(f"{KEYS[0]}(.*?){_NUMBER}", numbered, regex.DOTALL)
    if found is None or number is None:
        return None
    before, before_text, between, _, after = found.groups()
    closing = shared_start(between, after)
    key_opening = between[len(closing) :]
    if not closing.strip() or not key_opening.strip() or not before.endswith(key_opening):
        return None
    tagged = Tagged(key_opening, before_text, number[1], closing)
    return before.removesuffix(key_opening), tagged, after[len(closing) :]
