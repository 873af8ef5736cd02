"""A position in a text that is still being written.

The parsers in this package are generators that pause when they need more text. They therefore
read a stream and a whole reply in the same way, and look at each character a fixed number of times.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import TypeVar

import regex

from bimark_provenance.replies.parsing.tags import Pattern, loose_pattern

_T = TypeVar("_T")
#: A parser in progress. It yields when it needs more text, and in the end returns its result.
Parsing = Generator[None, None, _T]
Match = regex.Match[str]

_SPACE = regex.compile(r"\s*")


class Cursor:
    """The text so far, and how much of it has been read.

    Attributes:
        text: The text that has arrived, less what was discarded.
        position: How far it has been read. Set it back to read again.
        ended: Whether the text is complete.
    """

    def __init__(self, text: str = "", *, ended: bool = False) -> None:
        self.text, self.position, self.ended = text, 0, ended

    def discard_read(self) -> None:
        """Drop what has been read."""
        self.text, self.position = self.text[self.position :], 0

    def peek(self) -> Parsing[str]:
        """The next character, or nothing at the end."""
        while self.position == len(self.text) and not self.ended:
            yield
        return self.text[self.position : self.position + 1]

    def take_space(self) -> Parsing[str]:
        """Take any white space."""
        start = self.position
        while (yield from self.peek()).isspace():
            self.position += 1
        return self.text[start : self.position]

    def take(self, pattern: Pattern, *, may_grow: bool = True) -> Parsing[Match | None]:
        """Take a match that starts here. If it ``may_grow``, wait until more text ends it."""
        while True:
            found = pattern.match(self.text, self.position, partial=not self.ended)
            if found is None:
                return None
            if self._is_final(found, may_grow):
                self.position = found.end()
                return found
            yield

    def skip(self, fixed_text: str) -> Parsing[bool]:
        """Take some fixed text, however it is spaced."""
        found = yield from self.take(loose_pattern(fixed_text), may_grow=fixed_text[-1:].isalnum())
        return found is not None

    def sees(self, fixed_text: str) -> Parsing[bool]:
        """Whether some fixed text comes next."""
        start = self.position
        found = yield from self.skip(fixed_text)
        self.position = start
        return found

    def ends_within(self, fixed_text: str) -> bool:
        """Whether the text has ended, and what is left of it is the start of some fixed text."""
        return self.ended and bool(
            _SPACE.fullmatch(self.text, self.position)
            or loose_pattern(fixed_text).fullmatch(self.text, self.position, partial=True)
        )

    def scan_to(
        self, pattern: Pattern, on_text: Callable[[str], object] | None = None
    ) -> Parsing[Match | None]:
        """Take the next match. ``on_text`` gets the text before it, as that becomes certain."""
        while True:
            found = pattern.search(self.text, self.position, partial=not self.ended)
            start = len(self.text) if found is None else found.start()
            skipped, self.position = self.text[self.position : start], start
            if on_text is not None:
                on_text(skipped)
            if found is not None and self._is_final(found, may_grow=False):
                self.position = found.end()
                return found
            if self.ended:
                return None
            yield

    def read_until(self, pattern: Pattern) -> Parsing[tuple[str, Match | None]]:
        """Take the next match, or all that is left, and return the text before it too."""
        skipped: list[str] = []
        found = yield from self.scan_to(pattern, skipped.append)
        return "".join(skipped), found

    def _is_final(self, found: Match, may_grow: bool) -> bool:
        return self.ended or not (found.partial or (may_grow and found.end() == len(self.text)))


def parse_complete(parser: Parsing[_T]) -> _T:
    """Run a parser to its end, on a cursor whose text has ended."""
    try:
        next(parser)
    except StopIteration as stop:
        result: _T = stop.value
        return result
    raise AssertionError("Nothing waits for a text that has ended.")
