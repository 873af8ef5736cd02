"""A place in a text that is still being written.

The readers in this package are generators that pause when they need more text. They therefore
read a stream and a whole reply in the same way, and look at each character a fixed number of times.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import TypeVar

import regex

from bimark_provenance.replies.parsing.tags import Pattern, loose

_T = TypeVar("_T")
#: Pauses until the cursor has more text, and in the end returns its result.
Paused = Generator[None, None, _T]
Match = regex.Match[str]

_SPACE = regex.compile(r"\s*")


class Cursor:
    """The text so far, and how much of it has been read.

    Attributes:
        text: What has come and is not forgotten.
        at: How far it has been read. Set it back to read again.
        ended: Whether the text is complete.
    """

    def __init__(self, text: str = "", *, ended: bool = False) -> None:
        self.text, self.at, self.ended = text, 0, ended

    def forget(self) -> None:
        """Drop what has been read."""
        self.text, self.at = self.text[self.at :], 0

    def peek(self) -> Paused[str]:
        """The next character, or nothing at the end."""
        while self.at == len(self.text) and not self.ended:
            yield
        return self.text[self.at : self.at + 1]

    def space(self) -> Paused[str]:
        """Take any white space."""
        start = self.at
        while (yield from self.peek()).isspace():
            self.at += 1
        return self.text[start : self.at]

    def take(self, pattern: Pattern, *, may_grow: bool = True) -> Paused[Match | None]:
        """Take a match that starts here. If it ``may_grow``, wait for what follows it."""
        while True:
            found = pattern.match(self.text, self.at, partial=not self.ended)
            if found is None:
                return None
            if self._settled(found, may_grow):
                self.at = found.end()
                return found
            yield

    def skip(self, fixed: str) -> Paused[bool]:
        """Take some fixed text, however it is spaced."""
        return (yield from self.take(loose(fixed), may_grow=fixed[-1:].isalnum())) is not None

    def sees(self, fixed: str) -> Paused[bool]:
        """Whether some fixed text comes next."""
        start = self.at
        found = yield from self.skip(fixed)
        self.at = start
        return found

    def stops_within(self, fixed: str) -> bool:
        """Whether the text has ended, and what is left of it is the start of some fixed text."""
        return self.ended and bool(
            _SPACE.fullmatch(self.text, self.at)
            or loose(fixed).fullmatch(self.text, self.at, partial=True)
        )

    def until(self, pattern: Pattern, each: Callable[[str], object]) -> Paused[Match | None]:
        """Take the next match, and hand on what is before it as that becomes certain."""
        while True:
            found = pattern.search(self.text, self.at, partial=not self.ended)
            start = len(self.text) if found is None else found.start()
            passed, self.at = self.text[self.at : start], start
            each(passed)
            if found is not None and self._settled(found, may_grow=False):
                self.at = found.end()
                return found
            if self.ended:
                return None
            yield

    def before(self, pattern: Pattern) -> Paused[tuple[str, Match | None]]:
        """Take the next match, or all that is left, and return the text before it too."""
        passed: list[str] = []
        found = yield from self.until(pattern, passed.append)
        return "".join(passed), found

    def _settled(self, found: Match, may_grow: bool) -> bool:
        return self.ended or not (found.partial or (may_grow and found.end() == len(self.text)))


def at_once(reading: Paused[_T]) -> _T:
    """The result of reading from a cursor whose text has ended."""
    try:
        next(reading)
    except StopIteration as stop:
        result: _T = stop.value
        return result
    raise AssertionError("Nothing waits for a text that has ended.")
