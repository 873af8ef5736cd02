"""Read a reply, as it is written, into reasoning, answer and calls."""

from __future__ import annotations

from collections.abc import Mapping

import regex

from bimark_provenance.replies.channels import Channels
from bimark_provenance.replies.parsing.calls import Calls
from bimark_provenance.replies.parsing.cursor import Cursor, Paused
from bimark_provenance.replies.parsing.tags import TAG, exact
from bimark_provenance.replies.parts import Part, Reasoning

_NOTABLE = regex.compile(r"[<\[`~]")
_CODE_MARKS = regex.compile(r"`+|~+")
# A line that is indented as code, or quoted.
_SHOWN = regex.compile(r" {4}|\t|\s*>")
_LINE_START = 8
_FENCE = 3


class Reader:
    """However the text is cut into pieces, the parts that come out join to the same reply.

    Args:
        channels: The model's markers.
        tokens: The tokenizer's added tokens, and whether each is special.
        calls: What reads calls, if tools are bound.

    Attributes:
        reasoning: Whether the text so far ends inside reasoning.
        answering: Whether any of the answer, or a call, has been read.
        special: The special tokens that it needs to be shown. The others mean nothing to it.
    """

    def __init__(
        self, channels: Channels, tokens: Mapping[str, bool], calls: Calls | None = None
    ) -> None:
        self.channels, self._calls = channels, calls
        markers = " ".join(channels.markers)
        fixed = markers + (calls.fixed if calls else "")
        self.special = frozenset(token for token in tokens if tokens[token] and token in fixed)
        # The tag of a call that turned out to be none stays in the text.
        self._layout = [item for item in self.special if item in markers]
        self.reasoning, self.answering = bool(channels.awaited), False
        self._cursor = Cursor()
        self._parts: list[Part] = []
        self._gap = ""  # White space that is dropped if only calls follow it.
        self._line = ""
        self._after_marker, self._has_text = channels.closed, False
        self._thought_gap: str | None = None
        self._steps = self._read()

    @property
    def between_parts(self) -> bool:
        """Whether the text so far ends in a marker, and white space at most."""
        return self._after_marker and not self._cursor.text[self._cursor.at :].strip()

    def feed(self, text: str) -> list[Part]:
        """Take more text, and return the parts that it settles."""
        self._cursor.text += text
        next(self._steps, None)
        parts = self._parts.copy()
        self._parts.clear()
        return parts

    def finish(self) -> list[Part]:
        """Return what was still held back."""
        self._cursor.ended = True
        return self.feed("")

    def _read(self) -> Paused[None]:
        cursor = self._cursor
        if self.channels.awaited:
            yield from self._think(self.channels.awaited)
        yield from self._markers()
        watchful = self._calls or any(map(self._is_control, self.channels.frames)) or self.special
        while (yield from cursor.peek()):
            cursor.forget()
            notable = _NOTABLE.search(cursor.text) if watchful else None
            if notable is None or notable.start():
                cursor.at = notable.start() if notable else len(cursor.text)
                self._say(cursor.text[: cursor.at])
            elif notable[0] in "`~":
                yield from self._code()
            elif (yield from self._marker(first=False)):
                yield from self._markers()
            elif not (yield from self._stray_token()):
                cursor.at += 1
                self._say(notable[0])
        if self._gap and not self._after_marker:
            self._parts.append(self._gap)

    def _markers(self) -> Paused[None]:
        """Take all that stands where an answer could start."""
        while True:
            space = yield from self._cursor.space()
            if self._has_text or not self._after_marker:
                self._gap = space or self._gap
            if not (yield from self._cursor.peek()) or not (yield from self._marker(first=True)):
                return

    def _marker(self, *, first: bool) -> Paused[bool]:
        found = (yield from self._channel(first)) or (yield from self._call(first))
        if found:
            self._after_marker, self._line = True, ""
            self._gap = self._gap if self._has_text else ""
        return found

    def _channel(self, first: bool) -> Paused[bool]:
        # Once the answer has begun, a tag such as <think> is something that it talks about.
        early = first and not self._has_text
        for opener, closer in self.channels.thoughts:
            if (early or self._is_control(opener)) and (yield from self._cursor.skip(opener)):
                yield from self._think(closer)
                return True
        for frame in self.channels.frames:
            if (early or self._is_control(frame)) and (yield from self._cursor.skip(frame)):
                return True
        return False

    def _call(self, first: bool) -> Paused[bool]:
        if self._calls is None or (not first and _SHOWN.match(self._line)):
            return False
        line_start = not self._line.strip()
        found = yield from self._calls.read(
            self._cursor, self._parts.append, first=first, line_start=line_start
        )
        self.answering |= found
        return found

    def _stray_token(self) -> Paused[bool]:
        for token in self._layout:
            if (yield from self._cursor.take(exact(token), may_grow=False)):
                return True
        return False

    def _is_control(self, marker: str) -> bool:
        return any(tag in self.special or tag.startswith("<|") for tag in TAG.findall(marker))

    def _think(self, closer: str) -> Paused[None]:
        self.reasoning, begun = True, False

        def note(text: str) -> None:
            nonlocal begun
            body = (text if begun else text.lstrip()).rstrip()
            if body:
                gap = self._thought_gap if begun else "\n\n" * (self._thought_gap is not None)
                self._parts.append(Reasoning((gap or "") + body))
                begun, self._thought_gap = True, ""
            if begun:
                self._thought_gap = (self._thought_gap or "") + text[len(text.rstrip()) :]

        found = yield from self._cursor.until(exact(closer), note)
        self.reasoning, self._after_marker = found is None, True

    def _code(self) -> Paused[None]:
        """Pass on a code span or a fenced block as it is, whatever it holds."""
        cursor = self._cursor
        run = yield from cursor.take(_CODE_MARKS)
        assert run is not None
        marks, start, own_line = run[0], cursor.at, not self._line.strip()
        self._say(marks)
        is_fence = len(marks) >= _FENCE and (marks[0] == "`" or own_line)
        if marks[0] == "~" and not is_fence:
            return
        # A span must close within its paragraph, or its backtick was only a stray one.
        limit = r"\n" if is_fence else r"\n[ \t]*\n"
        _, end = yield from cursor.before(regex.compile(f"{marks}|{limit}"))
        if end is not None and end[0] == marks:
            self._say(cursor.text[start : cursor.at])
            return
        cursor.at = start
        if is_fence:
            closer = regex.compile(rf"{marks}{marks[0]}*[ \t]*[\n<\[]")
            if end := (yield from cursor.until(closer, self._say)):
                cursor.at -= 1
                self._say(end[0][:-1])

    def _say(self, text: str) -> None:
        _, newline, line = text.rpartition("\n")
        line = line if newline else self._line + line
        self._line = line[:_LINE_START] + line[_LINE_START:].lstrip()[:1]
        body = text.rstrip() if self._calls else text
        if body:
            self._parts.append(self._gap + body)
            self._gap, self._after_marker = "", False
            self._has_text = self.answering = True
        self._gap += text[len(body) :]
