"""Read another server's chunks, or its whole answer, into the parts of a reply."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

from bimark_provenance.gateway.task import Json, Usage
from bimark_provenance.recording import Outcome
from bimark_provenance.replies.history import REASONING
from bimark_provenance.replies.parts import BrokenCall, Call, Part, Reasoning, Reply, new_call_id
from bimark_provenance.text.tokenizer import encodable

_REASONS = ("stop", "length", "tool_calls", "content_filter")


class UpstreamReply:
    """A part is kept for the record before it is passed on, and a call only once it is whole.

    Attributes:
        reason: Why the reply ended, once the server has said.
        usage: Its token counts, if the server has given them.
    """

    def __init__(self, on_part: Callable[[Part], None] = lambda part: None) -> None:
        self._on_part = on_part
        self._parts: list[Part] = []
        self._calls: list[Json] = []
        self._answered = False
        self.reason = ""
        self.usage: Usage | None = None

    @property
    def whole(self) -> Reply:
        """All that has been passed on."""
        return Reply.of(self._parts)

    def outcome(self) -> Outcome:
        """The same, as its record is to hold it."""
        whole = self.whole
        return Outcome(
            text=whole.answer,
            tool_call_text=whole.passed_on,
            completion_tokens=self.usage and self.usage.completion,
            finish_reason=self.reason or "stop",
        )

    def take(self, event: Json) -> None:
        """Read one chunk or answer. One of the wrong shape raises what reading it raises."""
        self.usage = _usage(event.get("usage")) or self.usage
        for choice in (event.get("choices") or ())[:1]:
            self._answered = True
            message = (
                choice.get("delta") or choice.get("message") or {"content": choice.get("text")}
            )
            if reasoning := _text(message.get(REASONING) or message.get("reasoning")):
                self._release(Reasoning(reasoning))
            if text := _text(message.get("content")) + _text(message.get("refusal")):
                self._release(text)
            for piece in message.get("tool_calls") or ():
                self._add_to_call(piece)
            if (reason := choice.get("finish_reason")) in ("error", "abort"):
                raise ValueError(reason)
            if reason:
                self.reason = reason if reason in _REASONS else "stop"

    def end(self) -> None:
        """Release the calls."""
        if not self._answered:
            raise ValueError("no choices")
        for call in self._calls:
            self._release(_whole_call(call))
        if self.reason in ("", "stop"):
            self.reason = "tool_calls" if self._calls else "stop"

    def _add_to_call(self, piece: Json) -> None:
        """Some servers give no index, or the same one to every call, so a new id starts one too."""
        index, own_id = piece.get("index"), _text(piece.get("id"))
        function = piece.get("function") or {}
        fitting = (call for call in reversed(self._calls) if call["index"] == index)
        call = next((item for item in fitting if own_id in ("", item["id"])), None)
        if call is None or (not own_id and function.get("name") and call["name"]):
            self._calls.append(call := {"index": index, "id": own_id, "name": "", "arguments": []})
        call["name"] = call["name"] or _text(function.get("name"))
        given = function.get("arguments")
        call["arguments"].append(json.dumps(given) if isinstance(given, dict) else _text(given))

    def _release(self, part: Part) -> None:
        self._parts.append(part)
        self._on_part(part)


def _text(value: Any) -> str:
    if isinstance(value, list):
        return "".join(_text(part["text"]) for part in value if part["type"] == "text")
    if not isinstance(value, str | None):
        raise TypeError(type(value).__name__)
    return encodable(value or "")


def _whole_call(call: Json) -> Call | BrokenCall:
    text, own_id = "".join(call["arguments"]), call["id"] or new_call_id()
    try:
        arguments = json.loads(text or "{}")
        json.dumps(arguments, allow_nan=False)
    except ValueError:
        arguments = None
    if isinstance(arguments, dict):
        return Call(call["name"], arguments, own_id)
    return BrokenCall(call["name"], text, "The arguments are not a JSON object.", own_id)


def _usage(given: Any) -> Usage | None:
    if not isinstance(given, dict):
        return None
    reasoning = (given.get("completion_tokens_details") or {}).get("reasoning_tokens") or 0
    counts: list[Any] = [given.get("prompt_tokens"), given.get("completion_tokens"), reasoning]
    return Usage(*counts) if all(type(count) is int and count >= 0 for count in counts) else None
