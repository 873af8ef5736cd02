"""Decide whether a call starts at some place in a reply, and read it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import regex

from bimark_provenance.replies.parsing import known_formats
from bimark_provenance.replies.parsing.cursor import Cursor, Paused
from bimark_provenance.replies.parsing.literals import MalformedError
from bimark_provenance.replies.parsing.syntax import CallReader, Syntax, Tools
from bimark_provenance.replies.parsing.tags import TAG, anchor, last_tag
from bimark_provenance.replies.parts import BrokenCall, Call

_UNREADABLE = "The model did not write a name and arguments in any known syntax."
# What follows a tag that a sentence is about.
_PROSE = regex.compile(r"""[ \t]+[^\s{\[<]|[,.;:!?)"'’”]""")


@dataclass(frozen=True)
class _Candidate:
    """A syntax that is ``native`` is the model's own. Others count only where an answer starts."""

    syntax: CallReader
    native: bool
    any_name: bool

    def accepts(self, name: str | None, tools: Tools) -> bool:
        return name in tools or self.any_name


class Calls:
    """The calls of one reply.

    Args:
        tools: The tools that are bound.
        learned: The syntax of the model's template, if it is known.
        tokens: The tokenizer's added tokens. A syntax that starts with one is native too.
    """

    def __init__(self, tools: Tools, learned: CallReader | None, tokens: Collection[str]) -> None:
        self._tools = tools
        self._candidates = []
        own_tag = anchor(learned.opening) if learned else ""
        for syntax in (*([learned] if learned else []), *known_formats.READERS):
            tag, trusted = (
                anchor(syntax.opening),
                syntax is learned or syntax in known_formats.ALWAYS,
            )
            native = bool(tag) and (tag in tokens or tag in (own_tag, "<tool_call>"))
            # Where nothing but a name marks a call, only a bound tool's name does.
            distinct = isinstance(syntax, Syntax) and TAG.search(syntax.naming)
            any_name = bool(distinct or (trusted and tag))
            self._candidates.append(_Candidate(syntax, native, any_name))

    @property
    def fixed(self) -> str:
        """All the fixed text that a call can hold."""
        return " ".join(candidate.syntax.fixed for candidate in self._candidates)

    def read(
        self,
        cursor: Cursor,
        found: Callable[[Call | BrokenCall], None],
        *,
        first: bool,
        line_start: bool,
    ) -> Paused[bool]:
        """Take the calls that start here, if any, and hand on each as soon as it is whole.

        Args:
            cursor: It stays where it is if there are none.
            found: Gets the calls.
            first: Whether the answer, or a message of it, starts here.
            line_start: Whether a line does.
        """
        candidates = [candidate for candidate in self._candidates if first or candidate.native]
        outcome = yield from self._one(cursor, candidates, None, line_start)
        if outcome is None:
            return False
        while outcome is not None:
            candidate, calls = outcome
            for call in calls:
                found(call)
            syntax = candidate.syntax
            if syntax.ending and (yield from cursor.skip(syntax.ending)):
                break
            if cursor.stops_within(syntax.ending):
                cursor.at = len(cursor.text)
                break
            # A further call that has an opening of its own may be in another syntax.
            if not syntax.ending and syntax.again.strip() in ("", syntax.opening.strip()):
                break
            outcome = yield from self._one(cursor, [candidate], syntax.again, line_start=True)
        return True

    def _one(
        self, cursor: Cursor, candidates: Sequence[_Candidate], again: str | None, line_start: bool
    ) -> Paused[tuple[_Candidate, Sequence[Call | BrokenCall]] | None]:
        start = cursor.at
        failures: list[tuple[int, _Candidate, MalformedError]] = []
        for candidate in candidates:
            syntax = candidate.syntax
            lead = syntax.opening if again is None else again
            try:
                calls = yield from syntax.read(cursor, self._tools, lead)
                if calls and all(candidate.accepts(call.name, self._tools) for call in calls):
                    return candidate, calls
                error = MalformedError(_UNREADABLE)
            except MalformedError as raised:
                error = raised
            reached, cursor.at = cursor.at, start
            tag = anchor(lead)
            if (
                error.name in self._tools
                or (again is not None and anchor(syntax.opening) and syntax.ending)
                or (candidate.native and tag and (yield from cursor.sees(again or tag)))
            ):
                failures.append((reached, candidate, error))
        if not failures:
            return None
        _, candidate, error = max(
            failures, key=lambda failure: (failure[2].name in self._tools, failure[0])
        )
        broken = yield from self._broken(cursor, candidate.syntax, again, error, line_start)
        if broken is None:
            cursor.at = start
            return None
        return candidate, [broken]

    def _broken(
        self,
        cursor: Cursor,
        syntax: CallReader,
        again: str | None,
        error: MalformedError,
        line_start: bool,
    ) -> Paused[BrokenCall | None]:
        """Take a malformed call up to its closing tag or the next call, unless it is only prose."""
        tag = anchor(syntax.opening if again is None else again)
        yield from cursor.skip(tag)
        start = cursor.at
        prose = bool(tag) and (yield from cursor.take(_PROSE, may_grow=False)) is not None
        if prose and not line_start and error.name not in self._tools:
            return None
        cursor.at = start
        closer = last_tag(syntax.closing) or last_tag(syntax.ending)
        ends = [regex.escape(item) for item in (closer, tag) if item]
        text, end = yield from cursor.before(regex.compile("|".join(ends) or "(?!)"))
        if prose and error.name not in self._tools and (end is None or end[0] != closer):
            return None
        if end is not None and end[0] != closer:
            cursor.at = end.start()
        name = error.name if error.name in self._tools else None
        return BrokenCall(name, text, str(error))
