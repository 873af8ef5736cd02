"""The Responses API in front of an upstream that speaks only chat."""

from __future__ import annotations

import json
from collections.abc import Sequence

from bimark_provenance.base.json_objects import Json
from bimark_provenance.base.sse import KEEP_ALIVE, Event
from bimark_provenance.capture.chat import ChatCapture
from bimark_provenance.capture.reply import CapturedCall
from bimark_provenance.gateway.errors import RequestError
from bimark_provenance.gateway.protocol import responses
from bimark_provenance.gateway.protocol.task import FinishedReply, Usage
from bimark_provenance.recording import ERROR
from bimark_provenance.replies.parts import BrokenCall, Call, Part, Reply, new_call_id

_COMPLETE_REASONS = ("stop", "tool_calls", "function_call", "eos", "end_turn", "stop_sequence")


class ResponsesViaChat:
    """Takes the place of a ``Rewriter``, and writes events of its own from the upstream's chat.

    It checks a request as for a marked model, since what cannot be translated would be lost.

    Attributes:
        request: The same request for chat.
        capture: It has read the events before they come here.
    """

    def __init__(self, given: Json, model: str) -> None:
        task, self._writer = responses.read(given, with_media=True)
        self._parts: list[Part] = []
        self.capture, self._has_opened = ChatCapture(self._parts.append), False
        messages = [_without_empty_content(message) for message in task.messages or ()]
        optional: Json = {
            "max_tokens": task.max_tokens,
            "stop": list(task.stop),
            "stream": task.stream,
            "stream_options": {"include_usage": True} if task.stream else None,
        }
        settings = {**task.sampling, **task.output_options}
        self.request = {"model": model, **settings, "messages": messages}
        self.request |= {name: value for name, value in optional.items() if value}

    def stream(self, events: Sequence[Event], records: Sequence[Json], *, last: bool) -> bytes:
        written = [] if self._has_opened else list(self._writer.opening(records))
        parts, self._has_opened = self._parts[:], True
        self._parts.clear()
        error = self._error_in(events) if last else None
        finished = self._finished(records[0]) if last and not error else None
        for part in (*parts, *(finished.reply.calls if finished else ())):
            written += self._writer.part(0, part)
        if finished is not None:
            written += self._writer.closing([finished])
        elif error is not None:
            written += self._writer.failure(error)
        unread = b"".join(bytes(it) + b"\n" for it in events if it.kind == "unreadable")
        # A call is sent only once it is whole, and may take minutes.
        return unread + "".join(written).encode() or KEEP_ALIVE

    def whole(self, event: Event, records: Sequence[Json]) -> bytes:
        if self.capture.missed or not self.capture.replies:
            return event.raw
        return json.dumps(self._writer.whole([self._finished(records[0])])).encode()

    def failure(self, error: RequestError) -> bytes:
        return "".join(self._writer.failure(error)).encode()

    def _error_in(self, events: Sequence[Event]) -> RequestError | None:
        if self.capture.reason_of(0) != ERROR:
            return None
        given = next((it.value["error"] for it in events if it.value.get("error")), None)
        message = given.get("message") if isinstance(given, dict) else given
        return RequestError(502, str(message or "The model gave no whole reply."), "model_failed")

    def _finished(self, provenance: Json) -> FinishedReply:
        reply = self.capture.replies[0]
        is_whole = (reply.reason or "stop").lower() in _COMPLETE_REASONS
        calls = [_call(it, is_cut=not is_whole and it is reply.calls[-1]) for it in reply.calls]
        reason = "stop" if is_whole else reply.reason
        whole = Reply.of([*self._parts, *calls])
        return FinishedReply(whole, reason, _usage(self.capture.usage), provenance)


def _without_empty_content(message: Json) -> Json:
    return message | {"content": message["content"] or None} if "tool_calls" in message else message


def _call(call: CapturedCall, *, is_cut: bool) -> Call | BrokenCall:
    text, call_id = "".join(call.arguments), call.id or new_call_id()
    try:
        arguments = json.loads(text if text or is_cut else "{}")
        json.dumps(arguments, allow_nan=False)
    except (ValueError, RecursionError):
        arguments = None
    if isinstance(arguments, dict):
        return Call(call.name, arguments, call_id)
    return BrokenCall(call.name, text, "The arguments are not a JSON object.", call_id)


def _usage(given: Json) -> Usage | None:
    details = given.get("completion_tokens_details")
    reasoning = details.get("reasoning_tokens") if isinstance(details, dict) else 0
    counts = [given.get("prompt_tokens"), given.get("completion_tokens"), reasoning or 0]
    whole = [count for count in counts if type(count) is int and count >= 0]
    return Usage(*whole) if len(whole) == len(counts) else None
