"""Decide whether a tool call starts at some position in a reply, and parse it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import regex

from bimark_provenance.replies.parsing import known_formats
from bimark_provenance.replies.parsing.cursor import Cursor, Parsing
from bimark_provenance.replies.parsing.literals import MalformedError
from bimark_provenance.replies.parsing.syntax import CallFormat, CallSyntax, Tools
from bimark_provenance.replies.parsing.tags import TAG, last_tag, opening_tag
from bimark_provenance.replies.parts import BrokenCall, Call

_UNREADABLE = "The model did not write a name and arguments in any known syntax."
# What follows a tag that is only mentioned in a sentence.
_PROSE = regex.compile(r"""[ \t]+[^\s{\[<]|[,.;:!?)"'’”]""")


@dataclass(frozen=True)
class _Candidate:
    """A format to try.

    Attributes:
        native: Whether it starts with a tag of the model's. Others count only where answers start.
        any_name: Whether it is distinct enough to count even with the name of no bound tool.
    """

    syntax: CallFormat
    native: bool
    any_name: bool

    def accepts(self, name: str | None, tools: Tools) -> bool:
        return name in tools or self.any_name


class _Failure(NamedTuple):
    candidate: _Candidate
    error: MalformedError
    reached: int


class CallParser:
    """Parses the tool calls of one reply.

    Args:
        tools: The tools that are bound.
        own_format: The format of the model's template, if it is known.
        tokens: The tokenizer's added tokens. A syntax that starts with one is native too.
    """

    def __init__(
        self, tools: Tools, own_format: CallFormat | None, tokens: Collection[str]
    ) -> None:
        self._tools = tools
        self._candidates = []
        own_tag = opening_tag(own_format.opening) if own_format else ""
        for syntax in (*([own_format] if own_format else []), *known_formats.ALL_FORMATS):
            tag = opening_tag(syntax.opening)
            trusted = syntax is own_format or syntax in known_formats.ALWAYS_TRUSTED
            native = bool(tag) and (tag in tokens or tag in (own_tag, "<tool_call>"))
            # Where nothing but a name marks a call, only a bound tool's name does.
            distinct = isinstance(syntax, CallSyntax) and TAG.search(syntax.after_name)
            any_name = bool(distinct or (trusted and tag))
            self._candidates.append(_Candidate(syntax, native, any_name))

    @property
    def fixed_text(self) -> str:
        """All the fixed text that a call can hold."""
        return " ".join(candidate.syntax.fixed_text for candidate in self._candidates)

    def read(
        self,
        cursor: Cursor,
        found: Callable[[Call | BrokenCall], None],
        *,
        first: bool,
        line_start: bool,
    ) -> Parsing[bool]:
        """Take the calls that start here, if any, and report each as soon as it is whole.

        Args:
            cursor: It stays where it is if there are none.
            found: Is given each call.
            first: Whether the answer, or a message of it, starts here.
            line_start: Whether a line starts here.
        """
        candidates = [candidate for candidate in self._candidates if first or candidate.native]
        outcome = yield from self._next_calls(cursor, candidates, None, line_start)
        if outcome is None:
            return False
        while outcome is not None:
            candidate, calls = outcome
            for call in calls:
                found(call)
            syntax = candidate.syntax
            if syntax.block_end and (yield from cursor.skip(syntax.block_end)):
                break
            if cursor.ends_within(syntax.block_end):
                cursor.position = len(cursor.text)
                break
            # A further call that has an opening of its own may be in another syntax.
            if not syntax.block_end and syntax.next_opening.strip() in ("", syntax.opening.strip()):
                break
            outcome = yield from self._next_calls(
                cursor, [candidate], syntax.next_opening, line_start=True
            )
        return True

    def _next_calls(
        self,
        cursor: Cursor,
        candidates: Sequence[_Candidate],
        next_opening: str | None,
        line_start: bool,
    ) -> Parsing[tuple[_Candidate, Sequence[Call | BrokenCall]] | None]:
        start = cursor.position
        failures: list[_Failure] = []
        for candidate in candidates:
            syntax = candidate.syntax
            opening = syntax.opening if next_opening is None else next_opening
            try:
                calls = yield from syntax.read(cursor, self._tools, opening)
                if calls and all(candidate.accepts(call.name, self._tools) for call in calls):
                    return candidate, calls
                error = MalformedError(_UNREADABLE)
            except MalformedError as raised:
                error = raised
            reached, cursor.position = cursor.position, start
            tag = opening_tag(opening)
            # A failure counts only where the text was plainly meant as a call.
            in_block = next_opening is not None and opening_tag(syntax.opening) and syntax.block_end
            if (
                error.name in self._tools
                or in_block
                or (candidate.native and tag and (yield from cursor.sees(next_opening or tag)))
            ):
                failures.append(_Failure(candidate, error, reached))
        if not failures:
            return None
        candidate, error, _ = max(
            failures, key=lambda failure: (failure.error.name in self._tools, failure.reached)
        )
        broken = yield from self._broken_call(
            cursor, candidate.syntax, next_opening, error, line_start
        )
        if broken is None:
            cursor.position = start
            return None
        return candidate, [broken]

    def _broken_call(
        self,
        cursor: Cursor,
        syntax: CallFormat,
        next_opening: str | None,
        error: MalformedError,
        line_start: bool,
    ) -> Parsing[BrokenCall | None]:
        """Take a malformed call up to its closing tag or the next call, unless it is only prose."""
        tag = opening_tag(syntax.opening if next_opening is None else next_opening)
        yield from cursor.skip(tag)
        start = cursor.position
        prose = bool(tag) and (yield from cursor.take(_PROSE, may_grow=False)) is not None
        if prose and not line_start and error.name not in self._tools:
            return None
        cursor.position = start
        closer = last_tag(syntax.closing) or last_tag(syntax.block_end)
        ends = [regex.escape(item) for item in (closer, tag) if item]
        text, end = yield from cursor.read_until(regex.compile("|".join(ends) or "(?!)"))
        if prose and error.name not in self._tools and (end is None or end[0] != closer):
            return None
        if end is not None and end[0] != closer:
            cursor.position = end.start()
        name = error.name if error.name in self._tools else None
        return BrokenCall(name, text, str(error))
