"""What has been seen of one reply, whichever API it comes by."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from pydantic_core import from_json

from bimark_provenance.base.json_objects import SHAPE_ERRORS, Json
from bimark_provenance.logprobs.apis import is_error
from bimark_provenance.recording import ERROR, Outcome
from bimark_provenance.replies.parts import wording_of
from bimark_provenance.text.tokenizer import encodable

_MAX_REASON_LENGTH = 128


@dataclass(repr=False)
class CapturedCall:
    """A call of a tool, with the pieces of its arguments so far."""

    index: object
    id: str = ""
    name: str = ""
    arguments: list[str] = field(default_factory=list)


@dataclass(repr=False)
class CapturedReply:
    """One reply.

    Attributes:
        text: The pieces of its answer.
        calls: Its calls of tools.
        reason: Why it ended, in the server's own word, once the server has said.
    """

    text: list[str] = field(default_factory=list)
    calls: list[CapturedCall] = field(default_factory=list)
    reason: str = ""

    def end(self, reason: object) -> None:
        """Note why it ended. A record takes only a short word."""
        word = reason.strip() if isinstance(reason, str) else ""
        is_valid = 0 < len(word) <= _MAX_REASON_LENGTH and word.isprintable()
        self.reason = ERROR if word == "abort" else word if is_valid else "unknown"


class Capture(ABC):
    """Reads the answer to one request. No shape makes it raise.

    Attributes:
        replies: By their index.
        usage: The token counts, as the server gave them.
        missed: Whether something came that may hold text and could not be read.
        failed: Whether the server sent an error.
    """

    def __init__(self) -> None:
        self.replies = defaultdict[int, CapturedReply](CapturedReply)
        self.usage: Json = {}
        self.missed = self.failed = False

    @property
    def finished(self) -> bool:
        """Whether the server has ended every reply that it began."""
        return self.failed or (
            bool(self.replies) and all(reply.reason for reply in self.replies.values())
        )

    @property
    def pieces(self) -> int:
        """How many pieces of text have come."""
        return sum(len(reply.text) for reply in self.replies.values())

    def take(self, event: Json) -> None:
        """Read a whole answer, or one event of a stream."""
        self.failed |= is_error(event)
        try:
            self._read(event)
        except SHAPE_ERRORS:
            self.missed = True

    def outcome(self, index: int) -> Outcome:
        """One reply so far, as its record is to hold it. Any thread may ask."""
        reply = self.replies.get(index) or CapturedReply()
        tokens = self.usage.get("completion_tokens", self.usage.get("output_tokens"))
        is_own = index in self.replies and len(self.replies) == 1
        is_count = type(tokens) is int and 0 <= tokens < 2**31
        arguments = (_parse_arguments("".join(call.arguments)) for call in list(reply.calls))
        return Outcome(
            text=_join_surrogates("".join(reply.text)),
            tool_call_text=_join_surrogates(wording_of(arguments)),
            completion_tokens=tokens if is_own and is_count else None,
            finish_reason=self.reason_of(index),
        )

    def reason_of(self, index: int) -> str:
        """Why a reply ended, if no more of it comes."""
        if (reply := self.replies.get(index)) is None:
            return ERROR
        return reply.reason or (ERROR if self.failed else "stop")

    @abstractmethod
    def _read(self, event: Json) -> None:
        """Raises one of ``SHAPE_ERRORS`` for what it cannot read."""


def text_in(value: object) -> str:
    """A field that must be text or null."""
    if not isinstance(value, str | None):
        raise TypeError(type(value).__name__)
    return value or ""


def arguments_in(value: object) -> str:
    """Some servers give a call's arguments as JSON, and not as text."""
    return value if isinstance(value, str) else "" if value is None else json.dumps(value)


def _parse_arguments(arguments: str) -> Any:
    """The client has been sent the start of a call that was cut off, so that is read too."""
    try:
        return json.loads(arguments)
    except (ValueError, RecursionError):
        pass
    try:
        start = from_json(encodable(arguments), allow_partial="trailing-strings")
    except ValueError:
        return arguments
    # It also stops at the first value's end, and whatever follows must not be lost.
    return start if 2 * len(wording_of([start])) > len(arguments) else arguments


def _join_surrogates(text: str) -> str:
    """A server written in JavaScript may send the two halves of a character in two events."""
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
