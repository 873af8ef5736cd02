"""The output of ``/v1/responses``: a list of items, whole or as the events that build it."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any, NamedTuple

from bimark_provenance.base.json_objects import Json
from bimark_provenance.base.sse import format_event
from bimark_provenance.gateway.errors import RequestError
from bimark_provenance.gateway.protocol.task import FinishedReply, GenerationTask, arguments_text
from bimark_provenance.replies.parts import BrokenCall, Call, Part, Reasoning

_INCOMPLETE_REASONS = {"length": "max_output_tokens"}


class _TextKind(NamedTuple):
    """An item that holds text: its type, the list and part that have it, and their events."""

    item: str
    field: str
    part: str
    part_event: str
    text_event: str


_ANSWER = _TextKind("message", "content", "output_text", "content_part", "output_text")
_REASONING = _TextKind("reasoning", "content", "reasoning_text", "content_part", "reasoning_text")
_SUMMARY = _TextKind(
    "reasoning", "summary", "summary_text", "reasoning_summary_part", "reasoning_summary_text"
)


class OutputItemsWriter:
    """Builds one response.

    Args:
        task: What was asked.
        settings: The request's fields that a response repeats.
        names: For each function of the task, the fields that name it in a call.
        as_summary: Whether the client looks for reasoning in an item's summary.
    """

    def __init__(
        self, task: GenerationTask, settings: Json, names: Json, *, as_summary: bool
    ) -> None:
        self._names = names
        self._reasoning = _SUMMARY if as_summary else _REASONING
        self._items: list[Json] = []
        self._open: _TextKind | None = None
        self._pieces: list[str] = []
        self._sequence_numbers = count()
        self._response: Json = settings | {
            "object": "response",
            "created_at": int(time.time()),
            "model": task.model,
            "status": "in_progress",
            "output": self._items,
            **dict.fromkeys(("error", "incomplete_details", "usage")),
        }

    def whole(self, finished: Sequence[FinishedReply]) -> Json:
        """The response that the events of the same reply would build."""
        reply = finished[0].reply
        parts: list[Part] = [Reasoning(reply.reasoning)] if reply.reasoning else []
        parts += [reply.answer, *reply.calls] if reply.answer else reply.calls
        steps = [self.opening([finished[0].provenance]), *(self.part(0, part) for part in parts)]
        for step in (*steps, self.closing(finished)):
            list(step)
        return self._response

    def opening(self, records: Sequence[Json]) -> Iterator[str]:
        self._response |= {"id": f"resp_{records[0]['record_id']}", "provenance": records[0]}
        yield self._event("created", response=self._response)
        yield self._event("in_progress", response=self._response)

    def part(self, index: int, part: Part) -> Iterator[str]:
        if isinstance(part, Call | BrokenCall):
            yield from self._close_text()
            yield from self._call(part)
            return
        kind, text = (_ANSWER, part) if isinstance(part, str) else (self._reasoning, part.text)
        if self._open is not kind:
            yield from self._close_text()
            yield from self._open_text(kind)
        self._pieces.append(text)
        yield self._text_event(kind, "delta", delta=text)

    def closing(self, finished: Sequence[FinishedReply]) -> Iterator[str]:
        [output] = finished
        ended = output.finish_reason
        reason = None if ended in ("stop", "tool_calls") else _INCOMPLETE_REASONS.get(ended, ended)
        status = "incomplete" if reason else "completed"
        if not self._items:
            yield from self._open_text(_ANSWER)
        yield from self._close_text(status)
        self._response |= {
            "status": status,
            "incomplete_details": reason and {"reason": reason},
            "provenance": output.provenance,
        }
        if (usage := output.usage) is not None:
            self._response["usage"] = {
                "input_tokens": usage.prompt,
                "input_tokens_details": {"cached_tokens": 0, "cache_write_tokens": 0},
                "output_tokens": usage.completion,
                "output_tokens_details": {"reasoning_tokens": usage.reasoning},
                "total_tokens": usage.prompt + usage.completion,
            }
        yield self._event(status, response=self._response)

    def failure(self, error: RequestError) -> Iterator[str]:
        yield error_event(error, next(self._sequence_numbers))
        cause = {"code": "server_error", "message": str(error)}
        yield self._event("failed", response=self._response | {"status": "failed", "error": cause})

    def _call(self, call: Call | BrokenCall) -> Iterator[str]:
        named = self._names.get(call.name or "", {"name": call.name or "unknown"})
        name, arguments = named["name"], arguments_text(call)
        yield self._add_item("fc", type="function_call", call_id=call.id, **named, arguments="")
        yield self._item_event("function_call_arguments.delta", delta=arguments)
        yield self._item_event("function_call_arguments.done", arguments=arguments, name=name)
        status = "completed" if isinstance(call, Call) else "incomplete"
        yield self._finish_item(status, arguments=arguments)

    def _open_text(self, kind: _TextKind) -> Iterator[str]:
        self._open, self._pieces = kind, []
        if kind is _ANSWER:
            yield self._add_item("msg", type=kind.item, role="assistant", content=[])
        else:
            yield self._add_item("rs", **{"type": kind.item, "summary": [], kind.field: []})
        yield self._part_event(kind, "added", "")

    def _close_text(self, status: str = "completed") -> Iterator[str]:
        if (kind := self._open) is None:
            return
        text, self._open = "".join(self._pieces), None
        yield self._text_event(kind, "done", text=text)
        yield self._part_event(kind, "done", text)
        yield self._finish_item(status, **{kind.field: [_part(kind, text)]})

    def _add_item(self, prefix: str, **fields: Any) -> str:
        item_id = f"{prefix}_{self._response['provenance']['record_id']}_{len(self._items)}"
        item = {"id": item_id, "status": "in_progress", **fields}
        self._items.append(item)
        return self._event("output_item.added", output_index=len(self._items) - 1, item=item)

    def _finish_item(self, status: str, **fields: Any) -> str:
        item = self._items[-1]
        item |= {"status": status, **fields}
        return self._event("output_item.done", output_index=len(self._items) - 1, item=item)

    def _part_event(self, kind: _TextKind, step: str, text: str) -> str:
        fields = {f"{kind.field}_index": 0, "part": _part(kind, text)}
        return self._item_event(f"{kind.part_event}.{step}", **fields)

    def _text_event(self, kind: _TextKind, step: str, **fields: Any) -> str:
        fields |= {f"{kind.field}_index": 0} | ({"logprobs": []} if kind is _ANSWER else {})
        return self._item_event(f"{kind.text_event}.{step}", **fields)

    def _item_event(self, kind: str, /, **fields: Any) -> str:
        place = {"item_id": self._items[-1]["id"], "output_index": len(self._items) - 1}
        return self._event(kind, **place, **fields)

    def _event(self, kind: str, /, **fields: Any) -> str:
        kind = f"response.{kind}"
        number = next(self._sequence_numbers)
        return format_event({"type": kind, "sequence_number": number, **fields}, kind)


def error_event(error: RequestError, sequence_number: int) -> str:
    """A stream's error. The openai package raises only at an event that has an ``error`` field."""
    details = error.to_dict()
    fields = {"type": "error", "sequence_number": sequence_number, "error": details}
    return format_event(details | fields, "error")


def _part(kind: _TextKind, text: str) -> Json:
    return {"type": kind.part, "text": text} | ({"annotations": []} if kind is _ANSWER else {})
