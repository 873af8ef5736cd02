"""The changes that are made to a response. ``docs/reference/gateway.md`` lists each one."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

from bimark_provenance.base.json_objects import Json
from bimark_provenance.base.sse import Event, format_event
from bimark_provenance.capture.chat import ChatCapture, reasoning_of
from bimark_provenance.capture.reply import Capture
from bimark_provenance.capture.responses import ResponsesCapture
from bimark_provenance.gateway.errors import RequestError
from bimark_provenance.gateway.protocol.response_items import error_event
from bimark_provenance.gateway.relay.upstream import ModelTraits
from bimark_provenance.replies.history import REASONING


class Rewriter(ABC):
    """Passes events on in the upstream's own protocol, with the records added.

    ``records`` has each reply's ``provenance``, which is complete only in the ``last`` call.

    Attributes:
        capture: It has read the events before they come here.
    """

    capture: Capture

    def stream(self, events: Sequence[Event], records: Sequence[Json], *, last: bool) -> bytes:
        """The next bytes of a stream."""
        self._rewrite([it for it in events if it.kind == "json"], records, last=last)
        return b"".join(map(bytes, events))

    def whole(self, event: Event, records: Sequence[Json]) -> bytes:
        """A body that is no stream."""
        if event.kind == "json":
            self._rewrite([event], records, last=True)
        return json.dumps(event.value).encode() if event.changed else event.raw

    @abstractmethod
    def failure(self, error: RequestError) -> bytes:
        """The end of a stream that failed on our side, or was broken off."""

    @abstractmethod
    def _rewrite(self, events: list[Event], records: Sequence[Json], *, last: bool) -> None:
        """Change the events in place."""


class ChatRewriter(Rewriter):
    """``alias`` is the client's name for the model, if that is not the upstream's."""

    def __init__(self, traits: ModelTraits, alias: str | None) -> None:
        self.capture, self._traits, self._alias = ChatCapture(), traits, alias
        self._announced: set[int] = set()

    def failure(self, error: RequestError) -> bytes:
        return f"\n{format_event({'error': error.to_dict()})}".encode()

    def _rewrite(self, events: list[Event], records: Sequence[Json], *, last: bool) -> None:
        for event in events:
            if self._alias is not None and "model" in event.value:
                _set(event, event.value, model=self._alias)
            for index, choice in reversed(list(_choices(event.value, len(records)))):
                self._add_reasoning(event, choice.get("delta") or choice.get("message"))
                if last and (choice.get("finish_reason") or "delta" not in choice):
                    _set(event, choice, provenance=records[index])
                elif index in self._announced:
                    continue
                self._announced.add(index)
                _set(event, event.value, provenance=records[index])

    def _add_reasoning(self, event: Event, message: object) -> None:
        if not isinstance(message, dict):
            return
        if message.get(REASONING):
            self._traits.reasoning = "own"
        elif reasoning := reasoning_of(message):
            self._traits.reasoning = "added"
            _set(event, message, **{REASONING: reasoning})


class ResponsesRewriter(Rewriter):
    """``echoed`` are the request's fields that a response repeats, and the upstream never saw."""

    def __init__(self, echoed: Json) -> None:
        self.capture, self._echoed, self._event_count = ResponsesCapture(), echoed, 0

    def failure(self, error: RequestError) -> bytes:
        return f"\n{error_event(error, self._event_count)}".encode()

    def _rewrite(self, events: list[Event], records: Sequence[Json], *, last: bool) -> None:
        self._event_count += len(events)
        for event in events:
            response = event.value if "output" in event.value else event.value.get("response")
            if isinstance(response, dict):
                _set(event, response, **self._echoed, provenance=records[0])


def _choices(value: Json, count: int) -> Iterator[tuple[int, Json]]:
    choices = value.get("choices")
    for position, choice in enumerate(choices if isinstance(choices, list) else ()):
        if isinstance(choice, dict):
            index = position if choice.get("index") is None else choice["index"]
            if type(index) is int and 0 <= index < count:
                yield index, choice


def _set(event: Event, part: Json, **fields: Any) -> None:
    part.update(fields)
    event.changed = True
