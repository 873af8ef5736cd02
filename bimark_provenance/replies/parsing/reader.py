"""Read a reply, as it is written, into reasoning, answer and calls."""

from __future__ import annotations

from collections.abc import Mapping

import regex

from bimark_provenance.replies.parsing.calls import CallParser
from bimark_provenance.replies.parsing.channels import Channels
from bimark_provenance.replies.parsing.cursor import Cursor, Parsing
from bimark_provenance.replies.parsing.tags import TAG, exact_pattern
from bimark_provenance.replies.parts import Part, Reasoning

_MARKER_START = regex.compile(r"[<\[`~]")
_CODE_MARKS = regex.compile(r"`+|~+")
# A line that is indented as code, or quoted.
_QUOTED_LINE = regex.compile(r" {4}|\t|\s*>")
_LINE_PREFIX_LENGTH = 8
_FENCE_LENGTH = 3


class Reader:
    """Splits one reply into parts. How its text is cut into pieces does not change the result.

    Args:
        channels: The model's markers.
        tokens: The tokenizer's added tokens, and whether each is special.
        calls: What reads calls, if tools are bound.

    Attributes:
        reasoning: Whether the text so far ends inside reasoning.
        answering: Whether any of the answer, or a call, has been read.
        special: The special tokens that must be decoded for it. It needs none of the others.
    """

    def __init__(
        self, channels: Channels, tokens: Mapping[str, bool], calls: CallParser | None = None
    ) -> None:
        self.channels, self._calls = channels, calls
        markers = " ".join(channels.markers)
        fixed_text = markers + (calls.fixed_text if calls else "")
        self.special = frozenset(token for token in tokens if tokens[token] and token in fixed_text)
        # Only these are dropped. A call's tag that starts no call stays in the text.
        self._marker_tokens = [item for item in self.special if item in markers]
        self.reasoning, self.answering = bool(channels.awaited), False
        self._cursor = Cursor()
        self._parts: list[Part] = []
        self._pending_space = ""  # White space that is dropped if only calls follow it.
        self._line = ""
        self._after_marker, self._has_text = channels.closed, False
        self._reasoning_space: str | None = None
        self._parser = self._read()

    @property
    def between_parts(self) -> bool:
        """Whether the text so far ends in a marker, and white space at most."""
        return self._after_marker and not self._cursor.text[self._cursor.position :].strip()

    def feed(self, text: str) -> list[Part]:
        """Take more text, and return the parts that no later text can change."""
        self._cursor.text += text
        next(self._parser, None)
        parts = self._parts.copy()
        self._parts.clear()
        return parts

    def finish(self) -> list[Part]:
        """Return what was still held back."""
        self._cursor.ended = True
        return self.feed("")

    def _read(self) -> Parsing[None]:
        cursor = self._cursor
        if self.channels.awaited:
            yield from self._read_reasoning(self.channels.awaited)
        yield from self._take_markers()
        control_frames = any(map(self._is_control, self.channels.frames))
        has_markers = self._calls or control_frames or self.special
        while (yield from cursor.peek()):
            cursor.discard_read()
            found = _MARKER_START.search(cursor.text) if has_markers else None
            if found is None or found.start():
                cursor.position = found.start() if found else len(cursor.text)
                self._emit_answer(cursor.text[: cursor.position])
            elif found[0] in "`~":
                yield from self._read_code()
            elif (yield from self._take_marker(first=False)):
                yield from self._take_markers()
            elif not (yield from self._drop_stray_token()):
                cursor.position += 1
                self._emit_answer(found[0])
        if self._pending_space and not self._after_marker:
            self._parts.append(self._pending_space)

    def _take_markers(self) -> Parsing[None]:
        """Take every marker and call that stands where an answer could start."""
        while True:
            space = yield from self._cursor.take_space()
            if self._has_text or not self._after_marker:
                self._pending_space = space or self._pending_space
            at_end = not (yield from self._cursor.peek())
            if at_end or not (yield from self._take_marker(first=True)):
                return

    def _take_marker(self, *, first: bool) -> Parsing[bool]:
        found = (yield from self._take_channel(first)) or (yield from self._take_calls(first))
        if found:
            self._after_marker, self._line = True, ""
            self._pending_space = self._pending_space if self._has_text else ""
        return found

    def _take_channel(self, first: bool) -> Parsing[bool]:
        # Once the answer has begun, a tag such as <think> is part of its text.
        early = first and not self._has_text
        for opener, closer in self.channels.thoughts:
            if (early or self._is_control(opener)) and (yield from self._cursor.skip(opener)):
                yield from self._read_reasoning(closer)
                return True
        for frame in self.channels.frames:
            if (early or self._is_control(frame)) and (yield from self._cursor.skip(frame)):
                return True
        return False

    def _take_calls(self, first: bool) -> Parsing[bool]:
        if self._calls is None or (not first and _QUOTED_LINE.match(self._line)):
            return False
        line_start = not self._line.strip()
        found = yield from self._calls.read(
            self._cursor, self._parts.append, first=first, line_start=line_start
        )
        self.answering |= found
        return found

    def _drop_stray_token(self) -> Parsing[bool]:
        for token in self._marker_tokens:
            if (yield from self._cursor.take(exact_pattern(token), may_grow=False)):
                return True
        return False

    def _is_control(self, marker: str) -> bool:
        return any(tag in self.special or tag.startswith("<|") for tag in TAG.findall(marker))

    def _read_reasoning(self, closer: str) -> Parsing[None]:
        self.reasoning, begun = True, False

        def emit(text: str) -> None:
            nonlocal begun
            body = (text if begun else text.lstrip()).rstrip()
            if body:
                # An empty line separates this reasoning from any earlier in the reply.
                space = self._reasoning_space
                gap = space if begun else "\n\n" * (space is not None)
                self._parts.append(Reasoning((gap or "") + body))
                begun, self._reasoning_space = True, ""
            if begun:
                self._reasoning_space = (self._reasoning_space or "") + text[len(text.rstrip()) :]

        found = yield from self._cursor.scan_to(exact_pattern(closer), emit)
        self.reasoning, self._after_marker = found is None, True

    def _read_code(self) -> Parsing[None]:
        """Pass on a code span or a fenced block as it is, whatever it holds."""
        cursor = self._cursor
        run = yield from cursor.take(_CODE_MARKS)
        assert run is not None
        marks, start, own_line = run[0], cursor.position, not self._line.strip()
        self._emit_answer(marks)
        is_fence = len(marks) >= _FENCE_LENGTH and (marks[0] == "`" or own_line)
        if marks[0] == "~" and not is_fence:
            return
        # A span must close within its paragraph, or its backtick was only a stray one.
        limit = r"\n" if is_fence else r"\n[ \t]*\n"
        _, end = yield from cursor.read_until(regex.compile(f"{marks}|{limit}"))
        if end is not None and end[0] == marks:
            self._emit_answer(cursor.text[start : cursor.position])
            return
        cursor.position = start
        if is_fence:
            closer = regex.compile(rf"{marks}{marks[0]}*[ \t]*[\n<\[]")
            if end := (yield from cursor.scan_to(closer, self._emit_answer)):
                cursor.position -= 1
                self._emit_answer(end[0][:-1])

    def _emit_answer(self, text: str) -> None:
        _, newline, line = text.rpartition("\n")
        line = line if newline else self._line + line
        self._line = line[:_LINE_PREFIX_LENGTH] + line[_LINE_PREFIX_LENGTH:].lstrip()[:1]
        body = text.rstrip() if self._calls else text
        if body:
            self._parts.append(self._pending_space + body)
            self._pending_space, self._after_marker = "", False
            self._has_text = self.answering = True
        self._pending_space += text[len(body) :]
